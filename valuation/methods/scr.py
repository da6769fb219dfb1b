"""Solvency capital for any book: the mean less a low quantile of the net asset value at a horizon."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from scenarios.base.settings import Array, Floats, Level, NonNegative, Whole
from scenarios.base.variables import dataset
from valuation.capital.figures import FromMoments, Simulated
from valuation.capital.horizon import FUTURE, HorizonPaths, horizon_sums
from valuation.capital.proxy import GROUPS, Proxy, mean_with_controls
from valuation.contracts.contract import FundWeights
from valuation.methods.method import (
    PROBABILITIES,
    Estimate,
    Method,
    Recipe,
    Stages,
    Standalone,
    unsplit,
    with_jackknife_errors,
)
from valuation.model import Model
from valuation.portfolio.book import Book

PATHS_AT_ONCE = 2048
INNER_PATHS = 512
STEADY_TAIL = 20  # paths beyond the level, from which the error is itself within about 15%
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
        if model.is_empty:
            raise ValueError("no policy is in force, so the book has no capital. Check the terms and dates.")
        if self.horizon > model.timeline.times[-1]:
            raise ValueError(f"the book has ended after {model.timeline.times[-1]:g} years. Choose an earlier horizon.")
        in_tail = self._size(model) * (1 - self.level)
        if self.distribution != "simulated" or in_tail >= STEADY_TAIL - 1e-9:
            return unsplit(self, [])
        warning = (
            f"only {in_tail:.2g} paths lie beyond the level, so the capital and its error are both rough. "
            f"Raise paths to {int(np.ceil(STEADY_TAIL / (1 - self.level) - 1e-6)):,} or more."
        )
        return unsplit(self, [warning])

    def stages(self, stages: Stages, model: Model) -> Any:
        size = self._size(model)
        blocks = [range(first, min(first + PATHS_AT_ONCE, size)) for first in range(0, size, PATHS_AT_ONCE)]
        sums = stages.add(joined, *(stages.over_book(self.sum_to_horizon, rows, None, 0, keep=True) for rows in blocks))
        paths = stages.add(joined, *(stages.add(self.describe_paths, stages.model, rows, None, 0) for rows in blocks))
        weights = np.array([(self.fund or {}).get(name, 0.0) for name in model.products.funds])
        proxy = stages.add(
            Proxy, sums, paths, self.assets * float(model.products.fund_factor(weights)), model.has_random_trend
        )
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
        order = np.argsort(proxy.net_assets().total)
        return order[(np.array([1 - self.level, *CHECKED]) * len(order)).astype(int)]

    def estimate_capital(
        self, model: Model, best: Estimate, proxy: Proxy, outer: Array, *checks: tuple[float, float]
    ) -> Estimate:
        assert model.curve
        discount = float(model.curve.discount(np.asarray(float(self.horizon))))
        measure = (
            Simulated(self.level) if self.distribution == "simulated" else FromMoments(self.level, self.distribution)
        )
        capital = measure.capital(proxy)
        found = dict(capital.figures)
        found["solvency_ii_scr"] = proxy.assets - best.value - discount * found.pop("quantile")
        found["solvency_ii_scr_error"] = np.hypot(discount * found.pop("quantile_error"), best.standard_error)
        refits = [{"proxy": proxy.liability(outer, without=group)} for group in range(GROUPS)]
        found |= with_jackknife_errors({"proxy": proxy.liability(outer)}, refits)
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
        return Estimate(float(found["scr"]), capital.by_path, capital.by_fit, capital.bias, None, details, warnings)


def _nested(sums: Floats, paths: dict[str, Floats]) -> tuple[float, float]:
    return mean_with_controls(sums[:, FUTURE].sum(axis=0), paths["controls"])
