"""Kinds of contract parameter. One description checks both the run file's value and a column's cells."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import GetCoreSchemaHandler
from pydantic_core import CoreSchema, core_schema

from scenarios.base import limits
from scenarios.base.faults import quoted, suggestion
from scenarios.base.settings import Floats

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
    per_step: Callable[[Floats, int], Floats] | None = None  # from the figure and the steps per year

    @property
    def words(self) -> dict[str, int]:
        """The code of each word that a cell may hold. Empty for a number."""
        return YES_NO if self.flag else {choice: code for code, choice in enumerate(self.choices)}

    @property
    def range(self) -> str:
        return f"between {self.low:g} and {self.high:g}"

    def figures(self, value: Any) -> Floats:
        """A validated value as numbers by policy year."""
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
        if self.by_policy_year and isinstance(value, list | tuple) and value:
            return tuple(self._number(entry) for entry in value)
        return self._number(value)

    def _number(self, value: Any) -> float:
        if isinstance(value, bool) or not isinstance(value, int | float):
            lists = ", or a list of them by policy year" if self.by_policy_year else ""
            raise ValueError(f"{quoted(value)} is not a number. Write one without quotes{lists}.")
        if not self.low <= value <= self.high:
            hint = " Write 4% as 0.04." if self.by_policy_year and value > self.high else ""
            raise ValueError(f"{value:g} is not allowed. It must be {self.range}.{hint}")
        return float(value)

    def __get_pydantic_core_schema__(self, source: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        return core_schema.no_info_plain_validator_function(self.validate)


def _decrement(rate: Floats, steps: int) -> Floats:
    return 1 - (1 - rate) ** (1 / steps)


def _compounded(rate: Floats, steps: int) -> Floats:
    return (1 + rate) ** (1 / steps)


def _charged(rate: Floats, steps: int) -> Floats:
    return np.minimum(rate / steps, 1)


def nearest_step(years: Floats, steps: int) -> Floats:
    """Years as a whole number of steps. Halves round up, whatever floating point makes of them."""
    return np.floor(years * steps + 0.5 + 1e-9)


ByYear = float | tuple[float, ...]

Amount = Annotated[float, Parameter(money=True)]
Multiple = Annotated[ByYear, Parameter(high=1e6, usual=20, by_policy_year=True)]
Share = Annotated[ByYear, Parameter(high=1, by_policy_year=True)]
Flag = Annotated[bool, Parameter(flag=True)]
Rate = Annotated[ByYear, Parameter(low=-1, high=100, usual=0.2, by_policy_year=True)]
# The rule sees each of the next four per step.
Decrement = Annotated[ByYear, Parameter(high=1, usual=0.7, by_policy_year=True, per_step=_decrement)]
Fee = Annotated[ByYear, Parameter(high=100, usual=0.1, by_policy_year=True, per_step=_charged)]
RollUp = Annotated[ByYear, Parameter(low=-1, high=100, usual=0.2, by_policy_year=True, per_step=_compounded)]
Period = Annotated[float, Parameter(high=limits.TERM, usual=limits.LAST_AGE, per_step=nearest_step)]
