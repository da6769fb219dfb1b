"""What today's curves say that some payments are worth, and markets that put a sample's error in those right.

A payment of 1 at time t is worth P(t), and one of a fund or of the price index is worth P(t) times its forward level.
A sample of scenarios misses these prices by *gaps*, whose expectation is 0.

Any rule can be projected on a few fixed paths: one with every asset low, and one for each asset with that one high.
The line through those payments is a portfolio of bonds and assets that is close to the policy. The paths get the
deflators under which bonds and assets are worth exactly their gaps, so the policy's value on them is the gap of that
portfolio. It is a control variate whose multiples no scenario has influenced, and so it adds no bias.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from scenarios.base.settings import Floats
from scenarios.base.variables import dataset
from scenarios.market.lognormal import Economy
from scenarios.sampling.groups import GROUPS, sum_by_group

LEAST_VARIANCE = 1e-4  # a year, so that the high and the low path always differ
MOST_VARIANCE = 2.0  # beyond it, the high path would lie where no scenario goes


def _low_and_high(log_variance: Floats) -> tuple[Floats, Floats]:
    """The two points that can have the first three moments of a lognormal variable of mean 1."""
    variance = np.expm1(log_variance)
    lean = variance * (variance + 3) / 2
    half_distance = np.sqrt(lean**2 + variance)
    return 1 + lean - half_distance, 1 + lean + half_distance


@dataclass(frozen=True, eq=False)
class KnownPrices:
    """The assets are the funds, and then any price index."""

    funds: int
    discount: Floats  # by time
    forward: Floats  # these three are [asset, time]
    low: Floats
    high: Floats

    @classmethod
    def of(cls, economy: Economy) -> "KnownPrices":
        times = economy.timeline.times
        discount = economy.curve.discount(times)
        forward = [1 / discount for _ in economy.market.funds]
        if economy.break_even:
            forward.append(1 / economy.break_even.discount(times))
        forwards = np.reshape(forward, (-1, len(times)))
        low, high = _low_and_high(np.clip(economy.rough_variances(), LEAST_VARIANCE * times, MOST_VARIANCE))
        return cls(len(economy.market.funds), discount, forwards, forwards * low, forwards * high)

    @property
    def price_index(self) -> list[int]:
        """Its position among the assets, if there is one."""
        return list(range(self.funds, len(self.forward)))

    def gaps(self, market: xr.Dataset, assets: Sequence[int], bundles: int = 1) -> Floats:
        """Known prices less the market's, summed over scenarios: [a bond and then each asset, time, bundle, group]."""
        deflator = market["deflator"].values
        found = [self.discount[:, None] - deflator]
        for asset in assets:
            level = market["fund_level"][asset] if asset < self.funds else market["price_index"]
            found.append((self.discount * self.forward[asset])[:, None] - deflator * level.values)
        by_bundle = np.reshape(found, (len(found), len(deflator), bundles, -1))
        to_whole_groups = [(0, 0)] * 3 + [(0, -by_bundle.shape[-1] % GROUPS)]
        return sum_by_group(np.pad(by_bundle, to_whole_groups))

    def offsetting_market(self, gaps: Floats, assets: Sequence[int]) -> xr.Dataset:
        """Its scenarios run by bundle, then by fixed path and then by group. A deflator here may be negative."""
        of_bond, *of_assets = gaps
        levels = np.repeat(self.low[..., None], len(gaps), axis=2)
        on_high_paths = []
        for path, (asset, gap) in enumerate(zip(assets, of_assets, strict=True), 1):
            low, high = self.low[asset, :, None, None], self.high[asset, :, None, None]
            levels[asset, :, path] = self.high[asset]
            on_high_paths.append((gap - low * of_bond) / np.where(high > low, high - low, np.inf))
        on_low_path = of_bond - sum(on_high_paths)
        return self._market(np.stack([on_low_path, *on_high_paths], axis=2), levels)

    def forward_market(self, scenarios: int, bundles: int = 1) -> xr.Dataset:
        """Every asset follows its forward level. Each group has one path, with the weight of all its scenarios."""
        in_group = np.bincount(np.arange(scenarios) % GROUPS, minlength=GROUPS)
        deflator = np.tile(self.discount[:, None, None, None] * in_group, (1, bundles, 1, 1))
        return self._market(deflator, self.forward[..., None])

    def _market(self, deflator: Floats, levels: Floats) -> xr.Dataset:
        """From deflator [time, bundle, path, group] and levels [asset, time, path]."""
        times, bundles, _, _ = deflator.shape
        by_scenario = np.tile(np.repeat(levels, GROUPS, axis=2), bundles)
        prices = {"price_index": by_scenario[-1]} if self.price_index else {}
        return dataset(deflator=deflator.reshape(times, -1), fund_level=by_scenario[: self.funds], **prices)
