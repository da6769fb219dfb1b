"""Net and gross premium reserves of policies that are in force or gone, on one life or two."""

from collections.abc import Callable, Iterator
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
from valuation.kernels.reserves import WORKING_ROWS, FromEntry, Terms, add_entry_values, add_values, apply_floors
from valuation.kernels.terms import Policies
from valuation.kernels.tiles import ROW
from valuation.kernels.years import FLOOR, HELD, LAPSES, RESERVE, Lives, Running
from valuation.model import Model, Reserves
from valuation.portfolio.book import CONTRACT, Book
from valuation.portfolio.partners import partner_cohorts

NO_NET_PREMIUMS = FromEntry(np.zeros((0, 3)), *np.zeros((5, 0)))


class Room(NamedTuple):
    """What the projections of a block work in."""

    noted: Floats
    held: Floats
    work: Floats

    @classmethod
    def of(cls, model: Model) -> "Room":
        steps = 2 * LAST_AGE * model.timeline.steps_per_year  # no policy runs for longer, from its entry
        floats = max(1 << 22, steps * noted.FIGURES * padded(1))
        return cls(zeros(floats), np.zeros(HELD * (STEPS_IN_CACHE + steps)), np.zeros((WORKING_ROWS, steps + ROW)))


class Prepared(NamedTuple):
    """What a stream's policies need, found once for all of them."""

    leg: LegCell
    figures_of: Callable[[int, int], Iterator[tuple[int, Floats]]]  # as `Recursions._projection` gives it
    rows_before: list[int]  # how many of its policies lie before each of `Recursions.ranges`, and in all
    starts: Array  # of its policies' times
    terms: Terms
    lives: list[tuple[Running, Lives, Lives]]  # each multiple, with its lives on the basis and in the run


def _without_premiums(streams: list[Prepared]) -> list[Prepared]:
    """As paid-up policies, which have no net premium to come."""
    return [each._replace(terms=each.terms._replace(entered=NO_NET_PREMIUMS)) for each in streams]


