"""Lapses that react to how much a guarantee is worth."""

from collections.abc import Mapping
from typing import Annotated

from numba.extending import register_jitable
from pydantic import Field

from scenarios.base.settings import Array, Floats, Settings
from valuation.contracts.contract import Terms
from valuation.contracts.parameters import Parameter

EMPTY = 1e-100  # stands in for an empty account in a ratio


class DynamicLapse(Settings):
    slope: Annotated[float, Parameter(low=-1e6, high=1e6)] = Field(
        default=0.0,
        description="The lapse rate is multiplied by 1 − slope × (guarantee / account − trigger).",
        examples=[1],
    )
    trigger: Annotated[float, Parameter(high=1e6, usual=10)] = Field(
        default=1.0, description="Lapses are as usual at this ratio of the guarantee to the account.", examples=[1.1]
    )
    floor: Annotated[float, Parameter(high=1e6, usual=1)] = Field(
        default=0.0, description="The factor on the lapse rate is at least this.", examples=[0.5]
    )
    cap: Annotated[float, Parameter(high=1e6)] = Field(
        default=1e6, description="The factor on the lapse rate is at most this.", examples=[1.5]
    )


# These flags let a slope of 0 remove the division, where a branch would cost a tenth of the loop's time.
@register_jitable(forceinline=True, error_model="numpy", fastmath={"nnan", "nsz"})
def lapse_factor(terms: Terms, guarantee: float, account: float) -> float:
    """1 − slope × (guarantee / account − trigger), between floor and cap."""
    slope = terms.dynamic_lapse_slope
    reaction = 1 + slope * terms.dynamic_lapse_trigger - slope * (guarantee / max(account, EMPTY))
    return min(max(reaction, terms.dynamic_lapse_floor), terms.dynamic_lapse_cap)


def crossed_bounds(terms: Mapping[str, Floats]) -> tuple[Array, str, str]:
    """One of `Contract.doubts`."""
    return (
        terms["dynamic_lapse.floor"] > terms["dynamic_lapse.cap"],
        "the floor of dynamic_lapse is above its cap, so the cap always applies",
        "Swap them.",
    )
