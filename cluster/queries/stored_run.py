"""A finished run, from which any policy can be projected again in any scenario."""

import threading
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property, lru_cache
from pathlib import Path

import numpy as np
import xarray as xr

from cluster.queries.stored_model import stored_model
from cluster.storage.book_store import StoredBook
from cluster.storage.groups import scenarios_group
from cluster.storage.location import Location
from cluster.storage.pool_store import read_pool
from cluster.storage.results import open_result
from cluster.storage.store import Store
from scenarios.base.settings import Array, Floats
from scenarios.sampling.groups import GROUPS
from valuation.accounts.years.following import Following
from valuation.accounts.years.run_off import RunOff
from valuation.engine.correction import options_and_assets, with_market
from valuation.engine.market_first import PRICING
from valuation.engine.per_life import PoolLevels, scenarios_needed, sum_pool_levels
from valuation.engine.policy_paths import Markets, PolicyPaths
from valuation.engine.pools import Pools
from valuation.engine.routing import Route, is_on
from valuation.kernels.cash_flows import DEFLATED
from valuation.kernels.kinds import IN_VALUE
from valuation.levels.scheme import PoolFlows
from valuation.portfolio.book import STEPS, Book

CELLS = 1 << 22  # of one policy, at once
_ONE_AT_A_TIME = threading.Lock()  # since a `Following` works in buffers of its own


class StoredRun:
    def __init__(self, location: Location, plugins: Sequence[Path] = ()) -> None:
        self.store = Store(location)
        self.result = open_result(location)
        self.model = stored_model(self.store, self.result, plugins)
        self.scenarios = self.store.open(scenarios_group(PRICING))
        self._book = StoredBook(self.store)
        self._positions = self.store.read("book/policy_position")

    def policy(self, row: int) -> Book:
        """By its place in the user's order."""
        chunk, place = divmod(row, self._positions.chunks[0])
        chunk, place = divmod(int(self._chunk_of_positions(chunk)[place]), self._book.codes.chunks[0])
        return self._chunk_of_book(chunk)[np.array([place])]

    @lru_cache(8)  # noqa: B019, since the cache is small
    def _chunk_of_positions(self, number: int) -> Array:
        return np.asarray(self._positions.blocks[number])

    @lru_cache(32)  # noqa: B019
    def _chunk_of_book(self, number: int) -> Book:
        return Book(self._book.codes.blocks[number], self._book.figures.blocks[number])

    @lru_cache(16)  # noqa: B019
    def _markets(self, rows: range) -> Markets:
        return Markets(self.model, self.scenarios, rows, self._pools)

    @cached_property
    def _pools(self) -> dict[str, PoolFlows]:
        return {name: read_pool(self.store, number) for number, name in enumerate(self.model.pools)}

    @cached_property
    def block_size(self) -> int:
        """Financial scenarios at once. Where survival or a pool depends on both scenarios, it is held for all pairs."""
        model = self.model
        width = model.actuarial if model.is_correlated or model.source.decrements or model.pools else 1
        return min(max(CELLS // (model.timeline.steps * width) // GROUPS, 1) * GROUPS, 1024)

    def blocks(self, financial: Array) -> Iterator[tuple[Markets, Array, Array]]:
        """The markets that hold these scenarios, each with the scenarios' places in `financial` and in the block."""
        financial = self.rows(financial)
        for block in np.unique(financial // self.block_size):
            places = np.flatnonzero(financial // self.block_size == block)
            first = int(financial[places].min()) // GROUPS * GROUPS
            end = min((int(financial[places].max()) // GROUPS + 1) * GROUPS, self.model.financial)
            yield self._markets(range(first, end)), places, financial[places] - first

    def rows(self, financial: Array) -> Array:
        """The scenarios that were computed for these. Where nothing is random, the first stands for all."""
        return financial if self.model.market_is_random else np.zeros_like(financial)

    def own_scenarios(self, row: int) -> range:
        """The financial ones that a policy's value is the mean of."""
        first = int(self.result["policy_first_scenario"][row]) if "policy_first_scenario" in self.result else -1
        if first < 0:
            return range(self.result.sizes["financial"])
        return range(first, first + self.result.attrs["model"]["scenarios_per_policy"])

    def columns(self, actuarial: Array) -> Array:
        return actuarial if self.model.actuarial > 1 else np.zeros_like(actuarial)

    @cached_property
    def weights(self) -> Floats:
        """Of the financial scenarios in a value. They average 1, and differ only with control variates."""
        if "control_weight" in self.scenarios:
            return self.scenarios["control_weight"].values[0]
        return np.ones(self.result.sizes["financial"])

    def correction(self, row: int, kinds: Collection[int] = IN_VALUE) -> Floats:
        """By time: what known values add to the mean of a policy's deflated payments of these kinds."""
        policy, own, known = self.policy(row), self.own_scenarios(row), self.model.known_prices
        if not known or is_on(self.model, policy, Route.IN_POOL).item():
            return np.zeros(policy.codes[0, STEPS] + 1)

        def summed(markets: Markets) -> Floats:
            flows = PolicyPaths(markets, policy).mean_flows(np.arange(self.model.actuarial))
            return np.asarray(flows[:, DEFLATED, list(kinds)].sum(axis=(0, 1, 3)) / len(own))

        def on_fixed_paths(paths: xr.Dataset) -> Floats:
            return summed(Markets(self.model, with_market(self.scenarios, paths), range(paths.sizes["financial"]), {}))

        (is_exact,), assets = options_and_assets(self.model, policy)
        if not is_exact:
            return on_fixed_paths(self._offsetting_market(own, tuple(assets)))
        drawn = [summed(markets) for markets, _, _ in self.blocks(np.array(own))]
        return on_fixed_paths(known.forward_market(len(own))) - np.sum(drawn, axis=0)

    @lru_cache(8)  # noqa: B019
    def _offsetting_market(self, rows: range, assets: tuple[int, ...]) -> xr.Dataset:
        known = self.model.known_prices
        assert known
        gaps = [known.gaps(markets.market, assets) for markets, _, _ in self.blocks(np.array(rows))]
        return known.offsetting_market(np.sum(gaps, axis=0), assets)

    @cached_property
    def _following(self) -> Following:
        pools = (
            sum_pool_levels(self.model, None, self.scenarios, range(self.model.financial), Pools(self._pools))
            if self.model.pools
            else PoolLevels()
        )
        return Following(self.model, self.model.reserves.readers, self.scenarios, pools)

    def paths_through_time(self, row: int) -> dict[str, Floats]:
        """A policy's part of the run-off, at each time. Its reserves are under "reserve NAME"."""
        reader, policy = RunOff(by_step=True), self.policy(row)
        names = ["lives_in_force", "later_best_estimate", *(f"reserve {name}" for name in self.model.reserves.bases)]
        with _ONE_AT_A_TIME:
            sums = self._following(policy, np.zeros(1, np.int64), 1).sums if policy.codes[0, STEPS] else {}
        nothing = np.zeros((1, self.model.timeline.steps + 1, 1))
        return {
            name: sums.get(reader.key(name), nothing)[0].sum(axis=1) / scenarios_needed(self.model) for name in names
        }

    def coordinates(self) -> list[str]:
        return coordinates_of(self.result)


def coordinates_of(result: xr.Dataset, variable: str = "policy_value") -> list[str]:
    """What describes a policy or a segment, beside its name."""
    return str(result[variable].attrs["coordinates"]).split()
