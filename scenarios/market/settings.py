"""The market's settings, and what any source of market scenarios offers."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from scenarios.base.settings import NonNegative, Number, Settings, problem, refusal
from scenarios.curves.curve_file import CurveFile
from scenarios.market.affine.model import Affine
from scenarios.market.outside import OutsideScenarios
from scenarios.sampling.dependence import MORTALITY, RATES

ContinuousRate = Annotated[Number, Field(ge=-1, le=5)]


class Fund(Settings):
    volatility: Annotated[NonNegative, Field(le=5)]
    drift: ContinuousRate | None = None  # in the real world; default: the short rate


class HullWhite(Settings):
    mean_reversion: Annotated[NonNegative, Field(le=10)]
    volatility: Annotated[NonNegative, Field(le=1)]


class Market(Settings):
    rate: ContinuousRate | None = None
    curve: CurveFile | None = None
    hull_white: HullWhite | None = None
    funds: dict[str, Fund] = Field(default_factory=dict)
    scenarios: OutsideScenarios | None = None
    affine: Affine | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        problems = []
        if self.rate is not None and self.curve:
            problems.append(problem(("rate",), "there is a curve too. Keep one of the two."))
        if self.rate is None and not self.curve and not (self.scenarios and self.scenarios.discounts):
            problems.append(
                problem((), 'there is nothing to discount with. Add rate = 0.02 or curve = { file = "..." }.')
            )
        for name in ("hull_white", "funds"):
            if self.scenarios and getattr(self, name):
                problems.append(problem((name,), "outside scenarios replace our own models. Remove one of the two."))
        for name in ("hull_white", "funds", "scenarios"):
            if self.affine and getattr(self, name):
                problems.append(
                    problem((name,), "the affine market has its own fund and certain rates. Remove one of the two.")
                )
        for name in {RATES, MORTALITY, "deflator"}.intersection(self.fund_names):
            problems.append(problem(("funds", name), "this name has another meaning. Rename the fund."))
        if problems:
            raise refusal(*problems)
        return self

    @property
    def fund_names(self) -> tuple[str, ...]:
        if self.affine:
            return (self.affine.fund,)
        return tuple(sorted(self.scenarios.funds if self.scenarios else self.funds))

    @property
    def drivers(self) -> tuple[str, ...]:
        """The Brownian motions of our own models. Sorted, so that the run file's order changes nothing."""
        return (*[RATES][: bool(self.hull_white)], *sorted(self.funds))

    @property
    def has_drifts(self) -> bool:
        return any(fund.drift is not None for fund in self.funds.values())

    def doubts(self) -> list[tuple[str, float]]:
        """Keys whose figures are possible but unlikely, with the figure."""
        usual = [("rate", self.rate, 0.25)]
        if self.hull_white:
            usual.append(("hull_white.volatility", self.hull_white.volatility, 0.05))
        for name, fund in self.funds.items():
            usual += [(f"funds.{name}.volatility", fund.volatility, 0.8), (f"funds.{name}.drift", fund.drift, 0.3)]
        return [(key, figure) for key, figure, most in usual if figure is not None and abs(figure) > most]
