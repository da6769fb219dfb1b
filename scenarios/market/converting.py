"""Checks one variable of an outside scenario set, and settles how its figures become logarithms or rates."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from scenarios.base.faults import Findings, InputError
from scenarios.base.settings import Floats, InputFile, Settings
from scenarios.market.scenario_set import Series
from scenarios.sampling.gaussian import running_total


class Source(Settings):
    """Where one variable is."""

    column: str | None = Field(
        default=None,
        description="This is the variable's column, or in a wide file the label of its rows.",
        examples=["EQ_EUR"],
    )
    file: InputFile | None = Field(
        default=None, description="This file holds the variable, if the common file does not.", examples=["equity.csv"]
    )


class FundSource(Source):
    holds: Literal["index", "return", "log_return"] = Field(
        default="index",
        description="The column holds an index, or the return or log return over the step that ends at its time.",
        examples=["return"],
    )


class DeflatorSource(Source):
    holds: Literal["deflator", "cash_index"] = Field(
        default="deflator",
        description="The column holds the deflator, or what 1 in cash has become.",
        examples=["cash_index"],
    )


class RateSource(Source):
    compounding: Literal["continuous", "annual"] = Field(
        default="continuous", description="The rates are compounded in this way.", examples=["annual"]
    )


class ZeroRateSource(RateSource):
    holds: Literal["rate", "price"] = Field(
        default="rate",
        description="The column holds a zero rate, or the price of a zero-coupon bond that pays 1.",
        examples=["price"],
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.holds == "price" and "compounding" in self.model_fields_set:
            raise ValueError("a price has no compounding. Remove that key.")
        return self


Conversion = Callable[[Floats], Floats]  # of some scenarios' figures, as [time, scenario]


@dataclass(frozen=True, eq=False)
class Converted:
    """One variable at the run's steps, as far as its file goes. A block is converted when it is asked for."""

    series: Series
    conversion: Conversion
    stride: int  # the file's steps in one of the run's

    def __call__(self, scenarios: range) -> Floats:
        return self.conversion(self.series.values(scenarios))[:: self.stride]

    def __len__(self) -> int:
        return len(self(range(1)))


def to_zero_rates(
    source: ZeroRateSource, term: float, series: Series, from_today: bool | None, findings: Findings
) -> Conversion:
    """Continuous, from today."""
    if source.holds == "price":
        _refuse_impossible(series, "price", 0)
        if series.opening.max() > 2:
            raise InputError(f"{series.place}: today's price is {series.opening.max():g}. Give that of a payment of 1.")
    else:
        to_logarithms(source, series, 1, from_today, findings)  # for the checks of a short rate

    def continuous(values: Floats) -> Floats:
        if source.holds == "price":
            return -np.log(values) / term
        return np.log1p(values) if source.compounding == "annual" else values

    opening = continuous(series.opening)
    if from_today is False or not np.allclose(opening, opening[0], atol=1e-6):
        raise InputError(f"{series.place}: it must start with today's rate, the same in every scenario. Add time 0.")
    return continuous


def _refuse_impossible(series: Series, holds: str, skipped: int) -> None:
    least = {"index": 0, "deflator": 0, "cash_index": 0, "price": 0, "return": -1, "rate": -1}.get(holds, -np.inf)
    for scenarios, whole in series.blocks():
        values = whole[skipped:]
        if (wrong := np.argwhere(~(values > least) | np.isinf(values))).size:
            time, place = wrong[0]
            figure = "an empty cell" if np.isnan(values[time, place]) else values[time, place]
            raise InputError(
                f"{series.place}, scenario {scenarios[place] + 1}, time {time + 1}: {figure} is not a possible "
                f"{holds}. Correct it, or check what the variable holds."
            )


def _ask_if_it_grows(series: Series, frequency: int, findings: Findings) -> None:
    """Rates may be below 0, but hardly by so much."""
    _, sample = next(series.blocks())
    if np.median(np.log(sample[-1] / sample[0])) * frequency / (len(sample) - 1) > 0.01:
        text = 'it grows, as a cash index does. Set holds = "cash_index" if it is one, or else holds = "deflator".'
        findings.ask(f"{series.place}: {text}", None)


def to_logarithms(
    source: Source, series: Series, frequency: int, from_today: bool | None, findings: Findings
) -> Conversion:
    """To the log deflator or log fund level, from 0 today."""
    opening = series.opening
    skipped = 0
    holds = "rate" if isinstance(source, RateSource) else getattr(source, "holds", "deflator")
    if holds.endswith("return") and from_today is not False and not np.nan_to_num(opening).any():
        skipped = 1
    elif holds.endswith("return") and from_today:
        raise InputError(f"{series.place}: there is a return at time 0. Date each return at the end of its step.")
    _refuse_impossible(series, holds, skipped)
    if holds == "deflator" and "holds" not in source.model_fields_set:
        _ask_if_it_grows(series, frequency, findings)
    if holds == "cash_index":
        growth = to_logarithms(FundSource(), series, frequency, from_today, findings)
        return lambda values: -growth(values)
    if holds in ("index", "deflator"):
        same_start = np.allclose(opening, 1 if holds == "deflator" else opening[0], rtol=1e-6)
        if holds == "deflator" and (from_today is False or (from_today is None and not same_start)):
            return lambda values: np.vstack([np.zeros(values.shape[1]), np.log(values)])
        if from_today is False or not same_start:
            raise InputError(
                f"{series.place}: it must start with today's {holds}, the same in every scenario. Check what it holds."
            )
        return lambda values: np.log(values / values[0])
    _, sample = next(series.blocks())
    if (typical := np.median(np.abs(sample[skipped:]))) > (0.25 if holds == "rate" else 0.5):
        findings.ask(
            f"{series.place}: a typical {holds} is {typical:.0%}. Is it in percent, or an index or a price?",
            "market.scenarios",
        )
    if isinstance(source, RateSource):
        is_annual = source.compounding == "annual"
        return lambda values: -running_total(np.log1p(values) if is_annual else values) / frequency
    return lambda values: running_total(np.log1p(values[skipped:]) if holds == "return" else values[skipped:])
