"""Hainaut, Devolder and Pelsser's Tables 3, 5, 6 and 7, with the printed figures beside ours. Takes a minute."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from lifecube import CliquetModel

C = 1.101077536030
PAPER = CliquetModel(
    drifts=[0.01, 0.05],
    volatilities=[0.02, 0.15],
    correlation=[[1, -0.2, 0.05], [-0.2, 1, 0.05], [0.05, 0.05, 1]],
    mix=[0.6, 0.4],
    a=-np.log(0.999441703848),
    b=-np.log(0.999733441115) * np.log(C),
    c=C,
    mortality_noise=0.001,
    age=50,
    term=10,
    guaranteed_rate=0.01,
    participation=0.9,
)
ASSETS = 110


def along(name, values):
    return xr.DataArray(list(values), {name: list(values)})


def show(title, columns, index):
    print(f"\n{title}\n{pd.DataFrame(columns, index).round(2).to_string()}", flush=True)


def percent(capital):
    return 100 * capital.scr / capital.expected_best_estimate


def table_3():
    found = replace(PAPER, death_multiple=along("death_multiple", [1, 10])).robust_best_estimate(0.6)
    columns = {"value": found.upper, "printed": [109.37, 164.96]}
    columns |= {"rate %": 100 * found.upper_rate, "printed rate %": [0.14, 0.19]}
    show("Table 3: the robust best estimate, with a bound of 0.6", columns, found.indexes["death_multiple"])


def table_5(horizon):
    found = PAPER.capital(ASSETS, horizon, bound=0.6)
    columns = {
        "SCR / BE %": percent(found),
        "printed": [16.71, 21.90, 25.70, 28.87, 31.69, 34.31, 36.81, 39.25, 41.65, 44.07],
        "NAV / SCR %": 100 * found["mean"] / found.scr,
        "printed NAV / SCR %": [71.04, 64.61, 64.12, 65.30, 67.12, 69.30, 71.36, 73.50, 75.56, 77.50],
        "a NIG fits": 3 * found.excess_kurtosis > 5 * found.skewness**2,
        "printed NIG": [20.89, 25.21, 28.02, 30.20, 32.08, 33.82, 35.48, 37.11, 38.75, 40.41],
    }
    show("Table 5: Gaussian capital by horizon", columns, horizon.to_index())


def table_6():
    stocks, rows = along("stocks", np.arange(41) / 100), {}
    model = replace(PAPER, mix=xr.concat([1 - stocks, stocks], "asset"))
    for horizon, measure, printed in [
        (1, {"bound": 0.6}, (8, 13.23)),
        (1, {"rate": 0.01}, (7, 15.79)),
        (5, {"bound": 0.6}, (7, 19.92)),
        (5, {"rate": 0.01}, (6, 21.25)),
    ]:
        ratio = percent(model.capital(ASSETS, horizon, **measure))
        best = 100 * ratio.idxmin().item(), printed[0], ratio.min().item(), printed[1]
        rows[horizon, "robust" if "bound" in measure else "at 1%"] = best
    columns = dict(
        zip(("stocks %", "printed stocks %", "SCR / BE %", "printed"), zip(*rows.values(), strict=True), strict=True)
    )
    show("Table 6: the mix that needs least capital; ours is Gaussian, theirs NIG", columns, list(rows))


def table_7(horizon):
    found = replace(PAPER, mix=[0.92, 0.08]).capital(ASSETS, horizon, bound=0.75, real_bound=0.6)
    printed = [12.22, 15.36, 17.24, 19.01, 21.11, 23.12, 25.08, 27.03, 28.99, 31.00]
    columns = {"SCR / BE %": percent(found), "printed": printed}
    show("Table 7: capital that is robust to the real world too", columns, horizon.to_index())


if __name__ == "__main__":
    table_3()
    table_5(along("horizon", range(1, 11)))
    table_6()
    table_7(along("horizon", range(1, 11)))
