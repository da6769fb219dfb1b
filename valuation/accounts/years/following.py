"""One pass over the book that serves all `Reader`s. Mortality is central here: it has no shocks."""

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np
import xarray as xr

from scenarios.base.settings import Array, Floats
from scenarios.sampling.groups import GROUPS, sum_by_group
from valuation.accounts.reserves.basis import OnBasis, Spans, running
from valuation.accounts.reserves.in_states import InStates
from valuation.accounts.reserves.non_unit import NonUnitReserves
from valuation.accounts.reserves.one_state import Recursions, Room
from valuation.accounts.reserves.settings import holds_account
from valuation.accounts.reserves.survivals import Survivals, in_terms
from valuation.accounts.years.steps import Read, Reader, Steps, flat_curve
from valuation.contracts.annuity import Annuity
from valuation.engine.market_first import PRICING
from valuation.engine.per_life import (
    PerLife,
    PoolLevels,
    groups_needed,
    is_exact,
    lay_out_pool_levels,
    scenarios_needed,
)
from valuation.engine.stages import Ref, Stages
from valuation.engine.streams import Stream
from valuation.kernels.states.projector import StateProjector
from valuation.kernels.years import (
    AT_START,
    FLOWS,
    HELD,
    RESERVE,
    UNITS,
    Kinds,
    add_flows,
    add_held,
    add_lives,
    add_staying,
)
from valuation.model import Model
from valuation.portfolio.book import CONTRACT, STEPS, Book
from valuation.portfolio.products import YEARS_IN_FORCE

FLOATS_OF_LABELS = 1 << 22
TIMES_AT_ONCE = 1 << 22  # over all the policies of a batch
TIMES_IN_SCENARIOS = 1 << 17  # the same, where each has a figure for each group


