"""Runs a contract's kernel on a block of scenarios, whether or not the contract follows the market."""

from dataclasses import dataclass, replace

import numpy as np

from scenarios.settings import Floats
from valuation.contracts import Contract
from valuation.projection.arrays import AT_START, DEATH, KINDS, ON_DEATH, Outputs, Paths, Policies
from valuation.projection.compiler import kernel
from valuation.projection.loops import aligned
from valuation.projection.registers import WIDTH

SLAB = 128  # policies whose amounts are held at once when the market is ignored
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


@dataclass(frozen=True)
class Projector:
    """With `unused` set, kernels are compiled for just the work at hand. That pays only on a large book."""

    contract: type[Contract]
    unused: frozenset[str] | None = None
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
        payments = bool(paid_lanes) or self.unused is None
        parts = self.contract.state_size() if states and self.contract.follows_market() else 0
        out = Outputs(
            zeros(2, KINDS, steps * payments, paid_lanes or WIDTH),
            zeros((steps + 1) * payments, width),
            fine,
            coarse,
            zeros(size, sets, WIDTH),
            zeros(size * trace, steps + 1, width),
            zeros(-(-steps // paths.steps_per_year) * states, parts, width),
        )
        if not self.contract.follows_market():
            self._discount_afterwards(policies, paths, steps, out)
        elif self.unused is None:
            kernel(self.contract, leaving=self.is_leaving)(policies, paths, out)
        else:
            kernel(
                self.contract,
                payments=payments,
                amounts=bool(sets) or trace,
                leaving=self.is_leaving,
                unused=self.unused,
            )(policies, paths, out)
        return out

    def _discount_afterwards(self, policies: Policies, paths: Paths, steps: int, out: Outputs) -> None:
        now = paths.deflator[: steps + 1]
        then = np.roll(now, -1, axis=0)  # its last row meets only zeros
        weights = np.zeros((2, steps + 1, out.values.shape[1], WIDTH))
        for channel, deflator in zip(weights, (now, then), strict=True):
            for k, fine in enumerate(out.fine):
                channel[:, k] = fold(fine * deflator)
            if len(out.coarse):
                channel[:, len(out.fine) :] = out.coarse.transpose(1, 0, 2) * fold(deflator)[:, None]
        lanes = min(paths.scenarios, WIDTH)
        matrix = weights[..., :lanes].reshape(2 * (steps + 1), -1)

        paid, total = np.zeros((steps, KINDS)), np.zeros((2, steps + 1))
        for first in range(0, len(policies.lives), SLAB):
            slab = policies.rows(slice(first, first + SLAB))
            amounts = np.zeros((len(slab.lives), 2, steps + 1))
            kernel(self.contract, leaving=self.is_leaving)(slab, paths.steps_per_year, paid, amounts)
            total += amounts.sum(axis=0)
            values = amounts.reshape(len(amounts), -1) @ matrix
            out.values[first : first + SLAB, :, :lanes] = values.reshape(len(amounts), weights.shape[2], lanes)
            if len(out.trace):
                out.trace[first : first + SLAB] = amounts[:, 0, :, None] * now + amounts[:, 1, :, None] * then
        if len(out.amount):
            out.amount[:] = total[0, :, None] * now + total[1, :, None] * then
            present = (np.arange(now.shape[1]) < paths.scenarios).astype(float)
            width = out.paid.shape[-1]
            out.paid[0] = paid.T[:, :, None] * fold(present, width)
            out.paid[1, :DEATH] = paid.T[:DEATH, :, None] * fold(now[:-1], width)
            out.paid[1, DEATH:] = paid.T[DEATH:, :, None] * fold(now[1:], width)


def cash_flows(paid: Floats, alive: Floats, lanes: int) -> Floats:
    """[undiscounted or deflated, kind, time, lane], from `Outputs.paid` and the chance of being alive."""
    found = np.zeros((2, KINDS, len(alive), lanes))
    for kind in np.flatnonzero(paid[0].any(axis=(1, 2))):
        if kind in AT_START:
            found[:, kind, :-1] = fold(paid[:, kind] * alive[:-1], lanes)
        else:
            found[:, kind, 1:] = fold(
                paid[:, kind] * (alive[:-1] - alive[1:] if kind in ON_DEATH else alive[1:]), lanes
            )
    return found
