"""Contracts whose lives move between states. `kernels/states` follows those lives."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
from numba.extending import register_jitable
from pydantic import Field, model_validator

from scenarios.base import limits
from scenarios.base.faults import quoted, suggestion
from scenarios.base.settings import Array, Floats, problem, refusal
from valuation.contracts import increases
from valuation.contracts.contract import Contract, State, Terms, parameters_of, with_shared_parameters
from valuation.contracts.increases import IN_PAYMENT, IncreaseMonth, IndexLink
from valuation.contracts.legs import ALIVE, MEMBER, SECOND_LESS_FIRST, Leg, Status
from valuation.contracts.links import Calendar, Link, PolicyTerms
from valuation.contracts.parameters import ABSENT, Parameter, Rate

_NEVER_DIES = MEMBER._replace(stop=0.0)


class Move(NamedTuple):
    to: int  # the state's position
    chance: float  # in this step, among its survivors. Into a state after death, among those who die.
    benefit: float  # paid at the step's end to those who move
    level: float  # that it fixes for them; NaN keeps the one that they have


@register_jitable(forceinline=True)
def move(to: int, chance: float, benefit: float = 0.0, level: float = math.nan) -> Move:
    return Move(int(to), float(chance), float(benefit), float(level))


class StateFlows(NamedTuple):
    """What one step pays for each life in a state, as in `Flows`, and where those lives go.

    A life has a *level*, which is 1 today. It multiplies the benefits, and not the premiums or the costs.
    """

    premium: float
    advance: float
    death: float
    arrears: float
    surrender: float
    maturity: float
    lapse_factor: float
    expense: float
    commission: float
    death_rate: float  # yearly; NaN for the policy's basis
    death_scale: float  # on that basis's force
    level_growth: float  # the factor on the level of those who stay
    moves: tuple[Move, ...]
    outputs: tuple[float, ...]


NO_MOVES = (Move(0, 0.0, 0.0, 1.0),)


@register_jitable(forceinline=True)
def state_flows(
    premium: float = 0.0,
    advance: float = 0.0,
    death: float = 0.0,
    arrears: float = 0.0,
    surrender: float = 0.0,
    maturity: float = 0.0,
    lapse_factor: float = 1.0,
    expense: float = 0.0,
    commission: float = 0.0,
    death_rate: float = math.nan,
    death_scale: float = 1.0,
    level_growth: float = 1.0,
    moves: tuple[Move, ...] = NO_MOVES,
    outputs: tuple[float, ...] = (0.0,),
) -> StateFlows:
    """A step's `StateFlows`, by name."""
    return StateFlows(
        premium,
        advance,
        death,
        arrears,
        surrender,
        maturity,
        lapse_factor,
        expense,
        commission,
        death_rate,
        death_scale,
        level_growth,
        moves,
        outputs,
    )


@cache
def _declared_parameters(contract: type[Contract]) -> dict[str, Parameter]:
    return with_shared_parameters(contract) | {"state": Parameter()}


class _ParametersOfStates:
    """The class gives those that its rule reads. A contract adds its own states', which come last."""

    def __get__(self, contract: "InStates | None", kind: type[Contract]) -> Callable[[], dict[str, Parameter]]:
        return partial(_declared_parameters, kind) if contract is None else contract.all_parameters


