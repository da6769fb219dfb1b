"""What every valuation method offers, and the pieces that methods are built from."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
import xarray as xr

from scenarios.base import limits
from scenarios.base.settings import Array, Floats, Settings
from scenarios.sampling.controls import residuals
from scenarios.sampling.sobol import SCRAMBLINGS
from valuation.cube import Pair
from valuation.model import Model, World
from valuation.principles import Principle
from valuation.projection.registers import WIDTH

CELLS_AT_ONCE = 1 << 21
FEW_IN_TAIL = 5
PROBABILITIES = np.array([0.005, 0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99, 0.995])  # of stored quantiles


@dataclass(frozen=True, eq=False)
class Sample:
    """A world's scenarios, and the book's present values in them. Both are read only where needed."""

    model: Model
    world: World
    scenarios: xr.Dataset
    present_value: Any  # [financial, actuarial], sliced like an array

    @property
    def shape(self) -> tuple[int, int]:
        return self.model.rows(self.world), self.model.actuarial

    @cached_property
    def groups(self) -> int:
        return self.model.groups(self.world)

    def read(self, rows: range) -> Floats:
        return np.asarray(self.present_value[rows.start : rows.stop])

    def blocks(self) -> Iterator[tuple[range, Floats]]:
        size = max(CELLS_AT_ONCE // self.shape[1] // WIDTH, 1) * WIDTH
        for first in range(0, self.shape[0], size):
            rows = range(first, min(first + size, self.shape[0]))
            yield rows, self.read(rows)

    @cached_property
    def row_weights(self) -> Floats:
        """Those of control variates, in any mean over markets. They average 1."""
        has_controls = "control_weight" in self.scenarios
        return self.scenarios["control_weight"].values[0] if has_controls else np.ones(self.shape[0])

    def weighted(self, rows: range, values: Floats) -> Floats:
        return values * self.row_weights[rows.start : rows.stop, None]

    def independent(self, by_financial: Floats) -> Floats:
        """Independent influences from those of rows: less what controls explain, and by scrambling if quasi-random."""
        if len(by_financial) != self.shape[0] or self.world.actuarial_first:
            return by_financial
        if "control" in self.scenarios:
            by_financial = residuals(by_financial, self.scenarios["control"].values)
        return by_financial.reshape(-1, SCRAMBLINGS).mean(axis=0) if self.model.is_quasi else by_financial

    @cached_property
    def lane_sums(self) -> Floats:
        """The weighted sums of every 32nd row: [lane, actuarial]."""
        sums = np.zeros((WIDTH, self.shape[1]))
        for values in (self.weighted(*block) for block in self.blocks()):
            sums += [values[lane::WIDTH].sum(axis=0) for lane in range(WIDTH)]
        return sums

    @property
    def lane_counts(self) -> Array:
        return np.bincount(np.arange(self.shape[0]) % WIDTH, minlength=WIDTH)

    def without_group(self, rows: range) -> tuple[Floats, Floats]:
        """For each row, the probabilities once its actuarial group is left out, and the jackknife's factor."""
        if not self.model.shares_columns:
            return np.full((1, self.shape[1]), 1 / self.shape[1]), np.zeros((1, 1))
        kept = np.arange(self.shape[1]) % self.groups != (np.array(rows) % self.groups)[:, None]
        count = kept.sum(axis=1, keepdims=True)
        return kept / count, count / (self.shape[1] - count)


@dataclass(frozen=True, eq=False)
class Estimate:
    """A figure, and each scenario's influence on it: its error is that of their two means.

    `by_financial` may instead have an entry for each group of scenarios.
    """

    value: float
    by_financial: Floats
    by_actuarial: Floats
    bias: float = 0.0
    state: Any = None  # whatever the operator needs again for its weights
    details: xr.Dataset | None = None  # stored with the result
    warnings: list[str] = field(default_factory=list)

    @property
    def standard_error(self) -> float:
        return float(np.sqrt(sum(x.var(ddof=1) / len(x) for x in (self.by_financial, self.by_actuarial) if len(x) > 1)))