class _Batch:
    """Some policies of one contract, with labels from 0."""

    def __init__(self, following: "Following", per_life: PerLife, book: Book, labels: Array, lanes: int) -> None:
        self.following, self.per_life, self.book, self.labels = following, per_life.of_book(book), book, labels
        model = per_life.model
        position = book.codes[0, CONTRACT]
        self.contract, self.projector = (
            model.products.contracts[model.products.names[position]],
            model.projectors[position],
        )
        self.timeline, self.spans, self.work = model.timeline, Spans.of(book), following.room.work
        assert model.curve
        self.discount = model.curve.discount(model.timeline.times)[:, None]
        self.markets = (
            np.ones(1) if lanes == 1 else np.bincount(np.arange(scenarios_needed(model)) % lanes, minlength=lanes)
        )

        size, in_force_lanes = labels[-1] + 1, lanes if self.projector.by_scenario else 1
        self._flows = np.zeros((size, FLOWS, self.timeline.steps, lanes))
        self.flows = self._flows.swapaxes(1, 2)
        self.lives = np.zeros((size, self.timeline.steps + 1, in_force_lanes))
        self.staying = np.zeros((self.spans.size, in_force_lanes))
        has_units = holds_account(self.contract)
        is_pooled_account = bool(self.contract.in_pool) and not isinstance(self.contract, Annuity)
        self.kinds = Kinds(has_units, has_units or is_pooled_account, has_fixed_maturity=not has_units)

        is_unseen = np.ones(len(book), bool)
        for stream in self.per_life.streams:
            self._add_stream(stream, is_unseen)
            is_unseen[stream.leg.cell.positions] = False
        self.flows[:, :, :AT_START] /= self.discount[:-1, None]
        self.flows[:, :, AT_START:] /= self.discount[1:, None]

    def _add_stream(self, stream: Stream, is_first: Array) -> None:
        """Every leg of a policy has the same lapses, so only its first counts for those who stay."""
        leg, positions = stream.leg, stream.leg.cell.positions
        terms = in_terms(leg, self.following.survivals.of(leg.lives, leg.steps))
        counted = [(running(leg.cell.policies, multiple), lives) for multiple, lives in terms]
        labels, starts = self.labels[positions], self.spans.starts[positions]
        ends = np.where(is_first[positions], self.spans.running.steps[positions], -1)
        ones = np.ones_like(self.discount)
        for rows, figures, prices in self.per_life.by_kind(stream):
            for policies, lives in counted:
                add_flows(figures, rows, policies, lives, self.kinds, prices, labels, self._flows, self.work)
            shares = prices / self.discount if self.staying.shape[1] > 1 else ones
            add_staying(figures, rows, counted[0][0], shares, starts, ends, self.staying, self.work)

        for multiple, lives in terms if is_first[positions].any() else ():
            firsts = running(leg.cell.policies, multiple * is_first[positions])
            add_lives(firsts, lives, starts, self.staying, labels, self.lives, self.work)

    def in_groups(self, sums: Floats) -> Floats:
        """From lanes, or from a figure that is the same in all markets."""
        if len(self.markets) == 1:
            return sums
        return sum_by_group(sums * self.markets if sums.shape[-1] == 1 else sums, self.following.groups)

    def _of_accounts(self, on: OnBasis) -> tuple[Floats, Floats]:
        """Within a year, the non-unit reserve moves in a straight line."""
        non_unit = NonUnitReserves(on, self.per_life, self.book, self.labels)
        steps, per_year = self.timeline.steps, self.timeline.steps_per_year
        known = np.append(np.arange(0, steps, per_year), steps)
        weights = np.array([np.interp(np.arange(steps + 1), known, unit) for unit in np.eye(len(known))[:-1]])
        held = np.zeros((len(self.flows), steps + 1, HELD, self.following.groups))
        held[:, :, RESERVE] = weights.T @ (non_unit.by_year / self.discount[known[:-1]])
        held[:, :-1, RESERVE] += self.in_groups(self.flows[:, :, UNITS])
        return held, non_unit.today

    def held(self, on: OnBasis) -> tuple[Floats, Floats]:
        """By label, and today's reserves by policy."""
        if holds_account(self.contract):
            return self._of_accounts(on)
        if isinstance(self.projector, StateProjector):
            parts, staying = InStates(on, self.book).held(), np.ones_like(self.staying)
        else:
            parts, staying = Recursions(on, self.book, self.following.room).held(), self.staying
        sums = np.zeros((len(self.flows), HELD, self.timeline.steps + 1, staying.shape[1]))
        today = np.zeros(len(self.book))
        given = self.spans.running, self.spans.starts, staying, self.labels, sums, today
        for policies, held in parts:
            add_held(held, policies.start, policies.stop, *given)
        return self.in_groups(sums).swapaxes(1, 2), today


def _batches(labels: Array, steps: Array, most_labels: int, most_times: int) -> Iterator[slice]:
    """Of policies that are sorted by their labels, which count up from 0."""
    times, first = np.cumsum(steps + 1), 0
    while first < len(labels):
        within_labels = np.searchsorted(labels, labels[first] + most_labels)
        stop = max(min(within_labels, np.searchsorted(times, times[first] + most_times)), first + 1)
        yield slice(first, stop)
        first = stop


