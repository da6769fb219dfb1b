"""Hainaut, Devolder and Pelsser's closed forms, for a book of cliquets. The run's rate plays no part in them."""

from collections import Counter
from dataclasses import dataclass
from typing import Annotated, ClassVar, Literal, NamedTuple, Self

import numpy as np
import xarray as xr
from pydantic import Field, model_validator

from scenarios.base.faults import InputError, quoted
from scenarios.base.settings import Array, Confidence, Floats, NonNegative, Number, Whole
from scenarios.base.variables import dataset
from scenarios.market.hull_white import ContinuousRate
from scenarios.market.lognormal import Lognormal
from valuation.closed_forms.cliquet_model import robust_figures
from valuation.closed_forms.cliquets import Cliquets, capital_figures
from valuation.closed_forms.pricing_measures import AmbiguousMarket
from valuation.contracts.cliquet import Cliquet
from valuation.contracts.contract import FundWeights
from valuation.contracts.dates import ENDS_WITH_ANNIVERSARY, OPENS_WITH_ANNIVERSARY
from valuation.engine.stages import Ref, Stages
from valuation.estimates.estimate import Estimate
from valuation.estimates.estimator import Estimator
from valuation.estimates.formula import Formula
from valuation.methods.description import Description, Measures, table_of_scalars
from valuation.methods.method import Method
from valuation.model import Model
from valuation.portfolio.book import CONTRACT, DURATION, MIX, STEPS, Book, cohort_of, stretches

CLOSED = {"account", "guaranteed_rate", "participation", "death_multiple"}
SIMULATE = "Use best_estimate or scr, which simulate."


class Kind(NamedTuple):
    cohort: int
    term: int
    guaranteed_rate: float
    participation: float
    death_multiple: float
    mix: int


def _kinds(model: Model, book: Book) -> tuple[list[Kind], Floats]:
    """Each policy's kind and account."""
    per_year = model.timeline.steps_per_year
    terms = np.zeros((len(book), 4))
    needs_whole_years = f"the closed forms need whole years of term and of duration, and no columns by fund. {SIMULATE}"
    if np.any(book.codes[:, [STEPS, DURATION]] % per_year) or np.any(book.codes[:, MIX] < 0):
        raise InputError(needs_whole_years)
    names = list(Cliquet.parameters())
    wanted = [names.index(name) for name in ("account", "guaranteed_rate", "participation", "death_multiple")]
    for members in stretches(book.codes[:, CONTRACT]):
        policies = model.policies(book[members])
        if policies.dates[:, OPENS_WITH_ANNIVERSARY].any() or not policies.dates[:, ENDS_WITH_ANNIVERSARY].all():
            raise InputError(needs_whole_years)
        terms[members] = policies.opening_terms()[:, wanted]
    accounts, guaranteed_growth, participation, death_multiple = terms.T
    years = book.codes[:, STEPS] // per_year
    columns = book.cohort_keys(), years, np.log(guaranteed_growth), participation, death_multiple, book.codes[:, MIX]
    return [Kind(*row) for row in zip(*(column.tolist() for column in columns), strict=True)], accounts


@dataclass(frozen=True)
class _Totals:
    powers: Counter[Kind]  # Σ lives × account^power, as arrays

    def __add__(self, other: "_Totals") -> "_Totals":
        found = Counter(self.powers)
        found.update(other.powers)
        return _Totals(found)


def sum_by_kind(model: Model, book: Book) -> _Totals:
    kinds, accounts = _kinds(model, book)
    lives = book.figures[:, :1]
    found = Counter[Kind]()
    for kind, powers in zip(kinds, lives * accounts[:, None] ** np.arange(1, 5), strict=True):
        found[kind] = found[kind] + powers
    return _Totals(found)


@dataclass(frozen=True)
class _PolicyValues:
    per_unit: dict[Kind, float]

    def __call__(self, model: Model, book: Book) -> Array:
        kinds, accounts = _kinds(model, book)
        return np.array([self.per_unit[kind] for kind in kinds]) * accounts * book.figures[:, 0]


