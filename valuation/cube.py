"""The factorised cube for one block of policies and one block of financial scenarios.

The first pass sums the book's present value in each pair of scenarios. A second applies each valuation's
weights to each policy. Where the weights are known beforehand, one pass does both.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np
import xarray as xr

from scenarios.base.settings import Array, Floats
from valuation.contracts import Contract
from valuation.model import Model, World
from valuation.portfolio.book import CONTRACT, KEY, Book, cohort_of, runs
from valuation.projection.arrays import Policies
from valuation.projection.projector import Projector
from valuation.projection.survival import Mortalities, Survival
from valuation.projection.tiles import BATCH

Pair = tuple[Floats, Floats]  # the weights of a value, and those whose spread over groups gives its error


@dataclass
class Sums:
    """Sums over a block's scenarios. Those of different blocks add up."""

    present_value: Floats | None = None  # [financial, actuarial]
    cash: Floats | None = None  # [value or error, undiscounted or deflated, kind, time, group]
    policy_total: Floats | None = None  # [policy, valuation]
    policy_groups: Floats | None = None  # [policy, valuation, group]
    rescaled: Floats | None = None  # [factor on mortality, financial, actuarial]

    def __add__(self, other: "Sums") -> "Sums":
        pairs = ((getattr(self, field.name), getattr(other, field.name)) for field in fields(self))
        return Sums(*(theirs if mine is None else mine if theirs is None else mine + theirs for mine, theirs in pairs))

    def among(self, chosen: Array) -> "Sums":
        """As the sums of a larger block, in which these policies are the chosen ones."""
        if self.policy_total is None or self.policy_groups is None or chosen.all():
            return self
        total, groups = (np.zeros((len(chosen), *x.shape[1:])) for x in (self.policy_total, self.policy_groups))
        total[chosen], groups[chosen] = self.policy_total, self.policy_groups
        return replace(self, policy_total=total, policy_groups=groups)


@dataclass(frozen=True)
class Run:
    """Policies of one cohort and contract."""

    projector: Projector
    policies: Policies
    positions: Array  # in the block

    def batches(self, size: int = BATCH) -> Iterator["Run"]:
        for first in range(0, len(self.positions), size):
            rows = slice(first, first + size)
            yield Run(self.projector, self.policies.rows(rows), self.positions[rows])


def weight_sets(pairs: Sequence[Pair]) -> list[Floats]:
    """Where no pair's two weights differ, each is applied once."""
    return [rows for pair in pairs for rows in pair[: 1 + any(one is not other for one, other in pairs)]]


def policy_sums(values: Floats, pairs: Sequence[Pair]) -> Sums:
    """From values [policy, set, group]."""
    if not pairs:
        return Sums()
    stride = values.shape[1] // len(pairs)
    return Sums(policy_total=values[:, ::stride].sum(axis=2), policy_groups=values[:, stride - 1 :: stride].copy())


def _with_lapses(policies: Policies, factor: float) -> Policies:
    """With the force of lapse multiplied."""
    column, given, standard = (
        list(Contract.parameters()).index("lapse"),
        policies.given.copy(),
        policies.standard.copy(),
    )
    for table in (given, standard):
        table[:, column] = 1 - (1 - table[:, column]) ** factor
    return policies._replace(given=given, standard=standard)


class Block:
    """What both orders of drawing share. `scenarios` holds the world's, and is read only where needed."""

    def __init__(self, model: Model, world: World, scenarios: xr.Dataset, rows: range, book: Book) -> None:
        self.model, self.scenarios, self.rows, self.book = model, scenarios, rows, book
        self.groups = model.groups(world)
        self.keys = book.codes[:, KEY].astype(np.uint64) ^ np.uint64(model.draws(world).key("deaths") % 2**64)
        self.by_contract = {}
        for code in np.unique(book.codes[:, CONTRACT]):
            positions = np.flatnonzero(book.codes[:, CONTRACT] == code)
            policies = model.products.policies(book[positions], model.timeline.steps_per_year)
            self.by_contract[code] = positions, _with_lapses(policies, model.shift.lapse) if model.shift else policies

    def shocks(self) -> Floats | None:
        return self.scenarios["mortality_shock"].values if "mortality_shock" in self.scenarios else None

    def cohorts(self, mortalities: Mortalities) -> Iterator[tuple[int, Survival, list[Run]]]:
        return ((key, mortalities(cohort_of(key), steps), found) for key, steps, found in self.cohort_runs())

    def cohort_runs(self) -> Iterator[tuple[int, int, list[Run]]]:
        """Each cohort's key, its longest policy's steps, and its policies by contract."""
        keys, contracts = self.book.cohort_keys(), self.book.codes[:, CONTRACT]
        for cohort in runs(keys):
            found = []
            for run in runs(contracts[cohort]):
                code, start = contracts[cohort][run.start], cohort.start + run.start
                positions, policies = self.by_contract[code]
                first = int(np.searchsorted(positions, start))
                rows = slice(first, first + run.stop - run.start)
                found.append(Run(self.model.projectors[code], policies.rows(rows), positions[rows]))
            yield int(keys[cohort.start]), max(int(run.policies.steps.max()) for run in found), found

    def project(self, mean: Pair | None, pairs: Sequence[Pair]) -> Sums:
        """With `mean`, the weights of the expectation, gives the book's sums. With `pairs`, the policies'."""
        raise NotImplementedError
