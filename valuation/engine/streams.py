"""Policies as streams of certain payments. Each stream has one status and one link.

A stream's value is Σ payment[time] × chance[time, actuarial] × price[time, actuarial]. Only the price knows the market,
and it is the same for all policies with that link. Lives are taken in tiles, so that many pairs share each survival.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from scenarios.base.settings import Array, Floats
from valuation.chances.sampled_deaths import share_in_status
from valuation.chances.survival import Life, Mortalities
from valuation.contracts.legs import ALIVE, Status
from valuation.contracts.links import UNLINKED, Link
from valuation.engine.block import Block, Wanted
from valuation.engine.cells import LegCell, by_contract, legs_of
from valuation.kernels.arrays import NO_PRICING, Pricing
from valuation.kernels.cash_flows import Due
from valuation.kernels.kinds import ON_DYING, RECIPIENTS, TO_LIVING
from valuation.kernels.padding import padded, zeros
from valuation.kernels.pairs import NO_PRICES, Chances, Payments, Prices, add_pairs, kinds_paid
from valuation.kernels.parts import ranks_of_rows, sets_of_equals
from valuation.model import Model
from valuation.portfolio.book import Book

FIRST_TILE, SECOND_TILE = 16 << 20, 4 << 20  # floats of survival that are held, for the first and second lives
FEW_LIVES = 2 << 20  # in place of the first tile and of a batch, where no survival is used twice
BATCH = 1 << 24  # floats, at most, for the payments of the policies that are projected together


class Level(NamedTuple):
    """What a stream's payments are multiplied by."""

    pool: str | None
    link: Link


class Stream(NamedTuple):
    level: Level
    leg: LegCell


def streams_of(model: Model, book: Book) -> list[Stream]:
    found = []
    for cell in by_contract(model, book).values():
        splitter = cell.projector.splitter
        for leg in legs_of(model, book, cell):
            if not splitter:
                found.append(Stream(Level(None, UNLINKED), leg))
                continue
            for link, positions, policies in splitter.parts(leg.cell.policies):
                part = replace(cell, policies=policies, positions=leg.cell.positions[positions])
                of_part = leg._replace(cell=part, lives=leg.lives[positions], probability=leg.probability[positions])
                found.append(Stream(Level(splitter.contract.in_pool, link), of_part))
    return found


def streams_at(streams: Sequence[Stream], positions: range) -> Iterator[Stream]:
    """Each with just its policies at these positions in the block, if it has any."""
    for stream in streams:
        rows = slice(*np.searchsorted(stream.leg.cell.positions, [positions.start, positions.stop]))
        if rows.start < rows.stop:
            yield stream._replace(leg=stream.leg.rows(rows))


class Ledgers(NamedTuple):
    """What some policies pay, summed over runs of them that share their lives."""

    starts: Array  # each ledger's first policy
    times: Array  # that each needs
    paid: Floats  # [ledger, kind, step]

    def merged(self, is_kept: Array, kinds: Array) -> "Ledgers":
        """Each with those after it that are not kept."""
        if is_kept.all():
            return self
        firsts = np.flatnonzero(is_kept)
        paid = np.zeros((len(firsts), *self.paid.shape[1:]))
        for kind in kinds:
            paid[:, kind] = np.add.reduceat(self.paid[:, kind], firsts)
        return Ledgers(self.starts[firsts], np.maximum.reduceat(self.times, firsts), paid)


class Projected(NamedTuple):
    """Some of a stream's policies, projected."""

    level: Level
    leg: LegCell
    chances: list[Chances]  # of each pair, under the model's mortality and then each factor on it
    amounts: Floats  # as in `Payments`, unless it has the next
    values: Floats | None  # by policy, on a level with one price for each time
    pays_on_death: bool  # to some policy, though those of a pair may cancel
    kinds: Array  # that its ledgers have
    by_pair: Ledgers
    by_segment: Ledgers  # within each pair