class _ClosedForm(Method, Estimator):
    bound: NonNegative | None = Field(
        default=None,
        description="The valuation takes the worst pricing measure within this entropy bound.",
        examples=[0.6],
    )
    rate: ContinuousRate | None = Field(
        default=None,
        description="In place of a bound, the valuation takes the one measure with this rate and `mortality_price`.",
        examples=[0.01],
    )
    mortality_price: Number = Field(
        default=0.0, description="That one measure has this price of mortality risk.", examples=[0.1]
    )
    mortality_noise: Annotated[NonNegative, Field(le=0.1)] = Field(
        default=0.0, description="The force of mortality has white noise of this volatility.", examples=[0.001]
    )
    noise_correlation: dict[str, Annotated[Number, Field(gt=-1, lt=1)]] = Field(
        default_factory=dict,
        description="That noise has these correlations with the funds.",
        examples=[{"equity": 0.05}],
    )
    fund: FundWeights = Field(
        default=None,
        description="The valuation takes this mix in place of the policies' own.",
        examples=[{"equity": 0.4, "bonds": 0.6}],
    )

    @model_validator(mode="after")
    def _one_choice(self) -> Self:
        if (self.bound is None) == (self.rate is None) or (self.rate is None and self.mortality_price):
            raise ValueError("give either bound, or rate and perhaps mortality_price.")
        return self

    def _market(self, model: Model) -> AmbiguousMarket:
        source, names = model.source, model.products.funds
        funds = source.funds if isinstance(source, Lognormal) and not source.hull_white else {}
        if not funds or any(fund.drift is None for fund in funds.values()):
            raise ValueError("the closed forms need funds that each have a drift, and no hull_white.")
        if not all(isinstance(fund.volatility, float) for fund in funds.values()) or source.has_price_index:
            raise ValueError(f"the closed forms need funds with one volatility each, and no inflation. {SIMULATE}")
        model.need_funds([*self.noise_correlation, *(self.fund or ())])
        correlation = model.dependence.matrix.copy()
        correlation[-1, :-1] = correlation[:-1, -1] = [self.noise_correlation.get(name, 0.0) for name in names]
        volatilities = np.array([*(funds[name].volatility for name in names), self.mortality_noise])
        return AmbiguousMarket.of(np.array([funds[name].drift for name in names]), volatilities, correlation)

    def _check(self, model: Model) -> None:
        if model.stressed & {"rates", "funds", "mass_lapse"}:
            raise ValueError(f"the closed forms cannot follow a change in rates or in fund values. {SIMULATE}")
        if "parameters" in model.stressed:
            raise ValueError(f"the closed forms cannot follow a change in a contract's parameters. {SIMULATE}")
        if model.with_new_business:
            raise ValueError(f"the closed forms take no new business. {SIMULATE}")
        if model.has_random_trend:
            raise ValueError(f"the closed forms take mortality_noise, not a random mortality model. {SIMULATE}")
        for (name, contract), used in zip(model.products.contracts.items(), model.used, strict=True):
            is_cliquet = isinstance(contract, Cliquet) and contract.keeps_shipped_rule()
            if not is_cliquet or used - CLOSED or any(map(contract.runs_with_time, contract.parameters())):
                raise ValueError(
                    f"the contract {quoted(name)} is not a cliquet with level terms and no lapse, cost or reinsurance. "
                    f"{SIMULATE}"
                )
        market = self._market(model)
        if self.bound is not None:
            market.radii(self.bound)

    def _book(self, model: Model, totals: _Totals | None) -> tuple[list[Kind], Cliquets]:
        kinds = sorted(totals.powers) if totals else []
        if not totals or len({(kind.guaranteed_rate, kind.participation, kind.mix) for kind in kinds}) > 1:
            raise InputError(
                "the closed forms need policies in force that share one fund, guaranteed_rate and participation. "
                f"{SIMULATE}"
            )
        per_year = model.timeline.steps_per_year
        hazards = np.zeros((len(kinds), model.timeline.years))
        for yearly, kind in zip(hazards, kinds, strict=True):
            cohort = cohort_of(kind.cohort)
            by_step = model.bases[cohort.basis].law.closed_baseline(cohort, kind.term * per_year)
            yearly[: kind.term] = by_step.reshape(-1, per_year).sum(axis=1)
        shared = kinds[0]
        mix = model.mixes[shared.mix]
        if self.fund:
            mix = np.array([self.fund.get(name, 0.0) for name in model.products.funds])
        return kinds, Cliquets(
            self._market(model),
            mix,
            shared.guaranteed_rate,
            shared.participation,
            hazards,
            np.array([kind.term for kind in kinds]),
            np.array([kind.death_multiple for kind in kinds]),
            np.transpose([totals.powers[kind] for kind in kinds]),
            model.samples_deaths,
        )

    def stages(self, stages: Stages) -> Ref:
        return stages.add(self.closed_form, stages.shared_model, stages.over_book(sum_by_kind))

    def closed_form(self, model: Model, totals: _Totals | None) -> Estimate:
        raise NotImplementedError


