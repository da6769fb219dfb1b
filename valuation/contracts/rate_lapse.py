"""Lapses that react to the gap between market rates and the rate that a policy is credited."""

import math
from collections.abc import Iterator, Mapping
from typing import Annotated

from numba.extending import register_jitable
from pydantic import Field

from scenarios.base.settings import Array, Floats, Settings
from valuation.contracts.contract import Clock, Terms
from valuation.contracts.parameters import Parameter, Rate
from valuation.contracts.rates import has_curve, zero_rate


class RateLapse(Settings):
    slope: Annotated[float, Parameter(high=1e4, usual=500)] = Field(
        default=0.0,
        description="The lapse rate is multiplied by 1 + slope × (market rate − credited rate − margin). So 50 "
        "doubles lapses at a gap of 2%.",
        examples=[50],
    )
    term: Annotated[float, Parameter(low=1 / 12, high=100)] = Field(
        default=10.0,
        description="The market rate is the annually compounded zero rate for so many years, at the step's end.",
        examples=[5],
    )
    margin: Annotated[float, Parameter(low=-1, high=1, usual=0.1)] = Field(
        default=0.0, description="Lapses are as usual at this gap between the two rates.", examples=[0.005]
    )
    floor: Annotated[float, Parameter(high=1e6, usual=1)] = Field(
        default=0.0, description="The factor on the lapse rate is at least this.", examples=[0.5]
    )
    cap: Annotated[float, Parameter(high=1e6)] = Field(
        default=1e6, description="The factor on the lapse rate is at most this.", examples=[3]
    )


class LevelRateLapse(RateLapse):
    credited: Rate = Field(
        default=0.0, description="Policyholders compare the market rate with this one.", examples=[0.025]
    )


@register_jitable(forceinline=True, error_model="numpy")
def rate_lapse_factor(terms: Terms, clock: Clock, credited: float) -> float:
    """1 + slope × (market rate − credited − margin), between floor and cap. Both rates are annually compounded."""
    if not (has_curve(clock) and terms.rate_lapse_slope):
        return 1.0
    gap = math.expm1(zero_rate(clock, terms.rate_lapse_term)) - credited - terms.rate_lapse_margin
    return min(max(1 + terms.rate_lapse_slope * gap, terms.rate_lapse_floor), terms.rate_lapse_cap)


def doubts_of_rate_lapse(terms: Mapping[str, Floats]) -> Iterator[tuple[Array, str, str]]:
    floor, cap = terms["rate_lapse.floor"], terms["rate_lapse.cap"]
    yield floor > cap, "the floor of its rate_lapse is above its cap, so the cap always applies", "Swap them."
    has_other_keys = (floor > 0) | (cap < 1e6) | (terms["rate_lapse.margin"] != 0) | (terms["rate_lapse.term"] != 10)
    has_other_keys |= terms.get("rate_lapse.credited", 0.0) != 0
    lacks_slope = has_other_keys & (terms["rate_lapse.slope"] == 0)
    yield (
        lacks_slope,
        "its rate_lapse has no slope, so lapses do not react",
        "Give one: 50 doubles them at a gap of 2%.",
    )
