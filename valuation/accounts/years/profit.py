"""The profit that a book releases, year by year, with the value in force and the value of new business."""

from collections.abc import Iterator
from typing import Annotated, ClassVar, Literal, NamedTuple

import numpy as np
import xarray as xr
from pydantic import Field, model_validator

from scenarios.base.faults import quoted, suggestion
from scenarios.base.settings import Floats, Number, Settings, problem, refusal
from valuation.accounts.aggregation import estimate_of, means, with_errors
from valuation.accounts.estimator import OnPricingScenarios
from valuation.accounts.reserves.settings import holds_account
from valuation.accounts.years.following import lay_out_years
from valuation.accounts.years.run_off import why_not_by_year, with_segments
from valuation.accounts.years.steps import Figures, Read, Reader, Steps, at_each_time, flat_curve
from valuation.contracts.states import InStates
from valuation.engine.stages import Ref, Stages
from valuation.estimates.estimate import Estimate
from valuation.estimates.formula import Formula
from valuation.kernels import years
from valuation.methods.description import (
    Cell,
    Chart,
    Description,
    Measures,
    Panel,
    Sentence,
    Table,
    in_words,
    labelled_rows,
    line,
    measured,
)
from valuation.methods.method import Method
from valuation.model import Model

SOURCES = ("interest", "mortality", "lapses", "loadings", "floors", "accounts", "states", "tax")
RATES_TRIED = np.expm1(np.linspace(np.log(0.5), np.log(11), 400))
Rate = Annotated[Number, Field(ge=-0.1, le=0.5)]
Share = Annotated[Number, Field(ge=0, lt=1)]


class RequiredCapital(Settings):
    reserves: Share = Field(
        default=0.0, description="The capital includes this share of the reserves beyond any units.", examples=[0.04]
    )
    units: Share = Field(default=0.0, description="The capital includes this share of the accounts.", examples=[0.01])
    sum_assured: Share = Field(
        default=0.0, description="The capital includes this share of the sums in force.", examples=[0.003]
    )


class Released(NamedTuple):
    """After tax. Each is [label, time, group]."""

    profit: Floats
    capital: Floats  # what holding it takes from shareholders, and gives back with its interest
    set_up: Floats  # today's reserve, for a policy that has yet to fund it

    @property
    def distributable(self) -> Floats:
        return self.profit + self.capital - self.set_up


def _at_ends(by_step: Floats) -> Floats:
    return np.pad(by_step, [(0, 0), (1, 0), (0, 0)])


def rate_of_return(profits: Floats, times: Floats) -> float:
    """NaN unless just one rate, from −50% to 1,000%, gives them a value of 0."""
    values = (1 + RATES_TRIED[:, None]) ** -times @ profits
    changes = np.flatnonzero((values[:-1] > 0) & (values[1:] <= 0))
    if len(changes) != 1:
        return np.nan
    low, high = RATES_TRIED[changes[0] :][:2]
    while high - low > 1e-14:  # importing SciPy's solver would take longer than the whole of a small profit test
        middle = (low + high) / 2
        low, high = (middle, high) if (1 + middle) ** -times @ profits > 0 else (low, middle)
    return float(low)


