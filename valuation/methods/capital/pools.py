"""Pools on the paths to a horizon. Their rows follow from the members' summed flows, with no second pass."""

import numpy as np

from scenarios.base.settings import Array, Floats
from valuation.engine.pools import AnyPath, follow
from valuation.kernels.kinds import IN_VALUE
from valuation.levels.scheme import PoolFlows
from valuation.methods.capital.horizon import (
    ALIVE,
    ALIVE_CENTRAL,
    FUNDING_RATIOS,
    FUTURE,
    PAID,
    PAID_CENTRAL,
    STATES,
    HorizonPaths,
)
from valuation.methods.iteration.pools import joint_flows
from valuation.model import Model
from valuation.portfolio.book import CONTRACT, Book


def sum_members(paths: HorizonPaths, book: Book) -> Array:
    """The `Pools` of each [level of lapse and expenses, contract]. Blocks of policies add up."""
    contracts = range(len(paths.model.projectors))
    by_contract = [book[book.codes[:, CONTRACT] == contract] for contract in contracts]
    models = paths.levels.models(paths.model)
    return np.array(
        [[joint_flows(model, members, paths.shocks) for members in by_contract] for model in models], object
    )


def _paid(model: Model, path: AnyPath, flows: PoolFlows) -> Floats:
    """[time, path], to some of the pool's members."""
    found = np.zeros_like(path.market.deflator)
    for link, due in flows.due.items():
        if (paid := (due.net_of_reinsurance() if model.is_net else due).of(IN_VALUE)) is not None:
            found += paid * path.levels(link).by_time[:, 0]
    return found


def _add_pool(rows: Floats, paths: HorizonPaths, name: str, by_contract: dict[int, PoolFlows]) -> None:
    """To rows[contract, row, path]. The pool's states stand with its first contract."""
    model, step = paths.model, paths.step
    deflator = paths.market["deflator"].values
    whole = sum(by_contract.values(), PoolFlows())
    own_columns, central_column = np.arange(len(paths.rows)), np.array([len(paths.rows)])
    on_paths = follow(model, name, whole.in_columns(own_columns), paths.market, is_paired=True)
    on_central = follow(model, name, whole.in_columns(central_column), paths.market, is_paired=True)

    for contract, flows in by_contract.items():
        paid = _paid(model, on_paths, flows.in_columns(own_columns))
        paid_if_central = _paid(model, on_central, flows.in_columns(central_column))
        rows[contract, PAID] = np.sum(paid[: step + 1] / paths.growth, axis=0)
        rows[contract, PAID_CENTRAL] = np.sum(paid_if_central[: step + 1] / paths.growth, axis=0)
        rows[contract, FUTURE] = np.sum((paid * deflator)[step + 1 :], axis=0) / deflator[step]

    states = rows[min(by_contract)]
    central = on_central.reviews[step]
    states[ALIVE] = on_paths.reviews[step].liabilities
    states[ALIVE_CENTRAL] = central.liabilities
    for row, ratio in enumerate(FUNDING_RATIOS, STATES):
        states[row] = np.minimum(central.assets, ratio * central.liabilities)


def with_pools(paths: HorizonPaths, others: Floats, members: Array) -> Floats:
    """`others` are the `HorizonPaths.sums` of the policies that are in no pool."""
    found = others.copy()
    for rows, pools in zip(found, members, strict=True):
        for name in paths.model.pools:
            by_contract = {contract: each.flows[name] for contract, each in enumerate(pools) if name in each.flows}
            _add_pool(rows, paths, name, by_contract)
    return found
