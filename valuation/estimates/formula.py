"""A valuation, as sums of multiples of estimators."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from valuation.engine.market_first import PRICING
from valuation.engine.views import View
from valuation.estimates.estimator import Estimator, Mean, Unshared, in_view, without_view

Multiples = Mapping[Estimator, float]  # each with its multiple

PRICING_MEAN = Mean(PRICING)
BEST_ESTIMATE: Multiples = {PRICING_MEAN: 1.0}


def multiples_in(terms: Multiples, view: View) -> Multiples:
    return {in_view(estimator, view): multiple for estimator, multiple in terms.items()}


def _unshared(estimator: Estimator) -> Estimator:
    own, view = without_view(estimator)
    return in_view(Unshared(own), view)


def less(first: Multiples, second: Multiples) -> Multiples:
    found = {estimator: first.get(estimator, 0) - second.get(estimator, 0) for estimator in {**first, **second}}
    return {estimator: multiple for estimator, multiple in found.items() if multiple}


@dataclass(frozen=True, kw_only=True)
class Formula:
    value: Multiples
    best_estimate: Multiples | None  # None for a figure that is no value, such as capital
    warnings: list[str] = field(default_factory=list)
    questions: list[str] = field(default_factory=list)  # which stop the run, unless the valuation is under accept
    is_derived: bool = False  # from other valuations, which report their estimators' details and warnings

    @classmethod
    def without_margin(cls, terms: Multiples, *warnings: str) -> "Formula":
        return cls(value=terms, best_estimate=terms, warnings=list(warnings))

    @property
    def figures(self) -> dict[str, Multiples | None]:
        """None for one that does not apply, and is stored as NaN."""
        margin = None if self.best_estimate is None else less(self.value, self.best_estimate)
        return {"value": self.value, "best_estimate": self.best_estimate, "risk_margin": margin}

    def in_view(self, view: View) -> "Formula":
        best_estimate = None if self.best_estimate is None else multiples_in(self.best_estimate, view)
        return replace(self, value=multiples_in(self.value, view), best_estimate=best_estimate)

    def unshared(self) -> "Formula":
        """With a margin that policies do not share."""
        kept = self.best_estimate or {}
        return replace(self, value={each if each in kept else _unshared(each): x for each, x in self.value.items()})

    @property
    def is_shared_out(self) -> bool:
        """Whether policies have values."""
        return self.best_estimate is not None and all(each.has_policy_shares for each in self.value)

    def __sub__(self, other: "Formula") -> "Formula":
        best_estimate = None
        if self.best_estimate is not None and other.best_estimate is not None:
            best_estimate = less(self.best_estimate, other.best_estimate)
        return Formula(value=less(self.value, other.value), best_estimate=best_estimate, is_derived=True)


def estimators_of(formulas: Iterable[Formula]) -> list[Estimator]:
    """Each once, in order."""
    found: dict[Estimator, float] = {}
    for formula in formulas:
        found.update(formula.best_estimate or {})
        found.update(formula.value)
    return list(found)


def multiples_of(formula: Formula | None, figure: str = "value") -> Multiples | None:
    """None for a valuation that was not asked for too."""
    return formula.figures[figure] if formula else None
