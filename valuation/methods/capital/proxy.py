"""The net asset value at the horizon, with the liability there by least-squares Monte Carlo.

The basis is linear in the contracts' summed states, quadratic in the Gaussian drivers, and of degree five in
the one combination of them that moves the liability most. Later martingale moves join the regression as control
variates, and take no part in the fitted value.
"""

from typing import NamedTuple

import numpy as np

from scenarios.base.settings import Array, Floats
from scenarios.sampling.groups import GROUPS
from valuation.estimates.lsmc import design, inverse
from valuation.methods.capital.horizon import ALIVE, ALIVE_CENTRAL, FUTURE, PAID, PAID_CENTRAL, STATES, PathSummary

PATHS_PER_TERM = 12


def _scaled(values: Floats, like: Floats) -> Floats:
    """[path, variable], by the mean and spread of `like`, and without the variables that do not vary."""
    mean, spread = like.mean(axis=1), like.std(axis=1)
    varies = spread > 1e-10 * np.abs(mean)
    return (values[varies].T - mean[varies]) / spread[varies]


def _fit(x: Floats, y: Floats) -> Floats:
    return inverse(x.T @ x)[0] @ (x.T @ y)


def mean_with_controls(values: Floats, controls: Floats) -> tuple[float, float]:
    """A mean and its standard error, less what controls [variable, path] of mean 0 explain."""
    x = np.column_stack([np.ones(len(values)), *controls[: len(values) // PATHS_PER_TERM]])
    coefficients = _fit(x, values)
    variance = np.sum((values - x @ coefficients) ** 2) / (len(values) - x.shape[1])
    return float(coefficients[0]), float(np.sqrt(variance * inverse(x.T @ x)[0][0, 0]))


class NetAssets(NamedTuple):
    """At the horizon. Paths are the last axis, and the parts of each split add up to the total."""

    total: Floats
    by_source: Floats  # the assets, and then each contract
    by_risk: Floats  # the market, and what it leaves unexplained of mortality

    def on(self, paths: Array) -> "NetAssets":
        return NetAssets(*(values[..., paths] for values in self))


def _main_direction(drivers: Floats, controls: Floats, liability: Floats) -> Floats:
    """The combination of scaled drivers [path, variable] that moves the liability most, with a spread of 1."""
    linear = design(drivers, 1)
    direction = _fit(np.hstack([linear, controls]), liability)[1 : linear.shape[1]]
    spread = (linear[:, 1:] @ direction).std()
    return direction / spread if spread else direction


class Proxy:
    def __init__(self, sums: Floats, paths: PathSummary, assets: float, has_random_trend: bool) -> None:
        self.sums, self.growth, self.assets = sums, paths.growth, assets
        self.paths, self.has_random_trend = sums.shape[2], has_random_trend
        targets, controls = sums[:, FUTURE].T, paths.controls.T
        scaled = _scaled(paths.drivers, paths.drivers)
        direction = _main_direction(scaled, controls, targets.sum(axis=1))
        degree = 2 if (1 + len(direction)) ** 2 * PATHS_PER_TERM < self.paths else 1

        def states(alive: int) -> Floats:
            return sums[:, [alive, *range(STATES, sums.shape[1])]].reshape(-1, self.paths)

        def basis(drivers: Floats, alive: int) -> Floats:
            z = _scaled(drivers, paths.drivers)
            along_direction = design((z @ direction)[:, None], 5)[:, 2:]
            return np.hstack([design(z, degree), along_direction, _scaled(states(alive), states(ALIVE))])

        self.basis = basis(paths.drivers, ALIVE)
        self.central_basis = basis(np.vstack([paths.drivers[:-1], paths.central_index]), ALIVE_CENTRAL)
        room = max(self.paths // PATHS_PER_TERM - self.basis.shape[1], 0)
        all_controls = np.hstack([controls, controls * (scaled @ direction)[:, None]])
        x = np.hstack([self.basis, all_controls[:, :room]])
        self._grams = np.array([x[group::GROUPS].T @ x[group::GROUPS] for group in range(GROUPS)])
        self._products = np.array([x[group::GROUPS].T @ targets[group::GROUPS] for group in range(GROUPS)])

    def coefficients(self, without: int | None = None) -> Floats:
        """[term, contract]"""
        seen = np.arange(GROUPS) != without
        return (inverse(self._grams[seen].sum(axis=0))[0] @ self._products[seen].sum(axis=0))[: self.basis.shape[1]]

    def liability(self, paths: Array, without: int | None = None) -> Floats:
        return self.basis[paths] @ self.coefficients(without).sum(axis=1)

    def net_assets(self, without: int | None = None) -> NetAssets:
        """On all paths, by the regression that leaves a group of them out."""
        coefficients = self.coefficients(without)
        contracts = -self.growth * self.sums[:, PAID] - (self.basis @ coefficients).T
        by_source = np.vstack([self.assets * self.growth, contracts])
        total = of_market = by_source.sum(axis=0)
        if self.has_random_trend:
            assets_left = self.assets - self.sums[:, PAID_CENTRAL].sum(axis=0)
            of_market = self.growth * assets_left - self.central_basis @ coefficients.sum(axis=1)
        return NetAssets(total, by_source, np.array([of_market, total - of_market]))
