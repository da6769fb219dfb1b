"""Cuts a run into tasks that fit the workers' memory. The figures do not depend on the cut."""

from collections.abc import Sequence
from dataclasses import dataclass

from dask.utils import format_bytes

from cluster.book_store import Partition
from cluster.inputs import Inputs
from scenarios.faults import InputError
from valuation.methods.best_estimate import mean_in
from valuation.methods.method import Reading
from valuation.model import Model, World
from valuation.projection.loops import BATCH, TILE
from valuation.projection.registers import WIDTH

TASK_SHARE = 0.3  # of a worker's memory; the rest is for the libraries and for results that wait
TASK_CELLS = 2e9  # about two seconds
TASKS_PER_THREAD = 6


@dataclass(frozen=True)
class Resources:
    threads: int
    memory: int  # bytes for each


@dataclass(frozen=True)
class Plan:
    readings: dict[World, list[Reading]]  # each world's mean comes first
    policy_blocks: list[list[range]]  # positions in the sorted book, by partition
    financial_blocks: dict[World, list[range]]
    standalone: list[Reading]

    @property
    def all_readings(self) -> list[Reading]:
        return [reading for readings in self.readings.values() for reading in readings] + self.standalone


def readings_by_world(inputs: Inputs) -> dict[World, list[Reading]]:
    found = {World(): list(mean_in(World()))}
    for recipe in inputs.recipes.values():
        for reading in (*recipe.best_estimate, *recipe.value):
            known = found.setdefault(reading.world, [] if reading.world.is_apart else list(mean_in(reading.world)))
            known += [reading] * (reading not in known)
    return found


def _even(span: range, most: int, multiple: int = 1) -> list[range]:
    """`span` in the fewest equal pieces of at most `most`."""
    pieces = -(-len(span) // most) or 1
    size = -(-len(span) // (pieces * multiple)) * multiple or 1
    return [span[first : first + size] for first in range(0, len(span), size)]


def _bytes(model: Model, world: World, sets: int) -> tuple[int, int]:
    """The memory of a task: for each financial scenario, and whatever their number."""
    times, funds = model.timeline.steps + 1, len(model.products.funds)
    by_time = 8 + 6 * funds + len(model.products.mixes) + sets + 60 * model.is_correlated + BATCH * model.samples_deaths
    if world.actuarial_first:
        per_row = model.nesting.slots * times * (8 + 6 * funds) + 4 * model.actuarial
        return 8 * per_row, 8 * times * model.actuarial * (by_time + BATCH * model.samples_deaths)
    by_time += 150 * bool(model.market.affine)  # its cash flows are held by scenario
    by_time += 16  # a backward iteration's hazards and slices
    return 8 * (times * by_time + model.actuarial * (10 + 3 * sets)), 8 * times * model.actuarial * 8


def _financial_size(inputs: Inputs, world: World, sets: int, resources: Resources, policy_blocks: int) -> int:
    model = inputs.model
    each, fixed = _bytes(model, world, sets)
    rows = model.rows(world)
    if (least := fixed + each * min(rows, WIDTH)) > 0.7 * resources.memory:
        raise InputError(
            f"{inputs.run_file.path}: the smallest task of this run needs about {format_bytes(least)}, and a "
            "worker has "
            f"{format_bytes(resources.memory)}. Raise --memory, or lower grid.actuarial or grid.steps_per_year."
        )
    if size := inputs.run_file.settings.chunks.financial:
        return size
    unit = WIDTH if world.actuarial_first else TILE
    for_threads = -(-rows * policy_blocks // (resources.threads * 2 * unit)) * unit
    fitting = int(TASK_SHARE * resources.memory - fixed) // each
    size = min(fitting, for_threads, TILE if model.samples_deaths and policy_blocks > 1 else 1 << 14)
    return max(size // TILE * TILE if size >= TILE else size // WIDTH * WIDTH, WIDTH)


def make_plan(inputs: Inputs, partitions: Sequence[Partition], resources: Resources) -> Plan:
    model, summary, readings = inputs.model, inputs.summary, readings_by_world(inputs)
    count, standalone = sum(map(len, readings.values())), readings.pop(World(is_apart=True), [])
    cells = max(summary.steps, 1) / max(summary.projected, 1) * min(model.financial, 1 << 14)
    size = inputs.run_file.settings.chunks.policies or max(
        min(
            int(TASK_CELLS / cells),
            -(-summary.projected // (resources.threads * TASKS_PER_THREAD)),
            int(TASK_SHARE * resources.memory / 2) // (8 * WIDTH * 5 * count),
            1 << 15,
        ),
        512,
    )
    policy_blocks = [_even(partition.positions, size) for partition in partitions]
    financial_blocks = {}
    for world, listed in readings.items():
        most = _financial_size(inputs, world, 2 * len(listed), resources, max(sum(map(len, policy_blocks)), 1))
        financial_blocks[world] = _even(range(model.rows(world)), most, TILE if most % TILE == 0 else WIDTH)
    return Plan(readings, policy_blocks, financial_blocks, standalone)
