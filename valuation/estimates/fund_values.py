"""Who owns a with-profit fund's assets: its guarantees, its future bonuses and its shareholders. Nothing may leak."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from scenarios.base.faults import Unsound, quoted
from scenarios.base.settings import Floats
from scenarios.base.variables import dataset
from scenarios.sampling.groups import sum_by_group
from valuation.contracts.links import FundBonus
from valuation.engine.block import controls_in
from valuation.engine.market_first import PRICING
from valuation.engine.pools import Pools, pool_inputs, pool_paths
from valuation.engine.stages import Ref, Stages
from valuation.engine.weighing import Weighing
from valuation.engine.world import World
from valuation.estimates.combining import error_of_mean
from valuation.kernels.cash_flows import FOR_ERROR, FOR_VALUE
from valuation.levels.fund.path import FundPath
from valuation.levels.levels import Levels
from valuation.model import Model

FIGURES = ("guaranteed_value", "discretionary_value", "shareholder_value", "guarantee_cost", "leakage")
FALSE_ALARMS = 1e-6  # the chance that noise alone stops a run
ROUNDING = 1e-8  # of what the fund holds and pays


def _refuse_leak(name: str, figures: Mapping[str, float], error: float, groups: int) -> None:
    noise = stdtrit(groups - 1, 1 - FALSE_ALARMS / 2) * error if groups > 1 else 0.0
    leak = figures["leakage"]
    if not abs(leak) <= noise + ROUNDING * sum(map(abs, figures.values())):
        raise Unsound(
            f"the fund {quoted(name)} leaks: it holds {figures['market_value']:,.0f}, and pays out a value of "
            f"{figures['market_value'] - leak:,.0f}, with a standard error of {error:,.0f}. Nothing was stored. "
            "In the scenarios, its bonds and funds do not earn the short rate on average. Check their martingale "
            "tests with `lifecube scenarios`, and that their zero rates agree with their deflator."
        )


@dataclass(frozen=True, eq=False)
class FundValues:
    """Blocks of markets add up."""

    sums: Mapping[str, Floats]  # by pool: [for the value or its error, figure, group]

    def __add__(self, other: "FundValues") -> "FundValues":
        return FundValues({name: sums + other.sums[name] for name, sums in self.sums.items()})

    def figures(self, model: Model, pools: Sequence[str]) -> xr.Dataset:
        """Raises `Unsound` if a fund leaks."""
        names = ("market_value", *FIGURES)
        values, errors = np.full((2, len(names), len(pools)), np.nan)
        rows = PRICING.rows(model)
        for name, sums in self.sums.items():
            position = pools.index(name)
            values[:, position] = model.with_profit_funds[name].market_value, *sums[FOR_VALUE].sum(axis=1) / rows
            errors[:, position] = 0.0, *error_of_mean(sums[FOR_ERROR], rows)
            own = dict(zip(names, values[:, position].tolist(), strict=True))
            _refuse_leak(name, own, errors[-1, position], PRICING.groups(model))
        return dataset(
            **{f"pool_{name}": value for name, value in zip(names, values, strict=True)},
            **{f"pool_{name}_error": error for name, error in zip(names, errors, strict=True)},
        )


def _present_values(path: FundPath, weighing: Weighing) -> Floats:
    """[figure, financial, actuarial]. The first two are from the levels that members get, not from the fund's cash."""
    deflator = path.market.deflator
    guaranteed, discretionary = np.zeros((2, deflator.shape[1], weighing.columns))
    for link, due in path.flows.due.items():
        total = discretionary if isinstance(link, FundBonus) else guaranteed
        total += weighing.present_value(due, deflator, path.levels(link))
    leakage = path.fund.market_value - guaranteed - discretionary - path.shareholder_value
    return np.array(
        np.broadcast_arrays(guaranteed, discretionary, path.shareholder_value, path.guarantee_cost, leakage)
    )


def sum_fund_values(model: Model, world: World, scenarios: xr.Dataset, rows: range, pools: Pools) -> FundValues:
    funds = Pools({name: pools.flows[name] for name in model.with_profit_funds})
    groups = world.groups(model)
    found = {name: np.zeros((2, len(FIGURES), groups)) for name in funds.flows}
    for name, part, market, path in pool_paths(model, scenarios, rows, funds):
        assert isinstance(path, FundPath)
        weighing = Weighing([], model.actuarial, groups, controls_in(market))
        by_figure = Levels(_present_values(path, weighing), np.arange(len(FIGURES)))
        found[name] += sum_by_group(weighing.mean_levels(by_figure, len(part)), groups)
    return FundValues(found)


def lay_out_fund_values(stages: Stages) -> Ref:
    """None for a book with no with-profit fund."""
    blocks = stages.row_blocks(PRICING) if stages.model.fund_holdings else []
    return stages.total([stages.add(sum_fund_values, *pool_inputs(stages, PRICING, rows)) for rows in blocks])
