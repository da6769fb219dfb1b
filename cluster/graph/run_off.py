"""The book's run-off, and each policy's reserves: their tasks and their place in the result."""

from collections.abc import Mapping
from typing import Protocol

import numpy as np
import xarray as xr
from dask.task_spec import TaskRef

from cluster.graph.branches import Branch
from cluster.graph.tasks import Job
from cluster.storage.book_store import Partition, policy_chunk
from cluster.storage.groups import RUN_OFF_GROUP, reserve_group
from cluster.storage.store import Store
from scenarios.base.faults import Unsound
from scenarios.base.settings import Floats
from valuation.model import Model
from valuation.portfolio.book import ROW


class Read(Protocol):
    """What `Reserves.run_off` makes of some policies."""

    @property
    def today(self) -> Mapping[str, Floats]:
        """By reserve, and then policy."""


def create_reserve_arrays(store: Store, model: Model, policies: int) -> None:
    """Each group has the identifiers too, so that it opens with them."""
    for name in model.reserves.bases if model.reserves.run_off else ():
        store.create(f"{reserve_group(name)}/policy_reserve", [policies], [policy_chunk(policies)])
        store.create(f"{reserve_group(name)}/policy", [policies], [policy_chunk(policies)], object)


def write_reserves(job: Job, partition: Partition, *blocks: Read) -> None:
    """In the user's order. A policy that is not in force holds none."""
    rows, store = partition.rows, job.store
    places = job.book.codes[partition.positions.start : partition.positions.stop, ROW] - rows.start
    for name in job.model.reserves.bases:
        values = np.zeros(len(rows))
        values[places] = np.concatenate([np.zeros(0), *(block.today[name] for block in blocks)])
        store.array(f"{reserve_group(name)}/policy_reserve")[rows.start : rows.stop] = values
        store.copy_rows("policy", f"{reserve_group(name)}/policy", rows)


def after(read: Read, *written: object) -> Read:
    return read


def lay_out_run_off(base: Branch) -> TaskRef | None:
    """Gives the book's `Read`."""
    if not (run_off := base.model.reserves.run_off):
        return None
    blocks, total = run_off.lay_out(base)
    written = [
        base.add(write_reserves, base.shared_job, partition, *(blocks[each] for each in its_blocks), keep=True)
        for partition, its_blocks in base.plan.partitions.items()
        if base.model.reserves.bases
    ]
    return base.add(after, total, *written)


def reserves_today(reserves: Mapping[str, xr.Dataset]) -> dict[str, float]:
    """They are exact."""
    return {name: float(each["reserve"][0]) for name, each in reserves.items()}


def write_run_off(store: Store, model: Model, read: Read) -> dict[str, float]:
    """Gives today's reserves."""
    own, reserves = model.reserves.run_off.datasets(model, read)
    store.write(own, RUN_OFF_GROUP)
    for name, figures in reserves.items():
        if not np.isfinite(figures["reserve"]).all():
            raise Unsound(f"the reserve {name} is not finite, so nothing was stored. Check its rate and its margins.")
        store.write(figures, reserve_group(name))
    return reserves_today(reserves)
