"""Runs the kernel of a contract with states, and splits its payments by their links."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from scenarios.base.faults import InputError, quoted
from scenarios.base.settings import Array, Floats
from valuation.contracts.links import UNLINKED, Link, WithPrices
from valuation.contracts.shared_terms import EXPENSES
from valuation.contracts.states import InStates
from valuation.kernels import kinds, noted
from valuation.kernels.arrays import NO_PRICING, Paths, Pricing
from valuation.kernels.cash_flows import by_who_gets_it
from valuation.kernels.compiler import state_kernel
from valuation.kernels.parts import LinkedPayments, NamedTerms, Splitter
from valuation.kernels.projector import Projector
from valuation.kernels.run_off import FIGURES
from valuation.kernels.states.backward import RunOff, Shocks
from valuation.kernels.states.layout import Counted
from valuation.kernels.states.sheet import Work
from valuation.kernels.terms import Policies

MOST_REVIVED = 0.001  # of a policy's lives
LEDGERS_AT_ONCE = 256
NO_SHOCKS = Shocks._make([*[0.0] * (len(Shocks._fields) - 1), False])
_NOT_WANTED = np.zeros((0, 0))


@dataclass(frozen=True, kw_only=True)
class StateProjector(Projector):
    label: str
    terms: InStates  # since its states are not its class's

    @property
    def described(self) -> InStates:
        return self.terms

    def _project(self, policies: Policies, *given: Any, run_off: RunOff | None = None) -> bool:
        layout = policies.shared.states._replace(lapses_in_mass=self.lapses_in_mass and not run_off)
        policies = policies._replace(shared=policies.shared._replace(states=layout))
        project = state_kernel(self.contract, records_per_life=run_off is not None, output_kinds=self.output_kinds)
        pays_on_death, revived = project(policies, Work.of(policies), *given, run_off)
        if revived > MOST_REVIVED:
            raise InputError(
                f"The contract {quoted(self.label)} has a state whose force of mortality is so far below its basis's "
                "that random mortality could make it negative. Raise its death_rate or death_scale at old ages, or "
                "give its policies a basis of their own that is lower or not random."
            )
        return bool(pays_on_death)

    def in_ledgers(
        self, policies: Policies, paid: Floats, ledgers: Array, amounts: Floats, pricing: Pricing = NO_PRICING
    ) -> bool:
        return self._project(policies, paid, ledgers, amounts, pricing, _NOT_WANTED)

    def _one_by_one(self, policies: Policies, steps: int) -> tuple[Floats, Floats]:
        """What each pays as [policy, kind, step], and who is in force as [policy, time]."""
        size = len(policies.lives)
        paid, in_force = np.zeros((size, self.kinds, steps)), np.zeros((size, steps + 1))
        self._project(policies, paid, np.arange(size), np.empty((size, 2, steps + 1)), NO_PRICING, in_force)
        return paid, in_force

    def left_after_mass_lapse(self, policies: Policies) -> Floats:
        """The share of each. A mass lapse spares those whose state cannot be given up."""
        one_step = policies._replace(steps=np.ones_like(policies.steps), lives=np.ones(len(policies.lives)))
        has_died = policies.shared.states.follows_death[
            policies.opening(policies.shared.states.state_place).astype(int)
        ]
        return np.where(has_died | (policies.duration < 0), 1.0, self._one_by_one(one_step, 1)[1][:, 0])

    def history(self, policy: Policies, paths: Paths, steps: int) -> Floats:
        """Only those in force. Its states are among its payments."""
        in_force = self._one_by_one(policy, steps)[1][0]
        return in_force[:, None, None] * np.ones(paths.deflator.shape[1])

    def per_life(self, policies: Policies, paths: Paths | None, buffer: Floats, states: Any = None) -> Floats:
        """As if its lives were in one state, with a lapse rate that leaves as many in force. No shock can use this."""
        size, steps = len(policies.lives), int(policies.steps.max())
        found = buffer[: size * steps * kinds.PER_LIFE].reshape(size, steps, kinds.PER_LIFE)
        found[:] = 0.0
        unshocked = replace(self, lapses_in_mass=False)
        for first in range(0, size, LEDGERS_AT_ONCE):
            rows = slice(first, first + LEDGERS_AT_ONCE)
            some = policies.rows(rows)
            paid, in_force = unshocked._one_by_one(some, steps)
            # Where none is in force in this leg, as before entry, any number serves.
            in_force = np.where(in_force > 0, in_force, some.lives[:, None])
            start, death, end = by_who_gets_it(paid.swapaxes(0, 1)) / in_force[:, :-1]
            found[rows, :, kinds.START], found[rows, :, kinds.DEATH_BENEFIT] = start, death
            found[rows, :, kinds.IF_ALIVE] = end
            found[rows, :, kinds.LAPSE_RATE] = 1 - in_force[:, 1:] / in_force[:, :-1]
            found[rows, :, kinds.LAPSE_FACTOR] = 1.0
        return found[..., None]

    def largest_benefit(self, policies: Policies) -> Floats:
        """In any state, today. An income counts for a year."""
        others = ("premium", "surrender_value", *EXPENSES)
        parameters = self.terms.parameters().items()
        is_benefit = [kind.money and self.terms.role_of(name) not in others for name, kind in parameters]
        return np.asarray(np.nan_to_num(policies.opening_terms()[:, is_benefit]).max(axis=1, initial=0.0))

    def _initial_costs(self, policies: Policies) -> Floats:
        terms = NamedTerms(self.terms, policies)
        is_paid = policies.is_entering * (not policies.shared.for_partner) * policies.shared.states.counted.others
        return np.asarray(is_paid * (terms["initial_expense"] + terms["initial_commission"] * policies.first_premium))

    def _note(self, found: Floats, policies: Policies) -> None:
        """In [figure, policy, step]."""
        paid, in_force = self._one_by_one(policies, found.shape[2])
        in_force = np.where(in_force > 0, in_force, policies.lives[:, None])
        for_each = paid.swapaxes(0, 1) / in_force[:, :-1]
        is_last = np.arange(1, found.shape[2] + 1) == policies.steps[:, None]
        leavers = np.where(is_last, 1.0, 1 - in_force[:, 1:] / in_force[:, :-1])
        leavers[leavers == 0] = np.finfo(float).eps  # so that what they are paid can be divided among them
        found[noted.PREMIUM], found[noted.ADVANCE] = -for_each[kinds.PREMIUM], for_each[kinds.ADVANCE]
        found[noted.EXPENSE], found[noted.COMMISSION] = for_each[kinds.EXPENSE], for_each[kinds.COMMISSION]
        found[noted.DEATH], found[noted.DEATH_COST] = for_each[kinds.DEATH], for_each[kinds.DEATH_EXPENSE]
        found[noted.IF_ALIVE] = for_each[[kinds.ARREARS, kinds.OTHER_DEATH, kinds.ENTRY]].sum(axis=0)
        found[noted.LEAVING] = (for_each[kinds.SURRENDER] + for_each[kinds.MATURITY]) / leavers
        found[noted.LEAVING_COST] = (for_each[kinds.LEAVING_EXPENSE] + for_each[kinds.CLAWBACK]) / leavers
        found[noted.LEAVERS] = leavers

        shared = policies.shared
        at_entry = np.arange(len(policies.lives)), policies.first_step
        found[noted.INITIAL_COST][at_entry] = self._initial_costs(policies) * shared.counts_start
        found[noted.EXPENSE][at_entry] -= found[noted.INITIAL_COST][at_entry]
        is_counted = shared.states.counted.benefits * shared.counts_end * (not shared.for_partner)
        found[noted.COVER] = is_counted * self.largest_benefit(policies)[:, None]

    def noting(self, policies: Policies, paths: Paths | None, buffer: Floats) -> Callable[[slice | Array], Floats]:
        return lambda rows: self._noted(policies.rows(rows), buffer)

    def _noted(self, policies: Policies, buffer: Floats) -> Floats:
        """As `per_life` takes its lives."""
        size, steps = len(policies.lives), int(policies.steps.max())
        found = buffer[: size * steps * noted.FIGURES].reshape(size, noted.FIGURES, steps)
        found[:] = 0.0
        for first in range(0, size, LEDGERS_AT_ONCE):
            rows = slice(first, first + LEDGERS_AT_ONCE)
            replace(self, lapses_in_mass=False)._note(found[rows].swapaxes(0, 1), policies.rows(rows))
        return found.swapaxes(1, 2)[..., None]

    def _run_off(self, policies: Policies, shocks: Shocks, prices: Floats, **wanted: Any) -> RunOff:
        steps, size = int(policies.steps.max()), len(policies.lives)
        found = RunOff.of(policies, shocks, prices, len(FIGURES) + 1, self.contract.state_size())._replace(**wanted)
        paid, amounts = np.zeros((1, self.kinds, steps)), np.empty((size, 2, steps + 1))
        self._project(policies, paid, np.zeros(size, np.int64), amounts, NO_PRICING, _NOT_WANTED, run_off=found)
        return found

    def run_off(self, policies: Policies, shocks: Shocks, prices: Floats) -> RunOff:
        """Of all its lives, alive or not, at these prices by time."""
        return self._run_off(policies, shocks, prices)

    def _by_cell(self, policies: Policies, parts: int) -> Floats:
        return np.zeros((len(policies.lives), policies.steps.max(), parts, policies.shared.states.first_cells[-1]))

    def lives_by_cell(self, policies: Policies) -> Floats:
        """`RunOff.lives_by_step`"""
        found = self._by_cell(policies, 2)
        return self._run_off(policies, NO_SHOCKS, np.zeros(1), recursions=0, lives_by_step=found).lives_by_step

    def values_by_cell(self, policies: Policies, prices: Floats) -> Floats:
        """`RunOff.values_by_step`, at these prices by time."""
        found = self._by_cell(policies, 3)
        return self._run_off(policies, NO_SHOCKS, prices, recursions=1, values_by_step=found).values_by_step


@dataclass(frozen=True, eq=False)
class StateSplitter(Splitter):
    contract: InStates

    def amounts_raised(self, part: Policies) -> Floats:
        is_money = [kind.money for kind in self.contract.parameters().values()]
        return np.asarray(part.opening_terms()[:, is_money].sum(axis=1) * part.shared.states.counted.benefits)

    def parts(self, policies: Policies) -> Iterator[LinkedPayments]:
        terms = NamedTerms(self.contract, policies)
        premiums_rise = float(self.contract.links_premium)

        def part(link: Link, positions: Array, counted: Counted, **times: Any) -> Iterator[LinkedPayments]:
            if len(positions):
                shared = policies.shared._replace(states=policies.shared.states._replace(counted=counted), **times)
                yield LinkedPayments(link, positions, policies.rows(positions)._replace(shared=shared))

        def at_both_ends(link: Link, positions: Array, counted: Counted) -> Iterator[LinkedPayments]:
            yield from part(replace(link, in_arrears=True), positions, counted, counts_start=False)
            yield from part(replace(link, in_arrears=False), positions, counted, counts_end=False)

        has_increases = np.zeros(len(policies.lives), bool)
        for link, positions in self.contract.benefit_links(terms, self.calendar):
            has_increases[positions] = True
            yield from at_both_ends(link, positions, Counted(1.0, premiums_rise, 0.0, 0.0))
        has_linked_expenses = terms["expense_link"] > 0
        yield from at_both_ends(WithPrices(), np.flatnonzero(has_linked_expenses), Counted(0.0, 0.0, 1.0, 0.0))
        for benefits in (0.0, 1.0):
            for expenses in (0.0, 1.0):
                positions = np.flatnonzero((has_increases != benefits) & (has_linked_expenses != expenses))
                yield from part(UNLINKED, positions, Counted(benefits, max(benefits, 1 - premiums_rise), expenses))
