"""What every contract has: parameters, and a one-step rule in plain scalar arithmetic."""

import builtins
import math
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from operator import attrgetter
from types import SimpleNamespace
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Protocol, Self, get_args

from numba.extending import register_jitable
from pydantic import Field, PlainValidator, model_validator

from scenarios.assumptions.settings import AssumptionFile
from scenarios.base.faults import quoted
from scenarios.base.settings import Array, Floats, Settings, WrittenAs, problem, refusal
from valuation.contracts.legs import Leg
from valuation.contracts.links import Calendar, Link, PolicyTerms
from valuation.contracts.parameters import Parameter
from valuation.contracts.reach import names_read_by
from valuation.contracts.shared_terms import EXPENSES, SharedTerms

State = tuple[float, ...]
LineOfBusiness = Literal["with_profit", "unit_linked", "other", "health"]  # Solvency II's lines 30, 31, 32 and 29
WITH_PROFIT, UNIT_LINKED, OTHER_LIFE, HEALTH = get_args(LineOfBusiness)


class Terms(Protocol):
    """A policy's parameters in the current step. `a.b` in the run file is `a_b` here."""

    def __getattr__(self, name: str) -> float: ...


class Reserve(NamedTuple):
    """A net premium reserve for each life, and the value of the benefits in it, at a step's start and then its end."""

    opening: float
    opening_benefits: float
    closing: float
    closing_benefits: float


NO_RESERVE = Reserve(0.0, 0.0, 0.0, 0.0)


class Clock(NamedTuple):
    """Where a policy stands in the current step."""

    step: int  # from 0 at the valuation date, or at entry for new business
    length: float  # in years
    ends_year: bool  # the step ends on an anniversary of the valuation date
    ends_policy_year: bool
    steps_left: int  # after this one
    premium_due: float = 0.0  # the share of a year's premium that is paid at the step's start
    age: float = 0.0  # these two are at the step's start
    months_in_force: float = 0.0
    for_partner: bool = False  # the payments are those of a partner's leg
    payment_due: float = 0.0  # the share of a year's annuity that falls in the step
    anniversary_before_maturity: bool = False  # as `ends_policy_year`, but false for one on the maturity date
    term: float = 0.0  # in years from entry
    death_rate: float = math.nan  # yearly, on the policy's own basis with no shocks
    reserve: Reserve = NO_RESERVE  # for a contract that `reads_reserve`
    in_state: int = 0  # these two are for a contract with states, at the step's start
    months_in_state: float = 0.0
    # Only for a contract that names them in `reads_series`.
    curve: Any = math.nan  # for `zero_rate`
    short_rate: float = math.nan  # continuous, for a month from the step's start
    price_index: float = math.nan  # at the step's start, from 1 today
    inflation: float = math.nan  # the factor by which the index grows over the step


PRICE_SERIES = ("price_index", "inflation")
RATE_SERIES = ("short_rate", "zero_rate")
SERIES = PRICE_SERIES + RATE_SERIES


class Flows(NamedTuple):
    """What one step pays per policy in force."""

    premium: float  # received at the start
    advance: float  # annuity paid at the start
    death: float  # paid at the end for those who died in the step
    arrears: float  # annuity paid at the end to survivors
    withdrawal: float  # paid at the end to survivors
    surrender: float  # paid at the end to survivors who lapse
    maturity: float  # paid instead, to all survivors, in the last step
    lapse_factor: float  # multiplies the step's lapse rate
    # These four are not payments, but parts of them that an itemised contract reports.
    fee: float  # taken from the account, for all in force at the step's start
    rider_fee: float
    death_cost: float  # of the death benefit, beyond the account
    living_cost: float  # for survivors, beyond the account
    # Paid at the start, beside those that the parameters of the same names give.
    expense: float
    commission: float
    # More that an itemised contract reports. The first three are taken at the start, and the last from each who lapses.
    allocation_charge: float
    policy_fee: float
    risk_charge: float
    surrender_charge: float
    ending: float  # the share that lapses at the end on top of the usual rate: 1 when an account is empty
    outputs: tuple[float, ...]  # the rule's own figures, for all in force at the step's start. They add to no value.


