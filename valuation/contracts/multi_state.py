"""Any named states, with the amounts and rates that the run file gives each: income protection, care, waiver."""

import re
from collections.abc import Iterator, Mapping
from functools import cache, reduce
from typing import Annotated, Any, ClassVar, Self

from pydantic import Field, model_validator

from scenarios.base import limits
from scenarios.base.faults import quoted
from scenarios.base.settings import Array, Floats, Settings, problem, refusal
from valuation.contracts.contract import Clock, Flows, State, Terms, flows, multiplied, parameters_of
from valuation.contracts.parameters import Amount, Decrement, Force, Multiple, Parameter, Rate
from valuation.contracts.states import InStates

BENEFITS = ("payment", "death_benefit", "entry_benefit", "maturity_benefit")
OF_THE_LIVING = ("premium", "death_benefit", "death_rate", "death_scale", "on_death", "entry_benefit")


class StateTerms(Settings):
    """A state has only the amounts and rates that it is given."""

    premium: Amount = Field(default=0.0, description="Lives in this state pay this yearly premium.", examples=[300])
    expense: Amount = Field(
        default=0.0, description="Each life in this state costs this yearly expense.", examples=[400]
    )
    payment: Amount = Field(
        default=0.0,
        description="Lives in this state get this yearly amount, at the end of each step that they survive.",
        examples=[12_000],
    )
    death_benefit: Amount = Field(default=0.0, description="A death in this state pays this amount.", examples=[50_000])
    entry_benefit: Amount = Field(
        default=0.0, description="A life that moves into this state gets this amount.", examples=[100_000]
    )
    maturity_benefit: Amount = Field(
        default=0.0, description="A life in this state at maturity gets this amount.", examples=[20_000]
    )
    surrender_value: Amount = Field(default=0.0, description="A lapse in this state pays this amount.", examples=[500])
    lapse: Decrement = Field(default=0.0, description="Lives in this state lapse at this yearly rate.", examples=[0.06])
    death_rate: Force = Field(
        default=0.0,
        description="Lives in this state die with this yearly probability. Without it they die on the policy's basis.",
        examples=[0.08],
    )
    death_scale: Multiple = Field(
        default=1.0,
        description="In this state, the force of mortality of the policy's basis is multiplied by this number.",
        examples=[4],
    )
    to: dict[str, Force] = Field(
        default_factory=dict,
        description="For each other state, this gives the yearly probability of moving there.",
        examples=[{"sick": 0.01}],
    )
    on_death: str | None = Field(
        default=None,
        description="A death leads to this state, which pays an income and has no premium or mortality.",
        examples=["bereaved"],
    )
    until_age: Annotated[float, Parameter(high=limits.LAST_AGE)] = Field(
        default=limits.LAST_AGE,
        description="At this age, all who are left move to the state that `then` names.",
        examples=[65],
    )
    then: str | None = Field(default=None, description="Lives move to this state at `until_age`.", examples=["retired"])

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        given = self.model_fields_set
        if {"death_rate", "death_scale"} <= given:
            raise refusal(problem(("death_scale",), "this is for the basis, and there is a death_rate. Keep one."))
        if len(lacking := {"until_age", "then"} - given) == 1:
            raise refusal(problem(tuple(lacking), "this key is missing. until_age and then go together."))
        return self

    @property
    def given(self) -> tuple[str, ...]:
        """Its parameters."""
        own = (key for key in parameters_of(StateTerms) if key in self.model_fields_set)
        return (*own, *(f"to.{state}" for state in self.to))


def parameter_name(state: str, key: str) -> str:
    return f"states.{state}.{key}"


@cache
def _parameters_of_state(state: str, keys: tuple[str, ...]) -> dict[str, Parameter]:
    kinds = parameters_of(StateTerms)
    return {parameter_name(state, key): kinds.get(key, kinds["death_rate"]) for key in keys}


