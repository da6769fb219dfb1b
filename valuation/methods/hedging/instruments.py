"""What a book can be hedged with. Each instrument is bought today and held to its maturity."""

from typing import Annotated, Any, ClassVar

import numpy as np
import xarray as xr
from pydantic import Field, PlainValidator, ValidationInfo

from scenarios.base.faults import quoted, suggestion
from scenarios.base.limits import LAST_AGE
from scenarios.base.settings import Floats, NonNegative, Positive, Settings, WrittenAs, any_of, one_of
from scenarios.mortality.bases import DEFAULT
from scenarios.mortality.model import ULTIMATE, Cohort
from valuation.chances.survival import Mortalities
from valuation.closed_forms.formulas import black_call
from valuation.contracts.parameters import nearest_step
from valuation.kernels.padding import pad
from valuation.model import Model


class Instrument(Settings):
    moves_with: ClassVar[set[str]] = {"rates"}  # the keys of a stress that would change its price

    type: str

    @property
    def label(self) -> str:
        words = [self.type]
        for name, value in self:
            if name in self.model_fields_set - {"type", "price"}:
                words.append(f"{name}={value:g}" if isinstance(value, float) else str(value))
        return " ".join(words)

    def cost(self, model: Model) -> float:
        """Today's price. Raises `ValueError`, with a remedy, if the instrument does not fit the model."""
        raise NotImplementedError

    def payoff(self, model: Model, market: xr.Dataset, mortalities: Mortalities) -> Floats:
        """Deflated, as [financial, actuarial]. The second axis has length 1 if mortality plays no part."""
        raise NotImplementedError


class Cash(Instrument):
    """The bank account."""

    def cost(self, model: Model) -> float:
        return 1.0

    def payoff(self, model: Model, market: xr.Dataset, mortalities: Mortalities) -> Floats:
        return np.ones((market.sizes["financial"], 1))


class _Dated(Instrument):
    maturity: Positive | None = Field(
        default=None,
        description="The instrument pays after so many years. The default is the book's end.",
        examples=[10],
    )

    def step(self, model: Model) -> int:
        timeline = model.timeline
        if self.maturity is None:
            return timeline.steps
        step = int(nearest_step(np.asarray(min(self.maturity, 1e6)), timeline.steps_per_year))
        if not 0 < step <= timeline.steps:
            raise ValueError(
                f"its maturity lies outside the projection. Choose one from {timeline.length:.3g} to "
                f"{timeline.times[-1]:g}."
            )
        return step

    def discount(self, model: Model) -> float:
        if model.curve is None:
            raise ValueError("there is no curve to price it on. Give its price.")
        return float(model.curve.discount(model.timeline.times[self.step(model)]))

    def deflator(self, model: Model, market: xr.Dataset) -> Floats:
        return market["deflator"][self.step(model)].values[:, None]


class ZeroCouponBond(_Dated):
    price: Positive | None = Field(
        default=None,
        description="This is today's price of the bond, which pays 1. The default comes from the curve.",
        examples=[0.78],
    )

    def cost(self, model: Model) -> float:
        self.step(model)
        return self.price or self.discount(model)

    def payoff(self, model: Model, market: xr.Dataset, mortalities: Mortalities) -> Floats:
        return self.deflator(model, market)


class FundUnit(_Dated):
    """1 invested in a fund today."""

    fund: str = Field(description="The instrument is on this fund, whose level is 1 today.", examples=["equity"])

    def cost(self, model: Model) -> float:
        model.need_funds([self.fund])
        if not model.market_is_random:
            raise ValueError("the market is not random in this run, so a fund hedges nothing. Remove it.")
        self.step(model)
        return 1.0

    def pays(self, level: Floats) -> Floats:
        return level

    def payoff(self, model: Model, market: xr.Dataset, mortalities: Mortalities) -> Floats:
        level = market["fund_level"][model.products.funds.index(self.fund), self.step(model)].values
        return self.pays(level[:, None]) * self.deflator(model, market)


class Option(FundUnit):
    """A European call or put. The strike is a multiple of the fund's level today."""

    moves_with: ClassVar[set[str]] = {"rates", "volatility"}

    strike: Positive = Field(description="This is the strike, as a share of the fund's level today.", examples=[1.0])
    price: Positive | None = Field(
        default=None,
        description="This is the option's price today. The default is Black's formula with the model's variance.",
        examples=[0.11],
    )

    def cost(self, model: Model) -> float:
        super().cost(model)
        if self.price:
            return self.price
        variance = model.economy.forward_variance(self.fund) if model.is_lognormal else None
        if variance is None:
            raise ValueError("this market has no formula for an option. Give its price.")
        strike = self.strike * self.discount(model)
        call = float(black_call(1.0, strike, variance[self.step(model)]))
        return call if self.type == "call" else call - 1 + strike

    def pays(self, level: Floats) -> Floats:
        return np.maximum(level - self.strike if self.type == "call" else self.strike - level, 0)


class SurvivorBond(_Dated):
    """Pays the share of a large population, now aged `age`, that is alive at maturity."""

    moves_with: ClassVar[set[str]] = {"rates", "mortality"}

    age: Annotated[NonNegative, Field(lt=LAST_AGE - 1)] = Field(
        description="The bond pays the share that is alive of a large population of this age.", examples=[55]
    )
    basis: str = Field(default=DEFAULT, description="That population has this mortality basis.", examples=["female"])
    price: Positive = Field(description="This is the bond's price today.", examples=[0.73])

    def _cohort(self, model: Model) -> Cohort:
        labels = [basis.label for basis in model.bases]
        if self.basis not in labels:
            raise ValueError(f"{quoted(self.basis)} is not a mortality basis. {suggestion(self.basis, labels)}")
        return Cohort(
            labels.index(self.basis), int(nearest_step(np.asarray(self.age), model.timeline.steps_per_year)), ULTIMATE
        )

    def cost(self, model: Model) -> float:
        cohort = self._cohort(model)
        step = self.step(model)
        basis = model.bases[cohort.basis]
        if not basis.is_random:
            raise ValueError("its mortality basis is not random, so it hedges nothing. Remove it.")
        if (
            cohort.age + step >= LAST_AGE * model.timeline.steps_per_year
            or np.isnan(basis.law.baseline(cohort, step)).any()
        ):
            raise ValueError("its mortality basis has no rates up to its maturity. Lower its age or maturity.")
        return self.price

    def payoff(self, model: Model, market: xr.Dataset, mortalities: Mortalities) -> Floats:
        step = self.step(model)
        rows = market.sizes["financial"]
        amount = pad(np.zeros((step + 1, rows)))
        amount[step, :rows] = self.deflator(model, market)[:, 0]
        return mortalities(self._cohort(model), step).present_value(amount)[:rows]


INSTRUMENTS: dict[str, type[Instrument]] = {
    "cash": Cash,
    "fund": FundUnit,
    "zero_coupon_bond": ZeroCouponBond,
    "call": Option,
    "put": Option,
    "survivor_bond": SurvivorBond,
}


def _instrument(given: Any, info: ValidationInfo) -> Instrument:
    if isinstance(given, str):
        given = {"type": "cash"} if given == "cash" else {"type": "fund", "fund": given}
    return given if isinstance(given, Instrument) else one_of(INSTRUMENTS, "type", given, info)


AnyInstrument = Annotated[
    Instrument, PlainValidator(_instrument), WrittenAs(lambda: any_of("Instrument", "type", INSTRUMENTS, str))
]
