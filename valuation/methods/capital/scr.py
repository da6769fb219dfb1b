"""Solvency capital for any book: the mean less a low quantile of the net asset value at a horizon."""

from typing import Annotated, ClassVar, Literal, NamedTuple

import numpy as np
import xarray as xr
from pydantic import Field

from scenarios.base.settings import Array, Confidence, Floats, NonNegative, Whole
from scenarios.base.variables import dataset
from scenarios.sampling.groups import GROUPS
from valuation.contracts.contract import FundWeights
from valuation.engine.stages import Ref, Stages
from valuation.estimates.estimate import PROBABILITIES, Estimate, with_jackknife_errors
from valuation.estimates.estimator import Estimator
from valuation.estimates.formula import PRICING_MEAN, Formula
from valuation.methods.capital.aim import Aim
from valuation.methods.capital.backing import AsHeld, InOneMix
from valuation.methods.capital.figures import FromMoments, PathWeights, Simulated
from valuation.methods.capital.horizon import (
    EXPENSE_RISK,
    FUTURE,
    LAPSE_RISK,
    MORTALITY_RISK,
    HorizonPaths,
    PathSummary,
)
from valuation.methods.capital.levels import RandomLevels
from valuation.methods.capital.pools import sum_members, with_pools
from valuation.methods.capital.proxy import Proxy, mean_with_controls
from valuation.methods.description import (
    Description,
    Measures,
    Sentence,
    chart_of_quantiles,
    measured,
    table_along,
    table_of_scalars,
)
from valuation.methods.iteration.pools import paths_at_once
from valuation.methods.method import OWN_CURVE_BESIDE_ASSETS, SINGLE_DEATHS_IN_POOL, Method, lacking_assets_of_pools
from valuation.model import Model
from valuation.portfolio.book import Book

PATHS_AT_ONCE = 2048
INNER_PATHS = 512
STEADY_PATHS = 2048  # from which the error is itself within about a fifth
PLAIN_SHARE = 4  # one path in so many is not aimed at the tail
CHECKED = (0.05, 0.5)  # with the capital's own, the quantiles at which the proxy is checked


def join_sums(*blocks: Floats) -> Floats:
    return np.concatenate(blocks, axis=-1)


def join_paths(*blocks: PathSummary) -> PathSummary:
    return PathSummary(*(join_sums(*field) for field in zip(*blocks, strict=True)))


class Nested(NamedTuple):
    """The liability at the horizon on one outer path, by simulation from there."""

    value: float
    standard_error: float


def nested(sums: Floats, paths: PathSummary, levels: RandomLevels) -> Nested:
    weights = levels.weights(paths.risks[LAPSE_RISK], paths.risks[EXPENSE_RISK], len(paths.growth))
    return Nested(*mean_with_controls(np.sum(weights * sums[:, :, FUTURE].sum(axis=1), axis=0), paths.controls))


def _proxy_warnings(details: xr.Dataset) -> list[str]:
    gaps = abs(details["proxy"] - details["nested"])
    noise = np.hypot(details["proxy_error"], details["nested_error"])
    failed = np.flatnonzero((gaps > 4 * noise) & (gaps > 0.02 * abs(details["scr"])))
    if not len(failed):
        return []
    first = details.isel(checked_quantile=failed[0])
    return [
        f"the proxy cannot be trusted: at the {float(first['checked_quantile']):.1%} quantile it gives a liability of "
        f"{float(first['proxy']):,.6g}, and nested simulation {float(first['nested']):,.6g}. "
        "Use more paths, and compare."
    ]


