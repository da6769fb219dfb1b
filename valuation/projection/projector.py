"""Runs a contract's kernel on a block of scenarios, whether or not the contract follows the market."""

from dataclasses import dataclass, replace
from itertools import compress
from typing import Literal, NamedTuple

import numpy as np

from scenarios.base.settings import Floats
from scenarios.sampling.groups import GROUPS, sum_by_group
from valuation.contracts import Contract
from valuation.projection.arrays import Outputs, Paths, Room, SurvivalWeights
from valuation.projection.cash_flows import itemise_account
from valuation.projection.compiler import Constants, kernel
from valuation.projection.kinds import ALL_KINDS, DUE_AT_START
from valuation.projection.padding import aligned, pad, zeros
from valuation.projection.registers import WIDTH
from valuation.projection.terms import Policies
from valuation.projection.tiles import BATCH, FRAME, OWN_STATE, ROW, SPAN

SLAB = 1 << 18  # policies × times whose amounts are held at once when the market is ignored
_NOT_WANTED = np.zeros((0, 0, WIDTH))
NO_WEIGHTS = SurvivalWeights(_NOT_WANTED, _NOT_WANTED)
Detail = Literal["group", "scenario"]


class CertainOutputs(NamedTuple):
    """Of policies that ignore the market."""

    values: Floats  # [policy, set, group]
    totals: Floats  # [due at t or at t + 1, time]: what multiplies survival to t, before discounting
    paid: Floats  # [step, kind]


def _room_for_trace(policies: Policies, steps: int, width: int) -> Floats:
    """Clearing it all would take as long as projecting, so only what the kernel will not write is cleared."""
    room = aligned(len(policies.steps) * (steps + 1), width, cleared=False).reshape(-1, steps + 1, width)
    for trace, end in zip(room, policies.steps, strict=True):
        trace[end:] = 0.0
    return room


