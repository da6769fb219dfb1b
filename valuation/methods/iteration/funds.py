"""With-profit funds on joint paths: what 1 more of each payment adds to the members' value.

A death is paid for today. It also changes the fund's sales, its book return and its reserve, and so everyone's bonuses.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from scenarios.base.settings import Floats
from valuation.contracts.links import InFund, Link
from valuation.engine.pools import fund_market
from valuation.kernels.kinds import IN_VALUE
from valuation.levels.fund.members import Paid, levels_of
from valuation.levels.fund.path import FundPath
from valuation.levels.scheme import PoolFlows
from valuation.methods.iteration.slopes import Tracked, untracked
from valuation.model import Model

TRACKED_AT_ONCE = 1 << 19  # links × years × paths, of which each keeps about a hundred floats


class LinkPrices(NamedTuple):
    """What 1 more, before its level, adds to the pool's present value. The last axis is the path."""

    at_start: Floats  # by time, if it is paid after any review there
    at_end: Floats  # if it is paid before
    owed: Floats | None  # [node, review]
    ceded: Floats  # by time, if a reinsurer pays it, which the pool does not notice


def _prices_in_block(model: Model, name: str, flows: PoolFlows, market: xr.Dataset) -> dict[Link, Floats]:
    """[at a step's start, at its end or ceded, time, path]"""
    record: list[Tracked] = []
    inputs: list[tuple[InFund, int, int, Paid]] = []

    def tracked(link: InFund, start: int, end: int, paid: Paid) -> Paid:
        inputs.append((link, start, end, Paid(*(Tracked(np.asarray(figure), record) for figure in paid))))
        return inputs[-1][-1]

    path = FundPath(model.with_profit_funds[name], flows, fund_market(model, market, is_paired=True), tracked)
    deflator = path.market.deflator
    value = Tracked(np.zeros((1, deflator.shape[1])), record)
    found: dict[Link, Floats] = {}
    for link, due in flows.due.items():
        assert isinstance(link, InFund)
        levels, periods = list(levels_of(link, path.declarations)), path.periods(link)
        direct = deflator * np.vstack([np.broadcast_to(untracked(x), (1, deflator.shape[1])) for x in levels])[periods]
        found[link] = np.array([direct] * 3)
        if (valued := (due.net_of_reinsurance() if model.is_net else due).of(IN_VALUE)) is not None:
            for period in np.unique(periods):
                value = value + levels[period] * np.sum((valued * deflator)[periods == period], axis=0)

    value.set_slopes()
    for link, start, end, paid in inputs:
        at_start, at_end, _ = found[link]
        within = paid.within.slope + paid.carried.slope * deflator[start:end] / deflator[end]
        at_start[start:end] += within
        at_end[start + 1 : end] += within[1:]
        at_end[end : end + 1] += paid.at_end.slope
        at_end[end + 1 :] += paid.staying.slope
    return found


def fund_prices(model: Model, name: str, flows: PoolFlows, market: xr.Dataset) -> dict[Link, LinkPrices]:
    paths = market.sizes["financial"]
    at_once = max(TRACKED_AT_ONCE // (len(flows.due) * model.timeline.years), 32)
    blocks = [
        _prices_in_block(model, name, flows.in_columns(part), market.isel(financial=part))
        for part in np.array_split(np.arange(paths), -(-paths // at_once))
    ]
    joined = {link: np.concatenate([block.pop(link) for block in blocks], axis=2) for link in flows.due}
    return {link: LinkPrices(at_start, at_end, None, ceded) for link, (at_start, at_end, ceded) in joined.items()}
