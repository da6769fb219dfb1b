"""A stress's keys, and the model that they make of the base run's."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, PlainValidator, model_validator

from scenarios.base.faults import quoted, suggestion
from scenarios.base.settings import Floats, NonNegative, Number, Settings, WrittenAs
from scenarios.curves.curve import Curve
from scenarios.market.source import ByTime, ScenarioSource
from scenarios.mortality.bases import after_catastrophe, scaled
from scenarios.sampling.dependence import INFLATION, RATES, REAL_RATES
from valuation.assets.pooled import FundHoldings
from valuation.contracts import Contract
from valuation.contracts.parameters import Parameter
from valuation.contracts.shared_terms import EXPENSES
from valuation.kernels.projector import Projector
from valuation.model import Model
from valuation.portfolio.products import Change, Products

OPTIONS = ("valuations", "before_extrapolation", "only_where_adverse", "by_policy")  # keys that change nothing


def _one_or_each(low: float, high: float, key: Callable[[str], Any] = str) -> PlainValidator:
    def number(given: Any) -> float:
        if isinstance(given, dict):
            raise ValueError('a key with a point in it needs quotes. Write it as "0.5" = 0.01.')
        if isinstance(given, int | float) and not low <= given <= high:
            raise ValueError(f"{given:g} is not allowed. It must be between {low:g} and {high:g}. Write 4% as 0.04.")
        return float(Parameter(low, high).validate(given))

    return PlainValidator(
        lambda given: {key(k): number(v) for k, v in given.items()} if isinstance(given, dict) else number(given)
    )


def _term(text: str) -> float:
    if not text.replace(".", "", 1).isdecimal():
        raise ValueError(f"{quoted(text)} is not a term. Write years, as in {{ 1 = 0.01, 10 = 0.005 }}.")
    return float(text)


def _with_points(given: Any, prefix: str = "") -> Any:
    """TOML makes a table of to.sick = 0.25."""
    if not isinstance(given, dict):
        return given
    found: dict[str, Any] = {}
    for key, value in given.items():
        found |= _with_points(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return found


def _parameters_named(name: str, products: Products) -> list[str]:
    """Those with this name, or whose name ends with it."""
    movable = {
        parameter
        for contract in products.contracts.values()
        for parameter, kind in contract.parameters().items()
        if kind.by_policy_year
    }
    if not (found := sorted(each for each in movable if f".{each}".endswith(f".{name}"))):
        known = sorted({*movable, *(each.split(".", 2)[2] for each in movable if each.startswith("states."))})
        raise ValueError(f"parameters: no contract has a rate or an amount {quoted(name)}. {suggestion(name, known)}")
    return found


_ONE_OR_EACH = WrittenAs(float | dict[str, float])
Relative = Annotated[Number, Field(ge=-1, le=10)]
ByParameter = Annotated[dict[str, Relative], BeforeValidator(_with_points), WrittenAs(dict[str, Any])]
ByTerm = Annotated[float | dict[float, float], _one_or_each(-0.2, 0.2, _term), _ONE_OR_EACH]


def _accumulated(shifts: float | dict[float, float], times: Floats) -> Floats:
    """Each time, times its shift. Shifts are linear between terms, and flat beyond."""
    by_term = shifts if isinstance(shifts, dict) and shifts else {0.0: shifts or 0.0}
    return times * np.interp(times, *np.transpose(sorted(by_term.items())))


def _freeing(projector: Projector, moved: set[str]) -> Projector:
    """A parameter that a stress moves can no longer be compiled in as a constant."""
    uniform = None if projector.uniform is None else projector.uniform - moved
    return replace(projector, uniform=uniform, lapses_in_mass=projector.lapses_in_mass or "mass_lapse" in moved)


class Stress(Settings):
    """Every figure is a change, so 0 leaves things as they are."""

    rates: ByTerm = Field(
        default=0.0,
        description="This is added to continuously compounded spot rates. A table by term is linear between its "
        "terms, and flat beyond them.",
        examples=[-0.01],
    )
    funds: Annotated[float | dict[str, float], _one_or_each(-1, 10), _ONE_OR_EACH] = Field(
        default=0.0,
        description="Every fund's value today changes by this share. A table gives a share for each fund.",
        examples=[-0.39],
    )
    volatility: Annotated[float | dict[str, float], _one_or_each(-1, 1), _ONE_OR_EACH] = Field(
        default=0.0,
        description="This is added to the volatility of every fund but a bond fund. A table may name funds, `rates`, "
        "`inflation` and `real_rates`.",
        examples=[0.05],
    )
    mortality: Annotated[Relative, Field(gt=-1)] = Field(
        default=0.0,
        description="The force of mortality changes by this share. An age at which a table has q = 1 keeps it.",
        examples=[-0.2],
    )
    lapse: Relative = Field(
        default=0.0,
        description="Yearly lapse rates change by this share, up to a rate of 1. Dynamic lapse acts on the result.",
        examples=[0.5],
    )
    expenses: Relative = Field(
        default=0.0,
        description="Maintenance, initial and claim expenses change by this share, and so do any that your own rule "
        "pays. Commission stays.",
        examples=[0.1],
    )
    expense_inflation: Annotated[Number, Field(ge=-0.2, le=0.2)] = Field(
        default=0.0, description="This is added to the inflation of expenses.", examples=[0.01]
    )
    inflation: ByTerm = Field(
        default=0.0,
        description="This is added to continuous break-even rates, and may be a table by term. A stress on `rates` "
        "leaves those as they are.",
        examples=[0.005],
    )
    before_extrapolation: Annotated[bool, Field(strict=True)] = Field(
        default=False,
        description="If true, `rates` moves only the liquid rates, and the curve is extrapolated again.",
        examples=[True],
    )
    catastrophe: Annotated[NonNegative, Field(le=1)] = Field(
        default=0.0, description="This is added to yearly death rates for twelve months.", examples=[0.0015]
    )
    mass_lapse: Annotated[NonNegative, Field(le=1)] = Field(
        default=0.0, description="This share of policies surrenders today.", examples=[0.4]
    )
    parameters: ByParameter = Field(
        default_factory=dict,
        description="The contracts' rates and amounts of these names change by these shares.",
        examples=[{"paid_up": 0.5}],
    )
    only_where_adverse: Annotated[bool, Field(strict=True)] = Field(
        default=False,
        description="If true, the stress counts only for the policies whose value it raises. It is for best "
        "estimates outside pools.",
        examples=[True],
    )
    by_policy: Annotated[bool, Field(strict=True)] = Field(
        default=False, description="If true, the result keeps each policy's change.", examples=[True]
    )
    valuations: Annotated[tuple[str, ...], Field(min_length=1)] | None = Field(
        default=None, description="Only these valuations are repeated. By default all are.", examples=[["best"]]
    )

    @model_validator(mode="after")
    def _says_something(self) -> Self:
        if self.before_extrapolation and "rates" not in self.model_fields_set:
            raise ValueError("before_extrapolation is for a change in rates. Add rates, or remove it.")
        if not self.model_fields_set - set(OPTIONS):
            raise ValueError("this stress changes nothing. Add a change, such as mortality = 0.15.")
        return self

    @property
    def changed(self) -> frozenset[str]:
        return frozenset(key for key, change in self if change and key not in OPTIONS)

    def log_discounts(self, curve: Curve | None) -> ByTime:
        """What it adds to the log discount factors of the base run's curve."""
        if not self.before_extrapolation:
            return lambda times: -_accumulated(self.rates, times)
        if not (curve and curve.extrapolation):
            raise ValueError(
                "before_extrapolation: the curve is not extrapolated here. Add market.curve.extrapolation or "
                "smith_wilson, or give EIOPA's calibration vector."
            )
        nodes = curve.extrapolation.nodes
        if isinstance(self.rates, dict) and max(self.rates, default=0) > nodes.max():
            raise ValueError(f"the term {max(self.rates):g} is past the last liquid point, {nodes.max():g}. Remove it.")
        moved = curve.extrapolation.moved(-_accumulated(self.rates, nodes))
        return moved.curve().log_ratio_to(curve)

    def _curve(self, model: Model) -> Curve | None:
        """It keeps the liquid rates, since the standard formula may go on to shock those."""
        curve = model.curve
        if not (self.rates and curve):
            return curve
        liquid = curve.extrapolation
        moved = curve.shifted(self.log_discounts(curve), model.timeline.to_year_end())
        return replace(moved, extrapolation=liquid.moved(-_accumulated(self.rates, liquid.nodes)) if liquid else None)

    def log_prices(self, times: Floats) -> Floats:
        """What it adds to the logarithm of the price index."""
        return _accumulated(self.inflation, times)

    def fund_moves(self, model: Model) -> dict[str, float]:
        """A fund that holds bonds loses what they do, too."""
        moves = by_fund(self.funds, model, "funds")
        log_discounts = self.log_discounts(model.curve)
        for name, (shares, terms) in model.bonds_in_funds.items():
            moves[name] += (1 + moves[name]) * float(shares @ np.expm1(log_discounts(terms)))
        return moves

    def applied(self, model: Model) -> Model:
        """The model may be stressed already. Raises `ValueError` if it has nothing that this stress could change."""
        curve = self._curve(model)
        break_even = model.break_even
        timeline = model.timeline.to_year_end()
        if self.inflation and not model.source.has_price_index:
            raise ValueError("inflation: the market has no price index. Add market.inflation, or remove this key.")
        if self.inflation and break_even:
            break_even = break_even.shifted(lambda times: -self.log_prices(times), timeline)
        changes = {
            "lapse": Change(factor=1 + self.lapse),
            **dict.fromkeys(EXPENSES, Change(factor=1 + self.expenses)),
            "expense_inflation": Change(shift=self.expense_inflation),
        }
        products = model.products.stressed(changes, np.array([*self.fund_moves(model).values()]), self.mass_lapse)
        for name, change in self.parameters.items():
            named = _parameters_named(name, products)
            products = products.with_changes_by_name(dict.fromkeys(named, Change(factor=1 + change)))
        moved = [self.moved_parameters(name, contract, products) for name, contract in products.contracts.items()]
        projectors = [_freeing(projector, names) for projector, names in zip(model.projectors, moved, strict=True)]
        bases = scaled(model.bases, 1 + self.mortality) if self.mortality else model.bases
        used = [before | names for before, names in zip(model.used, moved, strict=True)]
        return replace(
            model,
            curve=curve,
            break_even=break_even,
            source=self._source(model),
            fund_holdings={name: self._holdings(each, model) for name, each in model.fund_holdings.items()},
            bases=after_catastrophe(bases, self.catastrophe) if self.catastrophe else bases,
            products=products,
            projectors=tuple(projectors),
            used=tuple(used),
            stressed=model.stressed | self.changed,
        )

    def _holdings(self, holdings: FundHoldings, model: Model) -> FundHoldings:
        """Those of a with-profit fund. Its funds move with all others."""
        return holdings.on_moved_curve(self.log_discounts(model.curve)) if self.rates else holdings

    def moved_parameters(self, name: str, contract: Contract, products: Products) -> set[str]:
        """Those that it may take away from a default of 0."""
        moved = {"expense_inflation"} if self.expense_inflation else set()
        if self.mass_lapse and (contract.may_be_given_up or "mass_lapse" in products.costs[name]):
            moved.add("mass_lapse")
        if products.fund_moves and contract.has_own_fund:
            if not contract.invested:
                raise ValueError(f"funds: the contract {quoted(name)} does not say what it invests. Set its invested.")
            moved.add(contract.invested)
        return moved

    def volatility_changes(self, model: Model) -> dict[str, float]:
        """By fund, and for the market's other drivers."""
        others = (RATES, INFLATION, REAL_RATES) if model.source.has_price_index else (RATES,)
        if not isinstance(self.volatility, dict):
            unmoved = dict.fromkeys([*others, *model.source.bond_terms], 0.0)
            return by_fund(self.volatility, model, "volatility") | unmoved
        of_funds = {name: change for name, change in self.volatility.items() if name not in others}
        return by_fund(of_funds, model, "volatility") | {name: self.volatility.get(name, 0.0) for name in others}

    def _source(self, model: Model) -> ScenarioSource:
        source = model.source.with_forces(1 + self.mortality, 1 + self.lapse)
        if not self.volatility:
            return source
        if not model.market_is_random:
            raise ValueError(
                "volatility: the base run's market is certain. "
                "Value the other market in a run of its own, and compare the two."
            )
        source = source.with_volatilities(self.volatility_changes(model))
        source.check(model.backdrop)
        return source