def with_jackknife_errors(figures: Mapping[str, Any], replicas: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """The figures and their errors, from replicas that each leave one group out. With no replicas, errors are 0."""
    replicas = replicas or [figures]
    spreads = {name: np.std([replica[name] for replica in replicas], axis=0) for name in figures}
    return {**figures, **{f"{name}_error": spread * np.sqrt(len(replicas) - 1) for name, spread in spreads.items()}}


class Operator(Settings):
    """A reduction of the matrix of present values to one figure."""

    def estimate(self, sample: Sample) -> Estimate:
        raise NotImplementedError

    def weights(self, sample: Sample, estimate: Estimate, rows: range) -> Pair:
        """Weights whose product with present values, averaged over rows, is the figure.

        The second of the pair are jackknife pseudo-weights: with them, each group of rows gives an
        independent estimate that carries its share of every source of error.
        """
        raise NotImplementedError


class Reading(NamedTuple):
    world: World
    operator: Operator


class Stages(Protocol):
    """Builds tasks. What it gives are references, which stand for a task's result in later tasks' arguments."""

    @property
    def model(self) -> Any: ...

    @property
    def best_estimate(self) -> Any:
        """The pricing world's `Estimate`."""

    def add(self, function: Callable[..., Any], *arguments: Any) -> Any: ...

    def over_book(self, function: Callable[..., Any], *arguments: Any, keep: bool = False) -> Any:
        """The sum of function(model, policies, *arguments) over blocks of policies.

        With `keep`, the sums must be arrays, and a run that resumes reads them back.
        """


class Standalone(Operator):
    """A figure that needs no matrix of present values.

    Its estimate's `state`, if any, is a function of the model and some policies that gives their shares.
    """

    @property
    def reading(self) -> Reading:
        return Reading(World(is_apart=True), self)

    def stages(self, stages: Stages, model: Model) -> Any:
        """The reference to its `Estimate`."""
        raise NotImplementedError


class _NotApplicable(Standalone):
    def stages(self, stages: Stages, model: Model) -> Any:
        return stages.add(Estimate, np.nan, np.full(2, np.nan), np.zeros(1))


Terms = Mapping[Reading, float]


def less(first: Terms, second: Terms) -> Terms:
    found = {reading: first.get(reading, 0) - second.get(reading, 0) for reading in {**first, **second}}
    return {reading: factor for reading, factor in found.items() if factor}


@dataclass(frozen=True)
class Recipe:
    """A valuation's best estimate and value, as linear combinations of readings."""

    best_estimate: Terms
    value: Terms
    warnings: list[str] = field(default_factory=list)

    @property
    def figures(self) -> dict[str, Terms]:
        margin = less(self.value, self.best_estimate)
        return {"value": self.value, "best_estimate": self.best_estimate, "risk_margin": margin}

    def __sub__(self, other: "Recipe") -> "Recipe":
        absent = {_NotApplicable().reading: 1.0}
        is_split = absent not in (self.best_estimate, other.best_estimate)
        return Recipe(
            less(self.best_estimate, other.best_estimate) if is_split else absent, less(self.value, other.value)
        )


def unsplit(figure: Standalone, warnings: list[str]) -> Recipe:
    """For a figure that is no value, and so has neither a best estimate nor policies' shares. Those are NaN."""
    return Recipe({_NotApplicable().reading: 1.0}, {figure.reading: 1.0}, warnings)


class Method(Settings):
    needs_paths: ClassVar[bool] = False  # it regresses over joint paths of market and mortality
    fits_by_group: ClassVar[bool] = False  # as control variates do; with Sobol points such errors are too small
    most_pairs: ClassVar[int] = limits.SCENARIO_PAIRS

    method: str

    def __hash__(self) -> int:
        """A method may be its own operator, which is a key, and yet have a table among its settings."""
        return hash(repr(self))

    @property
    def builds_on(self) -> tuple[str, ...]:
        """The names of other valuations."""
        return ()

    def recipe_among(self, model: Model, earlier: Mapping[str, Recipe]) -> Recipe:
        """For a method that builds on the valuations above it in the run file."""
        return self.recipe(model)

    def recipe(self, model: Model) -> Recipe:
        """Raises `ValueError`, with a remedy, if the method cannot be applied to this model."""
        raise NotImplementedError


def tail_warnings(principle: Principle, draws: int, key: str) -> list[str]:
    beyond = 1 - getattr(principle, "level", 0.0)
    if not principle.tail or draws * beyond >= FEW_IN_TAIL - 1e-9:
        return []
    return [
        f"only {draws * beyond:.2g} scenarios lie beyond the level, so the risk margin and its error tend to be "
        "too low. "
        f"Raise {key} to {int(np.ceil(FEW_IN_TAIL / beyond - 1e-6)):,} or more."
    ]
