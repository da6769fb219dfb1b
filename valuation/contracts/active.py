"""Active members. The pension that they have earned follows their salary until they leave or retire."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from scenarios.base.settings import Array, Floats, problem, refusal
from valuation.contracts import increases
from valuation.contracts.annuity import ARREARS, Annuity
from valuation.contracts.contract import Contract
from valuation.contracts.increases import Collar, Increases, IndexLink, Parameters
from valuation.contracts.links import Calendar, Link, PolicyTerms, PriceIndex
from valuation.contracts.parameters import Decrement, Flag, LevelAmount, Parameter, Rate

WITH_PRICES = "salary_link"
IN_SERVICE = ("salary_growth", "leaving", *increases.keys_of(WITH_PRICES))


@dataclass(frozen=True, kw_only=True)
class WithSalaries(Increases):
    """The mean level over all dates of leaving."""

    salary: Collar
    still_active: tuple[float, ...]  # the share in the step that ends with each increase

    def _levels_in_deferral(self, index: PriceIndex, times: Array) -> list[Floats]:
        assert self.in_deferral
        scenarios = index.values.shape[1] if self.salary.share or self.in_deferral.share else 1
        salaries = self.salary.growth(index, times, 0)
        active = np.array(self.still_active[: len(times)])
        levels = np.zeros((len(times), scenarios)) + active[:, None] * salaries
        for increase, leavers in enumerate(-np.diff(active, prepend=1.0)):
            if leavers:
                on_leaving = salaries[increase - 1] if increase else 1.0
                levels[increase:] += leavers * on_leaving * self.in_deferral.growth(index, times[increase:], increase)
        return list(levels)


def is_active(terms: Parameters) -> Array:
    return (terms["active_member"] > 0) & (terms["deferral"] > 0)


def _still_active(terms: PolicyTerms, policy: int, link: Increases) -> tuple[float, ...]:
    last_steps = np.maximum(link.first + terms.steps_per_year * np.arange(link.deferred) - 1, 0)
    leaving = terms.by_step("leaving", policy, last_steps[-1])
    leaving[: max(-terms.duration[policy], 0)] = 0.0  # new business has not entered
    return tuple(np.cumprod(np.append(1.0, 1 - leaving))[last_steps].tolist())


class ActiveAnnuity(Annuity):
    link_parameters: ClassVar[tuple[str, ...]] = (*Annuity.link_parameters, *IN_SERVICE)
    price_links: ClassVar[tuple[str, ...]] = (*Annuity.price_links, WITH_PRICES)

    salary_growth: Rate = Field(
        default=0.0,
        description="Salaries rise by this yearly rate. With this key, members are active until the deferral ends.",
        examples=[0.025],
    )
    salary_link: IndexLink = Field(
        default=IndexLink(),
        description="Salaries follow the price index in this way, on top of `salary_growth`.",
        examples=[{"share": 1}],
    )
    leaving: Decrement = Field(
        default=0.0,
        description="Active members leave service at this yearly rate, and keep their pension.",
        examples=[0.05],
    )
    active_member: Flag = Field(
        default=True, description="Set this to false for a member who has left service already.", examples=[False]
    )
    salary: LevelAmount = Field(
        default=0.0,
        description="This is today's yearly salary, for the service cost and the contributions.",
        examples=[46_000],
    )
    accrual: Annotated[float, Parameter(high=1, usual=0.05)] = Field(
        default=0.0, description="A year of service earns this share of the salary as pension.", examples=[0.0125]
    )
    contribution: Annotated[float, Parameter(high=1)] = Field(
        default=0.0, description="The year's contributions are this share of the salary.", examples=[0.22]
    )

    @classmethod
    def main_amounts(cls) -> tuple[str, ...]:
        return ("payment",)

    def leanest(self) -> Contract:
        return self if self.sets("salary_growth") else self._as(Annuity)

    def unusual(self) -> set[str]:
        return super().unusual() | {"salary_growth"}  # even at 0, it differs from revaluation

    def _is_read_once(self, name: str) -> bool:
        return name not in IN_SERVICE and super()._is_read_once(name)

    @model_validator(mode="after")
    def _has_salaries(self) -> Self:
        keys = sorted(self.model_fields_set - set(Annuity.model_fields))
        if keys and not self.sets("salary_growth"):
            raise refusal(problem((keys[0],), "this is for active members. Add salary_growth, or remove it."))
        if keys and self.pool:
            text = "a pool sets its members' increases, so they cannot follow salaries. Remove this key or the pool."
            raise refusal(problem(("salary_growth",), text))
        return self

    def benefit_links(self, terms: PolicyTerms, calendar: Calendar) -> Iterator[tuple[Link, Array]]:
        in_service = is_active(terms)
        in_arrears = terms["timing"] == ARREARS
        for link, positions in increases.increases_of(terms, in_arrears, calendar.months_into_year, in_service):
            follows_salary = in_service[positions] & (link.deferred > 0)
            if not follows_salary.all():
                yield link, positions[~follows_salary]
            chosen = np.zeros(len(in_service), bool)
            chosen[positions[follows_salary]] = True
            for alike in terms.alike(chosen, IN_SERVICE, [np.minimum(terms.duration, 0)]):
                salary = increases.collar_of(terms, alike[0], link.first, "salary_growth", WITH_PRICES)
                yield (
                    WithSalaries(**vars(link), salary=salary, still_active=_still_active(terms, alike[0], link)),
                    alike,
                )

    def doubts(self, terms: Mapping[str, Floats]) -> Iterator[tuple[Array, str, str]]:
        yield from super().doubts(terms)
        needs_salary = is_active(terms) & (terms["accrual"] + terms["contribution"] > 0)
        yield (
            needs_salary & (terms["salary"] == 0),
            "it is an active member with no salary, and so has no service cost",
            "Give its salary, or set active_member to false for it.",
        )
