"""Policies with legs or links, as streams of certain payments. Each stream has one status and one link.

A stream's value is Σ payment[time] × chance[time, actuarial] × price[time, actuarial]. Only the price knows the market,
and it is the same for all policies with that link. Lives are taken in tiles, so that many pairs share each survival.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from scenarios.base.settings import Array, Floats
from valuation.contracts.legs import ALIVE, Status
from valuation.contracts.links import UNLINKED, Link
from valuation.engine.cells import LegCell, by_contract, legs_of
from valuation.chances.sampled_deaths import share_in_status
from valuation.chances.survival import Life, Mortalities
from valuation.model import Model
from valuation.portfolio.book import Book
from valuation.kernels.cash_flows import Due
from valuation.kernels.kinds import AT_START, ON_DEATH
from valuation.kernels.padding import padded, zeros
from valuation.kernels.pairs import Chances, Payments, Prices, add_pairs, kinds_paid
from valuation.kernels.parts import sets_of_equals

FIRST_TILE, SECOND_TILE = 16 << 20, 4 << 20  # floats of survival that are held, for the first and second lives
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


class Batch(NamedTuple):
    """Some of a stream's policies, projected."""

    level: Level
    leg: LegCell
    chances: Callable[[Status], Chances]  # of any status on its lives
    starts: Array  # the rest are as in `Payments`
    times: Array
    amounts: Floats
    paid: Floats
    kinds: Array


