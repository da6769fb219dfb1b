"""Economic scenarios from outside, converted to deflators and fund levels on the run's steps."""

import datetime
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

import numpy as np
import xarray as xr
from pydantic import BeforeValidator, Field, model_validator

from scenarios.base import limits
from scenarios.base.faults import Findings, InputError, counted, printable
from scenarios.base.settings import Floats, InputFile, Whole, WrittenAs, problem, refusal
from scenarios.base.timeline import Timeline
from scenarios.base.variables import dataset
from scenarios.curves.curve import Curve
from scenarios.curves.quotes import by_term
from scenarios.market.converting import (
    Converted,
    DeflatorSource,
    FundSource,
    RateSource,
    Source,
    ZeroRateSource,
    to_logarithms,
    to_zero_rates,
)
from scenarios.market.hull_white import HullWhite
from scenarios.market.later_curves import LaterCurves
from scenarios.market.scenario_set import ScenarioDialect, Series, read_series
from scenarios.market.source import CERTAIN_RATES, Backdrop, ByTime, Conflict, Needs, ScenarioSource
from scenarios.tables.dates import EPOCH, months_between


def _from_name(given: Any) -> Any:
    return {"column": given} if isinstance(given, str) else given


_Named = BeforeValidator(_from_name)
_ByTerm = BeforeValidator(lambda given: by_term(given) if isinstance(given, dict) else given)


def _zero_rate_moves(log_discounts: ByTime, times: Floats, term: float) -> Floats:
    return (log_discounts(times) - log_discounts(times + term)) / term


@dataclass(frozen=True, eq=False)
class OutsidePaths:
    place: str
    log_deflator: Converted | None
    log_funds: list[Converted]
    log_index: Converted | None = None  # of prices
    zero_rates: dict[float, Converted] = field(default_factory=dict)  # continuous, by term
    log_discounts: ByTime = np.zeros_like  # these two are changes, which a stress makes
    log_prices: ByTime = np.zeros_like

    @property
    def steps(self) -> int:
        series = self.log_deflator, *self.log_funds, self.log_index, *self.zero_rates.values()
        return min(len(each) for each in series if each is not None) - 1

    def shifted(self, log_discounts: ByTime, log_prices: ByTime) -> "OutsidePaths":
        """With other rates and prices. Deflated, the funds stay the same."""
        return replace(
            self,
            log_discounts=lambda times: self.log_discounts(times) + log_discounts(times),
            log_prices=lambda times: self.log_prices(times) + log_prices(times),
        )

    def paths(self, timeline: Timeline, scenarios: range, curve: Curve | None) -> xr.Dataset:
        times = timeline.times[:, None]
        change = self.log_discounts(times)

        def part(variable: Converted) -> Floats:
            return variable(scenarios)[: len(times)]

        if self.log_deflator is not None:
            deflator = np.exp(part(self.log_deflator) + change)
        else:
            assert curve
            deflator = np.repeat(curve.discount(timeline.times)[:, None], len(scenarios), axis=1)
        levels = np.exp([part(logs) - change for logs in self.log_funds]).reshape(-1, *deflator.shape)
        others = {}
        if self.log_index is not None:
            others["price_index"] = np.exp(part(self.log_index) + self.log_prices(times))
        if self.zero_rates:
            moves = {term: _zero_rate_moves(self.log_discounts, times, term) for term in self.zero_rates}
            others["zero_rate"] = np.array([part(rates) + moves[term] for term, rates in self.zero_rates.items()])
        return dataset(deflator=deflator, fund_level=levels, **others)


