"""What the assets are worth at the horizon, on each path."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from scenarios.base.settings import Floats
from scenarios.sampling.gaussian import running_total
from valuation.model import Model


def deflated_gains(model: Model, market: xr.Dataset, times: Floats, values: Floats, step: int) -> Floats:
    """What certain payments have brought in by the end of a step, and are still worth. It is a martingale.

    `values` are today's.
    """
    curve = model.curve
    rates = model.source.rate_model
    steps = model.timeline.times[: step + 1]
    assert curve and rates
    surprises = market["deflator"].values[: step + 1] / curve.discount(steps)[:, None]
    later_times = steps[-1] + np.arange(1, 12 * max(times.max(initial=0) - steps[-1], 0) + 2) / 12
    grid = np.append(steps, later_times)
    position = np.interp(times, grid, np.arange(len(grid)))  # each payment is split between its two neighbours
    before = np.floor(position).astype(int)
    onward = position % 1
    on_grid = np.bincount(before, values * (1 - onward), len(grid) + 1) + np.bincount(
        before + 1, values * onward, len(grid) + 1
    )

    terms = later_times - steps[-1]
    deviation = market["rate_deviation"].values[step] if "rate_deviation" in market else np.zeros(surprises.shape[1])
    prices = np.exp(-rates.convexity(steps[-1:], terms)[:, None] - np.outer(rates.duration(terms), deviation))
    return on_grid[: step + 1] @ surprises + surprises[-1] * (on_grid[step + 1 : -1] @ prices)


class Backed(NamedTuple):
    """Paths are the last axis."""

    worth: Floats  # at the horizon, if the book paid nothing
    bonds: Floats  # their part of that
    later_gains: Floats  # on the bonds, deflated to the horizon; their mean is 0


@dataclass(frozen=True, eq=False)
class InOneMix:
    """An amount in a mix of funds, from which the book is paid."""

    amount: float
    fund: dict[str, float]

    def _weights(self, model: Model) -> Floats:
        return np.array([self.fund.get(name, 0.0) for name in model.products.funds])

    def today(self, model: Model) -> float:
        return self.amount * float(model.products.fund_factor(self._weights(model)))  # a stress moves them too

    def growth(self, model: Model, market: xr.Dataset, step: int) -> Floats:
        """[time, path], of what pays the book."""
        levels = market["fund_level"].values[:, : step + 1]
        return np.exp(running_total(np.log(np.tensordot(self._weights(model), levels[:, 1:] / levels[:, :-1], 1))))

    def at(self, model: Model, market: xr.Dataset, step: int) -> Backed:
        worth = self.today(model) * self.growth(model, market, step)[-1]
        return Backed(worth, np.zeros_like(worth), np.zeros_like(worth))


class AsHeld:
    """Those of `[assets]`, less its liabilities. Coupons and repayments go to the bank, from which the book is paid."""

    def _bonds(self, model: Model) -> tuple[Floats, Floats]:
        """The times of their payments, and today's values."""
        assert model.assets and model.assets.curve and model.curve
        _, times, amounts = model.assets.bonds_on(model.assets.curve)
        return times, amounts * model.curve.discount(times)

    def _in_funds(self, model: Model) -> Floats:
        assert model.assets
        return model.assets.in_funds.sum(axis=0) * model.products.fund_factor(np.eye(len(model.products.funds)))

    def today(self, model: Model) -> float:
        assert model.assets
        return float(self._bonds(model)[1].sum() + self._in_funds(model).sum() + model.assets.fixed.sum())

    def growth(self, model: Model, market: xr.Dataset, step: int) -> Floats:
        return 1 / market["deflator"].values[: step + 1]

    def at(self, model: Model, market: xr.Dataset, step: int) -> Backed:
        assert model.assets
        bank = self.growth(model, market, step)[-1]
        bonds, in_the_end = (
            bank * deflated_gains(model, market, *self._bonds(model), k) for k in (step, model.timeline.steps)
        )
        others = self._in_funds(model) @ market["fund_level"].values[:, step] + model.assets.fixed.sum() * bank
        return Backed(bonds + others, bonds, in_the_end - bonds)
