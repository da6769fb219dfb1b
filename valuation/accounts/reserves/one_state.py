"""Net and gross premium reserves of policies that are in force or gone, on one life or two."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from scenarios.base.faults import InputError, quoted
from scenarios.base.settings import Array, Floats
from valuation.accounts.reserves.basis import OnBasis, Spans, at_entry, running
from valuation.accounts.reserves.survivals import Survivals, in_terms
from valuation.engine.cells import LegCell
from valuation.engine.streams import Stream, streams_of
from valuation.kernels import noted
from valuation.kernels.padding import zeros
from valuation.kernels.parts import NamedTerms
from valuation.kernels.projector import Projector
from valuation.kernels.registers import WIDTH
from valuation.kernels.reserves import Terms, add_entry_values, add_values, apply_floors
from valuation.kernels.terms import OWN_FIGURE, Policies
from valuation.kernels.years import FLOOR, HELD, LAPSES, RESERVE, Lives
from valuation.model import Model, Reserves
from valuation.portfolio.book import CONTRACT, Book
from valuation.portfolio.partners import partner_cohorts

NO_NET_PREMIUMS = np.zeros(0)


class Room(NamedTuple):
    """What the projections of a block work in."""

    today: Floats
    from_entry: Floats
    work: Floats

    @classmethod
    def of(cls, model: Model) -> "Room":
        steps = 2 * 121 * model.timeline.steps_per_year  # no policy runs for longer, from its entry
        floats = max(1 << 21, steps * noted.FIGURES * WIDTH)
        return cls(zeros(floats), zeros(floats), np.zeros((3, max(steps, 4096))))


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
        self.contract, self.discount = on.contract(book), on.discount(book)

    def _noted(self, projector: Projector, policies: Policies, buffer: Floats) -> Floats:
        paths = self.on.path_of_prices(int(policies.steps.max()) + 1) if projector.by_scenario else None
        return projector.by_kind(policies, paths, buffer)[..., :1]

    def _pieces(self, leg: LegCell) -> Iterator[tuple[slice, LegCell, Floats]]:
        """Each is of use only until the next is taken."""
        policies, projector = leg.cell.policies, leg.cell.projector
        longest = int((policies.steps + policies.duration.clip(min=0)).max())
        size = len(self.room.today) // (longest * noted.FIGURES * (WIDTH if projector.by_scenario else 1))
        for rows in (slice(first, first + size) for first in range(0, len(leg.lives), size)):
            some = leg.rows(rows)
            yield rows, some, self._noted(projector, some.cell.policies, self.room.today)

    def _own_lives(self, leg: LegCell) -> Array:
        """On the run's own mortality."""
        book, lives = self.own_book[leg.cell.positions], np.array(leg.lives)
        for life, is_partner in enumerate(leg.are_partners):
            keys = partner_cohorts(book.figures, self.on.run.products.figures)[0] if is_partner else book.cohort_keys()
            lives[:, life, 0] = keys
        return lives

    def _sum_assured_at_maturity(self, policies: Policies) -> Floats:
        """As it stood at entry."""
        terms = NamedTerms(self.contract, policies)
        if "maturity_benefit" not in terms.places:
            return np.zeros(len(policies.lives))
        growth = terms["benefit_growth"] if "benefit_growth" in terms.places else 0.0
        return terms["maturity_benefit"] / (1 + growth) ** (policies.duration.clip(min=0) // terms.steps_per_year)

    def _net_premiums(self, leg: LegCell, today: Floats, lives: Lives) -> Floats:
        """Today's amounts may have risen or fallen since entry, so a projection from there is scaled to meet them."""
        policies, positions = leg.cell.policies, leg.cell.positions
        entered = at_entry(policies)
        if "premiums_paid" in (names := list(self.contract.parameters())):
            entered = entered._replace(given=entered.given.copy(), table_starts=entered.table_starts.copy())
            entered.given[:, names.index("premiums_paid")] = 0.0
            entered.table_starts[:, entered.shared.tabled == names.index("premiums_paid")] = OWN_FIGURE
        whole = self._noted(leg.cell.projector, entered, self.room.from_entry)
        values = np.zeros((len(positions), 3))
        for multiple, of_term in in_terms(leg, lives):
            for_each_life = running(entered)._replace(counts=np.full(len(positions), multiple))
            add_entry_values(whole, for_each_life, of_term, self.discount[positions], values, self.room.work)

        each, now = np.arange(len(positions)), policies.duration.clip(min=0)
        on_death = _ratio(today[each, policies.first_step, noted.DEATH, 0], whole[each, now, noted.DEATH, 0])
        last = today[each, policies.steps - 1, noted.LEAVING, 0], whole[each, entered.steps - 1, noted.LEAVING, 0]
        benefits = on_death * values[:, 0] + _ratio(*last) * values[:, 1]
        if (zillmer := self.on.term("zillmer", self.own_book)[positions]).any():
            at_maturity = self._sum_assured_at_maturity(policies)
            benefits += zillmer * np.maximum(on_death * whole[:, 0, noted.DEATH, 0], at_maturity)
        found = np.divide(benefits, values[:, 2], out=np.zeros(len(benefits)), where=values[:, 2] > 0)
        refuse_gaps(found, self.on)
        return found

    def _add(self, stream: Stream, held: Floats, own: Survivals, *, is_net: bool, with_premiums: bool) -> None:
        leg, on = stream.leg, self.on
        policies = leg.cell.policies
        levels = on.levels(stream.level.link, leg.steps + 1)
        on_basis = on.survivals.of(leg.lives, leg.steps)
        in_run = on_basis if own is on.survivals else own.of(self._own_lives(leg), leg.steps)
        entered = None
        if is_net and with_premiums and self.contract.premium_parameter:
            entered = on.survivals.from_entry(
                leg.lives, policies.duration, int((policies.steps + policies.duration).max())
            )
        for rows, some, figures in self._pieces(leg):
            positions = some.cell.positions
            premiums = np.zeros(len(positions)) if is_net else NO_NET_PREMIUMS
            if entered:
                premiums = self._net_premiums(some, figures, entered._replace(rows=entered.rows[rows]))
            terms = Terms(self.discount[positions], levels, premiums, on.basis.cap or 0.0)
            both = (in_terms(some, lives._replace(rows=lives.rows[rows])) for lives in (on_basis, in_run))
            for (multiple, of_basis), (_, of_run) in zip(*both, strict=True):
                given = figures, running(some.cell.policies, multiple), of_basis, of_run, terms
                add_values(*given, self.spans.starts[positions], held, self.room.work)

    def _held(self, model: Model, own: Survivals, *, with_premiums: bool = True) -> Floats:
        held = np.zeros((self.spans.size, HELD))
        for stream in streams_of(model, self.book):
            self._add(stream, held, own, is_net=self.on.basis.is_net_premium, with_premiums=with_premiums)
        apply_floors(held, self.spans.running, self.spans.starts, *self.on.floors)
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

    def held(self) -> Floats:
        """As `apply_floors` leaves it.

        A net premium reserve foresees no paid-up policy, but those that there are by then hold their benefits' value.
        """
        on, own = self.on, self.on.own_survivals
        if not (on.basis.is_net_premium and self.contract.has_paid_up_levels and self.contract.sets("paid_up")):
            return self._held(on.model, own)
        all_pay = on.without("paid_up")
        mix = self._paid_up_mix()
        parts = self._held(all_pay, own), self._held(all_pay, own, with_premiums=False)
        found = mix[0, :, None] * parts[0] + mix[1, :, None] * parts[1]
        for share, part in zip(mix, parts, strict=True):  # what going paid-up releases counts with the lapses
            found[:-1, LAPSES] -= np.diff(share) * (part[1:, RESERVE] - part[1:, FLOOR])
        return found

    def for_each_life(self) -> Floats:
        """`Shared.reserves`"""
        model = self.on.without("paid_up")
        lives = np.zeros((len(self.book), int(self.spans.running.steps.max()) + 1))
        for _, leg in streams_of(model, self.book):
            lives[leg.cell.positions, : leg.steps + 1] = leg.cell.policies.lives[:, None] * self.on.survivals.chance(
                leg
            )
        lives = lives[self.spans.within(lives.shape[1])][:, None]
        held = np.stack([self._held(model, self.on.survivals, with_premiums=x)[:, RESERVE] for x in (True, False)], 1)
        return np.divide(held, lives, out=np.zeros_like(held), where=lives > 0)


def reserves_for_rule(model: Model, book: Book) -> Floats:
    """For policies whose surrender or paid-up values rest on one. It is gross of reinsurance, and at least 0."""
    products = model.products
    name = products.contracts[products.names[book.codes[0, CONTRACT]]].rests_on
    assert name
    basis = replace(model.reserves.bases[name], floor="zero")
    plain = replace(model, is_net=False, reserves=Reserves())
    return Recursions(OnBasis(basis, plain, Survivals(model.bases)), book, Room.of(model)).for_each_life()