class InStates(Contract):
    """What `multi_state` shares with a user's rule that has states."""

    parameters: ClassVar[Any] = _ParametersOfStates()
    link_parameters: ClassVar[tuple[str, ...]] = ("indexation", "expense_link", *increases.keys_of(IN_PAYMENT))
    price_links: ClassVar[tuple[str, ...]] = (IN_PAYMENT,)
    option_parameters: ClassVar[tuple[str, ...]] = ("index_link.floor", "surrender_value")

    state: str | None = Field(
        default=None,
        description="The policy is in this state today, and by default in the first. Give it as a column.",
        examples=["sick"],
    )
    months_in_state: Annotated[float | None, Parameter(high=12 * limits.LAST_AGE, if_absent=ABSENT)] = Field(
        default=None,
        description="The policy has been in its state for so many months. The run asks for it if that state's "
        "figures go by the months.",
        examples=[7],
    )
    disabled: tuple[str, ...] | None = Field(
        default=None,
        description="These are the states of disability or morbidity, mildest first. The standard formula and IFRS "
        "17 need the list, which may be empty.",
        examples=[["sick"]],
    )
    indexation: Rate = Field(
        default=0.0,
        description="All benefits rise by this rate on each anniversary of the valuation date.",
        examples=[0.01],
    )
    index_link: IndexLink = Field(
        default=IndexLink(),
        description="This adds an increase of all benefits that follows the price index.",
        examples=[{"floor": 0, "cap": 0.05}],
    )
    increase_month: IncreaseMonth = Field(
        default=None, description="Those increases fall on the first of this month, to the nearest step.", examples=[4]
    )
    links_premium: Annotated[bool, Field(strict=True)] = Field(
        default=False, description="If true, premiums have those increases too.", examples=[True]
    )

    @property
    def all_states(self) -> tuple[str, ...]:
        raise NotImplementedError

    @property
    def states_after_death(self) -> tuple[str, ...]:
        raise NotImplementedError

    def select_months(self, state: str, last_bands: Mapping[str, float]) -> int:
        """After so many in a state, more change nothing. `last_bands` are those of its tables, by parameter."""
        raise NotImplementedError

    def all_parameters(self) -> dict[str, Parameter]:
        return _declared_parameters(type(self)) | {"state": Parameter(choices=self.all_states)}

    def follows_time_in_state(self, parameter: str) -> bool:
        is_the_rules = parameter == "lapse" or parameter not in parameters_of(InStates)
        return is_the_rules and self.parameters()[parameter].by_policy_year

    def _is_read_once(self, name: str) -> bool:
        return name != "indexation" and super()._is_read_once(name)

    def need_state(self, name: str, *place: str) -> None:
        if name not in self.all_states:
            raise refusal(problem(place, f"{quoted(name)} is not a state. {suggestion(name, self.all_states)}"))

    @model_validator(mode="after")
    def _knows_its_states(self) -> Self:
        for key, names in (("state", filter(None, [self.state])), ("disabled", self.disabled or ())):
            for name in names:
                self.need_state(name, key)
        for name, table in self.tables().items():
            if table.goes_by_time_in_state and not self.follows_time_in_state(name):
                text = "this cannot go by months_in_state. Remove that key."
                raise refusal(problem(tuple(name.split(".")), text))
        increases.refuse_empty_links(self)
        return self

    def runs_with_time(self, name: str) -> bool:
        if name == "state":  # which may not be checked yet
            return False
        return super().runs_with_time(name) or getattr(self._value(name), "goes_by_time_in_state", False)

    def policy_legs(self, terms: Mapping[str, Floats] | PolicyTerms, entry: Array) -> Iterator[Leg]:  # type: ignore[override]
        """What is paid after a death goes by the chance of that death, unless it is past."""
        has_died = np.isin(terms["state"], [self.all_states.index(name) for name in self.states_after_death])
        yield Leg(has_died, Status(second=1.0), second=_NEVER_DIES, is_extra=True, for_partner=True)
        yield Leg(np.ones(len(entry), bool), ALIVE)
        yield Leg(~has_died, SECOND_LESS_FIRST, second=_NEVER_DIES, is_extra=True, for_partner=True)

    def benefit_links(self, terms: PolicyTerms, calendar: Calendar) -> Iterator[tuple[Link, Array]]:
        return increases.increases_throughout(terms, calendar.months_into_year)

    def policy_faults(self, terms: Mapping[str, Floats]) -> Iterator[tuple[Array, str, str]]:
        yield from increases.faults_of_links(terms, self.price_links)
        has_increases = (terms["indexation"] != 0) | self.runs_with_time("indexation")
        has_increases |= increases.is_linked(terms, IN_PAYMENT)
        if not (self.sets("indexation") or self.sets(IN_PAYMENT)):
            yield (
                ~has_increases & (increases.has_own_dates(terms) | self.links_premium),
                "it has an increase_month or links_premium, but no increases",
                "Give its contract an indexation or an index_link.",
            )


class WithStates(InStates):
    """The base of a user's contract with states.

    Its `step` is asked once for each state and each month in it, and gives `state_flows`. The running figures of
    `start` belong to the policy, and not to a state: those that `step` gives for the first state are kept.
    """

    states: ClassVar[Mapping[str, int]] = {}  # each with its select period, in months
    after_death: ClassVar[tuple[str, ...]] = ()
    step: ClassVar[Callable[..., tuple[State, StateFlows]]]

    @staticmethod
    def start(terms: Terms) -> State:
        return ()

    @property
    def all_states(self) -> tuple[str, ...]:
        return tuple(self.states)

    @property
    def states_after_death(self) -> tuple[str, ...]:
        return self.after_death

    def select_months(self, state: str, last_bands: Mapping[str, float]) -> int:
        return self.states[state]
