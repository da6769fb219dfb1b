"""Solvency capital for any book: the mean less a low quantile of the net asset value at a horizon."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from scenarios.base.faults import InputError
from scenarios.base.settings import Array, Floats, Level, NonNegative, Whole
from scenarios.base.variables import dataset
from valuation.capital.distributions import standard_quantile
from valuation.capital.horizon import FUTURE, HorizonPaths, horizon_sums
from valuation.capital.proxy import GROUPS, Proxy, mean_with_controls
from valuation.contracts.contract import FundWeights
from valuation.methods.hedge_based import PROBABILITIES
from valuation.methods.method import (
    Estimate,
    Method,
    Recipe,
    Stages,
    Standalone,
    tail_warnings,
    unsplit,
    with_jackknife_errors,
)
from valuation.model import Model
from valuation.portfolio.book import Book
from valuation.principles import CostOfCapital, StandardDeviation, equal_weights

PATHS_AT_ONCE = 2048
INNER_PATHS = 512
CHECKED = (0.05, 0.5)  # with the capital's own, the quantiles at which the proxy is checked


def joined(*blocks: Any) -> Any:
    """Blocks of paths, side by side."""
    if isinstance(blocks[0], dict):
        return {name: joined(*(block[name] for block in blocks)) for name in blocks[0]}
    return np.concatenate(blocks, axis=-1)


class Scr(Method, Standalone):
    assets: NonNegative
    fund: FundWeights
    horizon: Annotated[Whole, Field(ge=1)] = 1
    level: Level = 0.995
    distribution: Literal["simulated", "gaussian", "nig"] = "simulated"
    paths: Annotated[Whole, Field(ge=512, le=1 << 21)] | None = None  # default: the financial scenarios

    def _size(self, model: Model) -> int:
        return self.paths or max(model.financial, 1024)

    def recipe(self, model: Model) -> Recipe:
        if not self.fund:
            raise ValueError("the assets need a fund. Set fund to a name under market.funds.")
        if model.market.scenarios or model.market.affine:
            raise ValueError("this market has no real-world measure. Use funds with a drift under market.funds.")
        if model.samples_deaths:
            raise ValueError(
                'capital by simulation covers the trend of mortality, not single deaths. Set deaths = "expected".'
            )
        model.need_funds(self.fund)
        if self.horizon > model.timeline.times[-1]:
            raise ValueError(f"the book has ended after {model.timeline.times[-1]:g} years. Choose an earlier horizon.")
        few = tail_warnings(CostOfCapital(rate=1, level=self.level), self._size(model), "paths")
        return unsplit(self, few if self.distribution == "simulated" else [])

    def stages(self, stages: Stages, model: Model) -> Any:
        size = self._size(model)
        blocks = [range(first, min(first + PATHS_AT_ONCE, size)) for first in range(0, size, PATHS_AT_ONCE)]
        sums = stages.add(joined, *(stages.over_book(self.sum_to_horizon, rows, None, 0, keep=True) for rows in blocks))
        paths = stages.add(joined, *(stages.add(self.describe_paths, stages.model, rows, None, 0) for rows in blocks))
        weights = np.array([(self.fund or {}).get(name, 0.0) for name in model.products.funds])
        proxy = stages.add(Proxy, sums, paths, self.assets * float(model.products.fund_factor(weights)))
        outer, inner = stages.add(self.choose_outer, proxy), range(INNER_PATHS)
        checks = [
            stages.add(
                _nested,
                stages.over_book(self.sum_to_horizon, inner, outer, k, keep=True),
                stages.add(self.describe_paths, stages.model, inner, outer, k),
            )
            for k in range(1 + len(CHECKED))
        ]
        return stages.add(self.estimate_capital, stages.model, stages.best_estimate, proxy, outer, *checks)

    def _paths(self, model: Model, rows: range, outer: Array | None, which: int) -> HorizonPaths:
        return HorizonPaths(model, self.horizon, self.fund or {}, rows, None if outer is None else int(outer[which]))

    def sum_to_horizon(self, model: Model, book: Book, rows: range, outer: Array | None, which: int) -> Floats:
        return horizon_sums(model, book, self._paths(model, rows, outer, which))

    def describe_paths(self, model: Model, rows: range, outer: Array | None, which: int) -> dict[str, Floats]:
        return self._paths(model, rows, outer, which).summary()

    def choose_outer(self, proxy: Proxy) -> Array:
        order = np.argsort(proxy.parts()[0].sum(axis=0))
        return order[(np.array([1 - self.level, *CHECKED]) * len(order)).astype(int)]

    def _figures(self, model: Model, parts: Floats, calm: Floats) -> dict[str, Any]:
        value = parts.sum(axis=0)
        calm = calm if model.has_random_trend else value
        mean, spread = value.mean(), value.std()
        capital = mean - np.quantile(value, 1 - self.level)
        if self.distribution != "simulated" and spread > 1e-12 * abs(mean):
            skewness, kurtosis = (np.mean(((value - mean) / spread) ** power) for power in (3, 4))
            try:
                capital = -spread * standard_quantile(self.distribution, 1 - self.level, skewness, kurtosis - 3)
            except ValueError as error:
                raise InputError(f"the distribution of an scr valuation: {error}") from None
        rule = (
            CostOfCapital(rate=1, level=self.level) if self.distribution == "simulated" else StandardDeviation(beta=1)
        )
        weights = equal_weights(value) - rule.allocation(-value, equal_weights(value))
        weights *= capital / (weights @ value or np.inf)
        return {
            "scr": capital,
            "expected_net_assets": mean,
            "net_assets": np.quantile(value, PROBABILITIES),
            "scr_by_source": parts @ weights,
            "scr_by_risk": np.array([calm @ weights, (value - calm) @ weights]),
        }

    def estimate_capital(
        self, model: Model, best: Estimate, proxy: Proxy, outer: Array, *checks: tuple[float, float]
    ) -> Estimate:
        assert model.curve
        discount = float(model.curve.discount(np.asarray(float(self.horizon))))
        fits = [
            self._figures(model, *proxy.parts(group)) | {"proxy": proxy.liability(outer, group)}
            for group in (*range(GROUPS), None)
        ]
        for fit in fits:
            fit["solvency_ii_scr"] = proxy.assets - best.value - discount * (fit["expected_net_assets"] - fit["scr"])
        found = with_jackknife_errors(fits[-1], fits[:-1])
        found["solvency_ii_scr_error"] = np.hypot(found["solvency_ii_scr_error"], best.standard_error)
        found["nested"], found["nested_error"] = np.transpose(checks)
        details = dataset(
            probability=PROBABILITIES,
            source=np.array(["assets", *(f"contract {name}" for name in model.products.names)], object),
            risk=np.array(["market", "mortality"], object),
            checked_quantile=np.array([1 - self.level, *CHECKED]),
            bound=np.array(["lower", "upper"], object),
            scr_interval=found["scr"] + np.array([-1.96, 1.96]) * found["scr_error"],
            **found,
        )
        gaps = np.abs(found["proxy"] - found["nested"])
        off = (gaps > 4 * np.hypot(found["proxy_error"], found["nested_error"])) & (gaps > 0.02 * abs(found["scr"]))
        warnings = [
            f"the proxy cannot be trusted: at the {details['checked_quantile'].values[k]:.1%} quantile it gives a "
            f"liability of {found['proxy'][k]:,.6g}, and nested simulation {found['nested'][k]:,.6g}. "
            "Use more paths, and compare."
            for k in np.flatnonzero(off)[:1]
        ]
        replicas = np.array([fit["scr"] for fit in fits[:-1]])
        by_group = (GROUPS - 1) * (replicas.mean() - replicas)
        bias = (GROUPS - 1) * (replicas.mean() - found["scr"]) if self.distribution != "simulated" else np.nan
        return Estimate(float(found["scr"]), by_group, np.zeros(1), bias, None, details, warnings)


def _nested(sums: Floats, paths: dict[str, Floats]) -> tuple[float, float]:
    return mean_with_controls(sums[:, FUTURE].sum(axis=0), paths["controls"])
