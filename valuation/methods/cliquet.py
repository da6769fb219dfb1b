"""Hainaut, Devolder and Pelsser's closed forms, for a book of cliquets. The run's rate plays no part in them."""

from collections import Counter
from dataclasses import dataclass
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from scenarios.base.faults import InputError, quoted
from scenarios.base.settings import Array, Floats, Level, NonNegative, Number, Whole
from scenarios.base.variables import dataset
from scenarios.market.settings import ContinuousRate
from valuation.contracts.cliquet import Cliquet
from valuation.contracts.contract import FundWeights
from valuation.methods.method import Estimate, Method, Recipe, Stages, Standalone, unsplit
from valuation.model import Model
from valuation.portfolio.book import CONTRACT, DURATION, MIX, STEPS, Book, cohort_of, runs
from valuation.robust.cliquets import Cliquets, capital_figures
from valuation.robust.functions import robust_figures
from valuation.robust.measures import AmbiguousMarket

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
    per_year, terms = model.timeline.steps_per_year, np.zeros((len(book), 4))
    if np.any(book.codes[:, [STEPS, DURATION]] % per_year) or np.any(book.codes[:, MIX] < 0):
        raise InputError(
            f"the closed forms need whole years of term and of duration, and no columns by fund. {SIMULATE}"
        )
    for run in runs(book.codes[:, CONTRACT]):
        policies, names = model.products.policies(book[run], per_year), list(Cliquet.parameters())
        chosen = [names.index(name) for name in ("account", *Kind._fields[2:5])]
        terms[run] = policies.first_year()[:, chosen]
    columns = (
        book.cohort_keys(),
        book.codes[:, STEPS] // per_year,
        np.log(terms[:, 1]),
        *terms.T[2:],
        book.codes[:, MIX],
    )
    return [Kind(*row) for row in zip(*(column.tolist() for column in columns), strict=True)], terms[:, 0]


@dataclass(frozen=True)
class _Totals:
    powers: Counter[Kind]  # Σ lives × account^power, as arrays

    def __add__(self, other: "_Totals") -> "_Totals":
        found = Counter(self.powers)
        found.update(other.powers)
        return _Totals(found)


def sum_by_kind(model: Model, book: Book) -> _Totals:
    (kinds, accounts), found = _kinds(model, book), Counter[Kind]()
    for kind, powers in zip(kinds, book.figures[:, :1] * accounts[:, None] ** np.arange(1, 5), strict=True):
        found[kind] = found[kind] + powers
    return _Totals(found)


@dataclass(frozen=True)
class _PolicyValues:
    per_unit: dict[Kind, float]

    def __call__(self, model: Model, book: Book) -> Array:
        kinds, accounts = _kinds(model, book)
        return np.array([self.per_unit[kind] for kind in kinds]) * accounts * book.figures[:, 0]


