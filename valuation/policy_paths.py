"""One policy in a block of scenarios, with nothing summed: the cells of the cube that a run never visits."""

from functools import cached_property

import numpy as np
import xarray as xr

from scenarios.base.settings import Array, Floats
from scenarios.market.affine.simulation import decrements
from scenarios.sampling.gaussian import running_total
from valuation.cube import Block
from valuation.market_first import market_first
from valuation.model import Model, World
from valuation.portfolio.book import Book
from valuation.projection import deaths
from valuation.projection.arrays import DEATH, FEE, SURRENDER
from valuation.projection.projector import cash_flows, chance_of, pad


class Markets:
    """A block of scenarios under the pricing measure, from a multiple of 32. Many policies can share it."""

    def __init__(self, model: Model, scenarios: xr.Dataset, rows: range) -> None:
        self.model, self.rows = model, rows
        self.market, self.mortalities = market_first(model, scenarios, rows)
        self.paths = model.kernel_paths(self.market)

    @cached_property
    def affine_chances(self) -> Floats:
        """[in force or surrendered in the step before, time, financial, actuarial]"""
        model, factors = self.model, self.market["market_factor"].values
        assert model.market.affine
        found = np.zeros((2, model.timeline.steps + 1, len(self.rows), model.actuarial))
        found[0, 0] = 1.0
        steps = decrements(
            model.market.affine, factors, model.timeline.length, model.draws(), self.rows.start, model.actuarial
        )
        for time, (survived, in_force) in enumerate(steps, 1):
            found[:, time] = in_force, survived - in_force
        return found


class PolicyPaths:
    """Times run to the policy's own end. An axis has length 1 where nothing depends on it."""

    def __init__(self, markets: Markets, policy: Book) -> None:
        self.markets, self.size = markets, len(markets.rows)
        self._block = Block(markets.model, World(), xr.Dataset(), markets.rows, policy)
        _, self._survival, (self._run,) = next(self._block.cohorts(markets.mortalities))
        self.steps, self.contract = len(self._survival.own), self._run.projector.contract

    @cached_property
    def _paid(self) -> list[Floats]:
        """`Outputs.paid`, and in the affine market that of a surrender from outside the contract too."""
        paths, projector = self.markets.paths, self._run.projector
        projectors = [projector, *[projector.leaving] * bool(self.markets.model.market.affine)]
        return [
            each(self._run.policies, paths, self.steps, paid_lanes=paths.deflator.shape[1]).paid for each in projectors
        ]

    @property
    def gross(self) -> float:
        """The mean size of all its deflated payments, were each one certain. Rounding is relative to this."""
        return float(np.abs(self._paid[0][1]).sum() / self.size)

    def history(self) -> Floats:
        """[time, part, financial]: the share that has not lapsed, and then each part of the contract's state."""
        found = self._run.projector.history(self._run.policies, self.markets.paths, self.steps)[..., : self.size]
        found[:, 0] /= self._run.policies.lives[0]
        return found

    def _alive(self, columns: Array) -> Floats:
        model, own, market = self.markets.model, self._survival.own[:, None], self._survival.market
        if model.samples_deaths:  # a life's draws go by the scenario's number, so all are needed
            own = np.broadcast_to(own, (self.steps, 1, model.actuarial))
        elif own.shape[2] > 1:
            own = own[..., columns]
        if market is not None:
            own = (np.add if self._survival.is_additive else np.multiply)(own, market[:, : self.size, None])
        cumulative = running_total(own)
        if not model.samples_deaths:
            return np.exp(-cumulative)
        by_market = (np.ascontiguousarray(each) for each in cumulative.swapaxes(0, 1))
        return np.stack(
            [deaths.share_alive(self._block.keys, self._run.policies.lives, each)[0][:, columns] for each in by_market],
            1,
        )

    def chances(self, columns: Array) -> Floats:
        """In these scenarios: [alive or surrendered from outside the contract, time, financial, actuarial]."""
        alive = self._alive(columns)
        if self.markets.model.market.affine:
            return self.markets.affine_chances[:, : self.steps + 1][..., columns] * alive
        return alive[None]

    def net_cash_flow(self, columns: Array) -> Floats:
        """[time, financial, actuarial], undiscounted."""
        (paid, *exposed), (alive, *leaving) = (
            (each[0, ..., : self.size, None] for each in self._paid),
            self.chances(columns),
        )
        found = np.zeros((self.steps + 1, self.size, alive.shape[2]))
        found[:-1] = paid[:DEATH].sum(axis=0) * alive[:-1]
        found[1:] += paid[DEATH] * chance_of(DEATH, alive, *leaving)
        found[1:] += paid[DEATH + 1 : FEE].sum(axis=0) * chance_of(SURRENDER, alive, *leaving)
        if exposed:
            found[1:] += exposed[0][SURRENDER] * leaving[0][1:]
        return found

    def mean_flows(self, columns: Array) -> tuple[Floats, Floats]:
        """Over these scenarios: [undiscounted or deflated, kind, time, financial], and the chance of being alive."""
        alive, *leaving = pad(np.broadcast_to(x := self.chances(columns).mean(axis=3), (*x.shape[:2], self.size)))
        found = cash_flows(self._paid[0], alive, alive.shape[1], *leaving, *self._paid[1:])
        return found[..., : self.size], alive[:, : self.size]
