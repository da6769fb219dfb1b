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
from valuation.methods.capital.horizon import (
    ALIVE,
    ALIVE_CENTRAL,
    DEATHS,
    EXPENSE_RISK,
    FUTURE,
    LAPSE_RISK,
    PAID,
    PAID_CENTRAL,
    STATES,
    PathSummary,
)
from valuation.methods.capital.levels import RandomLevels
from valuation.model import Model

PATHS_PER_TERM = 12


def _scaled(values: Floats, like: Floats) -> Floats:
    """[path, variable], by the mean and spread of `like`, and without the variables that do not vary."""
    mean = like.mean(axis=1)
    spread = like.std(axis=1)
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
    by_risk: Floats  # as `risks_of` names them

    def on(self, paths: Array) -> "NetAssets":
        return NetAssets(*(values[..., paths] for values in self))


def risks_of(model: Model, levels: RandomLevels) -> list[str]:
    """Each is what those before it leave unexplained."""
    further = {"lapse": levels.lapse, "expenses": levels.expense, "deaths": model.samples_deaths}
    return ["market", "mortality", *(name for name, is_random in further.items() if is_random)]


def _main_direction(drivers: Floats, controls: Floats, liability: Floats) -> Floats:
    """The combination of scaled drivers [path, variable] that moves the liability most, with a spread of 1."""
    linear = design(drivers, 1)
    direction = _fit(np.hstack([linear, controls]), liability)[1 : linear.shape[1]]
    spread = (linear[:, 1:] @ direction).std()
    return direction / spread if spread else direction


class Proxy:
    def __init__(self, model: Model, all_sums: Floats, paths: PathSummary, levels: RandomLevels) -> None:
        """The basis is that of the run's own level of lapse and expenses. Each level has coefficients of its own."""
        self.sums = all_sums
        self.summary = paths
        self.levels = levels
        sums = all_sums[0]
        self.paths = sums.shape[2]
        self.has_random_trend = model.has_random_trend
        self.risks = risks_of(model, levels)
        targets = all_sums[:, :, FUTURE].reshape(-1, self.paths).T
        controls = paths.controls.T
        scaled = _scaled(paths.drivers, paths.drivers)
        direction = _main_direction(scaled, controls, sums[:, FUTURE].sum(axis=0))
        degree = 2 if (1 + len(direction)) ** 2 * PATHS_PER_TERM < self.paths else 1

        def states(alive: int) -> Floats:
            return np.vstack([*sums[:, [alive, *range(STATES, sums.shape[1])]], paths.bonds])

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
        """[level, contract, term]"""
        seen = np.arange(GROUPS) != without
        found = inverse(self._grams[seen].sum(axis=0))[0] @ self._products[seen].sum(axis=0)
        return found[: self.basis.shape[1]].T.reshape(*self.sums.shape[:2], -1)

    def _at_levels(self, by_level: Floats, *, lapse: bool = True, expenses: bool = True) -> Floats:
        """From [level, …, path] to each path's own level of those that are chosen."""
        risks = self.summary.risks
        weights = self.levels.weights(
            risks[LAPSE_RISK] if lapse else None, risks[EXPENSE_RISK] if expenses else None, self.paths
        )
        return np.einsum("l...p,lp->...p", by_level, weights)

    def liability(self, paths: Array, without: int | None = None) -> Floats:
        return self._at_levels(self.coefficients(without).sum(axis=1) @ self.basis.T)[paths]

    def net_assets(self, without: int | None = None) -> NetAssets:
        """On all paths, by the regression that leaves a group of them out."""
        coefficients = self.coefficients(without)
        growth = self.summary.growth
        assets = self.summary.assets
        owed = growth * self.sums[:, :, PAID] + coefficients @ self.basis.T
        by_source = np.vstack([assets, -self._at_levels(owed) - self.sums[0, :, DEATHS]])

        whole = owed.sum(axis=1)
        central = growth * self.sums[0, :, PAID_CENTRAL].sum(axis=0) + self.central_basis @ coefficients[0].sum(axis=0)
        with_risks_up_to = {
            "market": assets - (central if self.has_random_trend else whole[0]),
            "mortality": assets - whole[0],
            "lapse": assets - self._at_levels(whole, expenses=False),
            "expenses": assets - self._at_levels(whole),
            "deaths": by_source.sum(axis=0),
        }
        by_risk = np.diff([with_risks_up_to[name] for name in self.risks], axis=0, prepend=0.0)
        return NetAssets(by_source.sum(axis=0), by_source, by_risk)