class _ClosedForm(Method, Standalone):
    bound: NonNegative | None = None
    rate: ContinuousRate | None = None  # with mortality_price, one measure in place of the bound
    mortality_price: Number = 0.0
    mortality_noise: Annotated[NonNegative, Field(le=0.1)] = 0.0
    noise_correlation: dict[str, Annotated[Number, Field(gt=-1, lt=1)]] = Field(default_factory=dict)
    fund: FundWeights = None  # another mix than the policies' own

    @model_validator(mode="after")
    def _one_choice(self) -> Self:
        if (self.bound is None) == (self.rate is None) or (self.rate is None and self.mortality_price):
            raise ValueError("give either bound, or rate and perhaps mortality_price.")
        return self

    def _market(self, model: Model) -> AmbiguousMarket:
        names, funds = model.products.funds, model.market.funds
        if model.market.hull_white or not funds or any(fund.drift is None for fund in funds.values()):
            raise ValueError("the closed forms need funds that each have a drift, and no hull_white.")
        model.need_funds([*self.noise_correlation, *(self.fund or ())])
        correlation = model.dependence.matrix.copy()
        correlation[-1, :-1] = correlation[:-1, -1] = [self.noise_correlation.get(name, 0.0) for name in names]
        volatilities = np.array([*(funds[name].volatility for name in names), self.mortality_noise])
        return AmbiguousMarket.of(np.array([funds[name].drift for name in names]), volatilities, correlation)

    def _check(self, model: Model) -> None:
        if model.stressed & {"rates", "funds"}:
            raise ValueError(f"the closed forms cannot follow a change in rates or in fund values. {SIMULATE}")
        if model.has_random_trend:
            raise ValueError(f"the closed forms take mortality_noise, not a random mortality model. {SIMULATE}")
        for (name, contract), used in zip(model.products.contracts.items(), model.used, strict=True):
            is_cliquet = isinstance(contract, Cliquet) and contract.keeps_shipped_rule()
            if not is_cliquet or used - CLOSED or len(contract.per_step(1)) > 1:
                raise ValueError(
                    f"the contract {quoted(name)} is not a cliquet with level terms and no lapse or expense. {SIMULATE}"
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
        per_year, hazards = model.timeline.steps_per_year, np.zeros((len(kinds), model.timeline.years))
        for row, kind in zip(hazards, kinds, strict=True):
            cohort = cohort_of(kind.cohort)
            row[: kind.term] = (
                model.bases[cohort.basis]
                .law.closed_baseline(cohort, kind.term * per_year)
                .reshape(-1, per_year)
                .sum(axis=1)
            )
        mix = (
            np.array([self.fund.get(name, 0.0) for name in model.products.funds])
            if self.fund
            else model.mixes[kinds[0].mix]
        )
        terms, multiples = np.array([kind.term for kind in kinds]), np.array([kind.death_multiple for kind in kinds])
        powers = np.transpose([totals.powers[kind] for kind in kinds])
        return kinds, Cliquets(
            self._market(model), mix, *kinds[0][2:4], hazards, terms, multiples, powers, model.samples_deaths
        )

    def stages(self, stages: Stages, model: Model) -> Any:
        return stages.add(self.closed_form, stages.model, stages.over_book(sum_by_kind))

    def closed_form(self, model: Model, totals: _Totals | None) -> Estimate:
        raise NotImplementedError


class CliquetBestEstimate(_ClosedForm):
    def recipe(self, model: Model) -> Recipe:
        self._check(model)
        return Recipe({self.reading: 1.0}, {self.reading: 1.0})

    def closed_form(self, model: Model, totals: _Totals | None) -> Estimate:
        kinds, book = self._book(model, totals)
        found = {} if self.bound is None else robust_figures(book, self.bound)
        per_unit = book.per_unit(
            found.get("upper_rate", self.rate), found.get("upper_mortality_price", self.mortality_price)
        )[0]
        shares = _PolicyValues(dict(zip(kinds, per_unit, strict=True)))
        return Estimate(
            per_unit @ book.account_powers[0],
            np.zeros(1),
            np.zeros(1),
            0.0,
            shares,
            dataset(**found) if found else None,
        )


class CliquetScr(_ClosedForm):
    assets: NonNegative
    horizon: Annotated[Whole, Field(ge=1)] = 1
    level: Level = 0.995  # for each year
    distribution: Literal["gaussian", "nig"] = "gaussian"
    real_bound: NonNegative = 0.0

    def recipe(self, model: Model) -> Recipe:
        self._check(model)
        if self.horizon > model.timeline.years or (self.real_bound and self.bound is None):
            raise ValueError("the horizon must lie within the book's term, and real_bound needs bound.")
        return unsplit(self, [])

    def closed_form(self, model: Model, totals: _Totals | None) -> Estimate:
        measure = (self.rate or 0.0, self.mortality_price) if self.bound is None else self.bound
        book, probability = self._book(model, totals)[1], 1 - self.level**self.horizon
        try:
            found = capital_figures(
                book, self.assets, self.horizon, measure, self.real_bound, probability, self.distribution
            )
        except ValueError as error:
            raise InputError(f"a cliquet_scr valuation: {error}") from None
        found["expected_net_assets"] = found.pop("mean")
        return Estimate(
            found["scr"],
            np.zeros(1),
            np.zeros(1),
            0.0,
            None,
            dataset(fund=np.array(model.products.funds, object), **found),
        )