@register_jitable(forceinline=True)
def flows(
    premium: float = 0.0,
    advance: float = 0.0,
    death: float = 0.0,
    arrears: float = 0.0,
    withdrawal: float = 0.0,
    surrender: float = 0.0,
    maturity: float = 0.0,
    lapse_factor: float = 1.0,
    fee: float = 0.0,
    rider_fee: float = 0.0,
    death_cost: float = 0.0,
    living_cost: float = 0.0,
    expense: float = 0.0,
    commission: float = 0.0,
    outputs: tuple[float, ...] = (0.0,),
    allocation_charge: float = 0.0,
    policy_fee: float = 0.0,
    risk_charge: float = 0.0,
    surrender_charge: float = 0.0,
    ending: float = 0.0,
) -> Flows:
    """A step's `Flows`, by name. Those left out cost no time."""
    return Flows(
        premium,
        advance,
        death,
        arrears,
        withdrawal,
        surrender,
        maturity,
        lapse_factor,
        fee,
        rider_fee,
        death_cost,
        living_cost,
        expense,
        commission,
        allocation_charge,
        policy_fee,
        risk_charge,
        surrender_charge,
        ending,
        outputs,
    )


class Guaranteed(NamedTuple):
    """An account with floors that the market cannot move, for pricing by transform. Each is [policy, step]."""

    account: Floats  # today's, by policy
    premium: Floats
    kept: Floats  # the part of the account that fees leave
    death_multiple: Floats
    death_guarantee: Floats
    maturity_guarantee: Floats
    surrender_share: Floats


def whole_years(years: float) -> float:
    return float(math.floor(years + 1e-6))


def multiplied(amount: Any, factor: float) -> Any:
    """As a run file gives it: a number, a list or a table."""
    if isinstance(amount, AssumptionFile):
        return amount.model_copy(update={"scale": amount.scale * factor})
    return tuple(each * factor for each in amount) if isinstance(amount, tuple) else amount * factor


def _fund_weights(given: Any) -> dict[str, float] | None:
    if given is None:
        return None
    if isinstance(given, str):
        return {given: 1.0}
    if not isinstance(given, dict) or not given:
        raise ValueError(f"{quoted(given)} is not allowed. Name a fund, or give weights such as {{ a = 1 }}.")
    weights = {name: Parameter(high=1).validate(weight) for name, weight in given.items()}
    if abs((total := sum(weights.values())) - 1) > 1e-9:
        raise ValueError(f"the weights add up to {total:.10g}. Make them add up to 1.")
    return weights


FundWeights = Annotated[
    dict[str, float] | None,
    PlainValidator(_fund_weights),
    Field(validate_default=True),
    WrittenAs(str | dict[str, float]),
]


