"""What some policies are expected to pay and to hold in each step, and what reads that."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from scenarios.base.settings import Array, Floats
from scenarios.base.timeline import Timeline
from scenarios.curves.curve import Curve
from valuation.contracts import Contract
from valuation.kernels import years
from valuation.model import Model


@dataclass(frozen=True, eq=False)
class Steps:
    """Of one contract, by label. The last axis holds sums over groups of markets, or just one certain figure.

    An amount is in money of its time: its value today, over the curve's discount factor.
    """

    contract: Contract
    timeline: Timeline
    discount: Floats  # [time, 1], on that curve
    is_new: Array  # by label: its policies enter today or later
    flows: Floats  # [label, step, flow, group]
    lives: Floats  # [label, time, group]
    held: Mapping[str, Floats]  # by reserve: [label, time, `HELD`, group]

    def total(self, *flows: int) -> Floats:
        """[label, step, group]"""
        return np.asarray(self.flows[:, :, list(flows)].sum(axis=2))

    @property
    def outgo_at_start(self) -> Floats:
        return self.total(years.EXPENSE, years.COMMISSION, years.INITIAL_COST, years.ADVANCE) - self.total(
            years.PREMIUM
        )

    @property
    def outgo_at_end(self) -> Floats:
        benefits = self.total(years.DEATH, years.IF_ALIVE, years.MATURITY, years.SURRENDER)
        return benefits + self.total(years.CLAIM_COST, years.SURRENDER_COST)

    @property
    def best_estimate(self) -> Floats:
        """[label, time, group]: of all that is still to come."""
        today = self.outgo_at_start * self.discount[:-1] + self.outgo_at_end * self.discount[1:]
        return at_each_time(np.cumsum(today[:, ::-1], axis=1)[:, ::-1]) / self.discount

    def reserve(self, name: str) -> Floats:
        """[label, time, group]"""
        return self.held[name][:, :, years.RESERVE] if name in self.held else np.zeros_like(self.lives)

    def in_each_year(self, by_step: Floats) -> Floats:
        return np.add.reduceat(by_step, np.arange(0, self.timeline.steps, self.timeline.steps_per_year), axis=1)

    def at_whole_years(self, by_time: Floats) -> Floats:
        """From year 0, up to the first at which nothing is left."""
        return at_each_time(by_time[:, : self.timeline.steps : self.timeline.steps_per_year])


def at_each_time(by_step: Floats) -> Floats:
    """With 0 at the end."""
    return np.pad(by_step, [(0, 0), (0, 1), (0, 0)])


class Figures(NamedTuple):
    """Each is [label, …, group], and adds up over policies."""

    by_part: dict[str, Floats]
    whole: dict[str, Floats]  # only their sums over the book are kept


class Reader:
    """Makes figures of `Steps`."""

    def is_wanted(self, model: Model) -> bool:
        """Under this model's stress, and in its view."""
        return True

    def reserve_names(self, model: Model) -> tuple[str, ...]:
        return ()

    def covers(self, model: Model, contract: int) -> bool:
        return True

    @property
    def fund_rate(self) -> float | None:
        """What funds earn on average, if not the curve's rates."""
        return None

    def read(self, steps: Steps) -> Figures:
        raise NotImplementedError

    def key(self, figure: str) -> str:
        return f"{figure} of {self!r}"


def flat_curve(rate: float) -> Curve:
    return Curve.flat(float(np.log1p(rate)))


@dataclass(frozen=True, eq=False)
class Read:
    """The readers' figures, by their keys: [part, …, group] or […, group]. Blocks of policies add up."""

    sums: dict[str, Floats]
    today: dict[str, Floats] = field(default_factory=dict)  # by reserve, and then policy. A sum leaves these out.

    def __add__(self, other: "Read") -> "Read":
        return Read({key: np.add(self.sums.get(key, 0.0), other.sums.get(key, 0.0)) for key in self.sums | other.sums})