def _in_first_scenario(figures: Floats) -> Floats:
    """With its steps side by side in memory, as those without scenarios have them."""
    return figures[..., 0].swapaxes(1, 2).copy().swapaxes(1, 2)[..., None]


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
        self.ranges = self.spans.in_ranges(STEPS_IN_CACHE)

    def _projection(self, leg: LegCell) -> Callable[[int, int], Iterator[tuple[int, Floats]]]:
        """For its rows from a start to a stop: the first of a few rows, and their figures until the next are taken."""
        projector = leg.cell.projector
        paths = self.on.path_of_prices(leg.steps + 1) if projector.by_scenario else None
        size = len(self.room.noted) // (leg.steps * noted.FIGURES * (padded(1) if paths else 1))
        project = projector.noting(leg.cell.policies, paths, self.room.noted)

        def figures_of(start: int, stop: int) -> Iterator[tuple[int, Floats]]:
            for first in range(start, stop, size):
                figures = project(slice(first, min(first + size, stop)))
                yield first, _in_first_scenario(figures) if paths else figures

        return figures_of

    def _pieces(self, leg: LegCell) -> Iterator[tuple[slice, LegCell, Floats]]:
        for first, figures in self._projection(leg)(0, len(leg.lives)):
            rows = slice(first, first + len(figures))
            yield rows, leg.rows(rows), figures

    def _own_lives(self, leg: LegCell) -> Array:
        """On the run's own mortality."""
        book, lives = self.own_book[leg.cell.positions], np.array(leg.lives)
        for life, is_partner in enumerate(leg.are_partners):
            keys = partner_cohorts(book.figures, self.on.run.products.figures)[0] if is_partner else book.cohort_keys()
            lives[:, life, 0] = keys
        return lives

    def _assured_at_maturity(self, policies: Policies) -> Floats:
        names = list(self.contract.parameters())
        if "maturity_benefit" not in names or not self.zillmer.any():
            return np.zeros(len(policies.lives))
        growth = policies.opening(names.index("benefit_growth")) if "benefit_growth" in names else 0.0
        years = policies.duration.clip(min=0) // policies.shared.steps_per_year
        return policies.opening(names.index("maturity_benefit")) / (1 + growth) ** years

    def _alike_at_entry(self, entered: Policies, lives: Lives, discount: Floats) -> Array:
        """Numbers them. Policies that differ only in the size of their benefits or premium have the same."""
        names = list(self.contract.parameters())
        given = {names[k]: entered.given[:, k] for k in np.flatnonzero(~np.isnan(entered.given).all(axis=0))}
        given = {name: np.where(np.isnan(figures), -1.0, figures) for name, figures in given.items()}
        if (
            isinstance(self.contract, Traditional)
            and self.contract.keeps_shipped_rule()
            and "premiums_paid" not in names
        ):
            given |= {
                name: np.sign(given[name]) for name in given.keys() & {"premium", "death_benefit", "maturity_benefit"}
            }
        own = entered.table_starts, np.nan_to_num(entered.table_factors), np.nan_to_num(entered.dates)
        others = entered.age, entered.steps, entered.surplus, discount, *lives.rows[:, :, 0].T
        return ranks_of_rows([*given.values(), *(column for each in own for column in each.T), *others])

    def _from_entry(self, leg: LegCell) -> FromEntry:
        policies, discount = leg.cell.policies, self.discount[leg.cell.positions]
        entered = at_entry(policies)
        if "premiums_paid" in self.contract.parameters():
            entered = NamedTerms(self.contract, entered).without(["premiums_paid"], np.arange(len(discount)))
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
        refuse_gaps(values, self.on)
        own = self._assured_at_maturity(policies), self.zillmer[leg.cell.positions]
        return FromEntry(values[numbers], first_death, death_today, maturity, *own)

    def _prepared(self, model: Model, own: Survivals) -> list[Prepared]:
        on, found = self.on, []
        needs_premiums = on.basis.is_net_premium and self.contract.premium_parameter
        edges = [policies.start for policies in self.ranges] + [len(self.book)]
        for level, leg in streams_of(model, self.book):
            positions = leg.cell.positions
            on_basis = in_terms(leg, on.survivals.of(leg.lives, leg.steps))
            in_run = on_basis if own is on.survivals else in_terms(leg, own.of(self._own_lives(leg), leg.steps))
            lives = [
                (running(leg.cell.policies, multiple), x, y)
                for (multiple, x), (_, y) in zip(on_basis, in_run, strict=True)
            ]
            terms = Terms(
                self.discount[positions],
                on.levels(level.link, leg.steps + 1),
                not on.basis.is_net_premium,
                self._from_entry(leg) if needs_premiums else NO_NET_PREMIUMS,
                on.basis.cap or 0.0,
            )
            rows_before = np.searchsorted(positions, edges).tolist()
            found.append(Prepared(leg, self._projection(leg), rows_before, self.spans.starts[positions], terms, lives))
        return found

    def _held(self, streams: list[Prepared]) -> Iterator[Floats]:
        """For each of its `ranges`. Each is of use only until the next is taken."""
        spans, floors = self.spans, self.on.floors
        origins = [int(spans.starts[policies.start]) for policies in self.ranges] + [spans.size]
        for k, policies in enumerate(self.ranges):
            held = self.room.held[: HELD * (origins[k + 1] - origins[k])].reshape(HELD, -1)
            held.fill(0.0)
            for _, figures_of, rows_before, starts, terms, lives in streams:
                for first, figures in figures_of(rows_before[k], rows_before[k + 1]):
                    for each in lives:
                        add_values(figures, first, *each, terms, starts, origins[k], held, self.room.work)
            apply_floors(held, policies.start, policies.stop, spans.running, spans.starts, *floors)
            yield held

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

    def _with_paid_up(self) -> Iterator[Floats]:
        """A net premium reserve foresees no paid-up policy. Those that there are by then hold their benefits' value."""
        all_pay = self._prepared(self.on.without("paid_up"), self.on.own_survivals)
        both = self._held(all_pay), self._held(_without_premiums(all_pay))
        mix = self._paid_up_mix()
        for policies in self.ranges:
            found = np.zeros((HELD, size := self.spans.part(policies).size))
            for shares, parts in zip(mix[:, self.spans.starts[policies.start] :][:, :size], both, strict=True):
                part = next(parts)
                found += shares * part
                found[LAPSES, :-1] -= np.diff(shares) * (part[RESERVE, 1:] - part[FLOOR, 1:])  # what stopping releases
            yield found

    def held(self) -> Iterator[tuple[range, Floats]]:
        """For a few policies at a time, as `apply_floors` leaves it."""
        if self.on.basis.is_net_premium and self.contract.has_paid_up_levels and self.contract.sets("paid_up"):
            return zip(self.ranges, self._with_paid_up(), strict=True)
        return zip(self.ranges, self._held(self._prepared(self.on.model, self.on.own_survivals)), strict=True)

    def for_each_life(self) -> Floats:
        """`Shared.reserves`"""
        survivals = self.on.survivals
        all_pay = self._prepared(self.on.without("paid_up"), survivals)
        both = all_pay, _without_premiums(all_pay)
        lives = np.zeros((len(self.book), int(self.spans.running.steps.max()) + 1))
        for leg, *_ in all_pay:
            lives[leg.cell.positions, : leg.steps + 1] = leg.cell.policies.lives[:, None] * survivals.chance(leg)
        lives = lives[self.spans.within(lives.shape[1])][:, None]
        held = np.stack([np.concatenate([part[RESERVE].copy() for part in self._held(x)]) for x in both], axis=1)
        return np.divide(held, lives, out=np.zeros_like(held), where=lives > 0)


def reserves_for_rule(model: Model, book: Book) -> Floats:
    """For policies whose surrender or paid-up values rest on one. It is gross of reinsurance, and at least 0."""
    products = model.products
    name = products.contracts[products.names[book.codes[0, CONTRACT]]].rests_on
    assert name
    basis = replace(model.reserves.bases[name], floor="zero")
    plain = replace(model, is_net=False, reserves=Reserves())
    return Recursions(OnBasis(basis, plain, Survivals(model.bases)), book, Room.of(model)).for_each_life()
