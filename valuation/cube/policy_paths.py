"""One policy in a block of scenarios, with nothing summed: the cells of the cube that a run never visits."""

from collections.abc import Collection
from functools import cached_property

import numpy as np
import xarray as xr

from scenarios.base.settings import Array, Floats
from scenarios.sampling.gaussian import running_total
from valuation.cube.block import by_cohort, death_keys
from valuation.cube.market_first import PRICING, markets_and_mortality
from valuation.cube.surrenders import market_chances
from valuation.decrements.sampled_deaths import share_alive
from valuation.model import Model
from valuation.portfolio.book import Book
from valuation.projection.cash_flows import add_cash_flows, by_who_gets_it, chance_of
from valuation.projection.kinds import ALL_KINDS, DEATH, IN_VALUE, SURRENDER
from valuation.projection.padding import pad


class Markets:
    """A block of scenarios under the pricing measure, from the start of a round of groups. Policies can share it."""

    def __init__(self, model: Model, scenarios: xr.Dataset, rows: range) -> None:
        self.model, self.rows = model, rows
        self.market, self.mortalities = markets_and_mortality(model, scenarios, rows)
        self.paths = model.kernel_paths(self.market)

    @cached_property
    def chances(self) -> Floats:
        """Under the market's own decrements: [in force or surrendered just before, time, financial, actuarial]."""
        return np.stack([np.array(both) for both in market_chances(self.model, self.market, self.rows)], axis=1)


class PolicyPaths:
    """Times run to the policy's own end. An axis has length 1 where nothing depends on it."""

    def __init__(self, markets: Markets, policy: Book) -> None:
        self.markets, self.size = markets, len(markets.rows)
        (cohort,) = by_cohort(markets.model, policy)
        (self._cell,) = cohort.cells
        self._survival = cohort.survival(markets.mortalities)
        self._keys = death_keys(markets.model, PRICING, policy)
        self.steps, self.contract = cohort.steps, self._cell.projector.contract

    @cached_property
    def _paid(self) -> Floats:
        """`Outputs.paid`"""
        return self._cell.projector(self._cell.policies, self.markets.paths, self.steps, paid_by="scenario").paid

    @cached_property
    def _paid_on_surrender(self) -> Floats | None:
        """The same for an outside surrender, in a market that has them."""
        if not self.markets.model.source.decrements:
            return None
        projector = self._cell.projector.of_outside_surrenders
        return projector(self._cell.policies, self.markets.paths, self.steps, paid_by="scenario").paid

    @property
    def gross(self) -> float:
        """The mean size of all its deflated payments, were each one certain. Rounding is relative to this."""
        return float(np.abs(self._paid[1]).sum() / self.size)

    def history(self) -> Floats:
        """[time, part, financial]: the share that has not lapsed, and then each part of the contract's state."""
        found = self._cell.projector.history(self._cell.policies, self.markets.paths, self.steps)[..., : self.size]
        found[:, 0] /= self._cell.policies.lives[0]
        return found

    def _alive(self, columns: Array) -> Floats:
        model, hazard = self.markets.model, self._survival.own[:, None]
        if model.samples_deaths:  # a life's draws go by the scenario's number, so all are needed
            hazard = np.broadcast_to(hazard, (self.steps, 1, model.actuarial))
        elif hazard.shape[2] > 1:
            hazard = hazard[..., columns]
        if self._survival.market is not None:
            from_market = self._survival.market[:, : self.size, None]
            hazard = hazard + from_market if self._survival.is_additive else hazard * from_market
        cumulative = running_total(hazard)
        if not model.samples_deaths:
            return np.exp(-cumulative)
        by_market = [
            share_alive(self._keys, self._cell.policies.lives, np.ascontiguousarray(of_market))[0][:, columns]
            for of_market in cumulative.swapaxes(0, 1)
        ]
        return np.stack(by_market, axis=1)

    def chances(self, columns: Array) -> tuple[Floats, Floats | None]:
        """That of being in force and, in a market that has them, of an outside surrender just before.

        Each is [time, financial, actuarial], in these actuarial scenarios.
        """
        alive = self._alive(columns)
        if not self.markets.model.source.decrements:
            return alive, None
        in_force, surrendered = self.markets.chances[:, : self.steps + 1][..., columns] * alive
        return in_force, surrendered

    def net_cash_flow(self, columns: Array, kinds: Collection[int] = IN_VALUE) -> Floats:
        """[time, financial, actuarial], undiscounted."""
        at_start, on_death, to_survivors = by_who_gets_it(self._paid[0, ..., : self.size, None], kinds)
        alive, surrendered = self.chances(columns)
        found = np.zeros((self.steps + 1, self.size, alive.shape[2]))
        found[:-1] = at_start * alive[:-1]
        found[1:] += on_death * chance_of(DEATH, alive, surrendered)
        found[1:] += to_survivors * chance_of(SURRENDER, alive, surrendered)
        if surrendered is not None and self._paid_on_surrender is not None:
            _, _, on_surrender = by_who_gets_it(self._paid_on_surrender[0, ..., : self.size, None], kinds)
            found[1:] += on_surrender * surrendered[1:]
        return found

    def mean_flows(self, columns: Array) -> tuple[Floats, Floats]:
        """Over these scenarios: [undiscounted or deflated, kind, time, financial], and the chance of being alive."""

        def mean(chance: Floats) -> Floats:
            return pad(np.broadcast_to(chance.mean(axis=2), (self.steps + 1, self.size)))

        in_force, surrendered = self.chances(columns)
        alive, surrendered = mean(in_force), None if surrendered is None else mean(surrendered)
        flows = np.zeros((2, ALL_KINDS, *alive.shape))
        add_cash_flows(flows, self._paid, alive, surrendered, self._paid_on_surrender)
        return flows[..., : self.size], alive[:, : self.size]
