"""Each pool's funding ratio and level of pensions by year, in the real world, as quantiles with their errors."""

import numpy as np
import xarray as xr

from scenarios.base.settings import Array, Floats
from scenarios.base.variables import dataset
from scenarios.market.source import Measure
from valuation.contracts.links import InPool
from valuation.engine.market_first import PRICING, MarketFirst
from valuation.engine.pools import Pools, follow
from valuation.estimates.estimate import PROBABILITIES
from valuation.levels.fund.path import FundPath
from valuation.levels.path import PoolPath
from valuation.model import Model

MOST_PATHS = 4096
Z = 1.96
FUND_FANS = ("credited_rate", "profit_reserve")


def _mean_and_error(values: Array, groups: int) -> tuple[Floats, Floats]:
    """Over the last axis, in which path n is in group n mod `groups`."""
    by_group = values.reshape(*values.shape[:-1], -1, groups).mean(axis=-2)
    return by_group.mean(axis=-1), by_group.std(axis=-1, ddof=min(groups - 1, 1)) / np.sqrt(groups)


def _chance(happens: Array, groups: int, is_possible: bool) -> tuple[Floats, Floats]:
    """By year. What no path shows may still happen after today, so an error is at least one path's worth."""
    chance, error = _mean_and_error(happens, groups)
    if is_possible and groups > 1:
        error[1:] = np.maximum(error[1:], 1 / happens.shape[1])
    return chance, error


def _quantiles(by_year: Floats, groups: int) -> tuple[Floats, Floats]:
    """[year, probability], among the paths that are not NaN. The errors are Woodruff's, from the share below each."""
    found = np.full((2, len(by_year), len(PROBABILITIES)), np.nan)
    for year, values in enumerate(by_year):
        if not len(known := values[np.isfinite(values)]):
            continue
        quantiles = np.quantile(known, PROBABILITIES)
        _, error = _mean_and_error(
            (values <= quantiles[:, None]) - PROBABILITIES[:, None] * np.isfinite(values), groups
        )
        reach = Z * np.maximum(error * len(values), groups > 1) / len(known)  # at least a path
        lower, upper = (np.quantile(known, np.clip(PROBABILITIES + side * reach, 0, 1)) for side in (-1, 1))
        found[:, year] = quantiles, (upper - lower) / (2 * Z)
    return found[0], found[1]


def _by_year(path: PoolPath, paths: int) -> tuple[Floats, Floats, Array]:
    """[year, path]: the funding ratio before the year's decision, the level after it, and whether that was a cut."""
    scheme = path.scheme
    ratios = []
    levels = []
    cuts = []
    for number, time in enumerate(scheme.reviews.tolist()):
        if time % scheme.timeline.steps_per_year:
            continue
        review = path.reviews[time]
        members = (link for link in path.flows.owed if isinstance(link, InPool) and link.has_joined(time))
        owed = {link: path.flows.owed[link][:, number].mean(axis=0) for link in members}
        is_running = np.broadcast_to(review.liabilities > 0, (1, paths))
        at_level = sum(path.level_after_review(link, time) * each for link, each in owed.items())
        levels.append(np.where(is_running, at_level / np.maximum(sum(owed.values()), 1e-300), np.nan))
        ratios.append(np.where(is_running, review.ratio, np.nan))
        cuts.append(is_running & scheme.is_cut(review.ratio) & (time > 0))
    return np.concatenate(ratios), np.concatenate(levels), np.concatenate(cuts)


def _of_fund(path: FundPath, paths: int) -> dict[str, Floats]:
    """Each as [year, path], and NaN once its accounts are gone."""
    by_year = [[np.broadcast_to(figure, (1, paths))[0] for figure in position] for position in path.positions]
    assets, accounts, reserve, credited = np.swapaxes(by_year, 0, 1)
    accounts = np.where(accounts > 0, accounts, np.nan)
    level = np.cumprod(np.vstack([np.ones(paths), 1 + credited[1:]]), axis=0)
    found = {"funding_ratio": assets / accounts, "pension_level": level}
    found |= dict(zip(FUND_FANS, (credited, reserve / accounts), strict=True))
    return {name: np.where(np.isnan(accounts), np.nan, values) for name, values in found.items()}


def outlook(model: Model, scenarios: xr.Dataset, pools: Pools) -> xr.Dataset:
    """On paths that pair each market with a mortality scenario of its own group, so that groups are independent."""
    groups = PRICING.groups(model)
    markets, columns = (max(min(size, MOST_PATHS) // groups * groups, 1) for size in (model.financial, model.actuarial))
    paths = np.arange(max(markets, columns))
    real_world = MarketFirst.under(Measure.REAL, model)
    market = (
        scenarios.isel(financial=slice(markets)) if real_world == PRICING else real_world.market(model, range(markets))
    )
    market = market.load().isel(financial=paths % markets)

    by_pool = []
    for name, flows in pools.flows.items():
        path = follow(model, name, flows.in_columns(paths % columns), market, is_paired=True)
        if isinstance(path, FundPath):
            fans = _of_fund(path, len(paths))
            cuts, may_be_cut = np.zeros(fans["funding_ratio"].shape, bool), False
        else:
            ratios, levels, cuts = _by_year(path, len(paths))
            fans = {"funding_ratio": ratios, "pension_level": levels}
            fans |= dict.fromkeys(FUND_FANS if model.fund_holdings else (), np.full_like(ratios, np.nan))
            may_be_cut = bool(path.scheme.is_cut(np.zeros(1))[0])
        by_pool.append(
            {
                **{figure: _quantiles(values, groups) for figure, values in fans.items()},
                "chance_of_cut": _chance(cuts, groups, may_be_cut),
                "chance_of_cut_so_far": _chance(np.logical_or.accumulate(cuts), groups, may_be_cut),
            }
        )
    found = {}
    for figure in by_pool[0]:
        found[figure], found[f"{figure}_error"] = np.swapaxes([each[figure] for each in by_pool], 0, 1)
    years = np.arange(model.timeline.steps // model.timeline.steps_per_year + 1)
    return dataset(pool=np.array(list(pools.flows), object), year=years, probability=PROBABILITIES, **found)
