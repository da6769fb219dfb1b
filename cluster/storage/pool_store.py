"""Each pool's summed flows in the store, from which a query follows the pool again in any scenario."""

import json
from dataclasses import asdict

import numpy as np

from cluster.storage.groups import POOLS_GROUP
from cluster.storage.store import Store
from scenarios.base.variables import dataset
from valuation.contracts.links import Bonus, BonusUntil, FundBonus, InFund, InPool, Link, WithPrices
from valuation.engine.pools import Pools
from valuation.kernels.cash_flows import Due
from valuation.kernels.kinds import ADVANCE, ARREARS
from valuation.levels.path import PAID_AT_END, PAID_AT_START
from valuation.levels.scheme import PoolFlows

LINKS = {"none": Link, "prices": WithPrices, "pension": InPool, "bonus": Bonus, "bonus until": BonusUntil}
LINKS |= {"fund": InFund, "fund bonus": FundBonus}
_SIDES = {ADVANCE: PAID_AT_START, ARREARS: PAID_AT_END}  # the kind that stands for each side of a step


def _link_text(link: Link) -> str:
    return json.dumps([next(name for name, kind in LINKS.items() if type(link) is kind), asdict(link)])


def _link_of(text: str) -> Link:
    name, fields = json.loads(text)
    return LINKS[name](**{key: tuple(value) if isinstance(value, list) else value for key, value in fields.items()})


def write_pools(store: Store, pools: Pools, times: int, columns: int) -> None:
    """In groups that are numbered as the result's coordinate `pool`."""
    for number, flows in enumerate(pools.flows.values()):
        nodes, reviews, _ = next((owed.shape for owed in flows.owed.values()), (1, 1, columns))  # a fund has none
        due = np.zeros((len(flows.due), len(_SIDES), times, columns))
        owed = np.zeros((len(flows.due), nodes, reviews, columns))
        for position, (link, of_link) in enumerate(flows.due.items()):
            owed[position] = flows.owed.get(link, 0.0)
            for side, kinds in enumerate(_SIDES.values()):
                if (paid := of_link.of(kinds)) is not None:
                    due[position, side] = paid
        links = np.array([_link_text(link) for link in flows.due], object)
        store.write(dataset(link=links, pool_due=due, pool_owed=owed), f"{POOLS_GROUP}/{number}")


def read_pool(store: Store, number: int) -> PoolFlows:
    stored = store.open(f"{POOLS_GROUP}/{number}")
    links = [_link_of(text) for text in stored["link"].values]
    due = {
        link: Due(dict(zip(_SIDES, sides, strict=True)))
        for link, sides in zip(links, stored["pool_due"].values, strict=True)
    }
    owed = zip(links, stored["pool_owed"].values, strict=True)
    return PoolFlows(due, {link: values for link, values in owed if isinstance(link, InPool)})
