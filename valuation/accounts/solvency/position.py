"""The balance sheet, the capital requirements and their ratios, from what the passes over the book have summed."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from scenarios.base.settings import Floats
from valuation.accounts.aggregation import Modules, by_size, means
from valuation.accounts.solvency import counterparty, requirements
from valuation.accounts.solvency.credit import concentration_base
from valuation.accounts.solvency.keys import FormulaKeys
from valuation.accounts.solvency.life import LifeRisk
from valuation.accounts.solvency.margin import RiskMargin
from valuation.accounts.solvency.market import UNSHOCKED, BestEstimates, MarketRisk, Outcome
from valuation.accounts.solvency.provisions import Flows, Provisions, in_line
from valuation.contracts.contract import HEALTH, OTHER_LIFE, UNIT_LINKED, WITH_PROFIT
from valuation.model import Model


class BalanceSums(NamedTuple):
    """What only a run with assets needs."""

    whole: BestEstimates
    guaranteed: BestEstimates
    other_flows: Floats  # of the contracts that share no profits
    shared_flows: Floats | None  # and of the rest
    guaranteed_flows: Floats | None
    units: Floats | None

    def provisions(self, model: Model) -> Provisions:
        whole, guaranteed = (
            Flows.of(self.other_flows if each is None else self.other_flows + each, model)
            for each in (self.shared_flows, self.guaranteed_flows)
        )
        return Provisions(whole, guaranteed, counterparty.Reinsurers.of(model))


def _ratio(own_funds: Floats, requirement: Floats) -> Floats:
    return own_funds / np.where(requirement > 0, requirement, np.nan)


class Position:
    """Figures are by replica, and charges by segment too."""

    def __init__(
        self, keys: FormulaKeys, sums: BalanceSums, life: LifeRisk, provisions: Provisions, margin: RiskMargin
    ) -> None:
        self.keys, self.model, self.sums = keys, life.model, sums
        self.life, self.provisions, self.margin = life, provisions, margin
        self.market = MarketRisk(keys, self.model)
        self.best = sums.whole[UNSHOCKED]
        self.sizes = by_size(self.best.value)
        self._ones = np.ones_like(margin.total)

    def _by_size(self, amount: Floats | float) -> Floats:
        return np.outer(self.sizes, amount * self._ones)

    @cached_property
    def _entered(self) -> dict[str, Floats]:
        return {name: self._by_size(amount) for name, amount in self.keys.charges.given().items()}

    @cached_property
    def outcomes(self) -> dict[str, Outcome]:
        return self.market.outcomes(self.sums.whole, self.sums.guaranteed)

    @cached_property
    def concentration_base(self) -> float:
        units = 0.0 if self.sums.units is None else float(self.sums.units.sum())
        return concentration_base(self.market.assets, self.market.values, units)

    def _market_modules(self) -> Modules:
        others = dict(self._entered)
        if self.keys.works_out("concentration"):
            others["concentration"] = self.market.concentration(self.concentration_base, self.best)
        return self.market.modules(self.outcomes, others)

    def _counterparty_modules(self) -> dict[str, Floats]:
        if not self.keys.works_out("counterparty"):
            return {"counterparty": self._entered["counterparty"]}
        reinsurers, assets = self.provisions.reinsurers, self.market.assets
        recoverables = reinsurers.totals(self.provisions.recoverables_before_default)
        debtors = reinsurers.as_debtors(recoverables, self.life.mitigation(reinsurers)[:, 0])
        type_1 = counterparty.type_1_charge(debtors.and_also(counterparty.banks(assets, len(self._ones))))
        type_2 = counterparty.type_2_charge(assets)
        return {
            "counterparty_type_1": self._by_size(type_1),
            "counterparty_type_2": self._by_size(type_2),
            "counterparty": self._by_size(counterparty.both_types(type_1, type_2)),
        }

    @cached_property
    def modules(self) -> Modules:
        """Those within the basic SCR."""
        others = self._counterparty_modules()
        others |= {name: self._entered[name] for name in ("health", "non_life", "intangibles") if name in self._entered}
        life, market = self.life.today(self.sizes), self._market_modules()
        return Modules(life.gross | market.gross | others, life.net | market.net | others)

    @cached_property
    def basic_scrs(self) -> list[Floats]:
        """Gross and net of the future discretionary benefits, by segment."""
        return [self.keys.combined(self.model, "basic", each) + each.get("intangibles", 0.0) for each in self.modules]

    @cached_property
    def operational(self) -> Floats:
        """By segment."""
        if not self.keys.works_out("operational"):
            return self._entered["operational"]
        best_estimate = self.provisions.whole.gross[~in_line(self.model, UNIT_LINKED)].sum(axis=0)
        volumes = requirements.Volumes.today(self.keys, best_estimate)
        return self._by_size(requirements.operational_charge(volumes, self.basic_scrs[0].sum(axis=0)))

    @cached_property
    def _to_the_scr(self) -> dict[str, Floats]:
        gross, net = (each.sum(axis=0) for each in self.basic_scrs)
        discretionary = self.provisions.discretionary.sum(axis=0)
        for_provisions = requirements.adjustment_for_provisions(gross, net, discretionary)
        with_operational = gross + self.operational.sum(axis=0)
        for_taxes = requirements.adjustment_for_taxes(with_operational + for_provisions, self.keys.deferred_taxes)
        return {
            "basic_scr": gross,
            "net_basic_scr": net,
            "scr_with_operational": with_operational,
            "discretionary_benefits": discretionary,
            "adjustment_for_provisions": for_provisions,
            "adjustment_for_taxes": for_taxes,
            "scr": with_operational + for_provisions + for_taxes,
        }

    @cached_property
    def minimum(self) -> requirements.MinimumCapital:
        provisions, model = self.provisions, self.model
        discretionary = provisions.discretionary.sum(axis=0)
        volumes = {
            "guaranteed": provisions.net[in_line(model, WITH_PROFIT)].sum(axis=0) - discretionary,
            "discretionary": discretionary,
            "unit_linked": provisions.net[in_line(model, UNIT_LINKED)].sum(axis=0),
            "other": provisions.net[in_line(model, OTHER_LIFE) | in_line(model, HEALTH)].sum(axis=0),
            "capital_at_risk": means(self.life.losses.whole.at_risk, model),
        }
        return requirements.MinimumCapital.of(volumes, self._to_the_scr["scr"], self.keys.least_mcr)

    @cached_property
    def net_best_estimate(self) -> Floats:
        """Before the allowance for default."""
        return self.provisions.whole.net.sum(axis=0)

    def _balance_sheet(self) -> dict[str, Floats]:
        provisions = self.provisions
        recoverables = provisions.recoverables.sum(axis=0)
        gross_best_estimate = provisions.whole.gross.sum(axis=0)
        assets, other_liabilities = self.market.asset_value, self.market.other_liabilities
        return {
            "asset_value": assets * self._ones,
            "recoverables": recoverables,
            "default_allowance": provisions.default_allowance.sum(axis=0),
            "gross_best_estimate": gross_best_estimate,
            "other_liabilities": other_liabilities * self._ones,
            "own_funds": assets + recoverables - gross_best_estimate - self.margin.total - other_liabilities,
        }

    @cached_property
    def figures(self) -> dict[str, Floats]:
        found = self._balance_sheet() | self._to_the_scr
        return found | {
            "capital_at_risk": self.minimum.volumes["capital_at_risk"],
            "linear_mcr": self.minimum.linear,
            "mcr": self.minimum.mcr,
            "scr_ratio": _ratio(found["own_funds"], found["scr"]),
            "mcr_ratio": _ratio(found["own_funds"], self.minimum.mcr),
        }
