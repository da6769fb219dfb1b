"""Runs a contract's kernel on a block of scenarios, whether or not the contract follows the market."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, Literal, NamedTuple

import numpy as np

from scenarios.base.settings import Array, Floats
from scenarios.sampling.groups import GROUPS, sum_by_group
from valuation.contracts import Contract
from valuation.contracts.reach import may_raise
from valuation.kernel_cache import cached
from valuation.kernels import noted
from valuation.kernels.arrays import NO_PRICING, Buffers, Outputs, Paths, Pricing, SegmentSums, SurvivalWeights
from valuation.kernels.cash_flows import itemise_account
from valuation.kernels.compiler import Constants, Variant, kernel, rules_of
from valuation.kernels.kinds import (
    COST_INFLATION,
    COSTED_KINDS,
    DUE_AT_START,
    IF_ALIVE,
    LEAVING,
    LEAVING_CLAIM,
    PER_LIFE,
    PER_LIFE_AT_END,
    PER_LIFE_AT_START,
)
from valuation.kernels.padding import aligned, pad, padded, zeros
from valuation.kernels.parts import Splitter
from valuation.kernels.registers import WIDTH
from valuation.kernels.terms import Policies
from valuation.kernels.tiles import BATCH, FRAME, OWN_STATE, ROW, SPAN

SLAB = 1 << 18  # policies × times whose amounts are held at once when the market is ignored
_NOT_WANTED = np.zeros((0, 0, WIDTH))
NO_WEIGHTS = SurvivalWeights(_NOT_WANTED, _NOT_WANTED)
_NO_OUTPUTS = Outputs._make([_NOT_WANTED[None], _NOT_WANTED.reshape(0, WIDTH), *[_NOT_WANTED] * 6, SegmentSums.none()])
Detail = Literal["group", "scenario"]


class CertainOutputs(NamedTuple):
    """Of policies that ignore the market."""

    values: Floats  # [policy, set, group]
    totals: Floats  # [due at t or at t + 1, time]: what multiplies survival to t, before discounting
    paid: Floats  # [step, kind]


def _as_vectors(by_group: Floats) -> Floats:
    return by_group if by_group.shape[-1] == WIDTH else pad(np.tile(by_group, WIDTH // GROUPS))


def _batch_edges(policies: Policies) -> Array:
    """Batches are of about equal size, and the policies of one share their scenarios."""
    size = len(policies.lives)
    batches = max(-(-size // BATCH), 1)
    even = size * np.arange(batches + 1) // batches
    if not policies.first_market.any():
        return even
    return np.union1d(even, np.flatnonzero(np.diff(policies.first_market)) + 1)


def _keep_extra_lapses(per_life: Floats, policies: Policies) -> None:
    """In [policy, figure, step]. Every survivor is paid a surrender, and those who lapse anyway give it back."""
    ends = np.arange(1, per_life.shape[2] + 1)
    is_due = (ends % policies.shared.steps_per_year == 0) & (ends < policies.steps[:, None])
    cost = np.where(is_due, per_life[:, LEAVING] + per_life[:, LEAVING_CLAIM], 0.0)
    per_life[:, PER_LIFE_AT_END] = 0.0
    per_life[:, IF_ALIVE], per_life[:, LEAVING] = cost, -cost


def _note_extra_lapses(found: Floats, policies: Policies) -> None:
    """The same for the figures of `noted`. A surrender takes the account, and so is noted as that too."""
    ends = np.arange(1, found.shape[2] + 1)
    is_due = (ends % policies.shared.steps_per_year == 0) & (ends < policies.steps[:, None])
    with np.errstate(all="ignore"):  # beyond a policy's end, the buffer holds anything
        benefit, cost = (np.where(is_due, found[:, k], 0.0) for k in (noted.LEAVING, noted.LEAVING_COST))
        staying = np.where(is_due, 1 - found[:, noted.LEAVERS], 0.0)
    found[:, noted.AT_END] = 0.0
    found[:, noted.IF_ALIVE], found[:, noted.ACCOUNT] = (benefit + cost) * staying, benefit * staying


@dataclass(frozen=True)
class Projector:
    """With `uniform` set, kernels are compiled for just the work at hand. That pays only on a large book."""

    contract: type[Contract]
    uniform: frozenset[str] | None = None  # parameters for which no policy has a figure of its own
    has_costs: bool = True  # it may use the parameters in `COSTS`, or pay such costs by its own rule
    kinds: int = COSTED_KINDS  # of payment, that the run holds
    outside_surrenders: bool = False
    reads_prices: bool = False  # in each step and scenario, by its rule or for its expenses
    reads_rates: bool = False
    lapses_in_mass: bool = False  # today, by the parameter mass_lapse
    splitter: Splitter | None = None  # if its payments may have links, which then hold all that the market does to them
    output_kinds: tuple[int, ...] = ()  # of its rule's own outputs

    @property
    def described(self) -> type[Contract] | Contract:
        """What knows all its parameters, and its legs."""
        return self.contract

    @property
    def by_scenario(self) -> bool:
        """Whether policies are projected in each scenario, and not just once."""
        return (self.contract.follows_market() or self.reads_prices or self.reads_rates) and not self.splitter

    @property
    def may_raise(self) -> bool:
        """A rule with no `on_surrender` may be told that a mass lapse needs one."""
        lacks_surrender_rule = self.lapses_in_mass and not self.contract.declared("on_surrender")
        return lacks_surrender_rule or may_raise(*rules_of(self.contract).values())

    @property
    def of_outside_surrenders(self) -> "Projector":
        """The projector whose amounts are what a surrender from outside the contract changes."""
        return replace(self, outside_surrenders=True)

    def __call__(
        self,
        policies: Policies,
        paths: Paths,
        steps: int,
        *,
        paid_by: Detail | None = None,
        amount: bool = False,
        weights: SurvivalWeights = NO_WEIGHTS,
        trace: bool = False,
        states: bool = False,
        by_segment: SegmentSums | None = None,
    ) -> Outputs:
        """`paid_by` asks for `Outputs.paid` and `Outputs.amount`, and `amount` for the second alone."""
        follows_market = self.by_scenario
        scenarios = padded(paths.scenarios)
        groups = WIDTH if follows_market else GROUPS
        sets = len(weights.by_scenario) + len(weights.by_group)
        # The loop over scenarios finds the amount from the payments, and its general form always does.
        fills_payments = paid_by is not None or (follows_market and (amount or self.uniform is None))
        years = -(-steps // paths.steps_per_year) if states else 0
        out = Outputs(
            paid=zeros(2, self.kinds, steps if fills_payments else 0, scenarios if paid_by == "scenario" else groups),
            amount=zeros(steps + 1 if fills_payments or amount else 0, scenarios),
            scenario_weights=weights.by_scenario,
            group_weights=_as_vectors(weights.by_group),
            values=zeros(len(policies.lives), sets, groups),
            trace=self._trace_buffer(policies, steps, scenarios) if trace else _NOT_WANTED,
            states=zeros(years, self.market_states, scenarios),
            history=_NOT_WANTED,
            by_segment=by_segment or SegmentSums.none(),
        )
        if not follows_market:
            self._without_market(policies, paths, steps, weights, out)
            return out
        fee = None if by_segment else self._fee_on_account(policies)
        kernel(
            self.contract,
            by_scenario=True,
            **self._series,
            fees=fee is None,
            payments=fills_payments,
            amounts=bool(sets) or trace or self.uniform is None,
            outside_surrenders=self.outside_surrenders,
            has_costs=self.has_costs,
            sums_by_segment=by_segment is not None,
            output_kinds=self.output_kinds,
            lapses_in_mass=self.lapses_in_mass,
            constants=self.constants_in(policies.shared.standard),
        )(*self._invested(policies, paths), out, self._buffers(policies, out))
        paid = out.paid if paid_by == "scenario" else sum_by_group(out.paid)
        if self.contract.is_itemised and paid_by:
            itemise_account(paid, fee)
        return out._replace(paid=paid, values=sum_by_group(out.values))

    def variant(self, policies: Policies) -> Variant:
        """For a loop that gives all payments and amounts."""
        options: dict[str, Any] = {"has_costs": self.has_costs, "lapses_in_mass": self.lapses_in_mass, **self._series}
        return Variant(constants=self.constants_in(policies.shared.standard), **options)

    @property
    def _series(self) -> dict[str, bool]:
        return {"reads_prices": self.reads_prices, "reads_rates": self.reads_rates}

    @property
    def market_states(self) -> int:
        """How many parts `Outputs.states` has. With links, there is one: the benefits at their level."""
        return self.contract.state_size() if self.by_scenario else int(self.splitter is not None)

    def _invested(self, policies: Policies, paths: Paths) -> tuple[Policies, Paths]:
        """As the loop over scenarios needs them. A policy with no fund has a growth of 1."""
        if self.contract.follows_market() and not self.splitter:
            return policies, paths
        growth = np.ones((1, int(policies.steps.max()), paths.deflator.shape[1]))
        return policies._replace(mix=np.zeros_like(policies.mix)), paths._replace(growth=growth)

    def _trace_buffer(self, policies: Policies, steps: int, width: int) -> Floats:
        """Clearing it all would take as long as projecting, so only what the kernel will not write is cleared."""
        size = len(policies.steps) * (steps + 1)
        buffer = aligned(size, width, cleared=not self.by_scenario).reshape(-1, steps + 1, width)
        for trace, end in zip(buffer, policies.steps, strict=True):
            trace[end:] = 0.0
        return buffer

    def _buffers(self, policies: Policies, out: Outputs) -> Buffers:
        size, funds = policies.holdings.shape
        slots = min(size, BATCH)
        return Buffers(
            edges=_batch_edges(policies),
            states=aligned(slots, OWN_STATE + self.contract.state_size() * ROW),
            figures=np.zeros((slots, policies.given.shape[1])),
            running=np.zeros((slots, 2)),
            shares=np.zeros((slots, funds)),
            chosen=np.zeros((slots, funds), np.intp),
            counts=np.zeros(slots, np.intp),
            work=aligned(SPAN + 1, FRAME),
            weights=aligned(len(out.scenario_weights), (SPAN + 1) * ROW),
            funds=aligned(funds, SPAN * ROW),
        )

    def _level(self, standard: Floats) -> dict[str, float]:
        """The contract's parameters that are the same in every policy year, as the general kernel would read them."""
        columns = zip(
            self.contract.parameters(), standard[0].tolist(), (standard == standard[0]).all(axis=0), strict=True
        )
        return {name: value for name, value, is_level in columns if is_level}

    def constants_in(self, standard: Floats) -> Constants:
        if not self.uniform:
            return ()
        fixed = self.uniform.difference(self.splitter.changed_parameters if self.splitter else ())
        return tuple((name, value) for name, value in self._level(standard).items() if name in fixed)

    def _fee_on_account(self, policies: Policies) -> float | None:
        """Where the fees follow from the accounts, a large book's kernel saves a tenth of its time on them."""
        if self.uniform is None or self.outside_surrenders:
            return None
        own = set(compress(self.contract.parameters(), np.isfinite(policies.given).any(axis=0).flat))
        return self.contract.fee_on_account(
            {name: x for name, x in self._level(policies.shared.standard).items() if name not in own}
        )

    def history(self, policy: Policies, paths: Paths, steps: int) -> Floats:
        """`Outputs.history`, of a single policy."""
        scenarios = paths.deflator.shape[1]
        history = zeros(steps + 1, 1 + self.contract.state_size(), scenarios)
        paid = zeros(2, self.kinds, steps, WIDTH)
        amount = zeros(steps + 1, scenarios)
        out = _NO_OUTPUTS._replace(paid=paid, amount=amount, history=history)
        project = kernel(self.contract, by_scenario=True, has_costs=self.has_costs, **self._series)
        project(*self._invested(policy, paths), out, self._buffers(policy, out))
        return history

    def in_ledgers(
        self, policies: Policies, paid: Floats, ledgers: Array, amounts: Floats, pricing: Pricing = NO_PRICING
    ) -> bool:
        """`loops.project_once`"""
        options = {"outside_surrenders": self.outside_surrenders, "has_costs": self.has_costs}
        options |= {"counts_start": policies.shared.counts_start, "counts_end": policies.shared.counts_end}
        project = kernel(
            self.contract,
            by_scenario=False,
            pays_extra_lapses=policies.shared.pays_extra_lapses,
            lapses_in_mass=self.lapses_in_mass,
            constants=self.constants_in(policies.shared.standard),
            output_kinds=self.output_kinds,
            **options,
        )
        return bool(project(policies, np.ones(policies.given.shape[1]), paid, ledgers, amounts, pricing))

    def per_life(self, policies: Policies, paths: Paths | None, buffer: Floats, states: Floats = _NOT_WANTED) -> Floats:
        """What `record_per_life` gives, as [policy, step, figure, scenario], in this buffer.

        Adds to any states [policy × year, part, scenario] those at each year's end, times the policy's lives.
        """
        size = len(policies.lives)
        steps = int(policies.steps.max())
        options = {"has_costs": self.has_costs, "records_per_life": True}
        if not (self.by_scenario and paths):
            per_life = buffer[: size * PER_LIFE * steps].reshape(size, PER_LIFE, steps)
            self._record_waiting(policies, per_life.transpose(0, 2, 1)[..., None])
            given = (
                policies,
                np.ones(policies.given.shape[1]),
                per_life,
                np.arange(size),
                np.empty((size, 2, steps + 1)),
                NO_PRICING,
            )
            kernel(self.contract, by_scenario=False, **options)(*given)
            if not policies.shared.counts_start:
                per_life[:, PER_LIFE_AT_START] = 0.0
            if not policies.shared.counts_end:
                per_life[:, PER_LIFE_AT_END] = 0.0
            if policies.shared.pays_extra_lapses:
                _keep_extra_lapses(per_life, policies)
            return per_life.transpose(0, 2, 1)[..., None]
        width = paths.deflator.shape[1]
        per_life = buffer[: size * steps * PER_LIFE * width].reshape(size, -1, width)
        self._record_waiting(policies, per_life.reshape(size, steps, PER_LIFE, width))
        out = _NO_OUTPUTS._replace(trace=per_life, states=states)
        project = kernel(self.contract, by_scenario=True, payments=False, amounts=False, **options, **self._series)
        project(*self._invested(policies, paths), out, self._buffers(policies, out))
        return per_life.reshape(size, steps, PER_LIFE, width)

    def noting(self, policies: Policies, paths: Paths | None, buffer: Floats) -> Callable[[slice | Array], Floats]:
        """Gives the figures of `noted` for any few of these policies, in the same form.

        Only the steps from a policy's entry to its end are filled. Without scenarios, steps are neighbours in memory.
        """
        options = {"has_costs": self.has_costs, "records_per_life": True, "by_kind": True}
        if self.by_scenario and paths:
            project = kernel(self.contract, by_scenario=True, payments=False, amounts=False, **options, **self._series)
            return lambda rows: self._noted_in_scenarios(project, policies.rows(rows), paths, buffer)

        shared, steps = policies.shared, int(policies.steps.max())
        project = kernel(self.contract, by_scenario=False, constants=self.constants_in(shared.standard), **options)
        most = len(buffer) // (steps * noted.FIGURES)
        in_order = buffer[: most * steps * noted.FIGURES].reshape(most, noted.FIGURES, steps)
        terms, ledgers, no_amounts = np.ones(policies.given.shape[1]), np.arange(most), np.empty((0, 2, 0))

        def once(rows: slice | Array) -> Floats:
            some = policies.rows(rows)
            project(some, terms, in_order, ledgers, no_amounts, NO_PRICING)
            found = in_order[: len(some.lives)]
            if not shared.counts_start:
                found[:, noted.AT_START] = 0.0
            if not shared.counts_end:
                found[:, noted.AT_END] = 0.0
            if shared.pays_extra_lapses:
                _note_extra_lapses(found, some)
            return found.swapaxes(1, 2)[..., None]

        return once

    def _noted_in_scenarios(self, project: Any, policies: Policies, paths: Paths, buffer: Floats) -> Floats:
        size, steps, width = len(policies.lives), int(policies.steps.max()), paths.deflator.shape[1]
        found = buffer[: size * steps * noted.FIGURES * width].reshape(size, -1, width)
        out = _NO_OUTPUTS._replace(trace=found)
        project(*self._invested(policies, paths), out, self._buffers(policies, out))
        return found.reshape(size, steps, noted.FIGURES, width)

    def _record_waiting(self, policies: Policies, per_life: Floats) -> None:
        """Until new business enters it pays nothing, but its expenses inflate. The kernel records only later steps."""
        is_waiting = policies.duration < 0
        per_life[is_waiting] = 0.0
        inflation = list(self.contract.parameters()).index("expense_inflation")
        steps = np.arange(per_life.shape[1])
        rates = policies.rows(is_waiting).parameter_at(inflation, steps[None])
        per_life[is_waiting, :, COST_INFLATION] = np.nan_to_num(rates)[..., None]

    def total_paid(self, policies: Policies, steps: int) -> Floats:
        """By policies that ignore the market, as [kind, step]."""
        paid = np.zeros((1, self.kinds, steps))
        size = len(policies.lives)
        self.in_ledgers(policies, paid, np.zeros(size, np.int64), np.empty((size, 2, steps + 1)))
        return paid[0]

    def once(self, policies: Policies, paths: Paths, weights: Floats, trace: Floats = _NOT_WANTED) -> CertainOutputs:
        """For a contract that ignores the market, whose amount at t is D[t] and D[t + 1] times two figures.

        `weights` are from `deflated_weights`.
        """
        _, times, sets, _ = weights.shape
        used = np.flatnonzero(weights.any(axis=(0, 1)))
        matrix = weights.reshape(2 * times, -1)[:, used]
        values = np.zeros((len(policies.lives), sets * GROUPS))
        paid = np.zeros((1, self.kinds, times - 1))
        totals = np.zeros((2, times))
        buffer = np.empty((SLAB // times + 1, 2 * times))
        for first in range(0, len(values), len(buffer)):
            rows = slice(first, first + len(buffer))
            flat = buffer[: len(values[rows])]
            amounts = flat.reshape(-1, 2, times)
            pays_on_death = self.in_ledgers(policies.rows(rows), paid, np.zeros(len(flat), np.int64), amounts)
            totals += (np.ones(len(flat)) @ flat).reshape(2, times)
            length = 2 * times if pays_on_death else times
            values[rows, used] = flat[:, :length] @ matrix[:length]
            if len(trace):
                amounts[:, 0, 1:] -= amounts[:, 1, :-1]
                add_discounted(trace[rows], amounts, paths.deflator)
        totals[0, 1:] -= totals[1, :-1]
        return CertainOutputs(values.reshape(len(values), sets, GROUPS), totals, paid[0].T)

    def _without_market(
        self, policies: Policies, paths: Paths, steps: int, weights: SurvivalWeights, out: Outputs
    ) -> None:
        """Projects once, and discounts afterwards."""
        if not self.splitter:
            out.values[:] = self._discounted(policies, paths, np.ones((steps + 1, 1)), weights, out)
            return
        index = self.splitter.price_index(paths, steps + 1)
        for link, positions, part in self.splitter.parts(policies):
            levels = link.levels(index)
            own = out._replace(trace=out.trace[positions] if len(out.trace) else out.trace)
            out.values[positions] += self._discounted(part, paths, levels, weights, own)
            if len(out.trace):
                out.trace[positions] = own.trace
            if len(out.states):
                year_ends = np.arange(1, len(out.states) + 1) * paths.steps_per_year
                benefits = part.lives * self.splitter.amounts_raised(part)
                running = (part.steps > year_ends[:, None] - paths.steps_per_year) @ benefits
                out.states[:, 0] += running[:, None] * levels.take(year_ends, axis=0, mode="clip")

    def _discounted(
        self, policies: Policies, paths: Paths, levels: Floats, weights: SurvivalWeights, out: Outputs
    ) -> Floats:
        """Adds payments at these levels [time, scenario] to `out`, but gives their `values`."""
        deflator = paths.deflator[: len(levels)] * levels if self.splitter else paths.deflator[: len(levels)]
        deflated = deflated_weights(weights, deflator, sum_by_group(deflator) if len(weights.by_group) else deflator)
        certain = self.once(policies, paths._replace(deflator=deflator), deflated, out.trace)
        if len(out.amount):
            add_discounted(out.amount[None], certain.totals[None], deflator)
        if not out.paid.size:
            return certain.values
        columns = out.paid.shape[-1]
        is_scenario = np.arange(deflator.shape[1]) < paths.scenarios
        both = np.stack([sum_by_group(levels * is_scenario, columns), sum_by_group(deflator, columns)])
        for kind in np.flatnonzero(certain.paid.any(axis=0)):
            out.paid[:, kind] += certain.paid[:, kind, None] * (both[:, :-1] if kind in DUE_AT_START else both[:, 1:])
        return certain.values


def deflated_weights(weights: SurvivalWeights, deflator: Floats, deflator_by_group: Floats) -> Floats:
    """[living or dying, time, set, group]

    Deaths get weights of their own, since a large benefit times two chances of survival would lose digits.
    """
    times = len(deflator)
    sets = [(alive, deflator) for alive in weights.by_scenario]
    sets += [(alive, deflator_by_group) for alive in weights.by_group]
    found = np.zeros((2, times, len(sets), GROUPS))
    for position, (alive, discount) in enumerate(sets):
        found[0, :, position] = sum_by_group(alive[:times] * discount)
        found[1, :-1, position] = sum_by_group((alive[: times - 1] - alive[1:times]) * discount[1:])
    return found


@cached()
def add_discounted(amount: Floats, due: Floats, deflator: Floats) -> None:
    """To amount[policy, time, scenario], from due[policy, at that time or the next, time]."""
    times = due.shape[2]
    for policy in range(len(due)):
        for time in range(times):
            now = due[policy, 0, time]
            then = due[policy, 1, time] if time + 1 < times else 0.0
            total = amount[policy, time]
            opening = deflator[time]
            closing = deflator[min(time + 1, times - 1)]
            for scenario in range(len(total)):
                total[scenario] += now * opening[scenario] + then * closing[scenario]
