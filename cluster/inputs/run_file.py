"""The run file's tables."""

import datetime
import math
import re
from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PlainValidator, ValidationError, model_validator

from scenarios.base import limits
from scenarios.base.faults import printable, quoted, suggestion
from scenarios.base.settings import (
    InputFile,
    Number,
    Settings,
    Whole,
    WrittenAs,
    any_of,
    from_plugins,
    one_of,
    problem,
    refusal,
)
from scenarios.market.credit import Currency
from scenarios.market.lognormal import Lognormal
from scenarios.market.settings import Market
from scenarios.market.source import Conflict, Needs
from scenarios.mortality.bases import Mortality
from scenarios.sampling.controls import SCENARIOS_PER_CONTROL
from scenarios.sampling.dependence import Dependence
from scenarios.sampling.groups import GROUPS
from valuation.accounts.reserves.settings import Reserve, with_replaced_keys
from valuation.assets.columns import AssetFile
from valuation.catalogue import METHODS
from valuation.contracts import WITH_ALL_KEYS, Contract
from valuation.levels.settings import Pool
from valuation.methods.method import Method
from valuation.portfolio.reserve_bases import KINDS
from valuation.portfolio.settings import Portfolio, PortfolioKeys
from valuation.stresses.sensitivities import Sensitivities
from valuation.stresses.stress import Stress

GROWTH = 64  # of scenarios, at most, to meet a tolerance
SOBOL_FROM = 256  # financial scenarios; the coverage of errors is tested from here


def _tolerance(given: Any) -> float | str:
    is_share = isinstance(given, str) and re.fullmatch(r"\d*\.?\d+ ?%", given) and float(given[:-1]) > 0
    if not (is_share or (type(given) in (int, float) and 0 < given < math.inf)):
        raise ValueError(f'{quoted(given)} is not allowed. Write an amount above 0, or a share of the value as "0.1%".')
    return given


