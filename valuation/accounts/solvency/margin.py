"""The risk margin: the cost of the capital that a reference undertaking would hold, by Articles 37 and 38."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from scenarios.base.settings import Floats
from valuation.accounts.aggregation import by_size
from valuation.accounts.solvency.counterparty import both_types, type_1_charge, type_2_charge
from valuation.accounts.solvency.keys import FormulaKeys
from valuation.accounts.solvency.life import LifeLosses, LifeRisk
from valuation.accounts.solvency.provisions import EXPENSES, PREMIUMS, Provisions, in_line
from valuation.accounts.solvency.requirements import Volumes, adjustment_for_provisions, operational_charge
from valuation.contracts.contract import UNIT_LINKED
from valuation.methods.iteration.time_consistent import Tapering
from valuation.model import Model


class RiskMargin(NamedTuple):
    life_scr: Floats  # these two are [year, replica], in money of that year
    scr: Floats
    by_segment: Floats  # these two are [part, replica]
    by_contract: Floats

    @property
    def total(self) -> Floats:
        return self.by_contract.sum(axis=0)


def _after(earlier: list[float], by_year: Floats) -> Floats:
    """The amounts of these past years, and then the projected ones, for as many years as those."""
    return np.concatenate([np.tile(np.array(earlier)[:, None], by_year.shape[1]), by_year])[: len(by_year)]


class ReferenceUndertaking:
    """It takes over the policies and their treaties, and holds no market risk. Its charges are [year, replica].

    With no `provisions` there is no balance sheet, and its capital is the life and health modules alone.
    """

    def __init__(self, keys: FormulaKeys, model: Model, losses: LifeLosses, provisions: Provisions | None) -> None:
        self.keys, self.model, self.losses, self.provisions = keys, model, losses, provisions
        self.life = LifeRisk(keys, model, losses, keys.basic_curve(model))

    def _default_charge(self, provisions: Provisions, run_off: Floats) -> Floats:
        """Receivables are taken to be paid within a year."""
        assert self.model.assets
        reinsurers, entered = provisions.reinsurers, self.keys.charges.counterparty
        is_each_rated = reinsurers.contracts.sum() == len(self.model.reinsured_contracts) or not self.model.is_net
        if entered is not None and not is_each_rated:
            return entered * run_off
        uncovered, covered = (self.life.best_estimates(x) for x in (self.losses.whole_uncovered, self.losses.whole))
        debtors = reinsurers.as_debtors(reinsurers.totals(uncovered - covered), self.life.mitigation(reinsurers))
        is_today = np.arange(len(run_off))[:, None] == 0
        return both_types(type_1_charge(debtors), type_2_charge(self.model.assets) * is_today)

    def _operational_charge(self, provisions: Provisions, basic_scr: Floats, run_off: Floats) -> Floats:
        if (entered := self.keys.charges.operational) is not None:
            return entered * run_off
        is_linked, flows = in_line(self.model, UNIT_LINKED), provisions.whole.expected
        today = Volumes.today(self.keys, 0.0)
        premiums = -flows[~is_linked, PREMIUMS].sum(axis=0)
        volumes = Volumes(
            premiums=_after([float(today.premiums)], premiums),
            earlier_premiums=_after([float(today.earlier_premiums), float(today.premiums)], premiums),
            best_estimate=self.life.best_estimates(self.losses.whole_uncovered)[~is_linked].sum(axis=0),
            unit_linked_expenses=_after([float(today.unit_linked_expenses)], flows[is_linked, EXPENSES].sum(axis=0)),
        )
        return operational_charge(volumes, basic_scr)

    def _scr(
        self, provisions: Provisions, before: dict[str, Floats], after: dict[str, Floats], discretionary: Floats
    ) -> Floats:
        """From the modules before and after discretionary benefits absorb losses. By Article 38(1), taxes do not."""
        underwriting = self.life.underwriting(before).sum(axis=0)
        is_today = np.arange(len(underwriting))[:, None] == 0
        run_off = np.where(underwriting[0] > 0, underwriting / np.maximum(underwriting[0], 1e-300), is_today)
        default = {"counterparty": self._default_charge(provisions, run_off)[None]}
        wholes = ({name: parts.sum(axis=0, keepdims=True) for name, parts in each.items()} for each in (before, after))
        gross, net = (self.keys.combined(self.model, "basic", modules | default)[0] for modules in wholes)
        operational = self._operational_charge(provisions, gross, run_off)
        return gross + adjustment_for_provisions(gross, net, discretionary) + operational

    def _cost(self, scr: Floats, life_parts: Floats, sizes: Floats) -> Floats:
        """Each year's capital is shared as its life module is, or by size where that is 0."""
        whole = life_parts.sum(axis=0)
        shares = np.where(whole > 0, life_parts / np.maximum(whole, 1e-300), sizes[:, None, None])
        keys, rules = self.keys, self.keys.rules_for(self.model)
        tapering = keys.tapering if "tapering" in keys.model_fields_set or not rules.tapers else Tapering()
        rate = rules.cost_of_capital if keys.rate is None else keys.rate
        return keys.cost_of_holding(shares * scr, self.model, rate, tapering)

    def risk_margin(self, segment_sizes: Floats, scenarios: xr.Dataset) -> RiskMargin:
        life, losses = self.life, self.losses
        best_estimates = life.best_estimates(losses.whole)
        sizes = segment_sizes, by_size(best_estimates[:, 0, 0])
        after = life.run_off(losses.whole, *sizes, scenarios)
        shares_profits = bool(self.model.discretionary_contracts)
        before = life.run_off(losses.guaranteed, *sizes, scenarios) if shares_profits else after
        gross_parts, net_parts = ([life.underwriting(modules) for modules in each] for each in (before, after))
        gross, net = gross_parts[1].sum(axis=0), net_parts[1].sum(axis=0)
        discretionary = (best_estimates - life.best_estimates(losses.guaranteed)).sum(axis=0)

        life_scr = gross + adjustment_for_provisions(gross, net, discretionary)
        scr = self._scr(self.provisions, before[1], after[1], discretionary) if self.provisions else life_scr
        parts = (np.where(life_scr < gross, *pair) for pair in zip(net_parts, gross_parts, strict=True))
        by_segment, by_contract = (self._cost(scr, each, size) for each, size in zip(parts, sizes, strict=True))
        return RiskMargin(life_scr, scr, by_segment, by_contract)
