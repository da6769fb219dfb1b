"""The features that a run may have, which of them cannot go together, and a seeded choice among the rest."""

import itertools
from typing import NamedTuple

import numpy as np

# The first choice of each is the plain one.
FEATURES = {
    "contract": [
        "traditional",
        "annuity",
        "unit_linked",
        "variable_annuity",
        "with_profit",
        "cliquet",
        "own",
        "multi_state",
        "universal_life",
        "participating",
    ],
    "move": ["none", "some"],  # paid-up policies, active members, or an income after death
    "charges": ["none", "some"],  # on an account; an index for universal life; a refund with no move
    "rule": ["ours", "own"],
    "steps_per_year": [4, 1, 12],
    "dates": ["whole", "true"],
    "costs": ["none", "all"],
    "second_life": ["none", "first", "second"],
    "link": ["none", "prices"],
    "pool": ["none", "pool"],
    "reinsurance": ["none", "quota", "risk_premium"],
    "new_business": ["none", "some"],
    "tables": ["none", "some"],
    "rate_lapse": ["none", "some"],
    "market": ["lognormal", "certain", "hull_white", "heston", "outside"],
    "discount_curve": ["none", "some"],
    "mortality": ["lee_carter", "makeham"],
    "correlation": ["none", "mortality"],
    "deaths": ["expected", "sampled"],
    "sampling": ["plain", "sobol", "controls"],
    "segments": ["none", "some"],
    "assets": ["none", "some"],
    "bundles": ["none", "some"],
    "processor": ["cpu", "gpu"],
    "method": [
        "best_estimate",
        "two_step_financial",
        "two_step_actuarial",
        "hedge_based",
        "time_consistent",
        "eiopa",
        "robust_best_estimate",
        "scr",
        "standard_formula",
        "ifrs17",
    ],
}
PLAIN = {name: choices[0] for name, choices in FEATURES.items()}
ANY_BUT_PLAIN = object()


def but(feature, *choices):
    return [each for each in FEATURES[feature] if each not in choices]


class Clash(NamedTuple):
    reason: str
    choices: dict

    def holds(self, chosen):
        return all(chosen[name] in choices for name, choices in self.choices.items())


def clash(reason, **choices):
    def as_list(name, given):
        return FEATURES[name][1:] if given is ANY_BUT_PLAIN else given if isinstance(given, list) else [given]

    return Clash(reason, {name: as_list(name, given) for name, given in choices.items()})


SOME = ANY_BUT_PLAIN
YEARLY = ["time_consistent", "eiopa"]

# These have no meaning, so there is no run file to write for them.
MEANINGLESS = [
    clash("it has one life", second_life=SOME, contract=but("contract", "traditional", "annuity", "own")),
    clash(
        "it has no such move",
        move=SOME,
        contract=but("contract", "traditional", "annuity", "unit_linked", "multi_state"),
    ),
    clash("it has no charges", charges=SOME, contract=but("contract", "traditional", "unit_linked", "universal_life")),
    clash("it is always in a pool", pool="none", contract="participating"),
    clash("these scenarios have no later curves", contract="participating", market="outside"),
    clash("that rule has no active members", move=SOME, rule=SOME),
    clash("no plugin has such a rule", rule=SOME, contract=but("contract", "annuity", "with_profit")),
    clash("that rule has no rate_lapse", rule=SOME, rate_lapse=SOME),
    clash("it has no pool", pool=SOME, contract=but("contract", "annuity", "with_profit", "participating")),
    clash(
        "it has no rate_lapse",
        rate_lapse=SOME,
        contract=but("contract", "traditional", "with_profit", "universal_life", "participating"),
    ),
    clash("a ladder sets the increases", pool=SOME, link=SOME, contract="annuity"),
    clash("mortality has no driver", correlation=SOME, mortality="makeham"),
    clash("the market has no driver", correlation=SOME, market=["certain", "outside"]),
    clash("nothing is drawn", sampling=SOME, market=["certain", "outside"]),
    clash("nothing is drawn", bundles=SOME, market="certain"),
    clash("nothing would use them", assets=SOME, method=but("method", "standard_formula", "scr")),
    clash("a fund hedges nothing", method="hedge_based", market="certain"),
    clash("these scenarios have no later curves", rate_lapse=SOME, market="outside"),
    clash("these scenarios have no later curves", pool=SOME, contract="annuity", market="outside"),
]

# A run refuses these, with these words.
REFUSED = [
    clash("independent of the market", pool=SOME, correlation=SOME),
    clash("cannot react to rates", pool=SOME, rate_lapse=SOME, contract="with_profit"),
    clash("must meet the same markets", pool=SOME, bundles=SOME),
    clash("cannot follow salaries", contract="annuity", move=SOME, pool=SOME),
    clash("on one curve", discount_curve=SOME, method="standard_formula"),
    clash("on one curve", discount_curve=SOME, assets=SOME, method="scr"),
    clash("on one curve", discount_curve=SOME, contract="participating", pool=SOME, method="scr"),
    clash("does not say what it invests", contract="own", assets=SOME, method="standard_formula"),
    clash("a death moves every member's benefits", pool=SOME, deaths=SOME, method=[*YEARLY, "scr"]),
    clash("cannot be drawn given its path", method="two_step_actuarial", correlation=SOME, market="heston"),
    clash("cannot be drawn given its path", method="two_step_actuarial", correlation=SOME, rate_lapse=SOME),
    clash("no real-world measure", method="scr", market="outside"),
    clash("a hedge is a control variate", method="hedge_based", sampling=SOME),
    clash("control_variates", bundles=SOME, sampling="controls"),
    clash(
        "not linear in the market",
        bundles=SOME,
        method=but("method", "best_estimate", "robust_best_estimate", "two_step_actuarial"),
    ),
    clash("not linear in the market", bundles=SOME, method="two_step_actuarial", correlation=SOME),
]
CLASHES = MEANINGLESS + REFUSED


def clashes_of(chosen):
    return [each for each in CLASHES if each.holds(chosen)]


def drawn(seed, **fixed):
    """Wherever features clash, one of them is drawn again. None if the fixed ones leave no way out."""
    random = np.random.default_rng(seed)

    def draw(name):
        return FEATURES[name][random.integers(len(FEATURES[name]))]

    chosen = {name: draw(name) for name in FEATURES} | fixed
    for _ in range(1000):
        if not (found := clashes_of(chosen)):
            return chosen
        free = [name for name in found[0].choices if name not in fixed]
        if not free:
            return None
        free = [name for name in free if name not in ("contract", "method")] or free  # so that those stay even
        name = free[random.integers(len(free))]
        chosen[name] = draw(name)
    return None


def pairs_of(chosen):
    return set(itertools.combinations(chosen.items(), 2))


def possible_pairs():
    """Those that some run can have."""
    choices = [(name, choice) for name in FEATURES for choice in FEATURES[name]]
    pairs = (pair for pair in itertools.combinations(choices, 2) if pair[0][0] != pair[1][0])
    return {pair for pair in pairs if drawn(0, **dict(pair))}