class Grid(Settings):
    financial: Annotated[Whole, Field(ge=1, le=limits.FINANCIAL)] = Field(
        default=1024,
        description="The run draws so many market scenarios. 1 is allowed only if the market is not random, or its "
        "file has just one scenario.",
        examples=[4096],
    )
    actuarial: Annotated[Whole, Field(ge=1, le=limits.ACTUARIAL)] = Field(
        default=256,
        description="The run draws so many mortality scenarios. 1 is allowed only if deaths are not random.",
        examples=[1024],
    )
    steps_per_year: Annotated[Whole, Field(ge=1, le=limits.STEPS_PER_YEAR)] = Field(
        default=12, description="The projection takes so many time steps in a year.", examples=[4]
    )
    inner: Annotated[Whole, Field(ge=2, le=limits.FINANCIAL)] | None = Field(
        default=None,
        description="With correlated mortality, `two_step_actuarial` draws so many markets for each mortality path. "
        "The default depends on the book's size.",
        examples=[32],
    )
    scenarios_per_policy: Annotated[Whole, Field(ge=1, le=limits.FINANCIAL)] | None = Field(
        default=None,
        description="Each policy meets only so many market scenarios, and not all. It must be a multiple of 32 that "
        "divides `financial`.",
        examples=[64],
    )
    sampling: Literal["sobol", "plain"] | None = Field(
        default=None,
        description="This chooses Sobol points or plain random numbers for the market. The default is Sobol points "
        "where they can be used.",
        examples=["plain"],
    )
    control_variates: Annotated[bool, Field(strict=True)] = Field(
        default=False,
        description="If true, scenarios are weighted so that deflated funds and bonds have their known means. It "
        "needs 256 market scenarios, and takes the place of `known_values`.",
        examples=[True],
    )
    known_values: Annotated[bool, Field(strict=True)] | None = Field(
        default=None,
        description="By default, means are corrected by the prices that today's curves give. With false, a best "
        "estimate is the plain mean of the scenarios.",
        examples=[False],
    )
    tolerance: Annotated[float | str, PlainValidator(_tolerance), WrittenAs(float | str)] | None = Field(
        default=None,
        description="The run adds scenarios until no value has a larger standard error than this amount or share.",
        examples=["0.05%"],
    )
    max_financial: Annotated[Whole, Field(ge=1, le=limits.FINANCIAL)] | None = Field(
        default=None,
        description="A tolerance stops at so many market scenarios. The default is 64 times the start, and outside "
        "scenarios need this key.",
        examples=[65_536],
    )
    max_actuarial: Annotated[Whole, Field(ge=1, le=limits.ACTUARIAL)] | None = Field(
        default=None,
        description="A tolerance stops at so many mortality scenarios. The default is 64 times the start.",
        examples=[8192],
    )

    @property
    def caps(self) -> tuple[int, int]:
        whole_bundles = limits.FINANCIAL - limits.FINANCIAL % (GROUPS * self.bundles)
        return (
            self.max_financial or min(GROWTH * self.financial, max(whole_bundles, self.financial)),
            self.max_actuarial or min(GROWTH * self.actuarial, limits.ACTUARIAL),
        )

    @property
    def is_left_open(self) -> bool:
        """Whether a tolerance is to choose the financial scenarios."""
        keys = {"financial", "scenarios_per_policy", "max_financial", "control_variates", "inner"}
        return bool(self.tolerance) and self.model_fields_set.isdisjoint(keys)

    @property
    def suits_sobol(self) -> bool:
        """With control variates too, the errors of policies came out a sixth too small."""
        return not (self.financial % GROUPS or self.caps[0] % GROUPS or self.control_variates)

    def allowed_error(self, value: float) -> float:
        if isinstance(self.tolerance, str):
            return float(self.tolerance[:-1]) / 100 * abs(value)
        return self.tolerance or math.inf

    def resized(self, financial: int, actuarial: int) -> Self:
        """A tolerance keeps its caps, which by default follow from the first size."""
        caps = dict(zip(("max_financial", "max_actuarial"), self.caps, strict=True)) if self.tolerance else {}
        sizes = {"financial": financial, "actuarial": actuarial}
        if self.scenarios_per_policy:  # with only more bundles, a few large policies would keep their noise
            sizes["scenarios_per_policy"] = self.scenarios_per_policy * financial // self.financial
        return self.model_copy(update=sizes | caps)

    @property
    def bundles(self) -> int:
        return self.financial // (self.scenarios_per_policy or self.financial)

    @model_validator(mode="after")
    def _in_whole_bundles(self) -> Self:
        def refused(text: str) -> ValidationError:
            return refusal(problem(("scenarios_per_policy",), text))

        if not (size := self.scenarios_per_policy):
            return self
        if size % GROUPS:
            raise refused(f"errors need a multiple of {GROUPS} scenarios for each policy. Set it to 64, say.")
        if self.financial % size:
            raise refused(f"financial must be a multiple of it. Set that to {size * math.ceil(self.financial / size)}.")
        if self.max_financial and self.max_financial % (GROUPS * self.bundles):
            raise refused(f"it grows with financial, so max_financial must be a multiple of {GROUPS * self.bundles}.")
        if self.control_variates:
            raise refused("control_variates weigh scenarios that all policies share. Remove one of the two.")
        return self

    @model_validator(mode="after")
    def _within_limit(self) -> Self:
        if max(self.financial, self.inner or 0) * self.actuarial > limits.SCENARIO_PAIRS:
            raise ValueError(
                f"financial × actuarial is above the limit of {limits.SCENARIO_PAIRS:,}. Lower one of them."
            )
        for key, cap in zip(("financial", "actuarial"), (self.max_financial, self.max_actuarial), strict=True):
            if cap and (not self.tolerance or cap < getattr(self, key)):
                raise refusal(
                    problem((f"max_{key}",), f"this caps what tolerance adds to {key}. Set both, or remove it.")
                )
        if self.sampling == "sobol" and not self.suits_sobol:
            text = f"Sobol points need a multiple of {GROUPS} financial scenarios, and no control_variates."
            raise refusal(problem(("sampling",), f"{text} Change those, or remove this key."))
        if self.control_variates and self.known_values:
            text = "control_variates would correct the same error. Keep one of the two."
            raise refusal(problem(("known_values",), text))
        if self.control_variates and self.financial < SCENARIOS_PER_CONTROL:
            raise refusal(
                problem(
                    ("control_variates",), f"they would fit noise. Raise financial to {SCENARIOS_PER_CONTROL} or more."
                )
            )
        return self


