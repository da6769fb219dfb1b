"""Reading quotes, fitting the market to them, and pricing them again on a run's paths."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from cluster.calibrate import calibrate, load_for_calibration
from scenarios.base.faults import Findings, InputError
from scenarios.calibration.prices import heston_volatilities
from scenarios.calibration.quotes import Options, read_options, read_swaptions
from scenarios.curves.curve import Curve
from scenarios.market.heston import Heston
from scenarios.market.hull_white import HullWhite
from scenarios.market.quote_files import OptionFile, VolatilityFile
from tests.commands import command
from tests.quantlib import heston_volatility

HESTON = {"variance": 0.03, "mean_reversion": 1.2, "long_variance": 0.05, "volatility": 0.55, "correlation": -0.7}
RATES = {"mean_reversion": 0.06, "volatility": 0.011}
SWAPTIONS = Path(__file__).with_name("swaptions.csv")
POINTS = [(expiry, strike) for expiry in (0.5, 1, 2, 5, 10) for strike in (0.7, 0.85, 1.0, 1.1, 1.3)]
LONG_POLICY = [{"policy": 1, "contract": "term", "age": 40, "term": 10, "maturity_benefit": 1}]


def option_quotes(heston=HESTON, rates=RATES):
    return [
        {
            "fund": "equity",
            "expiry": expiry,
            "strike": strike,
            "volatility": heston_volatility(heston, 0.02, expiry, strike, rates),
        }
        for expiry, strike in POINTS
    ]


def fitted(project, model=None, dividend_yield=0, **files):
    findings = Findings()
    loaded = load_for_calibration(str(project.run_file), files, dividend_yield if "options" in files else None)
    return calibrate(loaded, model, findings), findings.warnings


@pytest.mark.parametrize("rates", [None, RATES])
@pytest.mark.parametrize(
    "change", [{}, {"volatility": 1.2, "mean_reversion": 0.3}, {"volatility": 0.05, "correlation": 0.5}]
)
def test_hestons_volatilities_are_quantlibs(rates, change):
    quotes, model = (
        pd.DataFrame(option_quotes(HESTON | change, rates)),
        HullWhite(**(rates or RATES | {"volatility": 0.0})),
    )
    options = Options(*(quotes[name].values for name in Options._fields))
    found = heston_volatilities(Heston(**HESTON | change), model, 0.0, Curve.flat(0.02), options)
    np.testing.assert_allclose(found, options.volatility, atol=2e-6)


def test_the_command_gives_back_known_parameters_and_a_run_reprices_the_quotes(project):
    project.write("options.csv", option_quotes())
    market = {"rate": 0.02, "funds": {"equity": {"drift": 0.06}}}
    project.set(LONG_POLICY, market=market, grid={"financial": 16384, "steps_per_year": 2})
    done = command(
        "calibrate",
        "run.toml",
        "--swaptions",
        SWAPTIONS,
        "--options",
        "options.csv",
        "--dividend-yield",
        0,
        cwd=project.folder,
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert "swaption 1 into 5 94.33 bp 94.33 bp 0.00 bp" in " ".join(done.stdout.split())
    market = tomllib.loads((project.folder / "market.toml").read_text())["market"]
    assert market["hull_white"] == pytest.approx(RATES, rel=1e-4)
    assert market["funds"]["equity"]["heston"] == pytest.approx(HESTON, rel=1e-3)
    assert (market["rate"], market["funds"]["equity"]["drift"]) == (0.02, 0.06)

    result = project.run(market=market)
    reached = result.sel(quote=result["quote_expiry"] <= 10)
    assert reached.sizes["quote"] > 40
    assert np.all(
        abs(reached["repriced_volatility"] - reached["quoted_volatility"]) < 4.5 * reached["repriced_volatility_error"]
    )
    assert np.all(abs(reached["repriced_price"] - reached["quoted_price"]) < 4.5 * reached["repriced_price_error"])
    assert not [text for text in result.attrs["warnings"] if "miss" in text]
    assert command("report", project.out, "--out", project.folder / "report.html").returncode == 0
    assert "Options on equity, in %" in (project.folder / "report.html").read_text()
    assert command("export", project.out, "--table", "quotes", "--out", project.folder / "q.csv").returncode == 0


def test_volatilities_by_expiry_are_repriced_with_correlated_rates(project):
    rows = [
        {"expiry": expiry, "strike": np.exp(0.02 * expiry), "volatility": x}
        for expiry, x in ((1, 0.22), (5, 0.19), (10, 0.2))
    ]
    market = {"rate": 0.02, "hull_white": RATES, "funds": {"equity": {"volatility": 0.1}}}
    grid = {"financial": 16384, "steps_per_year": 1}
    project.set(LONG_POLICY, market=market, correlation={"equity": {"rates": 0.4}}, grid=grid)
    found, warnings = fitted(project, options=project.write("options.csv", rows))
    assert (found.market["funds"]["equity"], warnings) == ({"volatility": {"1": 0.22, "5": 0.19, "10": 0.2}}, [])
    result = project.run(market=found.market)
    assert np.all(abs(result["repriced_volatility"] - [0.22, 0.19, 0.2]) < 4 * result["repriced_volatility_error"])


def test_a_run_warns_of_quotes_that_it_misses_or_cannot_reach(project):
    project.write("options.csv", "expiry,strike,volatility\n1,1,0.3\n5,1,0.2\n6M,1,0.2\n20,1,0.2\n")
    market = {
        "rate": 0.02,
        "funds": {"equity": {"volatility": 0.2}},
        "quotes": {"options": {"file": "options.csv", "dividend_yield": 0}},
    }
    result = project.run(LONG_POLICY, market=market, grid={"financial": 1024, "steps_per_year": 1})
    assert result["repriced_price"].isnull().values.tolist() == [True, False, False, True]
    assert "2 of 4 expire between steps or after" in result.attrs["warnings"][0]
    assert "miss 1 of the quotes" in result.attrs["warnings"][1]


def test_a_poor_fit_and_a_parameter_at_its_bound_earn_warnings(project):
    project.set(market={"rate": 0.02})
    rising = project.write("swaptions.csv", "expiry,tenor,normal_volatility\n1,1,0.005\n5,5,0.008\n10,10,0.011\n")
    _, (at_bound, poor) = fitted(project, swaptions=rising)
    assert "market.hull_white.mean_reversion: the fit stops at its bound, 0." in at_bound
    assert "the fit is poor" in poor


@pytest.mark.parametrize(
    "text",
    [
        "Expiry,Tenor,Normal Volatility\n1Y,10Y,0.00825\n6M,2Y,0.0091\n1,2,0.0095\n",
        "expiry;tenor;normal vol (bp)\n0,5;2;91\n1;2;95\n1;10;82,5\n",
        "expiry,tenor,normal_volatility\n6M,2,0.91%\n12M,2,0.95%\n1Y,120M,0.825%\n",
        "expiry,tenor,vol\n6M,2,91bp\n1Y,2,95 bps\n1Y,10,82.5bp\n",
        "EUR swaptions\n,2Y,10Y\n6M,91,\n1Y,95,82.5\n",
        "Expiry\\Tenor,2,10\n0.5,0.91,N/A\n1,0.95,0.825\n",
        "Expiry (%),2Y,10Y\n6M,0.91,-\n1Y,0.95,0.825\n",
    ],
)
def test_swaptions_are_read_as_people_save_them(project, text):
    found = read_swaptions(VolatilityFile(file=project.write("quotes.csv", text)), Findings())
    np.testing.assert_allclose(found, [[0.5, 1, 1], [2, 2, 10], [0.0091, 0.0095, 0.00825]])


@pytest.mark.parametrize(
    "text",
    [
        "fund,expiry,strike,volatility\nequity,0.5,0.9,0.25\nequity,2,1,0.2\nequity,2,0.9,0.22\n",
        "Expiry,Strike,Implied vol\n6M,90,25\n2Y,90,22\n2Y,100,20\n",
        ",90%,100%\n6M,25%,\n2Y,22%,20%\n",
        "fund,expiry,0.9,1.0\nEquity,6M,25,\nEquity,2Y,22,20\n",
    ],
)
def test_options_are_read_as_people_save_them(project, text):
    found = read_options(OptionFile(file=project.write("quotes.csv", text), dividend_yield=0), ["equity"], Findings())
    np.testing.assert_allclose(found["equity"], [[0.5, 2, 2], [0.9, 0.9, 1], [0.25, 0.22, 0.2]])


@pytest.mark.parametrize(
    ("key", "text", "words"),
    [
        ("swaptions", "expiry,tenor,black_vol\n1,1,0.3\n", "not Black's"),
        ("swaptions", "expiry,tenor,vol\n1,1,30%\n2,1,31%\n", 'row 2, column vol: "30%" is not a plausible quote'),
        ("swaptions", "expiry,tenor,vol\n1,1,90\n2,1,0.9\n3,1,80\n", 'row 3, column vol: "0.9" is not a plausible'),
        ("swaptions", "expiry,tenor,vol\n1,6M,90\n2,1,80\n", "is not a tenor of whole years"),
        ("swaptions", "expiry,tenor,vol\n1,1,90\n12M,1,80\n", "row 3: this quote is given twice"),
        ("swaptions", "expiry,tenor,vol\n1,1,90\n", "2 parameters cannot be fitted to fewer quotes"),
        ("options", "fund,expiry,strike,vol\nshares,1,1,0.2\n", '"shares" is not a fund'),
        ("options", "expiry,strike,vol\n1,4200,0.2\n2,4200,0.2\n", "is not a plausible strike"),
        ("options", "expiry,strike,vol\n1,1,0.4\n2,1,0.2\n", "at 2 years, rates and the earlier expiries alone give"),
    ],
)
def test_quotes_that_cannot_be_meant_are_refused(project, key, text, words):
    project.set(market={"rate": 0.02, "funds": {"equity": {"volatility": 0.2}}})
    with pytest.raises(InputError) as caught:
        fitted(project, **{key: project.write("quotes.csv", text)})
    assert words in str(caught.value)


def test_options_on_a_price_index_are_fitted_at_that_indexs_forward(project):
    """The smile is 20% at the price index's forward, and falls by a point for every tenth of strike above it."""
    forward = np.exp((0.02 - 0.035) * 10)
    rows = [{"expiry": 10, "strike": k, "volatility": 0.2 - 0.1 * (k - forward)} for k in np.arange(0.6, 1.45, 0.01)]
    project.set(market={"rate": 0.02, "funds": {"equity": {}}})
    file = project.write("options.csv", rows)
    with pytest.raises(InputError, match="nothing says whether its options are on a price index"):
        fitted(project, "expiry", None, options=file)
    by_option, _ = fitted(project, "expiry", 0.035, options=file)
    assert by_option.market["funds"]["equity"]["volatility"]["10"] == pytest.approx(0.2, abs=1e-6)
    assert by_option.market["quotes"]["options"]["dividend_yield"] == 0.035
    file = project.write("options.csv", [row | {"Dividend yield": "3.5%"} for row in rows])
    assert fitted(project, "expiry", None, options=file)[0].market["funds"] == by_option.market["funds"]