class MultiState(InStates):
    """Its rule gives only the factors on the states' amounts."""

    premium_rises_by: ClassVar[str] = "premium_growth"
    times_its_premiums: ClassVar[bool] = True

    type: str = "multi_state"
    benefit_growth: Rate = Field(
        default=0.0,
        description="All benefits but the surrender value rise by this rate on each policy anniversary.",
        examples=[0.02],
    )
    premium_growth: Rate = Field(
        default=0.0, description="All premiums rise by this rate on each policy anniversary.", examples=[0.02]
    )
    states: Annotated[dict[str, StateTerms], Field(min_length=1)] = Field(
        description="Each table here is a named state, with its own amounts and rates.",
        examples=[{"healthy": {"premium": 300}, "sick": {"payment": 12_000}}],
    )

    @staticmethod
    def start(terms: Terms) -> State:
        return 1.0, 1.0

    @staticmethod
    def step(terms: Terms, state: State, clock: Clock, growth: float) -> tuple[State, Flows]:
        benefits, premiums = state
        last_rise = terms.benefit_growth if clock.anniversary_before_maturity else 0.0
        factors = flows(
            premium=premiums * clock.premium_due,
            death=benefits,
            arrears=benefits * clock.length,
            surrender=1.0,
            maturity=benefits * (1 + last_rise),
        )
        if clock.ends_policy_year:
            benefits *= 1 + terms.benefit_growth
            premiums *= 1 + terms.premium_growth
        return (benefits, premiums), factors

    @staticmethod
    def on_anniversary(terms: Terms, state: State) -> State:
        return 1 + terms.benefit_growth, 1 + terms.premium_growth

    @property
    def all_states(self) -> tuple[str, ...]:
        return tuple(self.states)

    @property
    def states_after_death(self) -> tuple[str, ...]:
        """Those that a death leads to, and any that follow them."""
        found = {each.on_death for each in self.states.values()}
        for _ in self.states:
            found |= {later for name, each in self.states.items() if name in found for later in (*each.to, each.then)}
        return tuple(name for name in self.states if name in found)

    def select_months(self, state: str, last_bands: Mapping[str, float]) -> int:
        own = (parameter_name(state, key) for key in self.states[state].given)
        return int(max((last_bands.get(name, 0) for name in own), default=0))

    def all_parameters(self) -> dict[str, Parameter]:
        found = super().all_parameters()
        for name, each in self.states.items():
            found |= _parameters_of_state(name, each.given)
        return found

    def _value(self, name: str) -> Any:
        def part(table: Any, key: str) -> Any:
            return table[key] if isinstance(table, dict) else getattr(table, key)

        return reduce(part, name.split("."), self) if name.startswith("states.") else super()._value(name)

    def sets(self, name: str) -> bool:
        return name in self.parameters() if name.startswith("states.") else super().sets(name)

    def role_of(self, parameter: str) -> str:
        return parameter.split(".")[2] if parameter.startswith("states.") else parameter

    def _at_defaults(self) -> Self:
        return self.model_construct(states=dict.fromkeys(self.states, StateTerms()))

    def unusual(self) -> set[str]:
        found = super().unusual()
        return found | {self.role_of(name) for name in found}

    def _is_read_once(self, name: str) -> bool:
        return not name.startswith("states.") and super()._is_read_once(name)

    def follows_time_in_state(self, parameter: str) -> bool:
        return parameter.startswith("states.") and self.role_of(parameter) not in ("entry_benefit", "until_age")

    @property
    def premium_parameter(self) -> str | None:
        return next((name for name in self.parameters() if self.role_of(name) == "premium"), None)

    @classmethod
    def first_premium(cls, terms: Mapping[str, Floats], years: Array) -> Floats:
        return terms["premium"] / (1 + terms["premium_growth"]) ** years

    @model_validator(mode="before")
    @classmethod
    def _has_plain_names(cls, given: Any) -> Any:
        """They stand in the names of parameters, with points between."""
        states = given.get("states") if isinstance(given, dict) else None
        for name, each in states.items() if isinstance(states, dict) else ():
            moves = each.get("to") if isinstance(each, dict) else None
            for state in (name, *(moves if isinstance(moves, dict) else ())):
                if not re.fullmatch(r"[\w -]+", state):
                    raise refusal(problem(("states",), f"{quoted(state)} is no name for a state. Use only words."))
        return given

    @model_validator(mode="after")
    def _states_fit_together(self) -> Self:
        if self.sets("lapse"):
            raise refusal(problem(("lapse",), "each state has its own. Move this key to the states that can lapse."))
        for name, each in self.states.items():
            for key, targets in (("to", each.to), ("on_death", [each.on_death]), ("then", [each.then])):
                for target in filter(None, targets):
                    self.need_state(target, "states", name, key)
                    if target == name:
                        raise refusal(problem(("states", name, key), "a move leads to another state. Correct it."))
        for place, text in self._faults_of_deaths():
            raise refusal(problem(("states", *place), text))
        return self

    def _faults_of_deaths(self) -> Iterator[tuple[tuple[str, str], str]]:
        after_death = self.states_after_death
        for name, each in self.states.items():
            if name in after_death:
                for key in each.model_fields_set.intersection(OF_THE_LIVING):
                    yield (name, key), "this state follows a death, by on_death, and so cannot have this. Remove it."
            elif targets := sorted({*each.to, each.then}.intersection(after_death), key=str):
                yield (name, "to"), f"{quoted(targets[0])} follows a death, so only on_death can lead to it."

    def later(self, years: float, prices: float) -> Self:
        indexation = self._rise("indexation", years)
        rises = dict.fromkeys(BENEFITS, indexation * self._rise("benefit_growth", years))
        rises["surrender_value"] = indexation
        rises["premium"] = self._rise("premium_growth", years) * (indexation if self.links_premium else 1.0)
        rises["expense"] = self._rise_in_expenses(years, prices)

        def raised(state: StateTerms) -> StateTerms:
            changed = (key for key in state.given if rises.get(key, 1) != 1)
            return state.model_copy(update={key: multiplied(getattr(state, key), rises[key]) for key in changed})

        states = {name: raised(each) for name, each in self.states.items()}
        return super().later(years, prices).model_copy(update={"states": states})