class Streams:
    """Projects streams, with mortality in so many `columns`. `keys` are those of the block's sampled deaths."""

    def __init__(
        self,
        model: Model,
        book: Book,
        mortalities: Mortalities,
        columns: int,
        keys: Array | None,
        segments: Array | None = None,
    ) -> None:
        """With each policy's segment, those of different segments are kept apart as if they were on other lives."""
        self.segments = np.zeros(len(book), np.int64) if segments is None else segments
        self.model, self.book, self.mortalities, self.keys = model, book, mortalities, keys
        self.columns = columns
        self.width = padded(columns)
        self.times = model.timeline.steps + 1
        self.streams = streams_of(model, book)
        self.levels = list(dict.fromkeys(stream.level for stream in self.streams))
        floats_each = self.times * (model.kinds + 2 + (0 if keys is None else self.width))
        self._policies_at_once = max(BATCH // floats_each, 1)
        # These are used again and again, since fresh memory would cost more than the arithmetic.
        self._amounts = np.empty(self._policies_at_once * 2 * self.times)
        self._paid = np.zeros(self._policies_at_once * model.kinds * self.times)

    def _survival(self, lives: Array, times: int, room: Floats) -> Floats:
        """[life, time, actuarial]. What stands in the padding meets only prices of 0."""
        found = room[: len(lives) * times * self.width].reshape(len(lives), times, self.width)
        for alive, life in zip(found, lives.tolist(), strict=True):
            self.mortalities.fill_alive(alive, Life(*life))
        return found if self.keys is None else np.minimum.accumulate(found, axis=1, out=found)

    def batches(self, levels: Collection[Level]) -> Iterator[Batch]:
        """Each is of use only until the next is taken."""
        streams = [stream for stream in self.streams if stream.level in levels]
        sizes = [max(floats // (self.times * self.width), 1) for floats in (FIRST_TILE, SECOND_TILE)]
        firsts, first_numbers = _numbered([stream.leg.lives[:, 0] for stream in streams])
        seconds, second_numbers = _numbered([stream.leg.lives[:, 1] for stream in streams])
        tiles: dict[int, dict[int, list[tuple[Stream, Array]]]] = defaultdict(lambda: defaultdict(list))
        for stream, first, second in zip(streams, first_numbers, second_numbers, strict=True):
            second_tiles = np.full(len(first), -1) if stream.leg.status == ALIVE else second // sizes[1]
            pairs = np.stack([first % sizes[0], np.where(second_tiles < 0, 0, second % sizes[1])], axis=1)
            for rows in sets_of_equals([first // sizes[0], second_tiles]):
                rows = rows[np.lexsort((self.segments[stream.leg.cell.positions[rows]], *pairs[rows].T[::-1]))]
                of_tile = Stream(stream.level, stream.leg.rows(rows)), pairs[rows]
                tiles[first[rows[0]] // sizes[0]][second_tiles[rows[0]]].append(of_tile)

        rooms = [zeros(size * self.times * self.width) for size in sizes]
        for first_tile, by_second in sorted(tiles.items()):
            times = _times_of([each for members in by_second.values() for each in members])
            x = self._survival(firsts[first_tile * sizes[0] :][: sizes[0]], times, rooms[0])
            for second_tile, members in sorted(by_second.items()):
                y = x
                if second_tile >= 0:
                    y = self._survival(seconds[second_tile * sizes[1] :][: sizes[1]], _times_of(members), rooms[1])
                for stream, pairs in members:
                    yield from self._projected(stream, Chances(x, y, pairs, stream.leg.status))

    def _projected(self, stream: Stream, by_policy: Chances) -> Iterator[Batch]:
        for first in range(0, len(by_policy.pairs), self._policies_at_once):
            rows = slice(first, first + self._policies_at_once)
            leg = stream.leg.rows(rows)
            pairs = by_policy.pairs[rows]
            is_new_pair = np.append(True, (pairs[1:] != pairs[:-1]).any(axis=1)) | (self.keys is not None)
            is_new_pair[1:] |= np.diff(self.segments[leg.cell.positions]) != 0
            starts = np.flatnonzero(is_new_pair)
            policies = leg.cell.policies
            times = np.maximum.reduceat(policies.steps, starts) + 1
            amounts = _view(self._amounts, len(pairs), 2, times.max())
            paid = _view(self._paid, len(starts), self.model.kinds, times.max() - 1)
            leg.cell.projector.in_ledgers(policies, paid, np.cumsum(is_new_pair) - 1, amounts)
            chances = self._chances(leg, by_policy._replace(pairs=pairs[starts]))
            kinds = kinds_paid(paid)
            yield Batch(stream.level, leg, chances, np.append(starts, len(pairs)), times, amounts, paid, kinds)
            paid[:, kinds] = 0.0

    def _chances(self, leg: LegCell, expected: Chances) -> Callable[[Status], Chances]:
        def of_status(status: Status) -> Chances:
            found = expected._replace(status=tuple(status))  # type: ignore[arg-type]
            if self.keys is None:
                return found
            positions = leg.cell.positions
            lives = self.book.figures[positions, 0]
            shares = share_in_status(
                self.keys[positions], lives, leg.probability, found, leg.are_partners, self.columns
            )
            return Chances(shares, shares, np.arange(len(shares)).repeat(2).reshape(-1, 2), (1.0, 0.0, 0.0))

        return of_status


def _view(room: Floats, *shape: int) -> Floats:
    return room[: np.prod(shape)].reshape(shape)


def _times_of(members: Sequence[tuple[Stream, Array]]) -> int:
    return max(int(stream.leg.cell.policies.steps.max()) for stream, _ in members) + 1


def _numbered(lives: Sequence[Array]) -> tuple[Array, list[Array]]:
    """The distinct rows of all these arrays, and each one's rows as positions among them."""
    joined = np.concatenate(lives)
    equals = sets_of_equals(list(joined.T))
    numbers = np.empty(len(joined), np.int64)
    for number, rows in enumerate(equals):
        numbers[rows] = number
    return joined[[rows[0] for rows in equals]], np.split(numbers, np.cumsum([len(each) for each in lives])[:-1])


class LevelSums:
    """What the batches of one level add up to."""

    def __init__(self, streams: Streams, prices: Prices, values: Floats, *, with_due: bool) -> None:
        """It adds to `values`, which is as in `add_pairs` for the whole block."""
        self.columns = streams.columns
        self.prices = prices.with_ratios()
        self.values = values
        self.with_due = with_due
        self._due = zeros(streams.model.kinds * with_due, streams.times, streams.width)
        self._kinds: set[int] = set()

    def add(self, batch: Batch) -> None:
        chances = batch.chances(batch.leg.status)
        values = np.zeros((len(batch.amounts), self.values.shape[1]))
        for are_on_death in (False, True):
            kinds = [kind for kind in batch.kinds.tolist() if (kind in ON_DEATH) == are_on_death]
            if not kinds:
                continue
            added = np.array(kinds if self.with_due else [], np.int64)
            delays = np.isin(added, AT_START, invert=True).astype(np.int64)
            payments = Payments(are_on_death, batch.starts, batch.times, batch.amounts, batch.paid, added, delays)
            add_pairs(chances, payments, self.prices, self._due, values)
            self._kinds.update(added.tolist())
        self.values[batch.leg.cell.positions] += values

    @property
    def due(self) -> Due:
        return Due({kind: self._due[kind, :, : self.columns].copy() for kind in sorted(self._kinds)})