class Chunks(Settings):
    """The size of a task. By default it follows from the workers' memory."""

    policies: Annotated[Whole, Field(ge=1)] | None = Field(
        default=None, description="One task projects at most so many policies.", examples=[50_000]
    )
    financial: Annotated[Whole, Field(ge=32, multiple_of=32)] | None = Field(
        default=None,
        description="One task takes so many market scenarios, which must be a multiple of 32.",
        examples=[256],
    )


def _date(given: Any) -> Any:
    try:
        return datetime.date.fromisoformat(str(given))
    except ValueError:
        raise ValueError(f"{quoted(given)} is not a date. Write it as 2022-12-31.") from None


AnyContract = Annotated[
    Contract,
    PlainValidator(lambda given, info: one_of(WITH_ALL_KEYS, "type", given, info, Contract).leanest()),
    WrittenAs(lambda: any_of("Contract", "type", WITH_ALL_KEYS, from_plugins("type", WITH_ALL_KEYS))),
]
AnyMethod = Annotated[
    Method,
    PlainValidator(lambda given, info: one_of(METHODS, "method", given, info)),
    WrittenAs(lambda: any_of("Method", "method", METHODS)),
]


class RunFile(Settings):
    seed: Annotated[Whole, Field(ge=0)] = Field(
        default=1,
        description="This seeds the random numbers. The same seed gives the same figures on any cluster.",
        examples=[7],
    )
    valuation_date: Annotated[datetime.date, BeforeValidator(_date)] | None = Field(
        default=None,
        description="The book is valued at this date. Policies with dates, `increase_month`, improvement scales and "
        "tables by calendar year need it, and it chooses the standard formula's rules.",
        examples=["2026-12-31"],
    )
    currency: Currency | None = Field(
        default=None,
        description="All amounts are in this currency. Assets that are exposed to other currencies need it.",
        examples=["EUR"],
    )
    plugins: tuple[InputFile, ...] = Field(
        default=(),
        description="These Python files hold your own contracts, principles and rules of profit sharing. They are "
        "run, so name only files that you trust.",
        examples=[["capped.py"]],
    )
    accept: tuple[str, ...] = Field(
        default=(),
        description="List here the key of each question or warning whose input is meant as it stands.",
        examples=[["market.curve.end"]],
    )
    grid: Grid = Field(
        default=Grid(), description="This table sets the scenarios and the time step.", examples=[{"financial": 4096}]
    )
    chunks: Chunks = Field(
        default=Chunks(),
        description="This table sets the size of a task. Leave it out unless you are tuning a cluster.",
        examples=[{"policies": 50_000}],
    )
    portfolio: Annotated[Portfolio, WrittenAs(PortfolioKeys)] = Field(
        description="This table names the policy files, and says how to read them.", examples=[{"file": "policies.csv"}]
    )
    market: Market = Field(
        description="This table describes interest rates, funds and inflation.", examples=[{"rate": 0.02}]
    )
    correlation: dict[str, dict[str, Annotated[Number, Field(ge=-1, le=1)]]] = Field(
        default_factory=dict,
        description="This table correlates the drivers of funds, `rates`, `inflation`, `real_rates` and `mortality`. "
        "Pairs that are left out have 0.",
        examples=[{"equity": {"rates": 0.2}}],
    )
    mortality: Mortality = Field(
        description="This table sets the mortality model. Each table within it is a named basis.",
        examples=[{"model": "table", "file": "table.csv"}],
    )
    contracts: Annotated[dict[str, AnyContract], Field(min_length=1)] = Field(
        description="Each table here is a product, which policies name in their column `contract`.",
        examples=[{"term": {"type": "traditional"}}],
    )
    reserves: dict[str, Reserve] = Field(
        default_factory=dict,
        description="Each table here is a named reserving basis.",
        examples=[{"statutory": {"method": "net_premium", "rate": 0.02}}],
    )
    run_off: Annotated[bool, Field(strict=True)] | None = Field(
        default=None,
        description="If true, the result keeps the lives and the best estimate of each later year. A run with "
        "reserves does so by default.",
        examples=[True],
    )
    valuations: Annotated[dict[str, AnyMethod], Field(min_length=1)] = Field(
        description="Each table here is one figure to compute, under a name of your choice.",
        examples=[{"best": {"method": "best_estimate"}}],
    )
    stresses: dict[str, Stress] = Field(
        default_factory=dict,
        description="Each table here is a change of assumptions under which the book is valued again.",
        examples=[{"longevity": {"mortality": -0.2}}],
    )
    sensitivities: Sensitivities = Field(
        default=Sensitivities(),
        description="This table asks for the usual small stresses.",
        examples=[{"duration": True}],
    )
    pools: dict[str, Pool] = Field(
        default_factory=dict,
        description="Each table here is a pension pool or a with-profit fund, whose members share its assets.",
        examples=[{"scheme": {"assets": 4_000_000, "fund": "equity"}}],
    )
    assets: AssetFile | None = Field(
        default=None,
        description="This table names the file of assets and other liabilities.",
        examples=[{"file": "assets.csv"}],
    )

    @model_validator(mode="before")
    @classmethod
    def _complete_reserves(cls, given: Any) -> Any:
        if not (isinstance(given, dict) and all(isinstance(given.get(key), dict) for key in ("reserves", "mortality"))):
            return given

        def completed(reserve: Any) -> Any:
            if not (isinstance(reserve, dict) and isinstance(own := reserve.get("mortality"), dict)):
                return reserve
            return reserve | {"mortality": with_replaced_keys(given["mortality"], own)}

        return given | {"reserves": {name: completed(each) for name, each in given["reserves"].items()}}

    @property
    def has_run_off(self) -> bool:
        return bool(self.reserves) if self.run_off is None else self.run_off

    @property
    def all_stresses(self) -> dict[str, tuple[str, Stress]]:
        """By name, each with its place in the run file."""
        small = self.sensitivities.stresses(self.market.source.fund_names)
        found = {name: (f"stresses.{printable(name)}", stress) for name, stress in self.stresses.items()}
        return found | {name: ("sensitivities", stress) for name, stress in small.items()}

    @property
    def is_quasi(self) -> bool:
        """Whether markets follow Sobol points."""
        if self.grid.sampling:
            return self.grid.sampling == "sobol"
        is_possible = self.grid.suits_sobol and self.market.source.drivers is not None
        fits_by_group = any(method.fits_by_group for method in self.valuations.values())
        return is_possible and self.grid.financial >= SOBOL_FROM and not fits_by_group

    @property
    def uses_known_values(self) -> bool:
        is_possible = isinstance(self.market.source, Lognormal) and not self.grid.control_variates
        return is_possible and self.grid.known_values is not False

    @property
    def has_random_trend(self) -> bool:
        return any(model.is_random for model in self.mortality.values())

    @property
    def dependence(self) -> Dependence:
        return Dependence.of_pairs(self.market.source.drivers or (), self.has_random_trend, self.correlation)

    @property
    def needs(self) -> Needs:
        return Needs(
            steps_per_year=self.grid.steps_per_year,
            scenarios=self.grid.financial,
            most_scenarios=self.grid.max_financial,
            has_tolerance=bool(self.grid.tolerance),
            has_random_deaths=self.has_random_trend or self.portfolio.deaths == "sampled",
            today=self.valuation_date,
        )

    def _conflicts_with_source(self) -> Iterator[Conflict]:
        source = self.market.source
        yield from source.conflicts(self.needs)
        if source.drivers is not None:
            return
        if self.correlation:
            yield ("correlation",), f"correlations come with {source.title}, and cannot be set. Remove this table."
        text = f"this applies to our own rates and funds, not to {source.title}. Remove it."
        if self.grid.sampling == "sobol":
            yield ("grid", "sampling"), text
        if self.grid.control_variates:
            yield ("grid", "control_variates"), text
        if self.grid.known_values:
            yield ("grid", "known_values"), text

    def _conflicts_of_names(self) -> Iterator[Conflict]:
        funds = self.market.source.fund_names
        for name, contract in self.contracts.items():
            for fund in getattr(contract, "fund", None) or ():
                if fund not in funds and not contract.in_pool:
                    text = f"{quoted(fund)} is not a fund under market.funds. {suggestion(fund, funds)}"
                    yield ("contracts", name, "fund"), text
        for name in self.sensitivities.stresses(funds).keys() & self.stresses.keys():
            yield ("stresses", name), "one of the sensitivities has this name. Rename the stress."
        has_fund = any(pool.sharing for pool in self.pools.values())
        if self.assets and not (has_fund or any(method.uses_assets for method in self.valuations.values())):
            yield (
                ("assets",),
                "only with-profit funds, the method standard_formula, and scr with no assets of its own use them. "
                "Add one, or remove this table.",
            )
        if self.sensitivities.deltas and not funds:
            yield ("sensitivities", "deltas"), "the market has no funds. Remove this key."

    def _conflicts_of_reserves(self) -> Iterator[Conflict]:
        for name, reserve in self.reserves.items():
            conflicts = reserve.conflicts(self.contracts, list(self.mortality))
            yield from ((("reserves", name, *place), text) for place, text in conflicts)
        for label, contract in self.contracts.items():
            if not (name := contract.rests_on or ""):
                continue
            if name not in self.reserves:
                hint = suggestion(name, self.reserves) if self.reserves else "Add it under [reserves]."
                yield ("contracts", label), f"{quoted(name)} is not a reserve. {hint}"
            elif self.reserves[name].method != "net_premium":
                text = f"the gross premium reserve {quoted(name)} pays these values itself, so they cannot rest on it."
                yield ("contracts", label), f"{text} Name a net premium reserve."
            elif not self.reserves[name].is_for(label):
                yield ("reserves", name, "contracts"), f"{quoted(label)} rests on this reserve. List it here."

    def _conflicts_of_correlations(self) -> Iterator[Conflict]:
        try:
            _ = self.dependence
        except ValidationError as error:
            yield from ((tuple(map(str, found["loc"])), found["msg"]) for found in error.errors())

    def conflicts(self) -> list[Conflict]:
        """Between its tables."""
        conflicts = list(self._conflicts_with_source())
        return conflicts or [
            *self._conflicts_of_names(),
            *self._conflicts_of_reserves(),
            *self._conflicts_of_correlations(),
        ]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if conflicts := self.conflicts():
            raise refusal(*(problem(place, text) for place, text in conflicts))
        return self

    def unlikely_figures(self) -> dict[str, float]:
        """Those that are possible but unlikely, by their keys."""
        found = {f"market.{key}": figure for key, figure in self.market.unlikely_figures().items()}
        for name, contract in self.contracts.items():
            for key, kind in contract.parameters().items():
                if odd := [figure for figure in contract.figures(key) if kind.usual < abs(figure) < math.inf]:
                    found[f"contracts.{name}.{key}"] = odd[0]
        for name, reserve in self.reserves.items():
            level = ((key, getattr(reserve, key)) for key in KINDS if key not in reserve.tables())
            found |= {f"reserves.{name}.{key}": figure for key, figure in level if figure > KINDS[key].usual}
        return found
