"""One figure, with all that its standard error needs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from scenarios.base.settings import Floats
from valuation.chances.weights import Weights
from valuation.model import Model
from valuation.portfolio.book import Book

PROBABILITIES = np.array([0.005, 0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99, 0.995])  # of stored quantiles


class ValueShare(NamedTuple):
    """Of one figure."""

    value: Floats  # [part]
    noise: Floats  # [part, group]

    @property
    def standard_error(self) -> Floats:
        return np.sqrt(np.einsum("pg,pg->p", self.noise, self.noise))


def _no_influence() -> Floats:
    return np.zeros(1)


def as_influence(noise: Floats) -> Floats:
    """From a figure's noise by group, whose squares add up to its variance."""
    return noise * np.sqrt(len(noise) * (len(noise) - 1))


def variance_of_mean(influence: Floats) -> float:
    return float(influence.var(ddof=1)) / len(influence) if len(influence) > 1 else 0.0


@dataclass(frozen=True, eq=False)
class Estimate:
    """A figure, and each scenario's influence on it: its error is that of their two means.

    `by_financial` may instead have an entry for each group of scenarios. An exact figure needs neither.
    """

    value: float
    by_financial: Floats = field(default_factory=_no_influence)
    by_actuarial: Floats = field(default_factory=_no_influence)
    bias: float = 0.0
    details: xr.Dataset | None = None  # stored with the result
    warnings: list[str] = field(default_factory=list)
    # How policies share it: by weights on a world's scenarios, or by a function that gives their values.
    weights: Weights | None = None
    policy_values: Callable[[Model, Book], Floats | ValueShare] | None = None
    by_segment: ValueShare | None = None  # for one that segments share, but policies do not
    position: Mapping[str, ValueShare] = field(default_factory=dict)  # other figures, whose change each stress gives

    @property
    def standard_error(self) -> float:
        return float(np.sqrt(variance_of_mean(self.by_financial) + variance_of_mean(self.by_actuarial)))

    def without_allocation(self) -> "Estimate":
        """Small enough to send back from the workers."""
        return replace(self, weights=None, policy_values=None)


def with_jackknife_errors(figures: Mapping[str, Any], replicas: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """The figures and their errors, from replicas that each leave one group out. With no replicas, errors are 0."""
    replicas = replicas or [figures]
    found = dict(figures)
    for name in figures:
        spread = np.std([replica[name] for replica in replicas], axis=0)
        found[f"{name}_error"] = spread * np.sqrt(len(replicas) - 1)
    return found
