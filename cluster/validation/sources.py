"""The published figures, by source. A simulated one may be off by four standard errors, beside its rounding."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from valuation import CliquetModel, CostOfCapital, hedge_based, maturity_guarantee_value, two_step_financial

Engine = Callable[..., xr.Dataset]  # from a run file's tables, policies and perhaps a table of mortality
WIDEST = 0.05  # of a figure; a simulation that is noisier than this shows nothing
BEST = {"best": {"method": "best_estimate"}}


@dataclass(frozen=True)
class Figure:
    name: str
    published: str  # as printed
    ours: float
    tolerance: float
    corrected: float | None = None  # what it is held to, where the source is wrong or silent
    reason: str = ""

    @property
    def holds(self) -> bool:
        target = float(Fraction(self.published)) if self.corrected is None else self.corrected
        return bool(abs(self.ours - target) <= self.tolerance <= WIDEST * abs(target))


def _yearly(financial: int, actuarial: int, **tables: Any) -> dict[str, Any]:
    return {"grid": {"financial": financial, "actuarial": actuarial, "steps_per_year": 1}, "valuations": BEST} | tables


def textbook(engine: Engine) -> Iterator[Figure]:
    policies = {
        "13.5498": {"policy": "Annuity due at 65", "contract": "pension", "age": 65, "payment": 1},
        "0.35477": {"policy": "Whole life assurance at 65", "contract": "life", "age": 65, "death_benefit": 1},
        "0.35994": {
            "policy": "Pure endowment from 45 to 65",
            "contract": "life",
            "age": 45,
            "term": 20,
            "maturity_benefit": 1,
        },
    }
    settings = _yearly(
        1,
        1,
        market={"rate": np.log(1.05)},
        mortality={"model": "makeham", "a": 0.00022, "b": 2.7e-6, "c": 1.124},
        contracts={"pension": {"type": "annuity"}, "life": {"type": "traditional"}},
    )
    values = engine(settings, list(policies.values()))["policy_value"].values[0]
    for (printed, policy), value in zip(policies.items(), values, strict=True):
        yield Figure(str(policy["policy"]), printed, value, 0.5 * 10.0 ** -len(printed.partition(".")[2]))


def profit_test(engine: Engine) -> Iterator[Figure]:
    """A ten-year term assurance at 60. Its q rises by 0.001 a year, from 0.01 in the test and 0.011 in the reserve."""
    reserves = "410.05 740.88 988.90 1150.10 1219.94 1193.37 1064.74 827.76 475.45"
    signature = "121.16 125.72 128.95 130.84 131.39 130.56 128.35 124.75 119.76 113.37"
    reason = "From the book's chapter on profit testing, as the project dgebenicolas/pricing-engine quotes it."
    ages = pd.DataFrame({"age": range(60, 71), "test": np.arange(10, 21) / 1000, "reserve": np.arange(11, 22) / 1000})
    contract = {"type": "traditional", "initial_expense": 700, "commission": 0.035}
    test = {
        "method": "profit",
        "reserves": "net",
        "earned_rate": 0.055,
        "discount_rate": 0.1,
        "initial_costs": "at_entry",
    }
    settings = _yearly(
        1,
        1,
        market={"rate": 0.05},
        mortality={"model": "table", "column": "test"},
        reserves={"net": {"method": "net_premium", "rate": 0.04, "mortality": {"column": "reserve"}}},
        contracts={"term": contract},
        valuations={"test": test},
    )
    policy = {"policy": 1, "contract": "term", "age": 60, "term": 10, "months_in_force": 0}
    found = engine(settings, [policy | {"premium": 1500, "death_benefit": 100_000}], ages)
    policy_values = (found["reserve"] / found["lives_in_force"].where(found["lives_in_force"] > 0)).values
    for year, printed in enumerate(reserves.split(), 1):
        yield Figure(f"Net premium policy value, year {year}", printed, policy_values[year], 0.005, reason=reason)
    for year, printed in enumerate(signature.split(), 1):
        yield Figure(f"Profit signature, year {year}", printed, found["profit"].values[year], 0.01, reason=reason)
    yield Figure("Net present value at 10%", "74.13", found["value_in_force"].item(), 0.005, reason=reason)
    for name, printed, tolerance in (("new_business_margin", "0.77", 0.005), ("internal_rate_of_return", "12.4", 0.05)):
        label = f"{name.replace('_', ' ').capitalize()}, in percent"
        yield Figure(label, printed, 100 * found[name].item(), tolerance, reason=reason)


def dhaene(engine: Engine) -> Iterator[Figure]:
    stock = xr.DataArray([0.0, 1.0], dims="financial")
    index = xr.DataArray([0.0, 1.0], dims="actuarial")
    claim = (1 - stock) * (1 - index)
    p = xr.DataArray([[1, 1], [2, 2]], dims=("financial", "actuarial"))
    assets = xr.concat(xr.broadcast(xr.DataArray(1.0), stock, index, index * stock / 2), "asset")
    prices = xr.DataArray([1, 1 / 2, 2 / 3, 1 / 6], dims="asset")
    principle = CostOfCapital(rate=0.06, level=0.995)
    for count, (part, printed) in enumerate((("a", "7/25"), ("b", "193/900"), ("c", "1/6")), 2):
        value = hedge_based(claim, assets[:count], prices[:count], principle, p=p).value
        yield Figure(f"Example 3({part}), hedge-based value", printed, float(value), 1e-12)
    yield Figure("Example 5(a), two-step value", "53/200", float(two_step_financial(claim, principle, p=p)), 1e-12)


def barigou(engine: Engine) -> Iterator[Figure]:
    printed = """1.01132 1.01086 1.01041 1.00995 1.00950 1.00904 1.00858 1.00811 1.00764 1.00716 1.00667
        1.00618 1.00568 1.00517 1.00466 1.00414 1.00360 1.00307 1.00252 1.00196 1.00141""".split()  # noqa: SIM905
    reason = (
        "The table is itself a simulation, with a standard error of up to 0.0014. Ours is the closed form of "
        "Proposition 4.1, in which ξ/ξ should be c/ξ, and the mean of the log survival rate needs a minus sign."
    )
    force = {"initial_force": 0.0087, "force_growth": 0.075, "force_volatility": 0.000597}
    for correlation, text in zip(np.arange(-10, 11) / 10, printed, strict=True):
        value = maturity_guarantee_value(term=10, rate=0.02, volatility=0.2, correlation=correlation, **force)
        yield Figure(f"Table 2, correlation {correlation:g}", text, float(value), 0.0005, reason=reason)
    settings = _yearly(
        16384,
        512,
        market={"rate": 0.02, "funds": {"fund": {"volatility": 0.2}}},
        correlation={"fund": {"mortality": -0.5}},
        mortality={
            "model": "ornstein_uhlenbeck",
            "age": 55,
            "initial": 0.0087,
            "growth": 0.075,
            "volatility": 0.000597,
        },
        contracts={"gmmb": {"type": "unit_linked", "fund": "fund", "death_multiple": 0}},
    )
    found = engine(
        settings, [{"policy": 1, "contract": "gmmb", "age": 55, "term": 10, "account": 1, "maturity_guarantee": 1}]
    )
    yield Figure(
        "The same at -0.5, by a run", printed[5], found["value"].item(), 0.0005 + 4 * found["standard_error"].item()
    )


def gaspar(engine: Engine) -> Iterator[Figure]:
    factors = {
        "m": {
            "initial": 0.01,
            "constant": 0.002,
            "persistence": 0.9,
            "volatility": 0.001,
            "loadings": {"return": -0.002},
        },
        "u": {
            "initial": 0.05,
            "constant": 0.025,
            "persistence": 0.5,
            "volatility": 0.005,
            "loadings": {"return": 0.04},
        },
    }
    affine = {"fund": "fund", "volatility": 0.2, "death": {"m": 1}, "surrender": {"u": 1}}
    contract = {"type": "variable_annuity", "fund": "fund", "account": 100, "base": 100, "guarantees_death": True}
    settings = _yearly(
        16384,
        2,
        market={
            "rate": 0.02,
            "affine": affine | {"factors": {k: {"type": "gaussian"} | x for k, x in factors.items()}},
        },
        mortality={"model": "none"},
        contracts={"annuity": contract | {"roll_up": np.expm1(0.01), "surrender_penalty": np.arange(5, -1, -1) / 100}},
        valuations={"transform": {"method": "transform"}} | BEST,
    )
    found = engine(settings, [{"policy": 1, "contract": "annuity", "age": 55, "term": 10, "months_in_force": 0}])
    reason = (
        "The paper prints no figures, and its Propositions 6.1 to 6.3 have misprints. This is its contract in the "
        "Gaussian model of examples/affine, whose value is known from the algebra of joint normal laws."
    )
    legs = {"maturity": 65.947010, "death": 12.021352, "surrender": 34.164653}
    yield Figure("Single premium, by the transform", "none", found["value"][0].item(), 2e-6, sum(legs.values()), reason)
    for flow, exact in legs.items():
        leg = found.sel(flow=flow)
        yield Figure(
            f"Its {flow} leg, by simulation",
            "none",
            leg["flow_value"].item(),
            4 * leg["flow_value_error"].item(),
            exact,
            reason,
        )


def hainaut(engine: Engine) -> Iterator[Figure]:
    growth = 1.101077536030
    model = CliquetModel(
        drifts=[0.01, 0.05],
        volatilities=[0.02, 0.15],
        correlation=[[1, -0.2, 0.05], [-0.2, 1, 0.05], [0.05, 0.05, 1]],
        mix=[0.6, 0.4],
        a=-np.log(0.999441703848),
        b=-np.log(0.999733441115) * np.log(growth),
        c=growth,
        mortality_noise=0.001,
        age=50,
        term=10,
        guaranteed_rate=0.01,
        participation=0.9,
    )
    bound = "The table follows from an entropy bound of 0.6, not from the 0.75 that the paper states."
    sign = "The paper's price of mortality has the wrong sign for Girsanov's theorem, which matters at this multiple."
    once, tenfold = (replace(model, death_multiple=multiple).robust_best_estimate(0.6) for multiple in (1, 10))
    yield Figure("Table 3, death multiple 1", "109.37", once["upper"].item(), 0.005, reason=bound)
    yield Figure("Its rate, in percent", "0.14", 100 * once["upper_rate"].item(), 0.005, reason=bound)
    yield Figure("Table 3, death multiple 10", "164.96", tenfold["upper"].item(), 1e-5, 164.15170, sign)
    reason = (
        "We reproduce Tables 5 to 7 under no reading. The paper deflates the liability but not the assets, and finds a "
        "normal inverse Gaussian only through a wrong excess kurtosis. These are Gaussian figures, from moments that "
        "simulation confirms."
    )
    for horizon, exact in ((1, 16.1345), (5, 30.7636), (9, 40.3946)):
        capital = model.capital(110, horizon, bound=0.6)["scr"].item()
        yield Figure(f"Capital behind Table 5, year {horizon}", "differs", capital, 1e-4, exact, reason)


def pension(engine: Engine) -> Iterator[Figure]:
    principle = {"type": "standard_deviation", "beta": 0.03}
    contract = {
        "type": "with_profit",
        "death_multiple": 0,
        "fund": "fund",
        "guaranteed_rate": 0.02,
        "distribution_ratio": 0.5,
        "target_buffer": 0.15,
    }
    mortality = {"model": "lee_carter", "kappa": -24.5637, "drift": -0.8089, "volatility": 1.4734}
    ages = pd.DataFrame({"age": range(40, 70), "alpha": -3.6715 + 0.1 * np.arange(-29, 1), "beta": 0.0147})
    policy = {"policy": 1, "contract": "pension", "age": 40, "term": 30}
    settings = _yearly(
        16384,
        256,
        market={"rate": 0.04, "funds": {"fund": {"volatility": 0.15}}},
        mortality=mortality | {"immortal": {"model": "none"}},
        contracts={"pension": contract | {"account": 100, "assets": 100}},
    )
    found = engine(settings, [policy, policy | {"policy": 2, "basis": "immortal"}], ages)
    expected, certain = found["policy_value"].values[0]
    noise = 4 * found["policy_standard_error"].values[0, 0]
    assumed = "The paper prints its Lee-Carter terms for one age only. Their slope over age is our assumption."
    yield Figure("Expected value at 30 years", "91.7", expected, 0.05 + noise, reason=assumed)

    # Mortality is independent, so a loading is that of a pure endowment of 1, times the value with no mortality.
    methods = {"once": {"method": "two_step_financial", "principle": principle, "scale_by_term": True}}
    methods |= {method: {"method": method, "principle": principle} for method in ("eiopa", "time_consistent")}
    settings = _yearly(
        4096,
        2048,
        portfolio={"deaths": "sampled"},
        market={"rate": 0.0},
        mortality=mortality,
        contracts={"pension": {"type": "traditional", "maturity_benefit": 1}},
        valuations=methods,
    )
    found = engine(settings, [policy], ages)
    margins = certain * found["risk_margin"].values
    errors = 4 * certain * found["risk_margin_error"].values
    yield Figure("One-period value, one life", "97.5", expected + margins[0], 0.05 + noise + errors[0], reason=assumed)
    reason = (
        "The paper takes a variance as the difference of two regressions, which loads fitting error, even on a claim "
        "with no mortality in it. The corrected figures come from exact backward induction on a grid."
    )
    for k, name, printed, exact in ((1, "EIOPA", "106.4", 96.91), (2, "Time-consistent", "112.7", 97.05)):
        yield Figure(f"{name} value, one life", printed, expected + margins[k], 0.01 + noise + errors[k], exact, reason)
        tolerance = 0.01 + errors[k] + noise * margins[k] / expected
        yield Figure("Its margin", f"{float(printed) - 91.7:.1f}", margins[k], tolerance, exact - 91.68, reason)


SOURCES: dict[str, Callable[[Engine], Iterator[Figure]]] = {
    "Dickson, Hardy and Waters: the standard ultimate survival model at 5%": textbook,
    "Dickson, Hardy and Waters: policy values and a profit test": profit_test,
    "Dhaene, Stassen, Barigou, Linders and Chen": dhaene,
    "Barigou, Linders and Yang": barigou,
    "Gaspar and Schmidt": gaspar,
    "Hainaut, Devolder and Pelsser": hainaut,
    "Market-consistent valuation of pension liabilities": pension,
}
