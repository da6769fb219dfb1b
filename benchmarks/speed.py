"""Times `lifecube run` on books of several kinds. Name some of the measures, or none for all."""

import argparse
import os
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from books import (
    CAPPED,
    FIVE_TABLES,
    FUND_RUN_FILE,
    FUNDS,
    INCOME_PROTECTION,
    LIFE_RUN_FILE,
    PARTNERS,
    PENSION_RUN_FILE,
    PLAIN_TERMS,
    POOL,
    RANDOM_MORTALITY,
    TERM_RUN_FILE,
    TWO_STEP,
    couples,
    for_life,
    income_protection,
    mixed,
    plain_term,
    protection,
    savings_run_file,
    single_members,
    tidy,
    untidy,
    with_profits,
    write_book,
    write_fund_assets,
    write_sickness_tables,
)
from measure import measure, median_of

SEEDS = 48
HESTON = (
    "heston = { variance = 0.03, mean_reversion = 1.2, long_variance = 0.05, volatility = 0.55, correlation = -0.7 }"
)
UNSPLIT = TWO_STEP.replace("principle", "by_policy = false\nprinciple")
YEARLY_LOADINGS = """
[valuations.{0}]
method = "{0}"
principle = {{ type = "cost_of_capital", rate = 0.06, level = 0.995 }}
"""
TWO_RESERVES = """
[reserves.net]
method = "net_premium"
rate = 0.02
zillmer = 0.002
mortality = { scale = 1.2 }
[reserves.gross]
method = "gross_premium"
rate = 0.015
mortality = { scale = 1.3 }
margins = { lapse = -0.5, expenses = 0.1 }
[valuations.on_net]
method = "profit"
reserves = "net"
earned_rate = 0.04
discount_rate = 0.08
[valuations.on_gross]
method = "profit"
reserves = "gross"
"""
BASES = RANDOM_MORTALITY + "[mortality.smoker]\nscale = 1.6\n[mortality.preferred]\nscale = 0.5\n"


def timed(folder, label, run_file, workers=2, repeats=1):
    (folder / "run.toml").write_text(run_file)
    found = median_of(
        repeats, "run", folder / "run.toml", "--out", folder / "result.zarr", "--overwrite", "--workers", workers
    )
    print(f"{label:58}{found.seconds:8.1f}{found.cpu_seconds:8.1f}{found.peak_gib:10.2f}", flush=True)
    return found


def warm(folder, run_file, kind=tidy):
    """Fills the kernel cache, with a book just large enough to get kernels of its own."""
    write_book(folder, 20_000, kind)
    (folder / "run.toml").write_text(run_file)
    measure("run", folder / "run.toml", "--out", folder / "result.zarr", "--overwrite")


