"""Net and gross premium reserves of policies that are in force or gone, on one life or two."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from scenarios.base.faults import InputError, quoted
from scenarios.base.limits import LAST_AGE
from scenarios.base.settings import Array, Floats
from valuation.accounts.reserves.basis import OnBasis, Spans, at_entry, running
from valuation.accounts.reserves.survivals import Survivals, in_terms
from valuation.contracts.traditional import Traditional
from valuation.engine.cells import LegCell
from valuation.engine.per_life import STEPS_IN_CACHE
from valuation.engine.streams import streams_of
from valuation.kernels import noted
from valuation.kernels.padding import padded, zeros
from valuation.kernels.parts import NamedTerms, ranks_of_rows
from valuation.kernels.reserves import (
    OF_PREMIUMS,
    ON_DEATH,
    TO_SURVIVORS,
    Terms,
    add_entry_values,
    add_values,
    apply_floors,
)
from valuation.kernels.terms import Policies
from valuation.kernels.tiles import ROW
from valuation.kernels.years import FLOOR, HELD, LAPSES, RESERVE, Lives
from valuation.model import Model, Reserves
from valuation.portfolio.book import CONTRACT, Book
from valuation.portfolio.partners import partner_cohorts

NO_NET_PREMIUMS = np.zeros(0)


class Room(NamedTuple):
    """What the projections of a block work in."""

    noted: Floats
    held: Floats
    work: Floats

    @classmethod
    def of(cls, model: Model) -> "Room":
        steps = 2 * LAST_AGE * model.timeline.steps_per_year  # no policy runs for longer, from its entry
        floats = max(1 << 22, steps * noted.FIGURES * padded(1))
        return cls(zeros(floats), np.zeros((STEPS_IN_CACHE + steps, HELD)), np.zeros((3, steps + ROW)))


class FromEntry(NamedTuple):
    """By policy, in a projection from its entry whose amounts need only be in proportion to its own."""

    values: Floats  # as `add_entry_values` gives them
    first_death: Floats  # these three are benefits
    death_today: Floats
    maturity: Floats
    assured_at_maturity: Floats  # its own, as it stood at entry


class Prepared(NamedTuple):
    """What a stream's policies need, found once for all of them."""

    leg: LegCell
    levels: Floats
    terms: list[tuple[float, Lives, Lives]]  # each multiple, with its lives on the basis and in the run
    entered: FromEntry | None  # if they have net premiums


def _ratio(over: Floats, under: Floats) -> Floats:
    return np.divide(over, under, out=np.ones(len(over)), where=under != 0)


def refuse_gaps(figures: Floats, on: OnBasis) -> None:
    if not np.isfinite(figures).all():
        raise InputError(
            f"The reserve {quoted(on.basis.name)} sets each net premium at entry, but a table of the contracts does "
            "not reach back to some policy's first year. Add rows from policy year 1, and from its age at entry."
        )