def _as_vectors(by_group: Floats) -> Floats:
    return by_group if by_group.shape[-1] == WIDTH else pad(np.tile(by_group, WIDTH // GROUPS))


@dataclass(frozen=True)
class Projector:
    """With `uniform` set, kernels are compiled for just the work at hand. That pays only on a large book."""

    contract: type[Contract]
    uniform: frozenset[str] | None = None  # parameters for which no policy has a figure of its own
    has_costs: bool = True  # it may use the parameters in `COSTS`, or pay such costs by its own rule
    kinds: int = ALL_KINDS  # of payment, that the run holds
    outside_surrenders: bool = False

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
        weights: SurvivalWeights = NO_WEIGHTS,
        trace: bool = False,
        states: bool = False,
    ) -> Outputs:
        """With no `paid_by`, neither `Outputs.paid` nor `Outputs.amount` is wanted."""
        follows_market, scenarios = self.contract.follows_market(), paths.deflator.shape[1]
        groups = WIDTH if follows_market else GROUPS
        sets = len(weights.by_scenario) + len(weights.by_group)
        fills_payments = paid_by is not None or self.uniform is None  # the general kernel always does
        years = -(-steps // paths.steps_per_year) if states else 0
        out = Outputs(
            paid=zeros(2, self.kinds, steps if fills_payments else 0, scenarios if paid_by == "scenario" else groups),
            amount=zeros(steps + 1 if fills_payments else 0, scenarios),
            scenario_weights=weights.by_scenario,
            group_weights=_as_vectors(weights.by_group),
            values=zeros(len(policies.lives), sets, groups),
            trace=_room_for_trace(policies, steps, scenarios) if trace else _NOT_WANTED,
            states=zeros(years, self.contract.state_size() if years and follows_market else 0, scenarios),
            history=_NOT_WANTED,
        )
        if not follows_market:
            self._discount_afterwards(policies, paths, steps, weights, out)
            return out
        fee = self._fee_on_account(policies)
        kernel(
            self.contract,
            fees=fee is None,
            payments=fills_payments,
            amounts=bool(sets) or trace or self.uniform is None,
            outside_surrenders=self.outside_surrenders,
            has_costs=self.has_costs,
            constants=self._constants(policies),
        )(policies, paths, out, self._room(policies, out))
        paid = out.paid if paid_by == "scenario" else sum_by_group(out.paid)
        if self.contract.is_itemised:
            itemise_account(paid, fee)
        return out._replace(paid=paid, values=sum_by_group(out.values))

    def _room(self, policies: Policies, out: Outputs) -> Room:
        size, funds = policies.holdings.shape
        slots = min(size, BATCH)
        return Room(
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

    def _level(self, policies: Policies) -> dict[str, float]:
        """The contract's parameters that are the same in every policy year, as the general kernel would read them."""
        standard = policies.shared.standard
        columns = zip(
            self.contract.parameters(), standard[0].tolist(), (standard == standard[0]).all(axis=0), strict=True
        )
        return {name: value for name, value, is_level in columns if is_level}

    def _constants(self, policies: Policies) -> Constants:
        if not self.uniform:
            return ()
        return tuple((name, value) for name, value in self._level(policies).items() if name in self.uniform)

    def _fee_on_account(self, policies: Policies) -> float | None:
        """Where the fees follow from the accounts, a large book's kernel saves a tenth of its time on them."""
        if self.uniform is None or self.outside_surrenders:
            return None
        own = set(compress(self.contract.parameters(), np.isfinite(policies.given).any(axis=0).flat))
        return self.contract.fee_on_account({name: x for name, x in self._level(policies).items() if name not in own})

    def history(self, policy: Policies, paths: Paths, steps: int) -> Floats:
        """`Outputs.history`, of a single policy."""
        scenarios = paths.deflator.shape[1]
        if not self.contract.follows_market():
            paths = paths._replace(growth=np.ones((1, steps, scenarios)))
            policy = policy._replace(mix=np.zeros_like(policy.mix))
        history = zeros(steps + 1, 1 + self.contract.state_size(), scenarios)
        paid, amount = zeros(2, self.kinds, steps, WIDTH), zeros(steps + 1, scenarios)
        out = Outputs(paid, amount, _NOT_WANTED, _NOT_WANTED, _NOT_WANTED, _NOT_WANTED, _NOT_WANTED, history)
        kernel(self.contract, has_costs=self.has_costs, by_scenario=True)(policy, paths, out, self._room(policy, out))
        return history

    def once(self, policies: Policies, paths: Paths, weights: Floats, trace: Floats = _NOT_WANTED) -> CertainOutputs:
        """For a contract that ignores the market, whose amount at t is D[t] and D[t + 1] times two figures.

        `weights` are from `deflated_weights`.
        """
        _, times, sets, _ = weights.shape
        used = np.flatnonzero(weights.any(axis=(0, 1)))
        matrix = weights.reshape(2 * times, -1)[:, used]
        values = np.zeros((len(policies.lives), sets * GROUPS))
        paid, totals = np.zeros((times - 1, self.kinds)), np.zeros((2, times))
        project = kernel(self.contract, outside_surrenders=self.outside_surrenders, has_costs=self.has_costs)
        room = np.empty((SLAB // times + 1, 2 * times))
        for first in range(0, len(values), len(room)):
            rows = slice(first, first + len(room))
            flat = room[: len(values[rows])]
            amounts = flat.reshape(-1, 2, times)
            pays_on_death = project(policies.rows(rows), np.ones(policies.given.shape[1]), paid, amounts)
            totals += (np.ones(len(flat)) @ flat).reshape(2, times)
            length = 2 * times if pays_on_death else times
            values[rows, used] = flat[:, :length] @ matrix[:length]
            if len(trace):
                amounts[:, 0, 1:] -= amounts[:, 1, :-1]
                trace[rows] = amounts[:, 0, :, None] * paths.deflator[:times]
                trace[rows, :-1] += amounts[:, 1, :-1, None] * paths.deflator[1:times]
        totals[0, 1:] -= totals[1, :-1]
        return CertainOutputs(values.reshape(len(values), sets, GROUPS), totals, paid)

    def _discount_afterwards(
        self, policies: Policies, paths: Paths, steps: int, weights: SurvivalWeights, out: Outputs
    ) -> None:
        deflator = paths.deflator[: steps + 1]
        deflator_by_group = sum_by_group(deflator)
        certain = self.once(policies, paths, deflated_weights(weights, deflator, deflator_by_group), out.trace)
        out.values[:] = certain.values
        if not len(out.amount):
            return
        np.multiply(certain.totals[0, :, None], deflator, out=out.amount)
        out.amount[:-1] += certain.totals[1, :-1, None] * deflator[1:]
        columns = out.paid.shape[-1]
        scenarios_in = sum_by_group((np.arange(deflator.shape[1]) < paths.scenarios).astype(float), columns)
        deflators = deflator_by_group if columns == GROUPS else deflator
        for kind in np.flatnonzero(certain.paid.any(axis=0)):
            payments = certain.paid[:, kind, None]
            out.paid[0, kind] = payments * scenarios_in
            out.paid[1, kind] = payments * (deflators[:-1] if kind in DUE_AT_START else deflators[1:])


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