class OutsideScenarios(ScenarioDialect, ScenarioSource):
    title: ClassVar[str] = "outside scenarios"

    file: InputFile | None = Field(
        default=None,
        description="This file holds each variable that names no file of its own.",
        examples=["vendor.csv"],
    )
    steps_per_year: Annotated[Whole, Field(ge=1, le=limits.STEPS_PER_YEAR)] | None = Field(
        default=None,
        description="The file has so many steps a year. It is needed if times are absent, or are whole numbers of no "
        "stated unit.",
        examples=[12],
    )
    deflator: Annotated[DeflatorSource, _Named, WrittenAs(DeflatorSource | str)] | None = Field(
        default=None,
        description="This column discounts payments. With no deflator and no short rate, the curve does.",
        examples=["Deflator"],
    )
    short_rate: Annotated[RateSource, _Named, WrittenAs(RateSource | str)] | None = Field(
        default=None,
        description="This column discounts payments, in place of a deflator. A rate holds over the step after its "
        "time.",
        examples=["Short rate"],
    )
    funds: dict[str, Annotated[FundSource, _Named, WrittenAs(FundSource | str)]] = Field(
        default_factory=dict, description="For each fund, this gives its column.", examples=[{"equity": "EQ_EUR"}]
    )
    price_index: Annotated[FundSource, _Named, WrittenAs(FundSource | str)] | None = Field(
        default=None, description="This column holds the price index.", examples=["CPI"]
    )
    zero_rates: Annotated[dict[float, Annotated[ZeroRateSource, _Named, WrittenAs(ZeroRateSource | str)]], _ByTerm] = (
        Field(
            default_factory=dict,
            description="For each term, this gives the column of zero rates, from today on. Contracts that read rates, "
            "with-profit funds and swaptions need them.",
            examples=[{"1": "ZC1", "10": "ZC10"}],
        )
    )

    @property
    def discounts(self) -> Source | None:
        return self.deflator or self.short_rate

    @property
    def sources(self) -> list[Source]:
        funds = (self.funds[name] for name in self.fund_names)
        return list(filter(None, [self.discounts, *funds, self.price_index, *self.zero_rates.values()]))

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.deflator and self.short_rate:
            raise refusal(problem(("short_rate",), "there is a deflator too. Keep one of the two."))
        if self.zero_rates and not self.discounts:
            raise refusal(problem(("zero_rates",), "these need the discounting that goes with them. Add deflator."))
        if not self.sources:
            raise ValueError("nothing is read from the scenarios. Add deflator, short_rate, funds or price_index.")
        if not self.file and not all(source.file for source in self.sources):
            raise refusal(problem(("file",), "this key is missing. Add it, or give each variable a file."))
        return self

    @property
    def fund_names(self) -> tuple[str, ...]:
        return tuple(sorted(self.funds))

    def is_random(self, funds_matter: bool, scenarios: int) -> bool:
        """A run may have just one only if the file has no more."""
        return scenarios > 1

    @property
    def needs_curve(self) -> bool:
        return not self.discounts

    @property
    def has_price_index(self) -> bool:
        return self.price_index is not None

    @property
    def rate_model(self) -> HullWhite | None:
        return None if self.discounts else CERTAIN_RATES

    @property
    def has_later_curves(self) -> bool:
        return bool(self.zero_rates or self.rate_model)

    def later_curves(self, market: xr.Dataset, backdrop: Backdrop) -> LaterCurves:
        if not self.zero_rates:
            return super().later_curves(market, backdrop)
        return LaterCurves.of_zero_rates(list(self.zero_rates), market["zero_rate"].values)

    def on_other_curve(self, market: xr.Dataset, times: Floats, log_discounts: ByTime) -> xr.Dataset:
        moved = super().on_other_curve(market, times, log_discounts)
        if not self.zero_rates:
            return moved
        moves = np.array([_zero_rate_moves(log_discounts, times, term) for term in self.zero_rates])
        return moved.assign(zero_rate=market["zero_rate"] + moves[..., None])

    def own_variables(self, timeline: Timeline) -> dict[str, list[int]]:
        return {"zero_rate": [len(self.zero_rates), timeline.steps + 1]} if self.zero_rates else {}

    def conflicts(self, needs: Needs) -> list[Conflict]:
        if needs.has_tolerance and not needs.most_scenarios:
            text = "outside scenarios are limited in number. Set max_financial to as many as the file has."
            return [(("grid", "tolerance"), text)]
        return []

    def load(self, needs: Needs, findings: Findings) -> OutsidePaths:
        """A tolerance may come to need more scenarios, and should not learn in mid-run that they are not there."""
        steps_per_year, scenarios = needs.steps_per_year, needs.scenarios
        files: dict[Path, list[int]] = {}
        for k, source in enumerate(self.sources):
            files.setdefault(source.file or self.file or Path(), []).append(k)
        read: dict[int, Series] = {}
        for path, positions in files.items():
            columns = [self.sources[k].column for k in positions]
            read.update(zip(positions, read_series(path, self, columns, findings), strict=True))
        first = read[0]
        logs = []
        for k, source in enumerate(self.sources):
            series = read[k]
            count = len(read[k].rows)
            named = series.scenarios is not None and first.scenarios is not None
            if count != len(first.rows) or (named and list(series.scenarios) != list(first.scenarios)):  # type: ignore[arg-type]
                raise InputError(f"{series.place}: its scenarios are not those of {first.place}. Use files of one set.")
            for key, needed in (("financial", scenarios), ("max_financial", needs.most_scenarios or 0)):
                if count < needed:
                    raise InputError(
                        f"{series.place}: it has {counted(count, 'scenario')}. Set grid.{key} to that or fewer."
                    )
            frequency, from_today = self._frequency(series, needs.today, findings)
            encoding = f" ({series.encoding})" if series.encoding else ""
            findings.sources.append(
                f"scenarios: {printable(series.place)}{encoding}, {count:,} scenarios of {series.length:,} times, "
                f"{frequency} a year"
            )
            if frequency % steps_per_year:
                raise InputError(
                    f"{series.place}: it has {frequency} steps a year, and paths are never interpolated. "
                    "Set grid.steps_per_year to that or to a divisor of it."
                )
            if isinstance(source, ZeroRateSource):
                term = list(self.zero_rates)[k - len(self.sources)]
                conversion = to_zero_rates(source, term, series, from_today, findings)
            else:
                conversion = to_logarithms(source, series, frequency, from_today, findings)
            logs.append(Converted(series, conversion, frequency // steps_per_year))
        if count > scenarios == 1:
            raise InputError(
                f"{first.place}: it has {count:,} scenarios, and just one of those gives no usable figure or error. "
                f"Set grid.financial to {count}."
            )
        if count > scenarios:
            findings.warn(
                f"{first.place}: only the first {scenarios:,} of {count:,} scenarios are used. Raise "
                "grid.financial to use all.",
                "grid.financial",
            )
        shortest = read[int(np.argmin([len(part) for part in logs]))].place
        zero_rates = {term: logs.pop() for term in reversed(self.zero_rates)}
        deflator = logs.pop(0) if self.discounts else None
        index = logs.pop() if self.price_index else None
        return OutsidePaths(shortest, deflator, logs, index, dict(sorted(zero_rates.items())))

    def _frequency(self, series: Series, today: datetime.date | None, findings: Findings) -> tuple[int, bool | None]:
        """Steps per year, and whether the first time is today. That is None if the file does not say."""
        times, unit = series.times, series.unit
        if series.length < 2:
            raise InputError(f"{series.place}: it has only one time. Give it a path.")
        if times is not None and not unit and np.any(times % 1):
            unit = "year"
        if not unit and not self.steps_per_year:
            raise InputError(
                f"{series.place}: the length of its steps is not stated. Set market.scenarios.steps_per_year."
            )
        if times is None:
            return self.steps_per_year or 1, None
        origin = times[0] if today is None else (today - EPOCH).days
        years = (
            months_between(origin, times) / 12
            if unit == "date"
            else times / {"year": 1, "month": 12}.get(unit, self.steps_per_year or 1)
        )
        frequency = round((len(years) - 1) / max(years[-1] - years[0], 1e-9))
        if not frequency or np.abs((years - years[0]) * frequency - np.arange(len(years))).max() > 0.15:
            raise InputError(
                f"{series.place}: its times are not evenly spaced, a year or less apart. Add the missing ones."
            )
        if self.steps_per_year not in (None, frequency):
            raise InputError(
                f"{series.place}: it has {frequency} steps a year. Correct market.scenarios.steps_per_year."
            )
        start = years[0] * frequency
        if min(abs(start), abs(start - 1)) < 0.15:
            return frequency, None if unit == "date" and today is None else bool(start < 0.5)
        if unit != "date":
            raise InputError(
                f"{series.place}: its first time is {times[0]:g}. Count time from 0 at the valuation date."
            )
        findings.ask(
            f"{series.place}: it starts on {EPOCH + datetime.timedelta(times[0])}, not on valuation_date. Check "
            "the file.",
            "valuation_date",
        )
        return frequency, None
