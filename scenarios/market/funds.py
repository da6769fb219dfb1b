"""A fund of our own: lognormal, with one volatility or with Black's by expiry; Heston's; or a rolling bond."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, PlainValidator, TypeAdapter, model_validator

from scenarios.base.faults import quoted
from scenarios.base.settings import Floats, NonNegative, Positive, Settings, WrittenAs, problem, refusal
from scenarios.base.timeline import Timeline
from scenarios.curves.quotes import by_term
from scenarios.market.heston import Heston
from scenarios.market.hull_white import ContinuousRate, HullWhite
from scenarios.market.source import moved_volatility
from scenarios.tables.headers import column_key

Volatility = Annotated[NonNegative, Field(le=5)]
_VOLATILITY: TypeAdapter[float] = TypeAdapter(Volatility)
CLASSES = ("equity_type_1", "equity_type_2", "property", "none")  # of the standard formula
KINDS = ("volatility", "heston", "bond")


def _one_or_by_expiry(given: Any) -> float | dict[float, float]:
    if not isinstance(given, dict) or not given:
        return _VOLATILITY.validate_python(given)
    if any(isinstance(value, dict) for value in given.values()):
        raise ValueError('a key with a point in it needs quotes. Write it as "0.5" = 0.2.')
    return {expiry: _VOLATILITY.validate_python(value) for expiry, value in by_term(given).items()}


def class_of(given: Any) -> str:
    """However it is spelt: "Equity type 1", "equity_1" and "type 1" are one class."""
    key = column_key(given).replace("type", "")
    for name in CLASSES:
        if key in (column_key(name).replace("type", ""), name.partition("_type_")[2] or None):
            return name
    raise ValueError(f"{quoted(given)} is not a class. Write one of: {', '.join(CLASSES)}.")


FundClass = Annotated[Literal["equity_type_1", "equity_type_2", "property", "none"], BeforeValidator(class_of)]


class Bond(Settings):
    term: Annotated[Positive, Field(le=100)] = Field(
        description="The fund holds a zero-coupon bond of so many years, which it sells and buys again in each step.",
        examples=[7],
    )


class Fund(Settings):
    volatility: Annotated[
        Volatility | dict[float, Volatility] | None,
        PlainValidator(_one_or_by_expiry),
        WrittenAs(Volatility | dict[str, Volatility]),
    ] = Field(
        default=None,
        description="A number makes the fund lognormal. A table gives Black's volatilities at the forward by expiry, "
        "in years or as `6M`.",
        examples=[0.18],
    )
    drift: ContinuousRate | None = Field(
        default=None,
        description="This is the fund's continuous return in the real world. The default is the short rate.",
        examples=[0.06],
    )
    heston: Heston | None = Field(
        default=None,
        description="This gives the fund a random variance, by Heston's model.",
        examples=[
            {"variance": 0.03, "mean_reversion": 1.2, "long_variance": 0.05, "volatility": 0.55, "correlation": -0.7}
        ],
    )
    bond: Bond | None = Field(
        default=None,
        description="This makes it a bond fund, which moves with interest rates alone.",
        examples=[{"term": 7}],
    )
    fund_class: FundClass | None = Field(
        default=None,
        alias="class",
        description="This chooses the fund's shock in the standard formula. With `none` it takes no shock.",
        examples=["equity_type_1"],
    )

    @model_validator(mode="after")
    def _of_one_kind(self) -> Self:
        given = [kind for kind in KINDS if getattr(self, kind) is not None]
        if not given:
            raise refusal(problem(("volatility",), "this key is missing. Add it, or heston or bond."))
        if len(given) > 1:
            raise refusal(problem((given[1],), f"there is a {given[0]} too. Keep one of the two."))
        if self.bond and self.drift is not None:
            raise refusal(problem(("drift",), "a bond earns what the curve gives it. Remove this key."))
        return self

    @property
    def volatilities(self) -> list[float]:
        """Its figures of that kind."""
        if self.heston:
            return [self.heston.variance**0.5, self.heston.long_variance**0.5]
        return list(self.volatility.values()) if isinstance(self.volatility, dict) else [self.volatility or 0.0]

    def with_volatility(self, name: str, change: float) -> Self:
        """With the change added to each of its `volatilities`."""
        if self.bond:
            raise ValueError(f"volatility: {quoted(name)} is a bond, which moves with rates. Change volatility.rates.")
        moved = [moved_volatility(name, volatility, change) for volatility in self.volatilities]
        if self.heston:
            update = {"variance": moved[0] ** 2, "long_variance": max(moved[1] ** 2, 1e-12)}
            return self.model_copy(update={"heston": self.heston.model_copy(update=update)})
        if isinstance(self.volatility, dict):
            return self.model_copy(update={"volatility": dict(zip(self.volatility, moved, strict=True))})
        return self.model_copy(update={"volatility": moved[0]})


def forward_variances(by_step: Floats, rates: HullWhite, correlation: float, steps_per_year: int) -> Floats:
    """At each time, the variance of the logarithm of a fund with these volatilities, which an option is priced on."""
    timeline = Timeline(steps_per_year, len(by_step))
    with_rates = np.convolve(by_step, np.diff(rates.integral_covariance(timeline)))[: len(by_step)]
    own = np.cumsum(by_step**2) * timeline.length + 2 * correlation * with_rates
    return np.append(0.0, own) + rates.integral_variance(timeline)


def fitted_volatilities(
    black: Mapping[float, float], rates: HullWhite, correlation: float, timeline: Timeline
) -> Floats:
    """By step: the fund's own, which with random rates give options these volatilities by expiry.

    They are level between the steps around each expiry, and the last continues. Raises `ValueError` if there are none.
    """
    per_year = timeline.steps_per_year
    expiries = np.array([0.0, *black])
    variances = np.array([0.0, *black.values()]) ** 2 * expiries
    knots = np.unique([np.floor(expiries * per_year + 1e-6), np.ceil(expiries * per_year - 1e-6)]).astype(int)
    found = np.zeros(knots[-1])
    for start, end in pairwise(knots):
        years = end / per_year
        wanted = np.interp(years, expiries, variances) * max(years / expiries[-1], 1)
        so_far = forward_variances(found[:end], rates, correlation, per_year)[-1]
        length = (end - start) / per_year
        linear = correlation * rates.integral_covariance(Timeline(per_year, end - start))[-1]
        square = linear**2 + length * (wanted - so_far)  # of length σ² + 2 linear σ = wanted − so far
        if square < -1e-14 or np.sqrt(max(square, 0)) < linear - 1e-9:
            raise ValueError(
                f"at {years:g} years, rates and the earlier expiries alone give {np.sqrt(so_far / years):.2%}, "
                f"which is more than {np.sqrt(wanted / years):.2%}. Raise that volatility, or lower the others."
            )
        found[start:end] = max(np.sqrt(max(square, 0)) - linear, 0) / length
    return found.take(np.arange(timeline.steps), mode="clip")
