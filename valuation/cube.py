"""The factorised cube for one block of policies and one block of financial scenarios.

The first pass sums the book's present value in each pair of scenarios. A second applies each valuation's
weights to each policy. Where the weights are known beforehand, one pass does both.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
import xarray as xr

from scenarios.gaussian import running_total
from scenarios.settings import Array, Floats
from valuation.contracts import Contract
from valuation.model import Model, World
from valuation.portfolio.book import CONTRACT, KEY, Book, cohort_of, runs
from valuation.projection import deaths
from valuation.projection.arrays import KINDS, Outputs, Paths, Policies
from valuation.projection.loops import BATCH
from valuation.projection.projector import Projector, cash_flows, fold, market_paths, pad, padded, zeros
from valuation.projection.registers import WIDTH
from valuation.projection.survival import Mortalities, Survival, Weights

Pair = tuple[Floats, Floats]  # the weights of a value, and those whose spread over groups gives its error
_NO_ROWS, _NO_SETS = np.zeros((0, 0)), np.zeros((0, 0, 0))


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


def market_first(model: Model, scenarios: xr.Dataset, rows: range) -> tuple[xr.Dataset, Mortalities]:
    """A block of markets, and mortality given each of them."""
    market = scenarios.isel(financial=slice(rows.start, rows.stop))
    own = model.dependence.unexplained * market["mortality_shock"].values if "mortality_shock" in market else None
    if own is not None and model.shift:
        own[0] += model.dependence.unexplained * model.shift.prices[0] * model.timeline.length**0.5
    explained = market["market_shock"].values if model.is_correlated else None
    return market, Mortalities(model.bases, own, explained, model.shift.mortality if model.shift else 1.0)


class MarketFirst(Block):
    mortality_factors: Sequence[float] = ()  # each gives present values of its own, from the same amounts

    def project(self, mean: Pair | None, pairs: Sequence[Pair]) -> Sums:
        model, width = self.model, padded(len(self.rows))
        market, mortalities = market_first(model, self.scenarios, self.rows)
        paths = model.kernel_paths(market)
        weights = Weights(weight_sets(pairs), width, model.is_correlated)
        expectation = Weights(weight_sets([mean] if mean else []), width, model.is_correlated)
        is_shared = len(pairs) == 1 and pairs[0] is mean

        present_value = np.zeros((width, model.actuarial) if mean else (0, 0))
        rescaled = np.zeros((len(self.mortality_factors), *present_value.shape))
        by_scenario = zeros(model.actuarial * bool(mean and model.samples_deaths), width)
        cash = np.zeros((2, 2, KINDS, (model.timeline.steps + 1) * bool(mean), self.groups))
        values = np.zeros((len(self.book), len(weights.sets), self.groups))
        paid_lanes = 0 if not mean else width if model.is_correlated else WIDTH
        for _, survival, cohort_runs in self.cohorts(mortalities):
            steps = len(survival.own)
            outputs: list[Outputs] = []
            expected = survival.weighted(expectation) if mean else None
            if model.samples_deaths:
                bounds = survival.bounds(model.actuarial, len(self.rows))
                for run in (batch for whole in cohort_runs for batch in whole.batches()):
                    out = run.projector(run.policies, paths, steps, paid_lanes=paid_lanes, trace=True)
                    values[run.positions] = self._sample(run, out.trace, survival, bounds, by_scenario, weights)
                    outputs = [out if not outputs else out._replace(paid=out.paid + outputs[0].paid)]
            else:
                fine, coarse = (
                    expected if expected and is_shared else survival.weighted(weights) if pairs else (_NO_SETS,) * 2
                )
                for run in cohort_runs:
                    outputs.append(
                        run.projector(run.policies, paths, steps, paid_lanes=paid_lanes, fine=fine, coarse=coarse)
                    )
                    values[run.positions] = fold(outputs[-1].values, self.groups)[:, weights.order]
                if mean:
                    amount = sum((out.amount for out in outputs[1:]), outputs[0].amount)
                    present_value += survival.present_value(amount)
                    for total, factor in zip(rescaled, self.mortality_factors, strict=True):
                        total += survival.scaled(factor).present_value(amount)
            if expected:
                paid = sum((out.paid for out in outputs[1:]), outputs[0].paid)
                cash[..., : steps + 1, :] += [
                    cash_flows(paid, alive, self.groups) for alive in (*expected[0], *expected[1])
                ]
        sums = policy_sums(values, pairs)
        if mean:
            sums.present_value = (by_scenario.T if model.samples_deaths else present_value)[: len(self.rows)]
            sums.cash, sums.rescaled = cash, rescaled[:, : len(self.rows)] if len(rescaled) else None
        return sums

    def _sample(
        self, run: Run, tails: Floats, survival: Survival, bounds: Floats, present_value: Floats, weights: Weights
    ) -> Floats:
        """Start from everyone surviving, and take off what each death removes. Gives the policies' values."""
        deaths.to_tails(tails)
        present_value += tails[:, 0].sum(axis=0)
        values = zeros(len(tails), len(weights.sets), weights.width)
        for k, total in enumerate(weights.totals):
            values[:, k] = tails[:, 0] * np.tile(total[:, 0], weights.width // len(total))
        deaths.remove_deaths(
            self.keys[run.positions],
            run.policies.lives,
            run.policies.steps,
            tails,
            bounds,
            survival.own,
            _NO_ROWS if survival.market is None else survival.market,
            survival.is_additive,
            present_value,
            weights.in_full if weights.sets else _NO_SETS,
            values,
        )
        return fold(values, self.groups)


class MortalityFirst(Block):
    """The market depends on the mortality path, so the kernel's scenarios are the actuarial ones."""

    def project(self, mean: Pair | None, pairs: Sequence[Pair]) -> Sums:
        model, sets = self.model, weight_sets(pairs)
        present_value = np.zeros((len(self.rows), model.actuarial))
        values = np.zeros((len(self.book), len(sets), self.groups))
        for key, survival, cohort_runs in self.cohorts(Mortalities(model.bases, self.shocks(), None)):
            steps = len(survival.own)
            cumulative = np.broadcast_to(running_total(survival.own), (steps + 1, model.actuarial)).copy()
            for slot, run in self._by_slot(key, cohort_runs):
                alive = self._alive(run, cumulative)
                for row in self.rows:
                    paths = self._paths(row * model.nesting.slots + slot, steps)
                    weights = np.reshape(
                        [rows[(row - self.rows.start) % len(rows)] for rows in sets], (len(sets), model.actuarial)
                    )
                    if model.samples_deaths:
                        trace = run.projector(run.policies, paths, steps, trace=True).trace
                        by_policy = np.einsum("pta,pta->pa", trace[..., : model.actuarial], alive)
                        total, weighted = by_policy.sum(axis=0), by_policy @ weights.T
                    else:
                        fine = pad(weights[:, None] * alive)
                        out = run.projector(run.policies, paths, steps, paid_lanes=WIDTH * bool(mean), fine=fine)
                        total = np.einsum("ta,ta->a", out.amount[:, : model.actuarial], alive) if mean else 0.0
                        weighted = out.values.sum(axis=2)
                    present_value[row - self.rows.start] += total
                    values[run.positions, :, row % self.groups] += weighted
        sums = policy_sums(values, pairs)
        sums.present_value = present_value if mean else None
        return sums

    def _alive(self, run: Run, cumulative: Floats) -> Floats:
        if self.model.samples_deaths:
            return deaths.share_alive(self.keys[run.positions], run.policies.lives, cumulative)
        return np.exp(-cumulative)

    def _by_slot(self, cohort: int, cohort_runs: list[Run]) -> Iterator[tuple[int, Run]]:
        nesting = self.model.nesting
        first = self.model.draws(World(actuarial_first=True)).key(f"slot {cohort}") % nesting.slots
        for run in cohort_runs:
            slots = (first + self.book.codes[run.positions, KEY] % nesting.spread) % nesting.slots
            for slot in np.unique(slots):
                rows = np.flatnonzero(slots == slot)
                part = Run(run.projector, run.policies.rows(rows), run.positions[rows])
                yield from ((int(slot), batch) for batch in (part.batches() if self.model.samples_deaths else [part]))

    @cached_property
    def _loaded(self) -> list[Floats]:
        slots = self.model.nesting.slots
        inner = self.scenarios.isel(financial=slice(self.rows.start * slots, self.rows.stop * slots))
        return [inner[name].values for name in ("deflator", "deflator_tilt", "fund_level", "fund_tilt")]

    def _paths(self, scenario: int, steps: int) -> Paths:
        slots, model = self.model.nesting.slots, self.model
        deflator, deflator_tilt, level, fund_tilt = (values[..., : steps + 1, :] for values in self._loaded)
        column = [scenario - self.rows.start * slots]
        return market_paths(
            deflator[:, column] * deflator_tilt,
            level[:, :, column] * fund_tilt,
            model.mixes,
            model.timeline.steps_per_year,
        )