@dataclass(frozen=True, eq=False)
class Streams:
    """Projects a book's streams, with mortality in so many `columns`."""

    model: Model
    book: Book
    mortalities: Mortalities
    columns: int
    death_keys: Array | None = None  # if deaths are sampled
    by_segment: bool = False
    mortality_factors: tuple[float, ...] = ()

    @classmethod
    def of_block(cls, block: Block, wanted: Wanted) -> "Streams":
        model = block.model
        keys = block.death_keys if model.samples_deaths else None
        return cls(
            model, block.book, block.mortalities, model.actuarial, keys, wanted.segments, wanted.mortality_factors
        )

    @property
    def width(self) -> int:
        return padded(self.columns)

    @property
    def times(self) -> int:
        return self.model.timeline.steps + 1

    @cached_property
    def _streams(self) -> list[Stream]:
        return streams_of(self.model, self.book)

    @property
    def levels(self) -> list[Level]:
        return list(dict.fromkeys(stream.level for stream in self._streams))

    @cached_property
    def _segments(self) -> Array:
        return self.model.segments_of(self.book) if self.by_segment else np.zeros(len(self.book), np.int64)

    @cached_property
    def _is_plain(self) -> bool:
        """Each life's survival is then used at once, and need not be held."""
        return all(stream.level.link == UNLINKED and stream.leg.status == ALIVE for stream in self._streams)

    @cached_property
    def _policies_at_once(self) -> int:
        if self._is_plain and not self.by_segment and self.death_keys is None:
            return max(FEW_LIVES // (2 * self.times), 1)
        sampled = 0 if self.death_keys is None else self.width
        return max(BATCH // (self.times * (self.model.kinds + 2 + sampled)), 1)

    @cached_property
    def _buffers(self) -> tuple[Floats, Floats]:
        """For amounts and payments. They are used again and again, since fresh memory costs more than the sums."""
        cells = min(self._policies_at_once, len(self.book)) * self.times
        return np.empty(2 * cells), np.zeros(self.model.kinds * cells)

    def _survival(self, lives: Array, times: int, buffer: Floats) -> Floats:
        """[factor on mortality, life, time, actuarial]. What stands in the padding meets only prices of 0."""
        found = _view(buffer, 1 + len(self.mortality_factors), len(lives), times, self.width)
        for alive, life in zip(found.swapaxes(0, 1), lives.tolist(), strict=True):
            self.mortalities.fill_alive(alive, Life(*life), self.mortality_factors)
        return found if self.death_keys is None else np.minimum.accumulate(found, axis=2, out=found)

    def batches(self, levels: Collection[Level], prices: Mapping[Level, Floats] | None = None) -> Iterator[Projected]:
        """Each is of use only until the next is taken. Levels that have `prices`, by time, are valued at once."""
        streams = [stream for stream in self._streams if stream.level in levels]
        floats_of_life = (1 + len(self.mortality_factors)) * self.times * self.width
        tiles = FEW_LIVES if self._is_plain else FIRST_TILE, SECOND_TILE
        first_size, second_size = (max(floats // floats_of_life, 1) for floats in tiles)
        firsts, first_numbers = _numbered([stream.leg.lives[:, 0] for stream in streams])
        seconds, second_numbers = firsts[:0], first_numbers
        if any(stream.leg.status != ALIVE for stream in streams):
            seconds, second_numbers = _numbered([stream.leg.lives[:, 1] for stream in streams])

        by_tile: dict[int, dict[int, list[tuple[Stream, Array]]]] = defaultdict(lambda: defaultdict(list))
        for stream, first, second in zip(streams, first_numbers, second_numbers, strict=True):
            has_second = stream.leg.status != ALIVE
            first_tiles, first_places = np.divmod(first, first_size)
            second_tiles, second_places = np.divmod(second if has_second else 0 * second - second_size, second_size)
            pairs = np.stack([first_places, second_places], axis=1)
            segments = self._segments[stream.leg.cell.positions]
            for rows in sets_of_equals([first_tiles, second_tiles]):
                in_order = _as_slice(rows[np.lexsort((segments[rows], second_places[rows], first_places[rows]))])
                of_tile = Stream(stream.level, stream.leg.rows(in_order)), pairs[in_order]
                by_tile[first_tiles[rows[0]]][second_tiles[rows[0]]].append(of_tile)

        first_buffer = zeros(min(first_size, len(firsts)) * floats_of_life)
        second_buffer = zeros(min(second_size, len(seconds)) * floats_of_life)
        for first_tile, by_second in sorted(by_tile.items()):
            times = _times_of([each for members in by_second.values() for each in members])
            x = y = self._survival(firsts[first_tile * first_size :][:first_size], times, first_buffer)
            for second_tile, members in sorted(by_second.items()):
                if second_tile >= 0:
                    lives = seconds[second_tile * second_size :][:second_size]
                    y = self._survival(lives, _times_of(members), second_buffer)
                for stream, pairs in members:
                    yield from self._projected(stream, x, y, pairs, (prices or {}).get(stream.level))

    def _projected(
        self, stream: Stream, x: Floats, y: Floats, all_pairs: Array, price: Floats | None
    ) -> Iterator[Projected]:
        # With sampled deaths, no two policies share a chance.
        opens_pair = np.append(True, (np.diff(all_pairs[:, 0]) != 0) | (np.diff(all_pairs[:, 1]) != 0))
        opens_pair |= self.death_keys is not None
        opens_ledger = opens_pair | np.append(True, np.diff(self._segments[stream.leg.cell.positions]) != 0)
        # The buffers have a row for each policy, but those that are priced at once need only one for each ledger.
        needing_rows = np.arange(len(all_pairs)) if price is None else np.flatnonzero(opens_ledger)
        for first, stop in pairwise([*needing_rows[:: self._policies_at_once].tolist(), len(all_pairs)]):
            leg = stream.leg.rows(slice(first, stop))
            pairs = all_pairs[first:stop]
            is_new_pair, is_new_ledger = (
                np.append(True, each[first + 1 : stop]) for each in (opens_pair, opens_ledger)
            )
            starts = np.flatnonzero(is_new_ledger)
            times = np.maximum.reduceat(leg.cell.policies.steps, starts) + 1

            amounts = _view(self._buffers[0], len(pairs) if price is None else 0, 2, times.max())
            paid = _view(self._buffers[1], len(starts), self.model.kinds, times.max() - 1)
            ledgers = np.cumsum(is_new_ledger) - 1
            pricing = NO_PRICING
            if price is not None:
                first_lives, second_lives = pairs[is_new_pair].T
                chance = leg.status.chance(x[0, first_lives, : times.max(), 0], y[0, second_lives, : times.max(), 0])
                pricing = Pricing(_with_chance(price, chance), np.cumsum(is_new_pair) - 1, np.empty(len(pairs)))
            pays_on_death = leg.cell.projector.in_ledgers(leg.cell.policies, paid, ledgers, amounts, pricing)
            values = None if price is None else pricing.values
            kinds = kinds_paid(paid)
            by_segment = Ledgers(starts, times, paid)
            by_pair = by_segment.merged(is_new_pair[starts], kinds)
            chances = [Chances(*lives, pairs[by_pair.starts], ALIVE.multiples) for lives in zip(x, y, strict=True)]
            yield Projected(stream.level, leg, chances, amounts, values, pays_on_death, kinds, by_pair, by_segment)
            paid[:, kinds] = 0.0

    def chances(self, batch: Projected, status: Status) -> list[Chances]:
        """Of any status on its lives, expected or sampled."""
        expected = [each._replace(status=status.multiples) for each in batch.chances]
        if self.death_keys is None:
            return expected
        leg = batch.leg
        keys = self.death_keys[leg.cell.positions]
        shares = share_in_status(keys, leg.counts, leg.probability, expected[0], leg.are_partners, self.columns)
        return [Chances(shares, shares, np.arange(len(shares)).repeat(2).reshape(-1, 2), ALIVE.multiples)]


def _view(buffer: Floats, *shape: int) -> Floats:
    return buffer[: math.prod(shape)].reshape(shape)


def _with_chance(price: Floats, chance: Floats) -> Floats:
    """`Pricing.prices`, from price[time] and chance[pair, time]."""
    pairs, times = chance.shape
    found = np.zeros((pairs, 2, times))
    found[:, 0] = chance * price[:times]
    found[:, 1, :-1] = -np.diff(chance) * price[1:times]
    return found


def _as_slice(rows: Array) -> slice | Array:
    """Where they follow each other, so that taking them copies nothing."""
    return slice(rows[0], rows[-1] + 1) if (np.diff(rows) == 1).all() else rows


def _times_of(members: Sequence[tuple[Stream, Array]]) -> int:
    return max(int(stream.leg.cell.policies.steps.max()) for stream, _ in members) + 1


def _numbered(lives: Sequence[Array]) -> tuple[Array, list[Array]]:
    """The distinct rows of all these arrays, and each one's rows as positions among them."""
    joined = np.concatenate(lives)
    numbers = ranks_of_rows(list(joined.T))
    one_of_each = np.empty(numbers.max() + 1, np.int64)
    one_of_each[numbers] = np.arange(len(numbers))
    return joined[one_of_each], np.split(numbers, np.cumsum([len(each) for each in lives])[:-1])


class LevelSums:
    """What the batches of one level add up to."""

    def __init__(self, streams: Streams, prices: Prices, values: Floats, *, with_due: bool) -> None:
        """It adds to `values`, which is as in `add_pairs` for the whole block."""
        self.columns = streams.columns
        self.prices = prices.with_ratios()
        self.values = values
        self.with_due = with_due
        kinds = streams.model.kinds if with_due else 0
        self._dues = zeros(1 + len(streams.mortality_factors), kinds, streams.times, streams.width)
        self._kinds: set[int] = set()

    def add(self, batch: Projected, chances: list[Chances]) -> None:
        starts, times, paid = batch.by_pair
        starts = np.append(starts, len(batch.leg.lives))
        positions = _as_slice(batch.leg.cell.positions)
        is_valued = batch.values is not None
        values = self.values[:0] if is_valued else self.values[positions]
        for are_on_death in (False, True) if batch.pays_on_death else (False,):
            kinds = batch.kinds[(RECIPIENTS[batch.kinds] == ON_DYING) == are_on_death]
            added = kinds if self.with_due else kinds[:0]
            delays = (RECIPIENTS[added] != TO_LIVING).astype(np.int64)
            payments = Payments(are_on_death, starts, times, batch.amounts, paid, added, delays)
            add_pairs(chances[0], payments, NO_PRICES if is_valued else self.prices, self._dues[0], values)
            for rescaled, due in zip(chances[1:], self._dues[1:], strict=True):
                add_pairs(rescaled, payments, NO_PRICES, due, values)
            self._kinds.update(added.tolist())
        if not is_valued:
            self.values[positions] = values

    @property
    def dues(self) -> list[Due]:
        """Under the model's mortality, and then each factor on it."""
        return [Due({kind: due[kind, :, : self.columns].copy() for kind in sorted(self._kinds)}) for due in self._dues]
