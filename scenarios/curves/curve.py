"""Today's term structure of interest."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from scenarios.base.faults import Findings
from scenarios.base.limits import LAST_AGE
from scenarios.base.settings import Floats
from scenarios.base.timeline import Timeline

TERMS = np.arange(150 * 12 + 1) / 12  # at which an extrapolated curve is held


class Extrapolation(Protocol):
    """How a curve follows from its liquid rates."""

    @property
    def nodes(self) -> Floats:
        """The liquid terms."""

    def moved(self, log_changes: Floats) -> Self:
        """With these added to the log discount factors at its nodes. Its other parameters stay."""

    def curve(self) -> "Curve": ...


@dataclass(frozen=True, eq=False)
class Curve:
    """Log discount factors, linear between `terms`. The last forward rate continues."""

    terms: Floats  # increasing, from 0
    log_discounts: Floats
    extrapolation: Extrapolation | None = None  # if a method of ours made it, or the curve that it was moved from
    file: str = ""  # if its last term is that of a file's rates, and no method extrapolates them
    has_adjustment: bool = False  # its file says that it holds Solvency II's volatility adjustment
    basic: "Curve | None" = None  # the same without that, if its file has it too

    @classmethod
    def flat(cls, rate: float) -> "Curve":
        """From a continuously compounded rate."""
        return cls(np.array([0.0, 1.0]), np.array([0.0, -rate]))

    @classmethod
    def of_spot_rates(cls, terms: Floats, rates: Floats) -> "Curve":
        """From annually compounded rates at increasing positive terms."""
        return cls(np.append(0.0, terms), np.append(0.0, -terms * np.log1p(rates)))

    def discount(self, times: Floats) -> Floats:
        slope = (self.log_discounts[-1] - self.log_discounts[-2]) / (self.terms[-1] - self.terms[-2])
        beyond = np.maximum(times - self.terms[-1], 0)
        return np.exp(np.interp(times, self.terms, self.log_discounts) + slope * beyond)

    def spot_rates(self, terms: Floats) -> Floats:
        """Annually compounded."""
        return self.discount(terms) ** (-1 / terms) - 1

    def extrapolated_as(self, other: "Curve") -> "Curve":
        """With the other's extrapolation, from liquid rates that have moved as far as this curve lies from that one."""
        if not (liquid := other.extrapolation):
            return self
        return replace(self, extrapolation=liquid.moved(self.log_ratio_to(other)(liquid.nodes)))

    def log_ratio_to(self, other: "Curve") -> Callable[[Floats], Floats]:
        """What it adds to the other's log discount factors."""
        return lambda times: np.log(self.discount(times) / other.discount(times))

    def shifted(self, log_discounts: Callable[[Floats], Floats], timeline: Timeline) -> "Curve":
        """With these added. That holds beyond the timeline too, since a contract may read a long rate at its end."""
        months = np.arange(12 * (timeline.years + LAST_AGE) + 1) / 12
        terms = np.unique(np.concatenate([timeline.times, months, self.terms]).round(12))
        return Curve(terms, np.log(self.discount(terms)) + log_discounts(terms))

    def ask_if_short(self, years_needed: float, needed_by: str, findings: Findings, key: str) -> None:
        """A year is too little to matter."""
        if self.file and years_needed > self.terms[-1] + 1:
            findings.ask(
                f"{self.file}: its rates end at {self.terms[-1]:.4g} years, but {needed_by} for {years_needed:.4g}, "
                "so the last forward rate would continue. Give longer rates, or add extrapolation or smith_wilson.",
                f"{key}.end",
            )

    def later(self, years: float) -> "Curve":
        """The forward curve from so many years on."""
        terms = np.concatenate([[0.0], self.terms[self.terms > years + 1e-9] - years])
        terms = np.append(terms, terms[-1] + 1)
        return Curve(terms, np.log(self.discount(terms + years) / self.discount(np.array(years)))).extrapolated_as(self)
