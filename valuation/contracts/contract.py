"""What every contract has: parameters, and a one-step rule in plain scalar arithmetic."""

import builtins
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from types import SimpleNamespace
from typing import Annotated, Any, ClassVar, NamedTuple, Protocol

import numpy as np
from numba.extending import register_jitable
from pydantic import Field, PlainValidator

from scenarios.base.faults import quoted
from scenarios.base.settings import Array, Floats, Settings
from valuation.contracts.parameters import Amount, Decrement, Parameter, Rate

State = tuple[float, ...]
Change = Callable[[str, Parameter, Floats], Floats]  # what a stress makes of a parameter's figures


class Terms(Protocol):
    """A policy's parameters in the current policy year. `a.b` in the run file is `a_b` here."""

    def __getattr__(self, name: str) -> float: ...


class Clock(NamedTuple):
    """Where a policy stands in the current step."""

    step: int  # from 0 at the valuation date
    length: float  # in years
    ends_year: bool  # the step ends on an anniversary of the valuation date
    ends_policy_year: bool
    steps_left: int  # after this one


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


FundWeights = Annotated[dict[str, float] | None, PlainValidator(_fund_weights), Field(validate_default=True)]


class Contract(Settings):
    """A product. Subclasses add parameters and two rules, which are compiled into the shared loop.

    `start(terms)` gives the state today, a tuple of floats. `step(terms, state, clock, growth)` gives
    the next state and the step's `Flows`, where `growth` is the gross return of the policy's fund.
    A contract with no `fund` parameter ignores the market, and is projected once for all scenarios.
    """

    start: ClassVar[Callable[..., State]]
    step: ClassVar[Callable[..., tuple[State, Flows]]]

    state_names: ClassVar[tuple[str, ...]] = ()  # for `lifecube explain`; an empty one is not shown
    invested: ClassVar[str] = ""  # the parameter that moves in proportion when a stress moves the funds
    is_itemised: ClassVar[bool] = False  # its rule reports fees and the costs of guarantees
    floors: ClassVar[tuple[str, ...]] = ()  # the parameters that give it guarantees, if it has a `guaranteed` form

    type: str
    expense: Amount = 0.0
    expense_inflation: Rate = 0.0
    lapse: Decrement = 0.0

    @classmethod
    def follows_market(cls) -> bool:
        return "fund" in cls.model_fields

    @classmethod
    @cache
    def parameters(cls) -> dict[str, Parameter]:
        """The numeric parameters by name, those of a nested table as `table.key`."""
        own, shared = _parameters(cls), _parameters(Contract)
        # The shared loop reads these, and takes the lapse rate per step, however a subclass declares it.
        return shared | own | {"lapse": shared["lapse"]}

    @classmethod
    def shipped_kind(cls) -> "builtins.type[Contract]":
        """The nearest of our own classes that it derives from."""
        return next(kind for kind in cls.__mro__ if kind.__module__.startswith(__package__ or ""))

    @classmethod
    def keeps_shipped_rule(cls) -> bool:
        """Only then do that class's closed forms hold for it."""
        return all(getattr(cls, rule) is getattr(cls.shipped_kind(), rule, None) for rule in ("start", "step"))

    @classmethod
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
    def affine_parameters(cls) -> set[str]:
        """The parameters that `guaranteed` obeys."""
        return set()

    @staticmethod
    def guaranteed(terms: Any) -> Guaranteed:
        """From parameters as [policy, step]."""
        raise NotImplementedError

    @classmethod
    def doubts(cls, terms: Mapping[str, Floats]) -> Iterator[tuple[Array, str, str]]:
        """Policies whose terms are possible but seldom meant: a mask, what is odd and the remedy."""
        return iter(())

    def figures(self, name: str) -> Floats:
        """A parameter's value by policy year."""
        value: Any = self
        for key in name.split("."):
            value = getattr(value, key)
        return self.parameters()[name].figures(value)

    def per_step(self, steps_per_year: int, change: Change = lambda name, kind, figures: figures) -> Floats:
        """All parameters as the rule sees them: [policy year, parameter]. The last year repeats."""
        columns = [
            kind.in_steps(change(name, kind, self.figures(name)), steps_per_year)
            for name, kind in self.parameters().items()
        ]
        years = max(map(len, columns))
        return np.stack([np.pad(column, (0, years - len(column)), "edge") for column in columns], axis=1)

    def has_nonzero(self, name: str) -> bool:
        return name in self.parameters() and bool(self.figures(name).any())

    def unusual(self) -> set[str]:
        """The parameters that are not at our own defaults, which switch a feature off. A subclass's may do anything."""
        plain = self.shipped_kind().model_construct()
        return {
            name
            for name in self.parameters()
            if name not in plain.parameters() or (self.figures(name) != plain.figures(name)).any()
        }

    def sets(self, name: str) -> bool:
        """Whether the run file gave this parameter, rather than leaving it at its default."""
        table, _, key = name.rpartition(".")
        return key in (getattr(self, table) if table else self).model_fields_set


def _parameters(table: type[Settings]) -> dict[str, Parameter]:
    found = {}
    for name, field in table.model_fields.items():
        for kind in field.metadata:
            if isinstance(kind, Parameter):
                found[name] = kind
        if isinstance(field.annotation, type) and issubclass(field.annotation, Settings):
            found.update({f"{name}.{key}": kind for key, kind in _parameters(field.annotation).items()})
    return found