def two_step(folder, size):
    jobs = {"best estimate": "", "both two-step values": TWO_STEP, "the same, not split by policy": UNSPLIT}
    warm(folder, savings_run_file(1024, 64))
    warm(folder, savings_run_file(1024, 64) + TWO_STEP)
    write_book(folder, size // 10)
    seconds = [timed(folder, f"{size // 10:,}: {label}", savings_run_file() + x).seconds for label, x in jobs.items()]
    print(f"  those are {seconds[1] / seconds[0]:.2f} and {seconds[2] / seconds[0]:.2f} times the first")


def to_an_error(folder, size):
    """With shared scenarios, the error hardly depends on the book's size. So a twentieth is timed, and scaled up."""
    import xarray as xr

    def result(label, run_file):
        seconds = timed(folder, label, run_file).seconds
        found = xr.open_zarr(folder / "result.zarr", create_default_indexes=False)
        print(f"  an error of {float(found['standard_error'][0] / found['value'][0]):.3%}")
        return seconds, found.attrs["timings"]["compute"]

    warm(folder, savings_run_file())
    write_book(folder, size)
    own, _ = result(f"{size:,} x 32 of 8,192", savings_run_file(8192, grid="scenarios_per_policy = 32"))
    result(f"{size:,} x 64 of 16,384", savings_run_file(16384, grid="scenarios_per_policy = 64"))
    write_book(folder, size // 20, few_ages)
    _, shared = result(f"{size // 20:,} x 8,192", savings_run_file(8192))
    print(f"  {size:,} would take {20 * shared:.0f} seconds, or {20 * shared / own:.0f} times the first")


def few_ages(random, size):
    """As many in a cohort as a book twenty times the size has."""
    return tidy(random, size) | {"age": (random.integers(0, 21, size) * 20 / 12 + 35).round(4)}


def key_rates(folder, size):
    warm(folder, LIFE_RUN_FILE, for_life)
    write_book(folder, size, for_life)
    best = timed(folder, f"{size:,} annuities and assurances for life", LIFE_RUN_FILE).seconds
    rates = timed(
        folder, "  with 30 key rates", f"{LIFE_RUN_FILE}[sensitivities]\nkey_rates = {[*range(1, 31)]}"
    ).seconds
    print(f"  that is {rates / best:.2f} times as long")


def sampled_loadings(folder, size):
    contracts = '[contracts.pension]\ntype = "annuity"\n[contracts.life]\ntype = "traditional"\nlapse = [0.1, 0.05]\n'
    run_file = savings_run_file(deaths="sampled") + contracts
    write_book(folder, 10, mixed)
    timed(folder, "10 policies, to compile", run_file + YEARLY_LOADINGS.format("eiopa"))
    write_book(folder, 1700, mixed)
    best = timed(folder, "1,700 of a mixed book, with sampled deaths", run_file).seconds
    both = "".join(map(YEARLY_LOADINGS.format, ("time_consistent", "eiopa")))
    seconds = timed(folder, "  with time-consistent and EIOPA values", run_file + both).seconds
    print(f"  that is {seconds / best:.2f} times as long")


def workers(folder, size):
    warm(folder, savings_run_file())
    write_book(folder, size // 4)
    one, two = (timed(folder, f"{size // 4:,} x 1,024 x 256 on {n} worker(s)", savings_run_file(), n) for n in (1, 2))
    print(f"  two are {one.seconds / two.seconds:.2f} times as fast")


def life(folder, size):
    warm(folder, LIFE_RUN_FILE, for_life)
    write_book(folder, size, for_life)
    timed(folder, f"{size:,} annuities and assurances for life, x 1,024 x 256", LIFE_RUN_FILE)


def pensions(folder, size):
    jobs = {
        "single level annuities": (single_members, PENSION_RUN_FILE),
        "members with partners and capped increases": (couples, PENSION_RUN_FILE + PARTNERS + CAPPED),
    }
    seconds = []
    for label, (kind, run_file) in jobs.items():
        warm(folder, run_file, kind)
        write_book(folder, size, kind)
        seconds.append(timed(folder, f"{size:,} {label}", run_file, repeats=3).seconds)
    print(f"  that is {seconds[1] / seconds[0]:.2f} times as long")
    timed(folder, "  with expenses too", run_file + "expense = 40\n")
    write_book(folder, size // 10, couples)
    timed(folder, f"{size // 10:,} such members", run_file)
    timed(folder, "  with both two-step values", run_file + TWO_STEP)


def pools(folder, size):
    """A pool reads its members twice. Whatever it takes beyond that is its own cost."""
    warm(folder, PENSION_RUN_FILE + POOL.format(assets=1e9), single_members)
    for members in (size // 1000, size // 10, size):
        write_book(folder, members, single_members)
        timed(folder, f"{members:,} members, outside a pool", PENSION_RUN_FILE)
        timed(folder, f"{members:,} members, in a pool", PENSION_RUN_FILE + POOL.format(assets=1.1e5 * members))


def reserves(folder, size):
    run_file = TERM_RUN_FILE + PLAIN_TERMS
    warm(folder, run_file + TWO_RESERVES, plain_term)
    for policies in (size, 4 * size):
        write_book(folder, policies, plain_term)
        ratios = []
        for _ in range(7 if policies == size else 1):  # in turn, so that a change in the machine's speed hits both
            best = timed(folder, f"{policies:,} plain term assurances", run_file).seconds
            ratios.append(timed(folder, "  with two reserves and their profit", run_file + TWO_RESERVES).seconds / best)
        print(f"  that is {np.median(ratios):.2f} times as long, from {min(ratios):.2f} to {max(ratios):.2f}")


def fund(folder, size):
    """A with-profit fund with 5,000 bonds. Its smallest book shows what following the fund itself takes."""
    warm(folder, TERM_RUN_FILE + PLAIN_TERMS, plain_term)
    write_book(folder, size, plain_term)
    term = timed(folder, f"{size:,} plain term assurances", TERM_RUN_FILE + PLAIN_TERMS, repeats=3).seconds
    for members in (size // 1000, size // 10, size):
        write_book(folder, members, with_profits)
        write_fund_assets(folder, members)
        run_file = FUND_RUN_FILE.format(reserve=500 * members)
        seconds = timed(folder, f"{members:,} with-profit policies x 1,024", run_file, repeats=3).seconds
    print(f"  that is {seconds / term:.2f} times as long as the term assurances")


def heston(folder, size):
    lognormal = savings_run_file()
    warm(folder, lognormal)
    write_book(folder, size)
    jobs = {"lognormal": lognormal, "Heston": lognormal.replace("volatility = 0.18", HESTON)}
    one, other = (
        timed(folder, f"{size:,} x 1,024 x 256, {label}", run_file).seconds for label, run_file in jobs.items()
    )
    print(f"  Heston's takes {other / one:.2f} times as long")


def calibration(folder, size):
    """The quotes have the usual shapes, and no model fits them exactly."""
    write_book(folder, 100)
    (folder / "run.toml").write_text(savings_run_file())
    years, strikes = np.array([1, 2, 5, 10, 20]), np.linspace(0.7, 1.4, 8)
    normal = 105 - 12 * np.log(years[:, None]) - 1.3 * years
    black = 20 + 0.1 * years[:, None] - 14 * np.log(strikes) / years[:, None] ** 0.5
    pd.DataFrame(normal, years, years).round(1).to_csv(folder / "swaptions.csv")
    pd.DataFrame(black, years, strikes.round(1)).round(2).to_csv(folder / "options.csv")
    files = "--swaptions", folder / "swaptions.csv", "--options", folder / "options.csv", "--dividend-yield", 0
    found = median_of(3, "calibrate", folder / "run.toml", *files, "--out", folder / "market.toml", "--overwrite")
    print(f"{'25 swaptions and 40 options':58}{found.seconds:8.1f}{found.cpu_seconds:8.1f}{found.peak_gib:10.2f}")


def tables(folder, size):
    with_net = '[valuations.net]\nmethod = "best_estimate"\nnet = true\n'
    jobs = {
        "plain term assurances": (plain_term, TERM_RUN_FILE + PLAIN_TERMS, size),
        "with five tables, costs and reinsurance": (protection, TERM_RUN_FILE + FIVE_TABLES, size),
        "with net values by policy too": (protection, TERM_RUN_FILE + FIVE_TABLES + with_net, size),
        "with five tables, four times as many": (protection, TERM_RUN_FILE + FIVE_TABLES, 4 * size),
    }
    seconds = []
    for label, (kind, run_file, policies) in jobs.items():
        warm(folder, run_file, kind)
        write_book(folder, policies, kind)
        seconds.append(timed(folder, f"{policies:,} {label}", run_file, repeats=3 if policies == size else 1).seconds)
    print(
        f"  tables take {seconds[1] / seconds[0]:.2f} times as long, and {seconds[2] / seconds[0]:.2f} with net values"
    )


def states(folder, size):
    write_sickness_tables(folder)
    jobs = {
        "plain term assurances": (plain_term, TERM_RUN_FILE + PLAIN_TERMS),
        "income protection policies": (income_protection, TERM_RUN_FILE + INCOME_PROTECTION),
    }
    seconds = []
    for label, (kind, run_file) in jobs.items():
        warm(folder, run_file, kind)
        write_book(folder, size, kind)
        seconds.append(timed(folder, f"{size:,} {label}", run_file, repeats=3).seconds)
    print(f"  that is {seconds[1] / seconds[0]:.2f} times as long")
    write_book(folder, 4 * size, income_protection)
    timed(folder, f"{4 * size:,} income protection policies", run_file)


def formula(folder, size):
    method = '[valuations.formula]\nmethod = "standard_formula"\nrules = 2015\n'
    jobs = {
        "annuities and assurances for life": (for_life, LIFE_RUN_FILE, size),
        "term assurances with five tables": (protection, TERM_RUN_FILE + FIVE_TABLES, size),
        "members with partners and capped increases": (couples, PENSION_RUN_FILE + PARTNERS + CAPPED, size // 10),
        "unit-linked policies": (tidy, savings_run_file(), size // 10),
    }
    for label, (kind, run_file, policies) in jobs.items():
        warm(folder, run_file + method, kind)
        write_book(folder, policies, kind)
        best = timed(folder, f"{policies:,} {label}", run_file).seconds
        both = timed(folder, "  with the life SCR and its run-off", run_file + method).seconds
        print(f"  that is {both / best:.2f} times as long")


def with_segments(run_file, column):
    between = ", " if "portfolio = {" in run_file else "\n"
    return run_file.replace('"policies.csv"', f'"policies.csv"{between}segments = "{column}"')


def segments(folder, size):
    jobs = {
        "term assurances": (plain_term, TERM_RUN_FILE + PLAIN_TERMS, size),
        "annuities and assurances for life": (for_life, LIFE_RUN_FILE, size),
        "unit-linked policies": (tidy, savings_run_file(), size // 4),
    }
    for label, (kind, run_file, policies) in jobs.items():

        def labelled(random, size, kind=kind):
            return kind(random, size) | {"one": 1, "thousand": random.integers(0, 1000, size)}

        for column in ("", "one", "thousand"):
            text = with_segments(run_file, column) if column else run_file
            warm(folder, text, labelled)
            write_book(folder, policies, labelled)
            timed(folder, f"  in {column} segment(s)" if column else f"{policies:,} {label}", text)


def cohorts(folder, size):
    costs = []
    for kind, run_file in ((tidy, savings_run_file()), (untidy, savings_run_file(mortality=BASES, funds=FUNDS))):
        warm(folder, run_file, kind)
        write_book(folder, size // 4, kind)
        years = pd.read_csv(folder / "policies.csv", usecols=["term"])["term"].sum()
        costs.append(timed(folder, f"{size // 4:,} x 1,024 x 256, {kind.__name__}", run_file).seconds / years)
    print(f"  a cell of the untidy book costs {costs[1] / costs[0]:.2f} times as much")


def small(folder, size):
    write_book(folder, 100)
    with mock.patch.dict(os.environ, NUMBA_CACHE_DIR=str(folder / "kernels")):
        timed(folder, "100 policies, first run", savings_run_file())
        timed(folder, "100 policies, median of five more", savings_run_file(), repeats=5)
    print(f"{'lifecube --help, median of five':58}{median_of(5, '--help').seconds:8.2f}")


def dependence(folder, size):
    kinds = {"independent": {}, "sampled deaths": {"deaths": "sampled"}, "correlated": {"correlation": -0.3}}
    for label, settings in kinds.items():
        warm(folder, savings_run_file(1024, 128, **settings) + TWO_STEP)
        write_book(folder, size // 10)
        for more, valuations in (("", ""), (", two-step", TWO_STEP), (", not split", UNSPLIT)):
            timed(folder, f"{size // 10:,} x 1,024 x 256, {label}{more}", savings_run_file(**settings) + valuations)


def accuracy(folder, size):
    """From the reported errors, which fix a variance far better than the spread of the values would."""
    from lifecube import value_book  # not before, since a child's peak memory starts from its parent's

    write_book(folder, 100)
    costs = []
    for label, scenarios, setting in (
        ("plain", 1024, 'sampling = "plain"\nknown_values = false'),
        ("control variates", 1024, "control_variates = true"),
        ("Sobol", 1024, "known_values = false"),
        ("Sobol and known values", 1024, ""),
        ("Sobol and known values", 4096, ""),
    ):
        variances = []
        for seed in range(SEEDS):
            (folder / "run.toml").write_text(f"seed = {seed}\n" + savings_run_file(scenarios, grid=setting))
            result = value_book(folder / "run.toml", folder / "result.zarr", overwrite=True)
            variances.append(float(result["standard_error"][0] / result["value"][0]) ** 2)
        mean = np.mean(variances)
        costs.append((mean * scenarios, np.std(variances, ddof=1) / mean / SEEDS**0.5))
        gain, doubt = costs[0][0] / costs[-1][0], np.hypot(costs[0][1], costs[-1][1])
        print(f"{label}, {scenarios:,} scenarios: an error of {mean**0.5:.3%}", end="")
        print(f", as with {gain:.1f} ± {gain * doubt:.1f} times as many plain ones" * (len(costs) > 1), flush=True)


MEASURES = {
    each.__name__: each
    for each in (
        small,
        life,
        pensions,
        pools,
        heston,
        calibration,
        tables,
        states,
        fund,
        reserves,
        segments,
        formula,
        cohorts,
        workers,
        to_an_error,
        key_rates,
        sampled_loadings,
        two_step,
        dependence,
        accuracy,
    )
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measures", nargs="*", metavar="|".join(MEASURES))
    parser.add_argument("--policies", type=int, default=1_000_000, help="some measures take a part of this")
    given = parser.parse_args()
    print(f"{'':58}{'seconds':>8}{'CPU s':>8}{'peak GiB':>10}")
    for name in given.measures or MEASURES:
        with tempfile.TemporaryDirectory() as folder:
            MEASURES[name](Path(folder), given.policies)


if __name__ == "__main__":
    main()