class Recursions:
    """Of some policies of one contract."""

    def __init__(self, on: OnBasis, book: Book, room: Room) -> None:
        self.on, self.own_book, self.room = on, book, room
        self.book, self.spans = on.book(book), Spans.of(book)
        self.contract, self.discount, self.zillmer = on.contract(book), on.discount(book), on.term("zillmer", book)

    def _pieces(self, leg: LegCell, among: range | None = None) -> Iterator[tuple[slice, LegCell, Floats]]:
        """Of its policies at these positions, or of all. Each is of use only until the next is taken."""
        projector = leg.cell.projector
        start, stop = np.searchsorted(leg.cell.positions, [among.start, among.stop]) if among else (0, len(leg.lives))
        steps = int(leg.cell.policies.steps[start:stop].max(initial=1))
        paths = self.on.path_of_prices(steps + 1) if projector.by_scenario else None
        size = len(self.room.noted) // (steps * noted.FIGURES * (padded(1) if paths else 1))
        for rows in (slice(first, min(first + size, stop)) for first in range(start, stop, size)):
            some = leg.rows(rows)
            figures = projector.by_kind(some.cell.policies, paths, self.room.noted)
            yield rows, some, np.ascontiguousarray(figures[..., :1])

    def _own_lives(self, leg: LegCell) -> Array:
        """On the run's own mortality."""
        book, lives = self.own_book[leg.cell.positions], np.array(leg.lives)
        for life, is_partner in enumerate(leg.are_partners):
            keys = partner_cohorts(book.figures, self.on.run.products.figures)[0] if is_partner else book.cohort_keys()
            lives[:, life, 0] = keys
        return lives

    def _assured_at_maturity(self, policies: Policies) -> Floats:
        terms = NamedTerms(self.contract, policies)
        if "maturity_benefit" not in terms.places:
            return np.zeros(len(policies.lives))
        growth = terms["benefit_growth"] if "benefit_growth" in terms.places else 0.0
        return terms["maturity_benefit"] / (1 + growth) ** (policies.duration.clip(min=0) // terms.steps_per_year)

    def _alike_at_entry(self, entered: Policies, lives: Lives, discount: Floats) -> Array:
        """Numbers them. Policies that differ only in the size of their benefits or premium have the same."""
        given = np.nan_to_num(entered.given, nan=-1.0)
        names = list(self.contract.parameters())
        if (
            isinstance(self.contract, Traditional)
            and self.contract.keeps_shipped_rule()
            and "premiums_paid" not in names
        ):
            sizes = [names.index(name) for name in ("premium", "death_benefit", "maturity_benefit")]
            given[:, sizes] = np.sign(given[:, sizes])
        own = given, entered.table_starts, np.nan_to_num(entered.table_factors), np.nan_to_num(entered.dates)
        others = entered.age, entered.steps, entered.surplus, discount, *lives.rows[:, :, 0].T
        return ranks_of_rows([*(column for each in own for column in each.T), *others])

    def _from_entry(self, leg: LegCell) -> FromEntry:
        policies, discount = leg.cell.policies, self.discount[leg.cell.positions]
        entered = at_entry(policies)
        if "premiums_paid" in (terms := NamedTerms(self.contract, entered)).places:
            entered = terms.without(["premiums_paid"], np.arange(len(discount)))
        lives = self.on.survivals.from_entry(leg.lives, policies.duration, int(entered.steps.max()))
        numbers = self._alike_at_entry(entered, lives, discount)
        _, ones = np.unique(numbers, return_index=True)
        first_death, death_today, maturity = np.zeros((3, len(numbers)))
        values = np.zeros((len(ones), 3))
        for rows, some, figures in self._pieces(leg._replace(cell=replace(leg.cell, policies=entered)).rows(ones)):
            for multiple, of_term in in_terms(some, lives._replace(rows=lives.rows[ones[rows]])):
                each_life = running(some.cell.policies)._replace(counts=np.full(len(figures), multiple))
                add_entry_values(figures, each_life, of_term, discount[ones[rows]], values[rows], self.room.work)
            theirs = np.flatnonzero((rows.start <= numbers) & (numbers < rows.stop))
            own = numbers[theirs] - rows.start
            first_death[theirs] = figures[own, 0, noted.DEATH, 0]
            death_today[theirs] = figures[own, policies.duration[theirs].clip(min=0), noted.DEATH, 0]
            maturity[theirs] = figures[own, entered.steps[theirs] - 1, noted.LEAVING, 0]
        return FromEntry(values[numbers], first_death, death_today, maturity, self._assured_at_maturity(policies))

    def _net_premiums(self, leg: LegCell, today: Floats, entered: FromEntry) -> Floats:
        """Today's amounts may have risen or fallen since entry, so a projection from there is scaled to meet them."""
        policies, each = leg.cell.policies, np.arange(len(today))
        on_death = _ratio(today[each, policies.first_step, noted.DEATH, 0], entered.death_today)
        at_maturity = _ratio(today[each, policies.steps - 1, noted.LEAVING, 0], entered.maturity)
        benefits = on_death * entered.values[:, ON_DEATH] + at_maturity * entered.values[:, TO_SURVIVORS]
        if (zillmer := self.zillmer[leg.cell.positions]).any():
            benefits += zillmer * np.maximum(on_death * entered.first_death, entered.assured_at_maturity)
        premiums = entered.values[:, OF_PREMIUMS]
        refuse_gaps(benefits + premiums, self.on)
        return np.divide(benefits, premiums, out=np.zeros(len(benefits)), where=premiums > 0)

    def _prepared(self, model: Model, own: Survivals, *, with_premiums: bool = True) -> list[Prepared]:
        on, found = self.on, []
        needs_premiums = on.basis.is_net_premium and with_premiums and self.contract.premium_parameter
        for level, leg in streams_of(model, self.book):
            on_basis = in_terms(leg, on.survivals.of(leg.lives, leg.steps))
            in_run = on_basis if own is on.survivals else in_terms(leg, own.of(self._own_lives(leg), leg.steps))
            terms = [(multiple, x, y) for (multiple, x), (_, y) in zip(on_basis, in_run, strict=True)]
            entered = self._from_entry(leg) if needs_premiums else None
            found.append(Prepared(leg, on.levels(level.link, leg.steps + 1), terms, entered))
        return found

    def _add(self, stream: Prepared, policies: range, starts: Array, held: Floats) -> None:
        basis = self.on.basis
        for rows, some, figures in self._pieces(stream.leg, policies):
            positions = some.cell.positions
            premiums = np.zeros(len(positions)) if basis.is_net_premium else NO_NET_PREMIUMS
            if stream.entered:
                premiums = self._net_premiums(some, figures, FromEntry(*(each[rows] for each in stream.entered)))
            terms = Terms(self.discount[positions], stream.levels, premiums, basis.cap or 0.0)
            for multiple, *both in stream.terms:
                lives = (Lives(each.rows[rows], each.survival) for each in both)
                given = figures, running(some.cell.policies, multiple), *lives, terms
                add_values(*given, starts[positions - policies.start], held, self.room.work)

    def _held(self, streams: list[Prepared], policies: range) -> Floats:
        """It is of use only until the next is taken."""
        spans = self.spans.part(policies)
        held = self.room.held[: spans.size]
        held[:] = 0.0
        for stream in streams:
            self._add(stream, policies, spans.starts, held)
        apply_floors(held, spans.running, spans.starts, *self.on.floors)
        return held

    def _paid_up_mix(self) -> Floats:
        """[the share that pays or the others' levels, each policy's times], as the run expects them."""
        found = np.zeros((2, self.spans.size))
        for _, leg in streams_of(self.on.model, self.book):
            for _, some, figures in self._pieces(leg):
                steps = np.arange(figures.shape[1])
                policies = some.cell.policies
                is_running = (policies.first_step[:, None] <= steps) & (steps < policies.steps[:, None])
                places = (self.spans.starts[some.cell.positions, None] + steps)[is_running]
                found[0, places] = 1 - figures[:, :, noted.PAID_UP, 0][is_running]
                found[1, places] = figures[:, :, noted.PAID_UP_LEVELS, 0][is_running]
        return found

    def _with_paid_up(self) -> Iterator[tuple[range, Floats]]:
        """A net premium reserve foresees no paid-up policy. Those that there are by then hold their benefits' value."""
        all_pay, own = self.on.without("paid_up"), self.on.own_survivals
        both = [self._prepared(all_pay, own, with_premiums=x) for x in (True, False)]
        mix = self._paid_up_mix()
        for policies in self.spans.in_ranges(STEPS_IN_CACHE):
            found = np.zeros((self.spans.part(policies).size, HELD))
            for shares, streams in zip(mix[:, self.spans.starts[policies.start] :][:, : len(found)], both, strict=True):
                part = self._held(streams, policies)
                found += shares[:, None] * part
                found[:-1, LAPSES] -= np.diff(shares) * (part[1:, RESERVE] - part[1:, FLOOR])  # what stopping releases
            yield policies, found

    def held(self) -> Iterator[tuple[range, Floats]]:
        """For a few policies at a time, as `apply_floors` leaves it."""
        if self.on.basis.is_net_premium and self.contract.has_paid_up_levels and self.contract.sets("paid_up"):
            return self._with_paid_up()
        streams = self._prepared(self.on.model, self.on.own_survivals)
        return ((policies, self._held(streams, policies)) for policies in self.spans.in_ranges(STEPS_IN_CACHE))

    def for_each_life(self) -> Floats:
        """`Shared.reserves`"""
        model, survivals = self.on.without("paid_up"), self.on.survivals
        both = [self._prepared(model, survivals, with_premiums=x) for x in (True, False)]
        lives = np.zeros((len(self.book), int(self.spans.running.steps.max()) + 1))
        for leg, *_ in both[0]:
            lives[leg.cell.positions, : leg.steps + 1] = leg.cell.policies.lives[:, None] * survivals.chance(leg)
        lives = lives[self.spans.within(lives.shape[1])][:, None]
        ranges = self.spans.in_ranges(STEPS_IN_CACHE)
        held = np.stack(
            [np.concatenate([self._held(x, each)[:, RESERVE].copy() for each in ranges]) for x in both], axis=1
        )
        return np.divide(held, lives, out=np.zeros_like(held), where=lives > 0)


def reserves_for_rule(model: Model, book: Book) -> Floats:
    """For policies whose surrender or paid-up values rest on one. It is gross of reinsurance, and at least 0."""
    products = model.products
    name = products.contracts[products.names[book.codes[0, CONTRACT]]].rests_on
    assert name
    basis = replace(model.reserves.bases[name], floor="zero")
    plain = replace(model, is_net=False, reserves=Reserves())
    return Recursions(OnBasis(basis, plain, Survivals(model.bases)), book, Room.of(model)).for_each_life()