class Following:
    """Gives the readers' figures for any policies, in so many `parts`."""

    def __init__(self, model: Model, readers: Sequence[Reader], scenarios: xr.Dataset, pools: PoolLevels) -> None:
        self.model, self.readers = model, readers
        self.survivals, self.room = Survivals(model.bases), Room.of(model)
        is_certain = all(is_exact(model, contract) for contract in range(len(model.projectors)))
        self.groups = 1 if is_certain else groups_needed(model)
        self.bases = {name: OnBasis(basis, model, self.survivals) for name, basis in model.reserves.bases.items()}

        @cache
        def per_life(fund_rate: float | None) -> PerLife:
            nobody = Book(np.zeros((0, STEPS), np.int64), np.zeros((0, 0)))
            curve = None if fund_rate is None else flat_curve(fund_rate)
            return PerLife(model, nobody, scenarios, pools, curve, needs_levels=False)

        self._per_life = per_life

    def _add(self, found: Read, reader: Reader, steps: Steps, parts: Array, size: int) -> None:
        by_part, whole = reader.read(steps)
        markets = np.bincount(np.arange(scenarios_needed(self.model)) % self.groups)
        for name, values in (by_part | whole).items():
            values = values * markets if values.shape[-1] == 1 else values
            if name in whole:
                found.sums[reader.key(name)] = found.sums.get(reader.key(name), 0.0) + values.sum(axis=0)
            else:
                if reader.key(name) not in found.sums:
                    found.sums[reader.key(name)] = np.zeros((size, *values.shape[1:]))
                np.add.at(found.sums[reader.key(name)], parts, values)

    def _follow(
        self, found: Read, readers: list[Reader], per_life: PerLife, book: Book, rows: Array, labels: Array, size: int
    ) -> None:
        """These `rows` have one contract, and are in the order of their `labels`."""
        model, contract = self.model, int(book.codes[rows[0], CONTRACT])
        by_scenario = model.projectors[contract].by_scenario
        lanes = GROUPS if by_scenario or (scenarios_needed(model) > 1 and not is_exact(model, contract)) else 1
        names = dict.fromkeys(name for reader in readers for name in reader.reserve_names(model))
        bases = [self.bases[name] for name in names if contract in self.bases[name].basis.contracts]
        most_labels = max(FLOATS_OF_LABELS // (model.timeline.steps * (FLOWS + HELD * len(bases)) * lanes), 1)
        numbers = np.cumsum(np.append(0, np.diff(labels) != 0))
        for some in _batches(
            numbers, book.codes[rows, STEPS], most_labels, TIMES_IN_SCENARIOS if by_scenario else TIMES_AT_ONCE
        ):
            batch = _Batch(self, per_life, book[rows[some]], numbers[some] - numbers[some.start], lanes)
            held = {}
            for on in bases:
                held[on.basis.name], found.today[on.basis.name][rows[some]] = batch.held(on)
            parts, is_new = np.divmod(np.unique(labels[some]), 2)
            flows, lives = batch.in_groups(batch.flows), batch.in_groups(batch.lives)
            steps = Steps(batch.contract, model.timeline, batch.discount, is_new == 1, flows, lives, held)
            for reader in readers:
                self._add(found, reader, steps, parts, size)

    def __call__(self, book: Book, parts: Array, size: int) -> Read:
        """`parts` are by policy, and below `size`."""
        model = self.model
        figures = model.products.figures
        labels = 2 * parts + (book.figures[:, figures.index(YEARS_IN_FORCE)] <= 0)
        found = Read({}, {name: np.zeros(len(book)) for name in self.bases})
        for contract in np.unique(book.codes[:, CONTRACT]).tolist():
            rows = np.flatnonzero(book.codes[:, CONTRACT] == contract)
            rows = rows[np.argsort(labels[rows], kind="stable")]
            by_rate: dict[float | None, list[Reader]] = {}
            for reader in (reader for reader in self.readers if reader.covers(model, contract)):
                by_rate.setdefault(reader.fund_rate if model.projectors[contract].by_scenario else None, []).append(
                    reader
                )
            for rate, readers in by_rate.items():
                self._follow(found, readers, self._per_life(rate), book, rows, labels[rows], size)
        return found


def follow_segments(
    model: Model, book: Book, readers: Sequence[Reader] | None, scenarios: xr.Dataset, pools: PoolLevels
) -> Read:
    """With no readers, it serves the model's own."""
    readers = readers or [reader for reader in model.reserves.readers if reader.is_wanted(model)]
    return Following(model, readers, scenarios, pools)(book, model.segments_of(book), max(len(model.segments), 1))


def without_policies(read: Read) -> Read:
    return Read(read.sums)


def lay_out_blocks(stages: Stages) -> dict[range, Ref]:
    """Each block's `Read`, for the model's own readers."""
    given = stages.scenarios(PRICING), stages.once(lay_out_pool_levels)
    return stages.by_block(follow_segments, None, *given, keep=True)


def lay_out_years(stages: Stages) -> Ref:
    """Their sum."""
    return stages.total([stages.add(without_policies, block) for block in stages.once(lay_out_blocks).values()])


def lay_out_reader(stages: Stages, reader: Reader) -> Ref:
    """The same for another, in a pass of its own."""
    given = stages.scenarios(PRICING), stages.once(lay_out_pool_levels)
    return stages.over_book(follow_segments, stages.data([reader]), *given, keep=True)
