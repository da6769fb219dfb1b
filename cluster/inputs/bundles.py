"""Which runs can give each policy scenarios of its own, and which would gain from it."""

from collections.abc import Iterator, Mapping

from scenarios.market.source import Conflict
from valuation.engine.routing import bundled_contracts
from valuation.estimates.formula import Formula, estimators_of
from valuation.model import Model
from valuation.portfolio.summary import BookSummary
from valuation.stresses.stressed import Stressed

MANY_POLICIES, MANY_SCENARIOS = 5000, 256
BUNDLES_HINT = (
    "Faster, and as a rule with a smaller error for the book, but a larger one for each policy: "
    "grid.scenarios_per_policy = 64, with financial = 16384."
)
_REMEDY = "Remove grid.scenarios_per_policy, or"


def conflicts_of_bundles(
    model: Model, formulas: Mapping[str, Formula], stresses: Mapping[str, Stressed]
) -> Iterator[Conflict]:
    for name, formula in formulas.items():
        if not all(estimator.is_linear_in_market for estimator in estimators_of([formula])):
            text = "it is not linear in the market, so it needs all policies in the same scenarios."
            yield ("valuations", name), f"{text} {_REMEDY} give this valuation a run of its own."
    for name, stressed in stresses.items():
        if stressed.stress.only_where_adverse:
            text = "with few scenarios for each policy, noise would pass for an adverse change."
            yield ("stresses", name, "only_where_adverse"), f"{text} {_REMEDY} this key."


def would_gain_from_bundles(
    model: Model, summary: BookSummary, formulas: Mapping[str, Formula], stresses: Mapping[str, Stressed]
) -> bool:
    if model.bundles or model.financial < MANY_SCENARIOS or model.survival_follows_market or not model.market_is_random:
        return False
    if model.has_controls or model.pools or model.source.drivers is None:
        return False
    if any(conflicts_of_bundles(model, formulas, stresses)):
        return False
    totals = list(summary.contracts.values())
    return sum(totals[contract].policies for contract in bundled_contracts(model)) >= MANY_POLICIES
