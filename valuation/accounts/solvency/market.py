"""The market's modules: what each shock does to the assets, less what it does to the liabilities."""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from scenarios.base.settings import Array, Floats
from scenarios.curves.curve import Curve
from valuation.accounts.aggregation import Modules, at_least_0, by_size, largest, replicas
from valuation.accounts.solvency import credit
from valuation.accounts.solvency.keys import FormulaKeys
from valuation.accounts.solvency.rates import DIRECTIONS, rate_stress, shocked_curve
from valuation.assets.holdings import BOND, FUND, LIABILITY
from valuation.estimates.estimate import ValueShare
from valuation.model import Model
from valuation.stresses.stress import Stress, WithFalls

FUND_CLASSES = ("equity_type_1", "equity_type_2", "property")
UNSHOCKED = ""
BestEstimates = Mapping[str, ValueShare]  # by shock, and then by segment


class Shock(NamedTuple):
    stress: Stress | None  # of the policies and the funds; None if it has nothing to move
    basic_curve: Curve  # for bonds
    falls: Floats | float = 0.0  # by asset, for those that are not funds


class Outcome(NamedTuple):
    """Of one shock. The first two are the amounts that it moves, before and after."""

    assets: tuple[float, float]
    other_liabilities: tuple[float, float]
    moves_policies: bool
    gross: Floats  # [segment, replica]: the loss, with the discretionary benefits unchanged; negative for a gain
    net: Floats


def _of_funds(moves: Mapping[str, float]) -> Stress | None:
    moved = {name: move for name, move in moves.items() if move}
    return Stress.model_construct(funds=moved) if moved else None