class Contract(SharedTerms):
    """A product. Subclasses add parameters and two rules, which are compiled into the shared loop.

    `start(terms)` gives the state today, a tuple of floats. `step(terms, state, clock, growth)` gives
    the next state and the step's `Flows`, where `growth` is the gross return of the policy's fund.
    A contract with no `fund` parameter and no `reads_series` ignores the market, and is projected only once.

    Two more rules are optional. `on_surrender(terms, state, clock)` gives the surrender value at a step's start.
    `on_anniversary(terms, state)` gives today's state after an anniversary that falls early in the first step.
    """

    start: ClassVar[Callable[..., State]]
    step: ClassVar[Callable[..., tuple[State, Any]]]  # its `Flows` or, with states, `StateFlows`

    state_names: ClassVar[tuple[str, ...]] = ()  # for `lifecube explain`; an empty one is not shown
    output_names: ClassVar[tuple[str, ...]] = ()  # of `Flows.outputs`
    invested: ClassVar[str] = ""  # the parameter that moves in proportion when a stress moves the funds
    own_costs: ClassVar[tuple[str, ...]] = ()  # the shared keys that its rule applies itself, in place of the engine
    times_its_premiums: ClassVar[bool] = False  # by `Clock.premium_due`. If not, the engine moves them to their dates.
    is_itemised: ClassVar[bool] = False  # its rule reports fees and the costs of guarantees
    may_be_given_up: ClassVar[bool] = True  # in a mass lapse, if it has no mass_lapse of its own
    floors: ClassVar[tuple[str, ...]] = ()  # the parameters that give it guarantees, if it has a `guaranteed` form
    reads_series: ClassVar[tuple[str, ...]] = ()  # those of `SERIES` that its step reads from the clock
    rate_parameters: ClassVar[tuple[str, ...]] = ()  # the parameters that make its rule read the curve
    leg_parameters: ClassVar[tuple[str, ...]] = ()  # the parameters that make it need `policy_legs`
    link_parameters: ClassVar[tuple[str, ...]] = ()  # and `benefit_links`
    linked_benefit: ClassVar[str] = ""  # the parameter that all its benefits are in proportion to, if it has links
    left_to_links: ClassVar[tuple[str, ...]] = ()  # the rates that a link applies, in place of the rule
    price_links: ClassVar[tuple[str, ...]] = ()  # its tables of keys that may follow prices
    premium_rises_by: ClassVar[str] = ""  # the parameter by which its rule raises the premium on anniversaries
    asks_for_death_multiple: ClassVar[bool] = False  # since no default is safe
    usual_line: ClassVar[str] = ""  # its `line_of_business`, unless the run file gives one
    discretionary_parameters: ClassVar[tuple[str, ...]] = ()  # with these at 0, it pays only what is guaranteed
    option_parameters: ClassVar[tuple[str, ...]] = ()  # the parameters that give it an option or a guarantee
    reads_reserve: ClassVar[bool] = False  # that of its `rests_on`
    has_paid_up_levels: ClassVar[bool] = False  # their sum follows the "share paid-up" in its state

    line_of_business: LineOfBusiness | None = Field(
        default=None,
        description="This is the Solvency II line of all the contract's policies. The default depends on its type.",
        examples=["health"],
    )

    @classmethod
    def main_amounts(cls) -> tuple[str, ...]:
        """A policy that has none of these has lost its whole worth."""
        amounts = [name for name, kind in cls.parameters().items() if kind.money and name not in EXPENSES]
        return (cls.invested,) if cls.invested in amounts else tuple(amounts)

    @classmethod
    def declared(cls, name: str) -> Any:
        """Something that goes with its rule. One that was written for another `start` or `step` does not count."""
        for kind in cls.__mro__:
            if name in vars(kind):
                return getattr(cls, name)
            if "start" in vars(kind) or "step" in vars(kind):
                break
        return None

    @classmethod
    def follows_market(cls) -> bool:
        return "fund" in cls.model_fields

    @classmethod
    @cache
    def reads_mortality(cls) -> bool:
        return "death_rate" in names_read_by(cls.step)

    def leanest(self) -> "Contract":
        """As the simplest class that has all its keys. A feature that is not used then costs no time."""
        return self

    def _as(self, simpler: "builtins.type[Contract]") -> "Contract":
        own = {name: value for name, value in self if name in simpler.model_fields}
        return simpler.model_construct(self.model_fields_set, **own)

    @property
    def premium_parameter(self) -> str | None:
        """The one that holds a new policy's yearly premium."""
        return "premium" if "premium" in self.parameters() else None

    def role_of(self, parameter: str) -> str:
        """The shared parameter that it is another of, and whose stresses it takes. Most are only themselves."""
        return parameter

    def follows_time_in_state(self, parameter: str) -> bool:
        """Whether a table of it may."""
        return False

    @property
    def in_pool(self) -> str | None:
        """The pool's name."""
        return None

    @property
    def rests_on(self) -> str | None:
        """The name of the reserve that its surrender or paid-up values are a share of."""
        return None

    @property
    def has_own_fund(self) -> bool:
        return self.follows_market() and not self.in_pool

    @property
    def invests_money(self) -> bool:
        """Whether what it has `invested` is an account, and not the level of an index."""
        return bool(self.invested) and self.parameters()[self.invested].money

    @property
    def solvency_line(self) -> str | None:
        """None for a user's contract with a fund that does not say."""
        usual = WITH_PROFIT if self.in_pool else self.usual_line
        return self.line_of_business or usual or (None if self.follows_market() else OTHER_LIFE)

    def pays_discretionary_benefits(self, used: frozenset[str]) -> bool:
        """`used` are the parameters that some policy has away from our defaults."""
        shares_profits = bool(self.in_pool) or not used.isdisjoint(self.discretionary_parameters)
        return shares_profits and self.solvency_line == WITH_PROFIT

    @model_validator(mode="after")
    def _pool_shares_profits(self) -> Self:
        if self.in_pool and self.solvency_line != WITH_PROFIT:
            raise refusal(problem(("line_of_business",), "the members of a pool share its profits. Remove this key."))
        return self

    @classmethod
    def policy_legs(cls, terms: Mapping[str, Floats] | PolicyTerms, entry: Array) -> Iterator[Leg]:
        """From parameters as the rule sees them, and each policy's first step."""
        raise NotImplementedError

    def benefit_links(self, terms: PolicyTerms, calendar: Calendar) -> Iterator[tuple[Link, Array]]:
        """Each with the positions of its policies. The benefits of any others are left to the rule."""
        raise NotImplementedError

    @classmethod
    def buys_life_annuity(cls, terms: Mapping[str, Floats] | PolicyTerms) -> Array | bool:
        """Such a policy needs its mortality beyond its term."""
        return False

    def policy_faults(self, terms: Mapping[str, Floats]) -> Iterator[tuple[Array, str, str]]:
        """As `doubts`, for terms that cannot be obeyed."""
        return iter(())

    @classmethod
    @cache
    def parameters(cls) -> dict[str, Parameter]:
        """The numeric parameters by name, those of a nested table as `table.key`."""
        return with_shared_parameters(cls)

    @classmethod
    @cache
    def left_to_rule(cls) -> frozenset[str]:
        """The shared parameters under its `own_costs`, which the engine leaves alone."""
        return frozenset(name for name in parameters_of(SharedTerms) if name.partition(".")[0] in cls.own_costs)

    @classmethod
    def shipped_kind(cls) -> "builtins.type[Contract]":
        """The nearest of our own classes that it derives from."""
        return next(kind for kind in cls.__mro__ if kind.__module__.startswith(__package__ or ""))

    @classmethod
    def keeps_shipped_rule(cls) -> bool:
        """Only then do that class's closed forms hold for it."""
        return all(getattr(cls, rule) is getattr(cls.shipped_kind(), rule, None) for rule in ("start", "step"))

    @classmethod
    @cache
    def state_size(cls) -> int:
        return len(cls.start(SimpleNamespace(**{name.replace(".", "_"): 1.0 for name in cls.parameters()})))

    @classmethod
    def state_labels(cls) -> tuple[str, ...]:
        return cls.state_names or tuple(f"state {k + 1}" for k in range(cls.state_size()))

    @classmethod
    def extra_steps(cls, terms: Mapping[str, Floats], steps_per_year: int) -> Floats | float:
        """How long policies run on after their term."""
        return 0.0

    @classmethod
    def first_premium(cls, terms: Mapping[str, Floats], years: Array) -> Floats:
        """The yearly premium at entry, from the parameters as they stood then, so many whole years ago."""
        return terms["premium"]

    @classmethod
    def fee_on_account(cls, level: Mapping[str, float]) -> float | None:
        """Its fee as a multiple of the account on death, if these parameters fix that. They hold for all policies."""
        return None

    @classmethod
    def affine_parameters(cls) -> set[str]:
        """The parameters that `guaranteed` obeys."""
        return set()

    @staticmethod
    def guaranteed(terms: Any) -> Guaranteed:
        """From parameters as [policy, step]."""
        raise NotImplementedError

    def doubts(self, terms: Mapping[str, Floats]) -> Iterator[tuple[Array, str, str]]:
        """Policies whose terms are seldom meant, which the run asks about: a mask, what is odd and the remedy."""
        return iter(())

    def _value(self, name: str) -> Any:
        is_hidden = name in self.left_to_rule() and name not in parameters_of(type(self))  # by a key of another kind
        return attrgetter(name)(SharedTerms(type="") if is_hidden else self)

    def figures(self, name: str) -> Floats:
        """A parameter's value by policy year."""
        return self.parameters()[name].figures(self._value(name))

    def tables(self) -> dict[str, AssumptionFile]:
        """By parameter."""
        values = {name: self._value(name) for name in self.parameters()}
        return {name: value for name, value in values.items() if isinstance(value, AssumptionFile)}

    def runs_with_time(self, name: str) -> bool:
        value = self._value(name)
        return bool(value.time_keys) if isinstance(value, AssumptionFile) else len(self.figures(name)) > 1

    def _is_read_once(self, name: str) -> bool:
        return name == self.invested or name.replace(".", "_") not in names_read_by(type(self).step)

    @model_validator(mode="after")
    def _can_follow_time(self) -> Self:
        """A figure that only `start` reads would keep its first value in silence."""
        for name, kind in self.parameters().items():
            if name in parameters_of(SharedTerms) or not self.runs_with_time(name):
                continue
            if self._is_read_once(name) and (kind.money or name in self.tables()):
                text = "this contract reads it once, today, so it cannot run with time. Give each policy one figure."
                raise refusal(problem(tuple(name.split(".")), text))
        return self

    @model_validator(mode="after")
    def _has_one_inflation_from_issue(self) -> Self:
        if self._value("expense_inflation_from") != "valuation" and self.runs_with_time("expense_inflation"):
            text = "from the issue date, expenses inflate at one rate. Give each policy one figure."
            raise refusal(problem(("expense_inflation",), text))
        return self

    def later(self, years: float, prices: float) -> Self:
        """As it would be written so many years on, when the price index at the last anniversary is at `prices`."""
        rise = self._rise_in_expenses(years, prices)
        return self._times(rise, *{"expense", "claim_expense"} - self.left_to_rule())

    def _rise_in_expenses(self, years: float, prices: float) -> float:
        inflation = 1.0 if self.expense_inflation_from == "issue" else self._rise("expense_inflation", years)
        return inflation * (prices if self.expense_link is True else 1.0)

    def _rise(self, rate: str, years: float) -> float:
        """By whole years. One that differs between policies has no single figure, and counts as none."""
        level = getattr(self, rate)
        return float((1 + level) ** whole_years(years)) if isinstance(level, float) else 1.0

    def _times(self, factor: float, *amounts: str) -> Self:
        changed = (name for name in amounts if factor != 1 and self.has_nonzero(name))
        return self.model_copy(update={name: multiplied(getattr(self, name), factor) for name in changed})

    def _counted_down(self, years: float, *periods: str) -> Self:
        """These run one after another."""
        left = {}
        for name in periods:
            if isinstance(period := getattr(self, name), float) and period:
                left[name] = max(period - years, 0.0)
                years = max(years - period, 0.0)
        return self.model_copy(update=left)

    def has_nonzero(self, name: str) -> bool:
        return name in self.parameters() and bool(self.figures(name).any())

    def _at_defaults(self) -> "Contract":
        return self.shipped_kind().model_construct()

    def unusual(self) -> set[str]:
        """The parameters that are not at our own defaults, which switch a feature off. A subclass's may do anything."""
        plain = self._at_defaults()
        return {
            name
            for name in self.parameters()
            if name not in plain.parameters() or (self.figures(name) != plain.figures(name)).any()
        }

    def sets(self, name: str) -> bool:
        """Whether the run file gave this parameter, rather than leaving it at its default."""
        table, _, key = name.rpartition(".")
        return key in getattr(getattr(self, table) if table else self, "model_fields_set", ())


@cache
def parameters_of(table: type[Settings]) -> dict[str, Parameter]:
    found = {}
    for name, field in table.model_fields.items():
        for kind in field.metadata:
            if isinstance(kind, Parameter):
                found[name] = kind
        if isinstance(field.annotation, type) and issubclass(field.annotation, Settings):
            found.update({f"{name}.{key}": kind for key, kind in parameters_of(field.annotation).items()})
    return found


def with_shared_parameters(contract: type[Contract]) -> dict[str, Parameter]:
    """Those come first. The loop takes the lapse rate per step, however a subclass declares it."""
    shared = parameters_of(SharedTerms)
    return shared | parameters_of(contract) | {"lapse": shared["lapse"]}
