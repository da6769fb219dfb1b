"""The life and health modules, today and in each later year, with and without the future discretionary benefits."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import xarray as xr

from scenarios.base.settings import Floats
from scenarios.curves.curve import Curve
from scenarios.sampling.groups import GROUPS
from valuation.accounts.aggregation import (
    OF_HEALTH,
    Modules,
    as_charges,
    in_money_of_year,
    lapses_in,
    largest,
    life_charges,
    replicas,
)
from valuation.accounts.later_years import FITTED, REALISED
from valuation.accounts.losses import Losses, Request, lay_out_losses
from valuation.accounts.policy_losses import VALUE
from valuation.accounts.solvency.counterparty import Reinsurers
from valuation.accounts.solvency.keys import LIFE_CHARGES, FormulaKeys
from valuation.engine.stages import Ref, Stages
from valuation.estimates.combining import group_noise
from valuation.kernels.run_off import SHOCKS
from valuation.model import Model
from valuation.stresses.stress import OnlyGuaranteed

UNDERWRITING = ("life", "health")


class LifeLosses(NamedTuple):
    """On one curve. The last two are before reinsurance, if any reinsurer's default counts."""

    whole: Losses
    guaranteed: Losses
    whole_uncovered: Losses
    guaranteed_uncovered: Losses


def only_guaranteed(stages: Stages) -> Stages:
    return stages.under(OnlyGuaranteed.model_construct()) if stages.model.discretionary_contracts else stages


def lay_out_life_losses(stages: Stages, request: Request, curve: Curve | None) -> Ref:
    """Each of the four projects again only the contracts for which it differs."""
    model = stages.model
    covered = model.reinsured_contracts if model.assets and model.is_net else frozenset()
    alike = defaultdict(set)
    for contract in range(len(model.projectors)):
        alike[contract in model.discretionary_contracts, contract in covered].add(contract)

    @cache
    def total(is_guaranteed: bool, is_uncovered: bool) -> Ref:
        parts = []
        for (is_discretionary, is_covered), contracts in alike.items():
            branch = only_guaranteed(stages) if is_guaranteed and is_discretionary else stages
            wanted = replace(request, contracts=frozenset(contracts), before_reinsurance=is_uncovered and is_covered)
            parts.append(branch.once(lay_out_losses, wanted, curve))
        return stages.total(parts)

    guarantees, covers = (False, bool(model.discretionary_contracts)), (False, bool(covered))
    return stages.add(LifeLosses, *(total(one, other) for other in covers for one in guarantees))


