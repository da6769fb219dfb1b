"""Kinds of contract parameter. One description checks both the run file's value and a column's cells."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, GetCoreSchemaHandler, ValidationInfo
from pydantic_core import CoreSchema, core_schema

from scenarios.assumptions.settings import AssumptionFile
from scenarios.base import limits
from scenarios.base.faults import listed, quoted, suggestion
from scenarios.base.settings import Array, Floats, WrittenAs

ABSENT = -math.inf  # what a rule sees of a parameter that is not given, where no figure could stand for that
YES_NO = {"true": 1, "yes": 1, "y": 1, "t": 1, "1": 1, "false": 0, "no": 0, "n": 0, "f": 0, "0": 0}


@dataclass(frozen=True)
class Parameter:
    """What a parameter may be, and how the one-step rule sees it."""

    low: float = 0.0
    high: float = limits.AMOUNT
    usual: float = math.inf  # a larger size is possible, but earns a warning
    by_policy_year: bool = False
    choices: tuple[str, ...] = ()  # the rule sees the position of the choice
    flag: bool = False  # the rule sees 0 or 1
    money: bool = False  # has a control total
    allowed: tuple[float, ...] = ()  # if only these numbers are
    if_absent: float = 0.0  # what the rule sees for a default of None
    named: tuple[tuple[str, float], ...] = ()  # words that stand for figures
    per_step: Callable[[Floats, int], Floats] | None = None  # from the figure and the steps per year

    @property
    def words(self) -> dict[str, int]:
        """The code of each word that a cell may hold. Empty for a number."""
        return YES_NO if self.flag else {choice: code for code, choice in enumerate(self.choices)}

    @property
    def range(self) -> str:
        if self.allowed:
            return f"one of {listed(f'{number:g}' for number in self.allowed)}"
        return f"between {self.low:g} and {self.high:g}"

    @property
    def hint(self) -> str:
        """For a figure that is too large."""
        return (
            " Write 4% as 0.04 or 4%."
            if self.usual < 1 or self.high == 1 or (self.usual <= 2 and self.by_policy_year)
            else ""
        )

    def excludes(self, values: Floats) -> Array:
        """NaN stands for an empty cell, and is not excluded."""
        if self.allowed:
            return np.asarray(~np.isin(values, self.allowed) & ~np.isnan(values))
        return (values < self.low) | (values > self.high)

    def figures(self, value: Any) -> Floats:
        """A validated value as numbers by policy year. A table's depend on the policy, and are NaN here."""
        if value is None or isinstance(value, AssumptionFile):
            return np.array([self.if_absent if value is None else np.nan], float)
        return np.atleast_1d(np.asarray(self.choices.index(value) if self.choices else value, dtype=float))

    def in_steps(self, figures: Floats, steps_per_year: int) -> Floats:
        return self.per_step(figures, steps_per_year) if self.per_step else figures

    def validate(self, value: Any) -> Any:
        if self.flag:
            if not isinstance(value, bool):
                raise ValueError(f"{quoted(value)} is not allowed. Write true or false, without quotes.")
            return value
        if self.choices:
            if value not in self.choices:
                raise ValueError(f"{quoted(value)} is unknown. {suggestion(value, self.choices)}")
            return value
        if isinstance(value, str) and value in dict(self.named):
            return dict(self.named)[value]
        if self.by_policy_year and isinstance(value, list | tuple) and value:
            return tuple(self._number(entry) for entry in value)
        return self._number(value)

    def _number(self, value: Any) -> float:
        if isinstance(value, bool) or not isinstance(value, int | float):
            lists = ", or a list of them by policy year" if self.by_policy_year else ""
            lists += "".join(f", or {quoted(word)}" for word, _ in self.named)
            raise ValueError(f"{quoted(value)} is not a number. Write one without quotes{lists}.")
        if not self.low <= value <= self.high or (self.allowed and value not in self.allowed):
            hint = " Write 4% as 0.04." if self.by_policy_year and not self.money and value > self.high else ""
            raise ValueError(f"{value:g} is not allowed. It must be {self.range}.{hint}")
        return float(value)

    def _value_or_table(self, value: Any, info: ValidationInfo) -> Any:
        if not isinstance(value, dict):
            return self.validate(value)
        table = AssumptionFile.model_validate(value, context=info.context)
        if table.time_keys and not self.by_policy_year:
            raise ValueError(
                f"a policy has one figure for this, which cannot run with {table.time_keys[0]}. Remove that key."
            )
        if (self.words or self.allowed) and (table.times or table.scale != 1):
            raise ValueError("this is a choice, which cannot be multiplied. Remove times and scale.")
        return table

    def __get_pydantic_core_schema__(self, source: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        return core_schema.with_info_plain_validator_function(self._value_or_table)

    def __get_pydantic_json_schema__(self, schema: CoreSchema, handler: Any) -> Any:
        plain: Any = Annotated[float, Field(ge=self.low, le=self.high)]
        if self.flag or self.choices or self.allowed:
            plain = bool if self.flag else Literal[self.choices or self.allowed]
        elif self.named:
            plain |= Literal[tuple(dict(self.named))]
        elif self.by_policy_year:
            plain |= Annotated[list[plain], Field(min_length=1)]
        return WrittenAs(plain | AssumptionFile).__get_pydantic_json_schema__(schema, handler)


def _decrement(rate: Floats, steps: int) -> Floats:
    return 1 - (1 - rate) ** (1 / steps)


def _force(rate: Floats, steps: int) -> Floats:
    with np.errstate(divide="ignore"):  # what is certain has an infinite one
        return -np.log1p(-rate) / steps


def compounded(rate: Floats, steps: int) -> Floats:
    return (1 + rate) ** (1 / steps)


def _charged(rate: Floats, steps: int) -> Floats:
    return np.minimum(rate / steps, 1)


def nearest_step(years: Floats, steps: int) -> Floats:
    """Years as a whole number of steps. Halves round up, whatever floating point makes of them."""
    return np.floor(years * steps + 0.5 + 1e-9)


def choice(*words: str) -> Parameter:
    """For `Annotated[str, choice("a", "b")]`. The rule sees the position of the word."""
    return Parameter(choices=words)


ByYear = float | tuple[float, ...]

Amount = Annotated[ByYear, Parameter(money=True, by_policy_year=True)]
LevelAmount = Annotated[float, Parameter(money=True)]  # one figure for each policy, such as today's account
Multiple = Annotated[ByYear, Parameter(high=1e6, usual=20, by_policy_year=True)]
Share = Annotated[ByYear, Parameter(high=1, by_policy_year=True)]
Flag = Annotated[bool, Parameter(flag=True)]
Rate = Annotated[ByYear, Parameter(low=-1, high=100, usual=0.2, by_policy_year=True)]
Factor = Annotated[ByYear, Parameter(low=-limits.AMOUNT, by_policy_year=True)]  # any plain number
# The rule sees each of the next five per step.
Force = Annotated[ByYear, Parameter(high=1, by_policy_year=True, per_step=_force)]  # given as a yearly probability
Decrement = Annotated[ByYear, Parameter(high=1, usual=0.7, by_policy_year=True, per_step=_decrement)]
Fee = Annotated[ByYear, Parameter(high=100, usual=0.1, by_policy_year=True, per_step=_charged)]
RollUp = Annotated[ByYear, Parameter(low=-1, high=100, usual=0.2, by_policy_year=True, per_step=compounded)]
Period = Annotated[float, Parameter(high=limits.TERM, usual=limits.LAST_AGE, per_step=nearest_step)]
AgeGap = Annotated[float | None, Parameter(low=-100, high=100, usual=30, if_absent=ABSENT)]