class MarketRisk:
    def __init__(self, keys: FormulaKeys, model: Model) -> None:
        assert model.assets and model.curve
        self.keys, self.model, self.assets, self.curve = keys, model, model.assets, model.curve
        self.basic = keys.basic_curve(model)

    # The shocks.

    def _rate_shock(self, direction: str) -> Shock:
        published = self.keys.published_curve(self.model, direction)
        shocked = shocked_curve(self.basic, self.keys.rules_for(self.model), direction, published)
        return Shock(rate_stress(self.curve, self.basic, shocked), shocked)

    def _class_shock(self, fund_class: str) -> Shock:
        adjustment = (self.keys.symmetric_adjustment or 0.0) if fund_class.startswith("equity") else 0.0
        fall = min(getattr(self.keys.shocks, fund_class) + adjustment, 1.0)
        moves = {
            name: -fall * sum(part.share for part in parts if part.part_class == fund_class)
            for name, parts in self.assets.parts.items()
        }
        return Shock(_of_funds(moves), self.basic)

    @cached_property
    def foreign_currencies(self) -> list[str]:
        in_funds = (currency for fund in self.model.products.funds for currency in self.assets.foreign_shares(fund))
        return sorted({*self.assets.exposures.foreign_currencies, *in_funds})

    def _currency_shock(self, currency: str, direction: str) -> Shock:
        size = self.keys.shocks.pegged_currencies.get(currency, self.keys.shocks.currency)
        move = size if direction == "up" else -size
        shares = {fund: self.assets.foreign_shares(fund).get(currency, 0.0) for fund in self.model.products.funds}
        exposures = self.assets.exposures
        positions = [k for k, each in enumerate(exposures.foreign_currencies) if each == currency]
        is_exposed = np.isin(exposures.currencies, positions) & (self.assets.kinds != FUND)
        return Shock(_of_funds({fund: move * share for fund, share in shares.items()}), self.basic, -move * is_exposed)

    @cached_property
    def shocks(self) -> dict[str, Shock]:
        """The bonds' own falls under `spread` take long to find, and are left to `_spread_falls`."""
        found = {f"interest_{direction}": self._rate_shock(direction) for direction in DIRECTIONS}
        found |= {name: self._class_shock(name) for name in FUND_CLASSES}
        if self.keys.works_out("spread"):
            moves = {name: -credit.spread_fall_of_fund(parts) for name, parts in self.assets.parts.items()}
            found["spread"] = Shock(_of_funds(moves), self.basic)
        for currency in self.foreign_currencies if self.keys.works_out("currency") else ():
            found |= {f"{currency} {each}": self._currency_shock(currency, each) for each in DIRECTIONS}
        return {name: self._reaching_pools(name, shock) for name, shock in found.items()}

    def _reaching_pools(self, name: str, shock: Shock) -> Shock:
        """What a with-profit fund's own bonds and cash lose, its members' bonuses may absorb."""
        if not self.model.fund_holdings:
            return shock
        falls = np.broadcast_to(self._spread_falls if name == "spread" else shock.falls, self.assets.kinds.shape)
        if not falls[self.assets.pools >= 0].any():
            return shock
        funds = shock.stress.funds if shock.stress else 0.0
        return shock._replace(stress=WithFalls.model_construct(funds=funds, shock=name, falls=falls))

    # The assets.

    def _values_under(self, shock: Shock) -> Floats:
        """By asset, under the model's own stress and then this shock. Bonds keep their spreads."""
        model = self.model
        factors = model.products.fund_factor(np.eye(len(model.products.funds)))
        if shock.stress:
            factors = factors * (1 + np.array([*shock.stress.fund_moves(model).values()]))
        bonds = self._bond_values if shock.basic_curve is self.basic else self._bond_values_on(shock.basic_curve)
        return (bonds + self.assets.in_funds @ factors + self.assets.fixed) * (1 - shock.falls)

    def _bond_values_on(self, curve: Curve) -> Floats:
        return self.assets.bonds_on(self.keys.unstressed_curve(self.model)).values(curve, len(self.assets.kinds))

    @cached_property
    def _bond_values(self) -> Floats:
        return self._bond_values_on(self.basic)

    @cached_property
    def values(self) -> Floats:
        """By asset. Those of liabilities are negative."""
        return self._values_under(Shock(None, self.basic))

    @property
    def asset_value(self) -> float:
        return float(self.values[self.assets.kinds != LIABILITY].sum())

    @property
    def other_liabilities(self) -> float:
        return abs(float(self.values[self.assets.kinds == LIABILITY].sum()))

    @cached_property
    def _spread_falls(self) -> Floats:
        prices = np.where((self.assets.kinds == BOND) & (self.values != 0), self.values, np.nan)
        return credit.spread_falls(self.assets, self.assets.bonds.modified_durations(prices))

    def _by_segment(self, by_asset: Floats, best: ValueShare) -> Floats:
        """Each asset's amount goes to the segments that it is held for, by their size."""
        backs, sizes = self.assets.backs, by_size(best.value)
        per_size = np.bincount(backs.of_row, by_asset) / (backs.segments @ sizes)
        return np.asarray(sizes * (per_size @ backs.segments))

    # The charges.

    def _outcome(self, name: str, whole: BestEstimates, guaranteed: BestEstimates) -> Outcome:
        shock = self.shocks[name]
        after = self._values_under(shock._replace(falls=self._spread_falls) if name == "spread" else shock)
        on_assets = self._by_segment(self.values - after, whole[UNSHOCKED])

        def loss(best: BestEstimates) -> Floats:
            change = best[name].value - best[UNSHOCKED].value
            return replicas(on_assets + change, best[name].noise - best[UNSHOCKED].noise)

        def moved(is_chosen: Array, sign: float) -> tuple[float, float]:
            is_moved = is_chosen & (after != self.values)
            return sign * self.values[is_moved].sum(), sign * after[is_moved].sum()

        is_owed = self.assets.kinds == LIABILITY
        return Outcome(moved(~is_owed, 1), moved(is_owed, -1), bool(shock.stress), loss(guaranteed), loss(whole))

    def outcomes(self, whole: BestEstimates, guaranteed: BestEstimates) -> dict[str, Outcome]:
        return {name: self._outcome(name, whole, guaranteed) for name in self.shocks}

    def concentration(self, base: float, best: ValueShare) -> Floats:
        by_asset = credit.concentration_by_asset(self.assets, self.model.products.funds, self.values, base)
        return replicas(self._by_segment(by_asset, best), 0 * best.noise)

    def modules(self, outcomes: Mapping[str, Outcome], others: Mapping[str, Floats]) -> Modules:
        """`others` are the charges that no shock gives. Of two directions, the larger net charge decides."""
        net = {name: at_least_0(each.net) for name, each in outcomes.items()}
        gross = {name: at_least_0(each.gross) for name, each in outcomes.items()}
        ranks = Modules(gross, net).ranks()
        rates_rise = ranks["interest_up"].sum(axis=0) >= ranks["interest_down"].sum(axis=0)

        def from_shocks(charges: Mapping[str, Floats]) -> dict[str, Floats]:
            def worse_of(*names: str) -> Floats:
                return largest([charges[name] for name in names], by=[ranks[name] for name in names])

            found = {name: charges[name] for name in ("interest_up", "interest_down")}
            found["interest"] = worse_of(*found)
            found |= {name: charges[name] for name in ("equity_type_1", "equity_type_2")}
            found["equity"] = self.keys.combined(self.model, "equity", charges)
            found["property"] = charges["property"]
            found["spread"] = (charges if self.keys.works_out("spread") else others)["spread"]
            found["concentration"] = others["concentration"]
            found["currency"] = others.get("currency", 0 * found["property"])
            for currency in self.foreign_currencies if self.keys.works_out("currency") else ():
                found["currency"] = found["currency"] + worse_of(f"{currency} up", f"{currency} down")
            if_rising, if_falling = (
                self.keys.combined(self.model, "market", found, rates_rise=x) for x in (True, False)
            )
            return found | {"market": np.where(rates_rise, if_rising, if_falling)}

        return Modules(from_shocks(gross), from_shocks(net))