class LifeRisk:
    """Charges are [part, year, replica], in money of that year. A part is a segment or a contract."""

    def __init__(self, keys: FormulaKeys, model: Model, losses: LifeLosses, curve: Curve) -> None:
        self.keys, self.model, self.losses, self.curve = keys, model, losses, curve

    def _combined(self, charges: Mapping[str, Floats]) -> Floats:
        return self.keys.combined(self.model, "life", charges)

    def _charges(self, sums: Floats) -> dict[str, Floats]:
        return life_charges(sums, self.model, self.curve)

    def _modules(self, charges: Mapping[str, Floats]) -> dict[str, Floats]:
        found = {"life": self._combined(charges)}
        if self.model.health_contracts:
            found["health_like_life"] = self.keys.combined(self.model, "health_like_life", charges)
            found["health"] = self.keys.combined(self.model, "health", {**charges, **found})
        return found

    def underwriting(self, charges: Mapping[str, Floats]) -> Floats:
        """The life module, with any health module, as the basic SCR combines them."""
        if "health" not in charges:
            return charges["life"]
        return self.keys.combined(self.model, "basic", {name: charges[name] for name in UNDERWRITING})

    def _with_entered(self, charges: Mapping[str, Floats], sizes: Floats) -> dict[str, Floats]:
        """Entered charges run off as the others together do. `sizes` [part] share them out."""
        capital = self.underwriting(self._modules(charges)).sum(axis=0)
        is_today = np.arange(len(capital))[:, None] == 0
        run_off = np.where(capital[0] > 0, capital / np.maximum(capital[0], 1e-300), is_today)
        entered = {name: amount for name, amount in self.keys.charges.given().items() if name in LIFE_CHARGES}
        found = {**charges, **{name: amount * sizes[:, None, None] * run_off for name, amount in entered.items()}}
        found["lapse"] = found["lapse"] + found.get("paid_up", 0.0)
        return found | self._modules(found)

    def today(self, sizes: Floats) -> Modules:
        """By segment. Article 142(7): the lapse shock with the largest net charge counts in the gross one too."""
        gross, net = (self._charges(each.by_segment[:, :, :1]) for each in (self.losses.guaranteed, self.losses.whole))
        ranks = Modules(gross, net).ranks()
        for charges in (gross, net):
            for lapse, shocks in lapses_in(charges).items():
                charges[lapse] = largest([charges[name] for name in shocks], by=[ranks[name] for name in shocks])
        gross, net = ({name: x[:, 0] for name, x in self._with_entered(each, sizes).items()} for each in (gross, net))
        return Modules(gross, net)

    def _gain_from_scenarios(self, losses: Losses, scenarios: xr.Dataset) -> Floats | float:
        """The mean over markets of each one's own life module, over the module of the mean charges: [year, replica].

        A module is its charges times some weights. A market's weights come from its fitted charges, and are applied to
        those on its path. Policies that ignore the market have the same charges in each.
        """
        if losses.by_scenario is None:
            return 1.0
        assert self.model.curve
        timeline = self.model.timeline
        years = np.arange(float(timeline.years))
        count = losses.by_scenario.shape[-1]
        deflator = scenarios["deflator"][: timeline.steps : timeline.steps_per_year, :count].values
        weights = deflator / self.model.curve.discount(years)[:, None]
        on_mean = self._charges(losses.by_contract.sum(axis=0, keepdims=True))
        means = {name: charge[0, :, :1] for name, charge in on_mean.items() if name not in lapses_in(on_mean)}

        fitted, realised = ({name: weights * mean for name, mean in means.items()} for _ in range(2))
        by_shock = losses.by_scenario.swapaxes(0, 1) / self.curve.discount(years)[:, None]
        for name, paths in zip(SHOCKS, by_shock, strict=True):
            already_counted = weights * paths[REALISED].mean(axis=-1, keepdims=True) / weights.mean(axis=-1)[:, None]
            fitted[name] += paths[FITTED] - already_counted
            realised[name] += paths[REALISED] - already_counted

        def weighted_as_for(charges: Mapping[str, Floats]) -> Floats:
            parts = {name: np.stack([realised[name], charges[name] - realised[name]]) for name in means}
            return self._combined(as_charges(parts))[0]

        gains = weighted_as_for(fitted) - weighted_as_for({name: weights * mean for name, mean in means.items()})
        groups = losses.by_contract.shape[-1]
        by_group = np.stack([gains[:, group::groups].sum(axis=1) for group in range(groups)], axis=-1)
        module = self._combined(on_mean)[0]
        gain = replicas(gains.mean(axis=1), group_noise(by_group, count, GROUPS))
        return 1 + gain / np.where(module > 0, module, np.inf)

    def run_off(
        self, losses: Losses, by_segment: Floats, by_contract: Floats, scenarios: xr.Dataset
    ) -> list[dict[str, Floats]]:
        """Each module's parts by segment and by contract. The arguments of those names are their sizes."""
        gain = self._gain_from_scenarios(losses, scenarios)
        found = []
        for sums, sizes in ((losses.by_segment, by_segment), (losses.by_contract, by_contract)):
            charges = self._charges(sums)
            charges |= {name: gain * charge for name, charge in charges.items() if not name.startswith(OF_HEALTH)}
            charges = self._with_entered(charges, sizes)
            found.append({name: charges[name] for name in UNDERWRITING if name in charges})
        return found

    def best_estimates(self, losses: Losses) -> Floats:
        """By contract, on central mortality."""
        return in_money_of_year(losses.by_contract[:, VALUE], self.model, self.curve)

    def mitigation(self, reinsurers: Reinsurers) -> Floats:
        """Article 196: what the life module would gain without each one's treaties, as [reinsurer, year, replica]."""
        covered, uncovered = self.losses.guaranteed.by_contract, self.losses.guaranteed_uncovered.by_contract

        def module(sums: Floats) -> Floats:
            charges = self._with_entered(self._charges(sums.sum(axis=0, keepdims=True)), np.ones(1))
            return self.underwriting(charges)[0]

        as_it_is = module(covered)
        without = [module(np.where(its[:, None, None, None], uncovered, covered)) for its in reinsurers.contracts]
        return np.reshape(without, (-1, *as_it_is.shape)) - as_it_is
