"""What the standard formula and IFRS 17's risk adjustment share: the life shocks, and the cost of their run-off."""

from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, Field

from scenarios.base.faults import quoted
from scenarios.base.settings import Floats, NonNegative, Number
from scenarios.curves.curve import Curve
from scenarios.curves.curve_file import CurveFile
from scenarios.mortality.model import Context
from valuation.accounts.aggregation import check_correlations
from valuation.accounts.estimator import OnPricingScenarios
from valuation.accounts.rules import LifeShocks
from valuation.methods.iteration.time_consistent import Tapering, TaperingOrSwitch
from valuation.methods.method import Method
from valuation.model import Model

Correlations = dict[str, dict[str, Annotated[Number, Field(ge=-1, le=1)]]]


def _checked(given: Correlations) -> Correlations:
    check_correlations(given)
    return given


class OnLifeShocks(Method, OnPricingScenarios):
    shocks: LifeShocks = Field(
        default=LifeShocks(),
        description="These life shocks replace those of the regulation.",
        examples=[{"longevity": 0.25}],
    )
    correlations: Annotated[Correlations, AfterValidator(_checked)] = Field(
        default_factory=dict,
        description="These replace the regulation's correlations between two parts of one module.",
        examples=[{"mortality": {"longevity": 0}}],
    )
    rate: Annotated[NonNegative, Field(le=0.5)] | None = Field(
        default=None,
        description="This is the cost-of-capital rate. The default is that of the rules in use, and 6% for IFRS 17.",
        examples=[0.0475],
    )
    tapering: TaperingOrSwitch = Field(
        default=None,
        description="With true, the capital of year t counts max(0.96^t, 0.5) times. The rules of 2027 have this by "
        "default.",
        examples=[True],
    )
    curve: CurveFile | None = Field(
        default=None,
        description="This is the basic risk-free curve, if the run's curve has a volatility adjustment.",
        examples=[{"file": "basic.csv"}],
    )

    def _other_curve(self, model: Model, context: Context) -> Curve | None:
        if not self.curve:
            return None
        curve = self.curve.load(context.valuation_date, context.findings, "basic curve")
        curve.ask_if_short(context.reach, "the book runs", context.findings, "market.curve")
        return curve

    @property
    def _curves_key(self) -> str:
        return f"{self.method} on {self.curve!r}"

    def read_files(self, model: Model, context: Context) -> Mapping[str, Any]:
        basic = self._other_curve(model, context)
        return {**super().read_files(model, context), **({self._curves_key: (basic, model.curve)} if basic else {})}

    def basic_curve(self, model: Model) -> Curve:
        """A stress on rates moves it as much as it moves the run's."""
        assert model.curve
        basic, unstressed = model.files_read.get(self._curves_key, (model.curve, model.curve))
        if "rates" not in model.stressed or basic is model.curve:
            return basic
        if self.discount_curve:
            unstressed, _ = model.files_read[repr(self.discount_curve)]
        terms = model.curve.terms
        return Curve(terms, model.curve.log_discounts + basic.log_ratio_to(unstressed)(terms)).extrapolated_as(basic)

    def check(self, model: Model) -> None:
        if model.source.decrements:
            raise ValueError("its shocks act on [mortality] and lapse, which affine factors are not. Use stresses.")
        if not model.curve:
            raise ValueError("later years' capital needs today's curve. Add market.rate or market.curve.")
        for name in (name for name, contract in model.products.with_states.items() if contract.disabled is None):
            raise ValueError(
                f"its shock on disability needs to know which states of the contract {quoted(name)} are such. "
                'List them there, mildest first, as in disabled = ["sick"]. If there are none, write disabled = [].'
            )
        if model.is_empty:
            raise ValueError("no policy is in force, so the book has no capital. Check the terms and dates.")

    @property
    def life_shocks(self) -> LifeShocks:
        return LifeShocks(**{name: getattr(self.shocks, name) for name in LifeShocks.model_fields})

    def yearly_costs(self, count: int, model: Model, rate: float, tapering: Tapering | None) -> Floats:
        """Today's cost of holding one unit of capital in each year: Article 37."""
        years = np.arange(count, dtype=float)
        return rate * self.basic_curve(model).discount(years + 1) * (tapering.factors(years) if tapering else 1.0)

    def cost_of_holding(self, capital: Floats, model: Model, rate: float, tapering: Tapering | None) -> Floats:
        """From capital [segment, year, replica]."""
        return np.einsum("syr,y->sr", capital, self.yearly_costs(capital.shape[1], model, rate, tapering))
