"""Reserves of policies with states. Each state, and each time in it, has a reserve and a floor of its own."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from scenarios.base.settings import Array, Floats
from valuation.accounts.reserves.basis import NOTHING, OnBasis, Spans, at_entry
from valuation.accounts.reserves.one_state import refuse_gaps
from valuation.contracts.links import UNLINKED
from valuation.engine.cells import by_contract
from valuation.kernels.parts import LinkedPayments, NamedTerms, sets_of_equals
from valuation.kernels.states.backward import GIVEN_UP, LEVELS, LIVES
from valuation.kernels.states.layout import ALIVE, HAZARD, SPARED_BY_CATASTROPHE, SURVIVAL, Counted
from valuation.kernels.states.projector import StateProjector
from valuation.kernels.terms import Policies
from valuation.kernels.years import HELD, RESERVE
from valuation.portfolio.book import Book

FLOATS_AT_ONCE = 1 << 20
ALL, BENEFITS, PREMIUMS = Counted(), Counted(1.0, 0.0, 0.0, 0.0), Counted(0.0, 1.0, 0.0, 0.0)


def _parts(projector: StateProjector, policies: Policies, wanted: Counted) -> Iterator[LinkedPayments]:
    whole = LinkedPayments(UNLINKED, np.arange(len(policies.lives)), policies)
    for part in projector.splitter.parts(policies) if projector.splitter else [whole]:
        shared = part.policies.shared
        counted = Counted(*(x * y for x, y in zip(shared.states.counted, wanted, strict=True)))
        if any(counted):
            shared = shared._replace(states=shared.states._replace(counted=counted))
            yield part._replace(policies=part.policies._replace(shared=shared))


class InStates:
    """Of some policies of one contract."""

    def __init__(self, on: OnBasis, book: Book) -> None:
        self.on, self.book = on, book
        model = on.model
        if on.basis.is_net_premium:
            model = on.without("premium_growth", "commission", "initial_commission")
            model = replace(model, products=replace(model.products, changes={"lapse": NOTHING}))
        on_basis = on.book(book)
        (self.own,), (self.cell,) = by_contract(on.run, book).values(), by_contract(model, on_basis).values()
        assert isinstance(self.cell.projector, StateProjector)
        self.projector, self.keys = self.cell.projector, on_basis.cohort_keys()

    def _values(self, policies: Policies, v: float, wanted: Counted, today: Array | None = None) -> Floats:
        """`RunOff.values_by_step`, in money of each step. A link's level is 1 at the step that is `today`."""
        steps = int(policies.steps.max())
        discount = v ** np.arange(steps + 1)
        found = np.zeros((len(policies.lives), steps, 3, policies.shared.states.first_cells[-1]))
        for link, positions, part in _parts(self.projector, policies, wanted):
            levels = self.on.levels(link, steps + 2)
            values = self.projector.values_by_cell(part, discount * levels[: steps + 1])
            if today is not None:
                values /= levels[today[positions] + link.in_arrears, None, None, None]
            found[positions, : values.shape[1]] += values
        return found / discount[:-1, None, None]

    def _entered(self, rows: Array) -> Policies:
        """In the contract's first state, on the mortality that they have had since."""
        policies = self.cell.policies.rows(rows)
        entered = at_entry(policies)
        layout = entered.shared.states
        entered.given[:, layout.state_place] = entered.given[:, layout.months_place] = 0.0
        lives = np.zeros((len(rows), 2, 3), np.int64)
        lives[:, :, 0] = self.keys[rows, None]
        cohorts, survival = self.on.survivals.from_entry(lives, policies.duration, int(entered.steps.max()))
        basis = np.zeros((*survival.shape, layout.basis.shape[2]))
        basis[..., SURVIVAL] = survival
        basis[..., ALIVE] = np.pad(np.cumprod(survival[:, :-1], axis=1), [(0, 0), (1, 0)], constant_values=1.0)
        basis[..., HAZARD] = -np.log(np.where(survival > 0, survival, 1.0))
        basis[..., SPARED_BY_CATASTROPHE] = survival > 0
        shared = entered.shared._replace(states=layout._replace(basis=basis))
        return entered._replace(shared=shared, cohort=cohorts[:, 0, 0].copy())

    def _net_shares(self, rows: Array, v: float) -> Floats:
        """Each net premium, over the policy's own."""
        policies, entered = self.cell.policies.rows(rows), self._entered(rows)
        today = policies.duration.clip(min=0)
        benefits, premiums = (
            self._values(entered, v, wanted, today)[:, 0, [LIVES, LEVELS], 0].sum(axis=1)
            for wanted in (BENEFITS, PREMIUMS)
        )
        benefits += self.on.term("zillmer", self.book)[rows] * self.projector.largest_benefit(policies)
        terms = NamedTerms(self.projector.terms, policies)
        if "benefit_growth" in terms.places:
            benefits /= (1 + terms["benefit_growth"]) ** (today // terms.steps_per_year)
        refuse_gaps(benefits + premiums, self.on)
        shares = np.divide(benefits, -premiums, out=np.zeros(len(rows)), where=premiums < 0)
        return np.minimum(shares, self.on.basis.cap or np.inf)

    def _reserves(self, rows: Array, v: float) -> Floats:
        """[policy, step]"""
        policies = self.cell.policies.rows(rows)
        least, at_surrender_value = self.on.floors
        values = self._values(policies, v, BENEFITS if self.on.basis.is_net_premium else ALL)
        if self.on.basis.is_net_premium:
            values += self._net_shares(rows, v)[:, None, None, None] * self._values(policies, v, PREMIUMS)
        lives = self.projector.lives_by_cell(self.own.policies.rows(rows))
        by_cell = lives[:, :, LIVES] * values[:, :, LIVES] + lives[:, :, LEVELS] * values[:, :, LEVELS]
        floors = lives[:, :, LEVELS] * values[:, :, GIVEN_UP] if at_surrender_value else least
        found = np.maximum(by_cell, floors).sum(axis=2)
        found[np.arange(len(rows)), policies.first_step] *= policies.first_step == 0
        return np.asarray(found)

    def held(self) -> Iterator[tuple[range, Floats]]:
        """As `apply_floors` leaves it, but after lapses, and with only the reserve."""
        whole, discount, policies = Spans.of(self.book), self.on.discount(self.book), self.cell.policies
        longest = int((policies.steps + policies.duration.clip(min=0)).max())
        at_once = max(FLOATS_AT_ONCE // (3 * longest * policies.shared.states.first_cells[-1]), 1)
        for first in range(0, len(self.book), at_once):
            some = range(len(self.book))[first : first + at_once]
            spans = whole.part(some)
            found = np.zeros((len(some), int(spans.running.steps.max()) + 1))
            for alike in sets_of_equals([discount[some]]):
                reserves = self._reserves(first + alike, float(discount[first + alike[0]]))
                found[alike, : reserves.shape[1]] = reserves
            held = np.zeros((HELD, spans.size))
            held[RESERVE] = found[spans.within(found.shape[1])]
            yield some, held