class OnlyGuaranteed(Stress):
    """Takes away the future discretionary benefits. No run file can name this."""

    @property
    def changed(self) -> frozenset[str]:
        return frozenset({"discretionary benefits"})

    def applied(self, model: Model) -> Model:
        return replace(
            model,
            products=replace(model.products, only_guaranteed=True),
            pools={name: pool.with_level_pensions() for name, pool in model.pools.items()},
            stressed=model.stressed | self.changed,
        )


class WithFalls(Stress):
    """The bonds and cash of with-profit funds lose value too. No run file can name this."""

    shock: str = ""  # tells one from another
    falls: Any = Field(default=None, repr=False)  # by asset

    @property
    def changed(self) -> frozenset[str]:
        return frozenset({"bonds and cash", *(["funds"] if self.funds else [])})

    def _holdings(self, holdings: FundHoldings, model: Model) -> FundHoldings:
        return holdings.after(self.falls)


def by_fund(given: float | Mapping[str, float], model: Model, key: str) -> dict[str, float]:
    funds = model.products.funds
    if not isinstance(given, Mapping):
        if given and not funds:
            raise ValueError(f"{key}: the market has no funds. Remove this key.")
        return dict.fromkeys(funds, given)
    for name in given.keys() - set(funds):
        raise ValueError(f"{key}: {quoted(name)} is not a fund. {suggestion(name, funds)}")
    return {name: given.get(name, 0.0) for name in funds}