class CliquetBestEstimate(_ClosedForm):
    def formula(self, model: Model) -> Formula:
        self._check(model)
        return Formula.without_margin({self: 1.0})

    def closed_form(self, model: Model, totals: _Totals | None) -> Estimate:
        kinds, book = self._book(model, totals)
        found = {} if self.bound is None else robust_figures(book, self.bound)
        rate = found.get("upper_rate", self.rate)
        mortality_price = found.get("upper_mortality_price", self.mortality_price)
        per_unit = book.per_unit(rate, mortality_price)[0]
        return Estimate(
            per_unit @ book.account_powers[0],
            details=dataset(**found) if found else None,
            policy_values=_PolicyValues(dict(zip(kinds, per_unit, strict=True))),
        )

    @classmethod
    def describe(cls, name: str, details: xr.Dataset) -> Description:
        return Description("Closed form", in_report=[table_of_scalars(details)])


class CliquetScr(_ClosedForm):
    measures: ClassVar[Measures] = Measures.CAPITAL

    assets: NonNegative = Field(description="The insurer holds assets of this amount today.", examples=[110])
    horizon: Annotated[Whole, Field(ge=1)] = Field(
        default=1, description="Capital is measured over so many whole years.", examples=[3]
    )
    level: Confidence = Field(
        default=0.995,
        description="This is the confidence level for each year, so the tail probability is 1 − level^horizon.",
        examples=[0.99],
    )
    distribution: Literal["gaussian", "nig"] = Field(
        default="gaussian",
        description="The net asset value is taken as normal, or as normal inverse Gaussian.",
        examples=["nig"],
    )
    real_bound: NonNegative = Field(
        default=0.0,
        description="The valuation takes the real-world measure within this bound that needs the most Gaussian "
        "capital.",
        examples=[0.1],
    )

    def formula(self, model: Model) -> Formula:
        self._check(model)
        if self.horizon > model.timeline.years or (self.real_bound and self.bound is None):
            raise ValueError("the horizon must lie within the book's term, and real_bound needs bound.")
        return Formula(value={self: 1.0}, best_estimate=None)

    def closed_form(self, model: Model, totals: _Totals | None) -> Estimate:
        measure = (self.rate or 0.0, self.mortality_price) if self.bound is None else self.bound
        _, book = self._book(model, totals)
        probability = 1 - self.level**self.horizon
        try:
            found = capital_figures(
                book, self.assets, self.horizon, measure, self.real_bound, probability, self.distribution
            )
        except ValueError as error:
            raise InputError(f"a cliquet_scr valuation: {error}") from None
        found["expected_net_assets"] = found.pop("mean")
        return Estimate(found["scr"], details=dataset(fund=np.array(model.products.funds, object), **found))

    @classmethod
    def describe(cls, name: str, details: xr.Dataset) -> Description:
        return Description("Capital", in_report=[table_of_scalars(details)])
