"""A pool in the run file."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from scenarios.base.settings import Floats, NonNegative, Number, Settings, problem, refusal
from valuation.contracts.contract import FundWeights
from valuation.levels.fund.assets import Investment
from valuation.levels.fund.sharing import BALANCES, AnySharing

Ratio = Annotated[Number, Field(gt=0, le=10)]


class Ladder(Settings):
    lower: Ratio = Field(description="Pensions start to rise at this funding ratio.", examples=[1.1])
    upper: Ratio = Field(description="Pensions rise by the whole ambition from this funding ratio on.", examples=[1.3])
    ambition: Annotated[Number, Field(ge=0, le=0.5)] | Literal["inflation"] = Field(
        description="The full increase is this rate, or the past year's inflation.", examples=["inflation"]
    )
    cut_below: Ratio | None = Field(
        default=None,
        description="Pensions are cut below this funding ratio. Without it there are no cuts.",
        examples=[0.95],
    )
    cut_years: Annotated[Number, Field(ge=1, le=100)] = Field(
        default=1.0, description="A shortfall is spread over so many years of cuts.", examples=[5]
    )

    @model_validator(mode="before")
    @classmethod
    def _plain_ambition(cls, given: object) -> object:
        """A union would give a fault for each of its forms."""
        ambition = given.get("ambition", 0) if isinstance(given, dict) else 0
        is_rate = type(ambition) in (int, float) and 0 <= ambition <= 0.5
        if not is_rate and ambition != "inflation":
            raise refusal(problem(("ambition",), 'it must be a rate from 0 to 0.5, such as 0.02, or "inflation".'))
        return given

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.upper <= self.lower:
            raise refusal(problem(("upper",), "it must be above lower. Write 130% as 1.3."))
        if self.cut_below is None and "cut_years" in self.model_fields_set:
            raise refusal(problem(("cut_years",), "there are no cuts. Add cut_below, or remove this key."))
        if self.cut_below is not None and self.cut_below > self.lower:
            raise refusal(problem(("cut_below",), "pensions would rise and be cut at once. Set it to lower, or less."))
        return self

    def cut(self, ratio: Floats) -> Floats:
        if self.cut_below is None:
            return np.zeros_like(ratio)
        return np.maximum(1 - ratio / self.cut_below, 0) / self.cut_years

    def change(self, ratio: Floats, ambition: Floats | float) -> Floats:
        """In every pension, at this funding ratio."""
        return ambition * np.clip((ratio - self.lower) / (self.upper - self.lower), 0, 1) - self.cut(ratio)


class Pool(Settings):
    assets: NonNegative | None = Field(
        default=None,
        description="The pool holds this amount today. A with-profit fund has its assets in the file of assets "
        "instead.",
        examples=[4_000_000],
    )
    fund: FundWeights = Field(
        default=None,
        description="The pool invests in this fund or rebalanced mix. `cash` is the bank account, unless a fund has "
        "that name.",
        examples=[{"equity": 0.5, "cash": 0.5}],
    )
    ladder: Ladder | None = Field(
        default=None,
        description="This turns the funding ratio into each year's increase or cut of pensions.",
        examples=[{"lower": 1.1, "upper": 1.3, "ambition": 0.02}],
    )
    sharing: AnySharing | None = Field(
        default=None,
        description="This rule of profit sharing makes the pool a with-profit fund.",
        examples=[{"least_share": 0.85, "reserve_years": 8}],
    )
    investment: Investment = Field(
        default=Investment(), description="This says how a with-profit fund invests.", examples=[{"bond_term": 12}]
    )

    @model_validator(mode="after")
    def _has_the_keys_of_its_kind(self) -> Self:
        given = self.model_fields_set
        if self.sharing and (idle := sorted(given & {"assets", "fund", "ladder"})):
            text = "a pool with sharing holds the rows of the file of assets that name it. Remove this key."
            raise refusal(problem((idle[0],), text))
        if not self.sharing and "investment" in given:
            raise refusal(problem(("investment",), "this is for a with-profit fund. Add sharing, or remove it."))
        if not self.sharing and (missing := [key for key in ("assets", "fund") if key not in given]):
            raise refusal(*(problem((key,), "this key is missing. Add it.") for key in missing))
        return self

    def with_balances_of(self, other: "Pool") -> Self:
        """These rules, on what another holds today."""
        if not (self.sharing and other.sharing):
            return self.model_copy(update={"assets": other.assets})
        balances = {key: getattr(other.sharing, key) for key in BALANCES}
        return self.model_copy(update={"sharing": self.sharing.model_copy(update=balances)})

    @property
    def follows_prices(self) -> bool:
        return self.ladder is not None and self.ladder.ambition == "inflation"

    def with_level_pensions(self) -> Self:
        """They neither rise nor are cut."""
        if not self.ladder:
            return self
        return self.model_copy(update={"ladder": self.ladder.model_copy(update={"ambition": 0.0, "cut_below": None})})