class Scr(Method, Estimator):
    measures: ClassVar[Measures] = Measures.CAPITAL

    assets: NonNegative | None = Field(
        default=None,
        description="The insurer holds assets of this amount today. By default it holds those of `[assets]`.",
        examples=[130],
    )
    fund: FundWeights = Field(
        default=None,
        description="That amount is invested in this fund or rebalanced mix, and the book's cash flows come from it.",
        examples=["equity"],
    )
    horizon: Annotated[Whole, Field(ge=1)] = Field(
        default=1, description="Capital is measured over so many whole years.", examples=[3]
    )
    level: Confidence = Field(
        default=0.995, description="This is the confidence level, for the whole horizon.", examples=[0.99]
    )
    distribution: Literal["simulated", "gaussian", "nig"] = Field(
        default="simulated",
        description="The quantile comes from the simulated paths, or from a normal or a normal inverse Gaussian law "
        "with the same moments.",
        examples=["nig"],
    )
    paths: Annotated[Whole, Field(ge=512, le=1 << 21)] | None = Field(
        default=None,
        description="The run draws so many real-world paths. The default is the number of market scenarios, and at "
        "least 1,024.",
        examples=[4096],
    )
    lapse_volatility: Annotated[NonNegative, Field(le=1)] = Field(
        default=0.0,
        description="The force of lapse gets a lasting lognormal factor with this volatility.",
        examples=[0.15],
    )
    expense_volatility: Annotated[NonNegative, Field(le=1)] = Field(
        default=0.0, description="Expenses get a lasting lognormal factor with this volatility.", examples=[0.05]
    )

    @property
    def uses_assets(self) -> bool:
        return self.assets is None

    @property
    def has_policy_shares(self) -> bool:
        return False

    @property
    def _backing(self) -> InOneMix | AsHeld:
        return AsHeld() if self.assets is None else InOneMix(self.assets, self.fund or {})

    @property
    def _levels(self) -> RandomLevels:
        return RandomLevels(self.lapse_volatility, self.expense_volatility)

    def _size(self, model: Model) -> int:
        return self.paths or max(model.financial, 1024)

    def _check_assets(self, model: Model) -> None:
        if self.assets is not None and not self.fund:
            raise ValueError("the assets need a fund. Set fund to a name under market.funds.")
        if self.assets is None and (self.fund or not model.assets):
            raise ValueError("it has no assets. Set both assets and fund, or neither and give [assets] a file.")
        if self.assets is None and self.discount_curve:
            raise ValueError(OWN_CURVE_BESIDE_ASSETS)
        model.need_funds(self.fund or ())

    def formula(self, model: Model) -> Formula:
        self._check_assets(model)
        if not model.is_lognormal:
            raise ValueError("this market has no real-world measure. Use funds with a drift under market.funds.")
        if model.samples_deaths and model.pools:
            raise ValueError(SINGLE_DEATHS_IN_POOL)
        if self.lapse_volatility and not any("lapse" in used for used in model.used):
            raise ValueError("no policy lapses, so lapse_volatility would move nothing. Remove it.")
        if model.is_empty:
            raise ValueError("no policy is in force, so the book has no capital. Check the terms and dates.")
        if self.horizon > model.timeline.times[-1]:
            raise ValueError(f"the book has ended after {model.timeline.times[-1]:g} years. Choose an earlier horizon.")
        questions = lacking_assets_of_pools(model, self._backing.today(model))
        return Formula(value={self: 1.0}, best_estimate=None, warnings=self._tail_warnings(model), questions=questions)

    def _tail_warnings(self, model: Model) -> list[str]:
        if self.distribution != "simulated" or self._size(model) >= STEADY_PATHS:
            return []
        return [
            f"with so few paths, the capital and its error are both rough. Raise paths to {STEADY_PATHS:,} or more."
        ]

    @property
    def _checked(self) -> Floats:
        return np.array([1 - self.level, *CHECKED])

    def _lay_out_sums(self, stages: Stages, rows: range, aim: Ref, outer: Ref) -> Ref:
        sums = stages.over_book(self.sum_to_horizon, rows, aim, outer, keep=True)
        if not stages.model.pools:
            return sums
        members = stages.over_book(self.sum_members, rows, aim, outer)
        return stages.add(self.add_pools, stages.shared_model, rows, aim, outer, sums, members, keep=True)

    def _lay_out_paths(self, stages: Stages, paths: range, aim: Ref) -> tuple[list[Ref], list[Ref]]:
        """Gives each block's sums, and its summary."""
        size = paths_at_once(stages.model, PATHS_AT_ONCE)
        blocks = [paths[first : first + size] for first in range(0, len(paths), size)]
        sums = [self._lay_out_sums(stages, rows, aim, None) for rows in blocks]
        return sums, [stages.add(self.summarise_paths, stages.shared_model, rows, aim) for rows in blocks]

    def stages(self, stages: Stages) -> Ref:
        model = stages.shared_model
        size = self._size(stages.model)
        aim = None

        def fitted(sums: list[Ref], paths: list[Ref]) -> Ref:
            return stages.add(Proxy, model, stages.add(join_sums, *sums), stages.add(join_paths, *paths), self._levels)

        plain = (
            max(size // PLAIN_SHARE // GROUPS * GROUPS, INNER_PATHS // 2) if self.distribution == "simulated" else size
        )
        sums, paths = self._lay_out_paths(stages, range(plain), None)
        proxy = fitted(sums, paths)
        if plain < size:
            aim = stages.add(self.take_aim, model, proxy)
            aimed_sums, aimed_paths = self._lay_out_paths(stages, range(plain, size), aim)
            proxy = fitted(sums + aimed_sums, paths + aimed_paths)

        outer_paths = stages.add(self.choose_outer_paths, proxy, aim)
        inner = range(INNER_PATHS)
        checks = []
        for position in range(len(self._checked)):
            outer = stages.add(np.take, outer_paths, position)
            inner_sums = self._lay_out_sums(stages, inner, aim, outer)
            checks.append(
                stages.add(nested, inner_sums, stages.add(self.summarise_paths, model, inner, aim, outer), self._levels)
            )
        return stages.add(self.estimate_capital, model, stages.estimate(PRICING_MEAN), proxy, aim, outer_paths, *checks)

    def _paths(self, model: Model, rows: range, aim: Aim | None, outer: int | None) -> HorizonPaths:
        return HorizonPaths(
            model, self.horizon, self._backing, self._levels, rows, aim, None if outer is None else int(outer)
        )

    def sum_to_horizon(
        self, model: Model, book: Book, rows: range, aim: Aim | None, outer: int | None = None
    ) -> Floats:
        return self._paths(model, rows, aim, outer).sums(book)

    def sum_members(self, model: Model, book: Book, rows: range, aim: Aim | None, outer: int | None) -> Array:
        return sum_members(self._paths(model, rows, aim, outer), book)

    def add_pools(
        self, model: Model, rows: range, aim: Aim | None, outer: int | None, others: Floats, members: Array
    ) -> Floats:
        return with_pools(self._paths(model, rows, aim, outer), others, members)

    def summarise_paths(self, model: Model, rows: range, aim: Aim | None, outer: int | None = None) -> PathSummary:
        return self._paths(model, rows, aim, outer).summary()

    def take_aim(self, model: Model, proxy: Proxy) -> Aim:
        correlation = np.eye(len(proxy.summary.risks))
        correlation[:MORTALITY_RISK, :MORTALITY_RISK] = model.dependence.matrix[:-1, :-1]
        return Aim.at_tail(proxy.summary.risks, correlation, proxy.net_assets().total, self.level)

    def choose_outer_paths(self, proxy: Proxy, aim: Aim | None) -> Array:
        order = np.argsort(proxy.net_assets().total)
        reached = np.cumsum(PathWeights(proxy.summary.risks, aim).weights[order]) / len(order)
        return order[np.searchsorted(reached, self._checked)]

    def estimate_capital(
        self, model: Model, best: Estimate, proxy: Proxy, aim: Aim | None, outer: Array, *checks: Nested
    ) -> Estimate:
        assert model.curve
        discount = float(model.curve.discount(np.asarray(float(self.horizon))))
        if self.distribution == "simulated":
            capital = Simulated(self.level, PathWeights(proxy.summary.risks, aim)).capital(proxy)
        else:
            capital = FromMoments(self.level, self.distribution).capital(proxy)
        found = dict(capital.figures)
        found["solvency_ii_scr"] = self._backing.today(model) - best.value - discount * found.pop("quantile")
        found["solvency_ii_scr_error"] = np.hypot(discount * found.pop("quantile_error"), best.standard_error)
        refits = [{"proxy": proxy.liability(outer, without=group)} for group in range(GROUPS)]
        found |= with_jackknife_errors({"proxy": proxy.liability(outer)}, refits)
        found["nested"], found["nested_error"] = np.transpose(checks)
        details = dataset(
            probability=PROBABILITIES,
            source=np.array(["assets", *(f"contract {name}" for name in model.products.names)], object),
            risk=np.array(proxy.risks, object),
            checked_quantile=self._checked,
            bound=np.array(["lower", "upper"], object),
            scr_interval=found["scr"] + np.array([-1.96, 1.96]) * found["scr_error"],
            **found,
        )
        return Estimate(
            float(found["scr"]),
            by_financial=capital.by_path,
            by_actuarial=capital.by_fit,
            bias=capital.bias,
            details=details,
            warnings=_proxy_warnings(details),
        )

    @classmethod
    def describe(cls, name: str, details: xr.Dataset) -> Description:
        return Description(
            "Capital by simulation",
            headline=[Sentence("The valuation {} needs capital of {}.", [name, measured(details, "scr")])],
            in_report=[
                table_of_scalars(details),
                chart_of_quantiles(details, "net_assets", "Assets less best estimate, at the horizon"),
                table_along(details, "risk", "risk", "scr_by_risk").without_rows_of_zeros(),
                table_along(details, "source", "source", "scr_by_source"),
                Sentence("The liability at the horizon by regression, against nested simulation:"),
                table_along(details, "checked_quantile", "quantile", "proxy", "nested"),
            ],
        )
