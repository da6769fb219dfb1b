"""Runs a contract's kernel on a block of scenarios, whether or not the contract follows the market."""

from dataclasses import dataclass, replace

import numpy as np

from scenarios.base.settings import Floats
from valuation.contracts import Contract
from valuation.projection.arrays import AT_START, DEATH, KINDS, ON_DEATH, SURRENDER, Outputs, Paths, Policies
from valuation.projection.compiler import Constants, kernel
from valuation.projection.registers import WIDTH
from valuation.projection.tiles import aligned

SLAB = 1 << 18  # policies × times whose amounts are held at once when the market is ignored
_NONE = np.zeros((0, 0, WIDTH))


def padded(size: int) -> int:
    return -(-size // WIDTH) * WIDTH


def zeros(*shape: int) -> Floats:
    return aligned(int(np.prod(shape[:-1])), shape[-1]).reshape(shape)


def pad(values: Floats, filler: float = 0.0) -> Floats:
    """An aligned copy, with the last axis filled up to whole vectors."""
    found = zeros(*values.shape[:-1], padded(values.shape[-1]))
    found[..., : values.shape[-1]] = values
    found[..., values.shape[-1] :] = filler
    return found


def fold(values: Floats, lanes: int = WIDTH) -> Floats:
    """Sums over every `lanes`-th entry of the last axis."""
    *lead, width = values.shape
    return values if width == lanes else values.reshape(*lead, width // lanes, lanes).sum(axis=-2)


def market_paths(deflator: Floats, levels: Floats, mixes: Floats, steps_per_year: int) -> Paths:
    """`mixes` is [mix, fund], and starts with each fund alone."""
    level = pad(levels, 1.0)
    growth = zeros(len(mixes), len(deflator) - 1, level.shape[-1])
    funds = np.divide(level[:, 1:], level[:, :-1], out=growth[: len(levels)])
    for mix in range(len(levels), len(mixes)):
        for fund in np.flatnonzero(mixes[mix]):
            growth[mix] += mixes[mix, fund] * funds[fund]
    return Paths(pad(deflator), growth, level, deflator.shape[1], steps_per_year)


def _room_for_trace(policies: Policies, steps: int, width: int) -> Floats:
    """Clearing it all would take as long as projecting, so only what the kernel will not write is cleared."""
    room = aligned(len(policies.steps) * (steps + 1), width, cleared=False).reshape(-1, steps + 1, width)
    for trace, end in zip(room, policies.steps, strict=True):
        trace[end:] = 0.0
    return room


@dataclass(frozen=True)
class Projector:
    """With `uniform` set, kernels are compiled for just the work at hand. That pays only on a large book."""

    contract: type[Contract]
    uniform: frozenset[str] | None = None  # parameters for which no policy has a figure of its own
    is_leaving: bool = False

    @property
    def leaving(self) -> "Projector":
        """The projector whose amounts are what a surrender from outside the contract changes."""
        return replace(self, is_leaving=True)

    def __call__(
        self,
        policies: Policies,
        paths: Paths,
        steps: int,
        *,
        paid_lanes: int = 0,
        fine: Floats = _NONE,
        coarse: Floats = _NONE,
        trace: bool = False,
        states: bool = False,
    ) -> Outputs:
        """`paid_lanes` is the width of `Outputs.paid`. At 0, neither that nor `Outputs.amount` is wanted."""
        size, width, sets = len(policies.lives), paths.deflator.shape[1], len(fine) + len(coarse)
        payments = bool(paid_lanes) or self.uniform is None
        parts = self.contract.state_size() if states and self.contract.follows_market() else 0
        out = Outputs(
            zeros(2, KINDS, steps * payments, paid_lanes or WIDTH),
            zeros((steps + 1) * payments, width),
            fine,
            coarse,
            zeros(size, sets, WIDTH),
            _room_for_trace(policies, steps, width) if trace else _NONE,
            zeros(-(-steps // paths.steps_per_year) * states, parts, width),
            _NONE,
        )
        if not self.contract.follows_market():
            self._discount_afterwards(policies, paths, steps, out)
        elif self.uniform is None:
            kernel(self.contract, leaving=self.is_leaving)(policies, paths, out)
        else:
            kernel(
                self.contract,
                payments=payments,
                amounts=bool(sets) or trace,
                leaving=self.is_leaving,
                constants=self._constants(policies),
            )(policies, paths, out)
        return out

    def _constants(self, policies: Policies) -> Constants:
        """The uniform parameters that are the same in every policy year, as the general kernel would read them."""
        is_level = (policies.standard == policies.standard[0]).all(axis=0)
        columns = zip(self.contract.parameters(), policies.standard[0].tolist(), is_level, strict=True)
        return tuple((name, value) for name, value, level in columns if level and name in (self.uniform or ()))

    def history(self, policy: Policies, paths: Paths, steps: int) -> Floats:
        """`Outputs.history`, of a single policy."""
        width = paths.deflator.shape[1]
        if not self.contract.follows_market():
            paths, policy = paths._replace(growth=np.ones((1, steps, width))), policy._replace(mix=0 * policy.mix)
        found = zeros(steps + 1, 1 + self.contract.state_size(), width)
        sums = zeros(2, KINDS, steps, WIDTH), zeros(steps + 1, width)
        kernel(self.contract, by_scenario=True)(policy, paths, Outputs(*sums, _NONE, _NONE, _NONE, _NONE, _NONE, found))
        return found

    def once(
        self, policies: Policies, paths: Paths, weights: Floats, trace: Floats = _NONE
    ) -> tuple[Floats, Floats, Floats]:
        """For a contract that ignores the market, whose amount at t is D[t] and D[t + 1] times two figures.

        `weights` are from `deflated_weights`. Gives each policy's values [policy, set, lane], the figures' totals
        [figure, time], and the payments [step, kind].
        """
        _, times, sets, _ = weights.shape
        used = np.flatnonzero(weights.any(axis=(0, 1)))
        matrix = weights.reshape(2 * times, -1)[:, used]
        values, paid, total = (
            np.zeros((len(policies.lives), sets * WIDTH)),
            np.zeros((times - 1, KINDS)),
            np.zeros((2, times)),
        )
        project, room = kernel(self.contract, leaving=self.is_leaving), np.empty((SLAB // times + 1, 2 * times))
        for rows in (slice(first, first + len(room)) for first in range(0, len(values), len(room))):
            flat = room[: len(values[rows])]
            amounts = flat.reshape(-1, 2, times)
            length = times * (1 + project(policies.rows(rows), paths.steps_per_year, paid, amounts))
            total += (np.ones(len(flat)) @ flat).reshape(2, times)
            values[rows, used] = flat[:, :length] @ matrix[:length]
            if len(trace):
                amounts[:, 0, 1:] -= amounts[:, 1, :-1]
                trace[rows] = amounts[:, 0, :, None] * paths.deflator[:times]
                trace[rows, :-1] += amounts[:, 1, :-1, None] * paths.deflator[1:times]
        total[0, 1:] -= total[1, :-1]
        return values.reshape(len(values), sets, WIDTH), total, paid

    def _discount_afterwards(self, policies: Policies, paths: Paths, steps: int, out: Outputs) -> None:
        now = paths.deflator[: steps + 1]
        folded = fold(now)
        weights = deflated_weights(out.fine, out.coarse, now, folded)
        out.values[:], total, paid = self.once(policies, paths, weights, out.trace)
        if len(out.amount):
            np.multiply(total[0, :, None], now, out=out.amount)
            out.amount[:-1] += total[1, :-1, None] * now[1:]
            width = out.paid.shape[-1]
            present = fold((np.arange(now.shape[1]) < paths.scenarios).astype(float), width)
            deflators = folded if width == WIDTH else now
            for kind in np.flatnonzero(paid.any(axis=0)):
                out.paid[0, kind] = paid[:, kind, None] * present
                out.paid[1, kind] = paid[:, kind, None] * (deflators[:-1] if kind < DEATH else deflators[1:])


def deflated_weights(fine: Floats, coarse: Floats, deflator: Floats, folded: Floats) -> Floats:
    """The kernel's weights, deflated: [living or dying, time, set, lane]. `folded` is the deflator, summed by lane.

    Deaths get weights of their own, since a large benefit times two chances of survival would lose digits.
    """
    times = len(deflator)
    found = np.zeros((2, times, len(fine) + len(coarse), WIDTH))
    for first, sets, by in ((0, fine, deflator), (len(fine), coarse, folded)):
        for k, alive in enumerate(sets, first):
            found[0, :, k] = fold(alive[:times] * by)
            found[1, :-1, k] = fold((alive[: times - 1] - alive[1:times]) * by[1:])
    return found


def chance_of(kind: int | np.integer, alive: Floats, leaving: Floats | None = None) -> Floats:
    """For each step, that of getting a payment of this kind.

    `leaving` is the chance of having surrendered from outside the contract in the step before, which `alive` is net of.
    """
    if kind in AT_START:
        return alive[:-1]
    survived = alive[1:] if leaving is None else alive[1:] + leaving[1:]
    return alive[:-1] - survived if kind in ON_DEATH else survived


def cash_flows(
    paid: Floats, alive: Floats, lanes: int, leaving: Floats | None = None, exposed: Floats | None = None
) -> Floats:
    """[undiscounted or deflated, kind, time, lane], from `Outputs.paid`. `exposed` is that of `Projector.leaving`."""
    found = np.zeros((2, KINDS, len(alive), lanes))
    for kind in np.flatnonzero(paid[0].any(axis=(1, 2))):
        when = np.s_[:-1] if kind in AT_START else np.s_[1:]
        found[:, kind, when] = fold(paid[:, kind] * chance_of(kind, alive, leaving), lanes)
    if leaving is not None and exposed is not None:
        found[:, SURRENDER, 1:] += fold(exposed[:, SURRENDER] * leaving[1:], lanes)
    return found