class Profit(Method, OnPricingScenarios, Reader):
    measures: ClassVar[Measures] = Measures.PROFIT

    reserves: str = Field(description="Reserves are held on the basis of this name.", examples=["statutory"])
    earned_rate: Rate | None = Field(
        default=None,
        description="Assets earn this annually compounded rate, and so do funds on average. By default they earn the "
        "curve's forward rates.",
        examples=[0.04],
    )
    discount_rate: Rate | None = Field(
        default=None,
        description="Profits are discounted at this annually compounded risk discount rate, and by default on the "
        "curve.",
        examples=[0.08],
    )
    tax: Share = Field(
        default=0.0,
        description="This share of each step's profit is paid as tax, and a loss gets it back.",
        examples=[0.25],
    )
    capital: RequiredCapital = Field(
        default=RequiredCapital(),
        description="This sets the required capital that shareholders hold.",
        examples=[{"reserves": 0.04, "sum_assured": 0.003}],
    )
    initial_costs: Literal["in_first_step", "at_entry"] = Field(
        default="in_first_step",
        description="With `at_entry`, initial expenses and commission are a loss of their own before the first step, "
        "as in textbooks.",
        examples=["at_entry"],
    )

    @model_validator(mode="after")
    def _has_both_rates(self) -> "Profit":
        if self.earned_rate is not None and self.discount_rate is None:
            text = "this key is missing. With an earned_rate, the curve's discount would count its spread as free."
            raise refusal(problem(("discount_rate",), f"{text} Add it."))
        if self.discount_curve and self.earned_rate is not None:
            raise refusal(problem(("discount_curve",), "earned_rate and discount_rate take its place. Remove it."))
        return self

    @property
    def fund_rate(self) -> float | None:
        return self.earned_rate

    def is_wanted(self, model: Model) -> bool:
        return model.is_net == (self.is_net(model) and model.is_reinsured)

    def reserve_names(self, model: Model) -> tuple[str, ...]:
        return (self.reserves,)

    def covers(self, model: Model, contract: int) -> bool:
        return contract in model.reserves.bases[self.reserves].contracts

    def formula(self, model: Model) -> Formula:
        bases = model.reserves.bases
        if self.reserves not in bases:
            hint = suggestion(self.reserves, bases) if bases else "Add it under [reserves]."
            raise ValueError(f"{quoted(self.reserves)} is not a reserve. {hint}")
        if why := why_not_by_year(model):
            raise ValueError(why)
        if "mass_lapse" in model.stressed:
            raise ValueError("a mass lapse falls before the first step, and so in no year's profit.")
        in_force = model.with_written | model.with_new_business
        if not any(self.covers(model, k) for k, name in enumerate(model.products.names) if name in in_force):
            raise ValueError(f"no policy in force has the reserve {quoted(self.reserves)}. Check its contracts.")
        return Formula(value={self: 1.0}, best_estimate=None)

    # In each step.

    def discounts(self, steps: Steps) -> Floats:
        """[time, 1]"""
        if self.discount_rate is None:
            return steps.discount
        return flat_curve(self.discount_rate).discount(steps.timeline.times)[:, None]

    def _growth(self, steps: Steps) -> Floats:
        """[step, 1]"""
        if self.earned_rate is None:
            return steps.discount[:-1] / steps.discount[1:]
        return np.full((steps.timeline.steps, 1), (1 + self.earned_rate) ** steps.timeline.length)

    def _before_tax(self, steps: Steps) -> tuple[Floats, Floats]:
        """At each step's start and at its end."""
        reserve = steps.reserve(self.reserves)
        at_start = -steps.total(years.INITIAL_COST) * (self.initial_costs == "at_entry")
        invested = reserve[:, :-1] - steps.outgo_at_start - at_start
        return at_start, invested * self._growth(steps) - steps.outgo_at_end - reserve[:, 1:]

    def released(self, steps: Steps) -> Released:
        return self._after_tax(steps, *self._before_tax(steps))

    def _after_tax(self, steps: Steps, at_start: Floats, at_end: Floats) -> Released:
        reserve, units = steps.reserve(self.reserves), steps.total(years.UNITS)
        capital = self.capital.reserves * (reserve[:, :-1] - units) + self.capital.units * units
        capital += self.capital.sum_assured * steps.total(years.COVER)
        with_interest = capital * (1 + (self._growth(steps) - 1) * (1 - self.tax))
        set_up = np.zeros_like(reserve)
        set_up[:, 0] = reserve[:, 0] * (1 - self.tax)
        profit = (at_each_time(at_start) + _at_ends(at_end)) * (1 - self.tax)
        return Released(profit, _at_ends(with_interest) - at_each_time(capital), set_up)

    def _sources(self, steps: Steps, at_start: Floats, at_end: Floats) -> Iterator[tuple[str, Floats]]:
        """Before tax, by time. Each is what the basis provides, less what the run expects."""
        whole = at_each_time(at_start) + _at_ends(at_end)
        yield "tax", -self.tax * whole
        if holds_account(steps.contract) or isinstance(steps.contract, InStates):
            yield "accounts" if holds_account(steps.contract) else "states", whole
            return
        held = steps.held[self.reserves][:, :-1]
        costs = steps.total(years.EXPENSE, years.COMMISSION, years.INITIAL_COST, years.CLAIM_COST) + at_start
        found = {
            "mortality": _at_ends(held[:, :, years.MORTALITY]),
            "lapses": _at_ends(held[:, :, years.LAPSES] - steps.total(years.SURRENDER, years.SURRENDER_COST)),
            "loadings": _at_ends(steps.total(years.PREMIUM) - costs - held[:, :, years.ALLOWED])
            + at_each_time(at_start),
            "floors": _at_ends(held[:, :, years.FLOOR]),
        }
        yield from found.items()
        yield "interest", whole - sum(found.values())

    def read(self, steps: Steps) -> Figures:
        before_tax = self._before_tax(steps)
        released = self._after_tax(steps, *before_tax)
        discounts, is_new = self.discounts(steps), steps.is_new[:, None, None]

        def today(by_time: Floats) -> Floats:
            return np.asarray(np.sum(by_time * discounts, axis=1))

        def by_year(by_time: Floats) -> Floats:
            """From year 0, which is today."""
            return np.concatenate([by_time[:, :1], steps.in_each_year(by_time[:, 1:])], axis=1)

        by_source = dict.fromkeys(SOURCES, 0 * released.profit) | dict(self._sources(steps, *before_tax))
        by_part = {
            "profit": by_year(released.profit),
            "value_in_force": today(released.profit),
            "cost_of_capital": -today(released.capital),
            "opening_reserve": steps.reserve(self.reserves)[:, 0],
            "value_of_new_business": today(is_new * released.distributable),
            "new_business_premiums": today(is_new * at_each_time(steps.total(years.PREMIUM))),
        }
        whole = {
            "profit_by_source": np.stack([by_year(x) for x in by_source.values()], axis=1),
            "new_business": is_new * released.distributable,
        }
        return Figures(by_part, whole)

    # For the whole book.

    def stages(self, stages: Stages) -> Ref:
        return stages.add(self.estimate_profit, stages.shared_model, stages.once(lay_out_years))

    def estimate_profit(self, model: Model, read: Read) -> Estimate:
        def mean(name: str) -> Floats:
            return means(read.sums[self.key(name)], model)

        first_year = 0 if self.initial_costs == "at_entry" else 1
        parts = {name: mean(name) for name in ("value_in_force", "cost_of_capital", "opening_reserve")}
        parts["profit"] = mean("profit")[:, first_year:]
        whole = {"profit_by_source": mean("profit_by_source")[:, first_year:]}
        if (new := mean("new_business")).any():
            parts |= {name: mean(name) for name in ("value_of_new_business", "new_business_premiums")}
            value, premiums = parts["value_of_new_business"].sum(axis=0), parts["new_business_premiums"].sum(axis=0)
            whole["new_business_margin"] = value / np.where(premiums > 0, premiums, np.nan)
            whole["internal_rate_of_return"] = np.array([rate_of_return(each, model.timeline.times) for each in new.T])
        details = with_segments(model, **parts) | with_errors(**whole)
        if "internal_rate_of_return" in whole and np.isnan(whole["internal_rate_of_return"]).any():
            details["internal_rate_of_return"] = np.nan  # its noise reaches where there is none
        details.pop("segment", None)
        labels = {"year": np.arange(first_year, model.timeline.years + 1), "profit_source": np.array(SOURCES, object)}
        return estimate_of(parts["value_in_force"] - parts["cost_of_capital"], model, **labels, **details)

    @classmethod
    def describe(cls, name: str, details: xr.Dataset) -> Description:
        years = details["year"].values
        by_source = {
            source: line(details.isel(profit_source=k), "profit_by_source")._replace(label=source)
            for k, source in enumerate(details["profit_source"].values.tolist())
        }
        by_source = {source: each for source, each in by_source.items() if each.values.any()}
        panels = [
            Panel("Profit signature, after tax", "year", years, [line(details, "profit")], is_money=True),
            Panel("By source", "year", years, list(by_source.values()), is_money=True),
        ]
        rows = labelled_rows(years.tolist(), *by_source.values(), line(details, "profit"))
        by_year = Table(["year", *by_source, "profit"], rows)
        return Description("Profit", [Chart(panels), by_year], list(_headline(name, details)))


def _headline(name: str, details: xr.Dataset) -> Iterator[Table | Sentence]:
    size = abs(float(details["value_in_force"]))
    amounts = (each for each in ("value_in_force", "cost_of_capital", "value_of_new_business") if each in details)
    rows: list[list[Cell]] = [[in_words(each), measured(details, each)._replace(size=size)] for each in amounts]
    yield Table([f"profit of {name}", "value today"], rows).without_rows_of_zeros()
    if "value_of_new_business" not in details:
        return
    if np.isfinite((margin := measured(details, "new_business_margin")).value):
        premiums = measured(details, "new_business_premiums")
        yield Sentence("New business has a margin of {} on premiums worth {}.", [margin.in_percent(), premiums])
    if np.isfinite((rate := measured(details, "internal_rate_of_return")).value):
        yield Sentence("Its internal rate of return is {}.", [rate.in_percent()])
