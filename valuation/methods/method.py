"""What every valuation method offers. To add one, subclass `Method` and list it in `METHODS`."""

import datetime
from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Self

import numpy as np
import xarray as xr
from pydantic import Field

from scenarios.base import limits
from scenarios.base.settings import Settings
from scenarios.curves.curve_file import CurveFile
from scenarios.mortality.model import Context
from valuation.engine.views import View
from valuation.estimates.formula import Formula
from valuation.methods.description import Description, Measures, table_of_scalars
from valuation.model import Model
from valuation.principles import Principle

FEW_IN_TAIL = 5
NOT_REINSURED = "no policy is reinsured, so its net value is the gross one. Give a contract reinsurance."
OWN_CURVE_BESIDE_ASSETS = (
    "capital moves the assets and the book on one curve, which is the market's. "
    "Make its curve that of [market], and give the other valuations a discount_curve."
)
SINGLE_DEATHS_IN_POOL = (
    "it adds up what single deaths cost each policy, but in a pool a death moves every member's benefits. "
    'Set deaths = "expected", or use a two-step value.'
)
NO_RISK = 'mortality is not random, so the principle adds nothing. Use a random model, or deaths = "sampled".'


class Method(Settings):
    """Its fields are its keys in the run file."""

    measures: ClassVar[Measures] = Measures.LIABILITY
    needs_paths: ClassVar[bool] = False  # it regresses over joint paths of market and mortality
    fits_by_group: ClassVar[bool] = False  # as control variates do; with Sobol points such errors are too small
    keeps_policy_noise: ClassVar[bool] = False  # the result then holds every valuation's
    most_pairs: ClassVar[int] = limits.SCENARIO_PAIRS

    method: str
    net: Annotated[bool, Field(strict=True)] | None = Field(
        default=None,
        description="If true, the value is net of reinsurance. Only `standard_formula` is net by default.",
        examples=[True],
    )
    discount_curve: CurveFile | None = Field(
        default=None,
        description="This curve takes the place of the market's, for this valuation alone.",
        examples=[{"file": "ifrs.csv"}],
    )

    def __hash__(self) -> int:
        """A method may be its own estimator, which is a key, and yet have a table among its settings."""
        return hash(repr(self))

    @property
    def uses_assets(self) -> bool:
        """Those of `[assets]`."""
        return False

    def is_net(self, model: Model) -> bool:
        return bool(self.net)

    def as_of(self, today: datetime.date | None) -> Self:
        """With whatever it takes from the valuation date fixed at this one."""
        return self

    def for_its_value(self) -> Self:
        """Without the settings that only its details need."""
        return self

    def read_files(self, model: Model, context: Context) -> Mapping[str, Any]:
        """Those that its keys name, for `Model.files_read`. Faults go to the context, or are raised as `InputError`."""
        if not (self.discount_curve and model.curve):
            return {}
        curve = self.discount_curve.load(context.valuation_date, context.findings, "discount curve")
        curve.ask_if_short(context.reach, "the book runs", context.findings, "market.curve")
        return {repr(self.discount_curve): (curve, model.curve)}

    def formula(self, model: Model) -> Formula:
        """Raises `ValueError`, with a remedy, if the method cannot be applied to this model."""
        raise NotImplementedError

    @property
    def builds_on(self) -> tuple[str, ...]:
        """The names of other valuations."""
        return ()

    def formula_among(self, model: Model, earlier: Mapping[str, Formula]) -> Formula:
        """In its view. A method that builds on the valuations above it in the run file overrides this."""
        if self.discount_curve and not model.curve:
            raise ValueError("discount_curve moves the scenarios from today's curve. Add market.rate or market.curve.")
        on_curve = View(curve=repr(self.discount_curve) if self.discount_curve else None)
        formula = self.formula(on_curve.applied(model))
        if self.is_net(model) and not model.is_reinsured:
            formula = replace(formula, warnings=[*formula.warnings, NOT_REINSURED])
        return formula.in_view(replace(on_curve, is_net=self.is_net(model) and model.is_reinsured))

    @classmethod
    def describe(cls, name: str, details: xr.Dataset) -> Description:
        """From the valuation's name and its estimate's `details`, which may have been stored by an earlier release."""
        return Description("Details", in_report=[table_of_scalars(details)])


class WithMargin(Method):
    """One whose margin policies share by a second pass over the book."""

    by_policy: Annotated[bool, Field(strict=True)] = Field(
        default=True,
        description="If false, the margin is not shared among policies, which spares a second pass over the book.",
        examples=[False],
    )

    def formula_among(self, model: Model, earlier: Mapping[str, Formula]) -> Formula:
        formula = super().formula_among(model, earlier)
        return formula if self.by_policy else formula.unshared()


def lacking_assets_of_pools(model: Model, assets: float) -> list[str]:
    """The question to ask, if a balance sheet with these assets cannot hold those of the pools."""
    in_pools = sum(pool.assets or 0.0 for pool in model.pools.values())
    if assets >= 0.99 * in_pools:
        return []
    return [f"its assets of {assets:,.0f} must include the pools' {in_pools:,.0f}, which are not added. Add them."]


def tail_warnings(principle: Principle, draws: int, key: str) -> list[str]:
    beyond = 1 - getattr(principle, "level", 0.0)
    if not principle.tail or draws * beyond >= FEW_IN_TAIL - 1e-9:
        return []
    needed = int(np.ceil(FEW_IN_TAIL / beyond - 1e-6))
    return [
        f"only {draws * beyond:.2g} scenarios lie beyond the level, so the risk margin and its error tend to be "
        f"too low. Raise {key} to {needed:,} or more."
    ]
