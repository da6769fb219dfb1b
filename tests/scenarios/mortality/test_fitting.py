import tomllib

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from cluster.cli.fit import fit
from scenarios.base.faults import InputError
from scenarios.mortality.fitting import fit_by_poisson, fit_by_svd
from scenarios.mortality.hmd import read_hmd
from tests.commands import command
from tests.projects import REAL, needs_shared

DUTCH = {"deaths": REAL / "hmd/NLD.Deaths_1x1.txt", "exposures": REAL / "hmd/NLD.Exposures_1x1.txt"}


def test_both_methods_recover_known_parameters():
    beta, kappa = np.linspace(0.08, 0.02, 20), np.array([9.0, 5, 4, -1, -3, -6, -8])
    alpha = np.linspace(-6, -2, 20)
    rates = xr.DataArray(np.exp(alpha[:, None] + np.outer(beta, kappa)), {"age": range(60, 80), "year": range(7)})
    for found in (fit_by_svd(rates), fit_by_poisson(1e4 * rates, 1e4 + 0 * rates)):
        for name, expected in {"alpha": alpha, "beta": beta, "kappa": kappa, "drift": -17 / 6}.items():
            np.testing.assert_allclose(found[name], expected, rtol=1e-7)


@needs_shared
def test_the_poisson_fit_solves_the_likelihood_equations():
    deaths, exposures = (
        read_hmd(path, "female").sel(age=slice(0, 104), year=slice(1970, 2019)) for path in DUTCH.values()
    )
    found = fit_by_poisson(deaths, exposures)
    surprise = deaths - exposures * np.exp(found["alpha"] + found["beta"] * found["kappa"])
    for score in (surprise.sum("year"), (surprise * found["kappa"]).sum("year"), (surprise * found["beta"]).sum("age")):
        np.testing.assert_allclose(score, 0, atol=1e-2)


@needs_shared
def test_the_dutch_fit_agrees_with_the_pension_paper_and_runs(project):
    """The paper does not give its ages. They set the scale of kappa, so only products with beta compare."""
    files = [word for kind, path in DUTCH.items() for word in (f"--{kind}", path)]
    done = command(
        "fit",
        *files,
        "--ages",
        "20-90",
        "--years",
        "1960-2006",
        "--method",
        "svd",
        "--out",
        "nl.csv",
        cwd=project.folder,
    )
    assert done.returncode == 0, done.stderr
    mortality = tomllib.loads((project.folder / "nl.toml").read_text())["mortality"]
    table = pd.read_csv(project.folder / "nl.csv", index_col="age")
    assert table["alpha"][69] == pytest.approx(-3.6715, abs=0.001)
    for name, printed, tolerance in (("drift", -0.8089, 0.01), ("kappa", -24.5637, 0.02), ("volatility", 1.4734, 0.08)):
        assert table["beta"][69] * mortality[name] == pytest.approx(0.0147 * printed, rel=tolerance)
    force = np.exp(table["alpha"] + table["beta"] * mortality["kappa"]).loc[60:]
    assert force.index[-1] == 120
    assert np.all(np.diff(force) > 0)
    assert force[120] < 1

    policies = "policy,contract,age,term,maturity_benefit\n1,term,60,10,1\n2,term,60,,\n"
    result = project.run(policies, mortality=mortality, market={"rate": 0}, grid={"actuarial": 1000})
    assert result["value"] == pytest.approx(0.8971, abs=0.002)  # the paper's ten-year survival from 60


@needs_shared
@pytest.mark.parametrize(
    ("files", "options", "message"),
    [
        (DUTCH, {"years": "1960-2030"}, "it covers 1850-2019"),
        (DUTCH, {"ages": "sixty"}, "is not a range"),
        (dict(zip(DUTCH, reversed(DUTCH.values()), strict=True)), {}, "Check which file is given for what"),
        ({"rates": REAL / "hmd/NLD.Mx_1x1.txt"}, {"ages": "0-110"}, "the death rate is 0 or missing"),
        ({"rates": REAL / "hmd/NLD.Mx_1x1.txt"}, {"method": "poisson"}, "needs numbers of deaths"),
    ],
)
def test_an_impossible_fit_is_refused(tmp_path, files, options, message):
    with pytest.raises(InputError, match=message):
        fit(**files, **{"sex": "male"} | options, out=tmp_path / "t.csv")
