"""The keys of a reserve, and the contracts that it cannot serve."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from scenarios.assumptions.settings import AssumptionFile
from scenarios.base.faults import quoted, suggestion
from scenarios.base.settings import Number, Settings, problem, refusal
from scenarios.market.source import Conflict
from scenarios.mortality.bases import BY_SEX, TABLE_KEYS, Basis, Mortality
from valuation.contracts import Contract
from valuation.contracts.annuity import Annuity
from valuation.contracts.contract import RATE_SERIES
from valuation.portfolio.reserve_bases import KINDS, ReserveBasis
from valuation.stresses.stress import ByParameter, Relative

_ONLY_FOR = {"zillmer": "net_premium", "cap": "net_premium", "margins": "gross_premium"}
LEAVE_OUT = "List the other contracts under contracts."


class Margins(Settings):
    """On the run's own assumptions. As in a stress, 0 leaves things as they are."""

    lapse: Relative = Field(
        default=0.0, description="Lapse rates change by this share, so −1 leaves no lapses.", examples=[-0.5]
    )
    expenses: Relative = Field(default=0.0, description="Expenses change by this share.", examples=[0.1])
    expense_inflation: Annotated[Number, Field(ge=-0.2, le=0.2)] = Field(
        default=0.0, description="This is added to the inflation of expenses.", examples=[0.01]
    )
    parameters: ByParameter = Field(
        default_factory=dict,
        description="The contracts' rates of these names change by these shares.",
        examples=[{"paid_up": -1}],
    )


def holds_account(contract: Contract) -> bool:
    """Whether its state follows the market, so that its later reserves do too."""
    return contract.has_own_fund or bool(contract.reads_series)


def _is_basis(key: str, value: Any) -> bool:
    return isinstance(value, dict) and key not in TABLE_KEYS


def with_replaced_keys(run: Mapping[str, Any], own: Mapping[str, Any]) -> dict[str, Any]:
    """The run's `[mortality]` with a reserve's keys, both as they are written. Another model keeps only the scales."""
    if own.get("model", run.get("model")) != run.get("model", own.get("model")):
        bases = {key: value for key, value in run.items() if _is_basis(key, value)}
        run = {key: value for key, value in run.items() if key == "scale"}
        for name, keys in bases.items():
            run[name] = keys if "model" in keys else {key: x for key, x in keys.items() if key == "scale"}
    merged = {key: with_replaced_keys(run.get(key, {}), x) for key, x in own.items() if _is_basis(key, x)}
    return {**run, **own, **merged}


class Reserve(Settings):
    method: Literal["net_premium", "gross_premium"] = Field(
        description="This chooses a net premium or a gross premium reserve.", examples=["net_premium"]
    )
    rate: Annotated[float, KINDS["rate"]] = Field(
        description="This is the annually compounded valuation rate, at which funds grow too. A table may give each "
        "policy its own.",
        examples=[0.0225],
    )
    mortality: Mortality | None = Field(
        default=None, description="Each key here replaces that of `[mortality]`.", examples=[{"scale": 1.2}]
    )
    zillmer: Annotated[float, KINDS["zillmer"]] = Field(
        default=0.0,
        description="The net premium pays for acquisition costs of this share of the larger of the death and "
        "maturity benefits at entry.",
        examples=[0.025],
    )
    cap: Annotated[Number, Field(gt=0, le=1)] | None = Field(
        default=None, description="The net premium is at most this share of the policy's own premium.", examples=[0.95]
    )
    margins: Margins = Field(
        default=Margins(),
        description="These change the run's assumptions for a gross premium reserve, as a stress does.",
        examples=[{"lapse": -0.5, "expenses": 0.1}],
    )
    floor: Literal["zero", "surrender_value", "none"] = Field(
        default="zero", description="No policy's reserve is below this.", examples=["surrender_value"]
    )
    contracts: Annotated[tuple[str, ...], Field(min_length=1)] | None = Field(
        default=None, description="Only these contracts hold this reserve. By default all do.", examples=[["endowment"]]
    )

    @model_validator(mode="after")
    def _keys_suit_method(self) -> Self:
        for key in sorted(self.model_fields_set.intersection(_ONLY_FOR)):
            if _ONLY_FOR[key] != self.method:
                raise refusal(problem((key,), f"this is for the method {_ONLY_FOR[key]}. Remove it."))
        return self

    def tables(self) -> dict[str, AssumptionFile]:
        return {key: value for key in KINDS if isinstance(value := getattr(self, key), AssumptionFile)}

    def later(self, years: float) -> Self:
        """What it expects of itself at a later valuation date."""
        mortality = self.mortality and {name: model.later(years) for name, model in self.mortality.items()}
        return self.model_copy(update={"mortality": mortality})

    def is_for(self, contract: str) -> bool:
        return self.contracts is None or contract in self.contracts

    def _why_not(self, contract: Contract) -> str | None:
        is_own_rule = not contract.keeps_shipped_rule()
        if contract.in_pool:
            return "is in a pool, which holds its assets and shares its profit"
        if not set(RATE_SERIES).isdisjoint(contract.reads_series):
            return "has a rule that reads the curve, which a basis with one rate cannot follow"
        if holds_account(contract):
            return "has both an account and an annuity's legs" if isinstance(contract, Annuity) else None
        if self.method == "gross_premium" or not contract.premium_parameter:
            return None
        if is_own_rule and contract.state_size():
            return "has a rule whose state at entry is not known, and so no net premium, but only a gross one"
        by_calendar = (name for name, table in contract.tables().items() if "calendar_year" in table.time_keys)
        if amounts := [name for name in by_calendar if name.endswith(("benefit", "payment"))]:
            return f"has its {amounts[0]} by calendar year, so its net premium cannot be found from entry"
        return None

    def conflicts(self, contracts: Mapping[str, Contract], bases: list[str]) -> Iterator[Conflict]:
        for name in (name for name in self.contracts or () if name not in contracts):
            yield ("contracts",), f"{quoted(name)} is not a contract. {suggestion(name, contracts)}"
        for name in set(self.mortality or ()).difference(bases, BY_SEX.values(), ["default"]):
            yield ("mortality", name), f"[mortality] has no such basis. {suggestion(name, bases)}"
        for name, contract in contracts.items():
            if self.is_for(name) and (why := self._why_not(contract)):
                yield (), f"the contract {quoted(name)} {why}. {LEAVE_OUT}"

    def resolved(self, name: str, contracts: list[str], mortality: tuple[Basis, ...]) -> ReserveBasis:
        return ReserveBasis(
            name=name,
            is_net_premium=self.method == "net_premium",
            contracts=frozenset(k for k, label in enumerate(contracts) if self.is_for(label)),
            mortality=mortality,
            terms={key: None if key in self.tables() else getattr(self, key) for key in KINDS},
            floor=self.floor,
            cap=self.cap,
            margins={key: change for key, change in self.margins if change},
        )
