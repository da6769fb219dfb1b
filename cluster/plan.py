"""Cuts a run into tasks that fit the workers' memory. The figures do not depend on the cut."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from dask.utils import format_bytes

from cluster.inputs import Inputs
from cluster.storage.book_store import PARTITION, Partition
from scenarios.base.faults import InputError
from valuation.blocks import can_rescale
from valuation.methods.best_estimate import mean_in
from valuation.methods.method import Reading, Recipe
from valuation.model import Model, World
from valuation.projection.registers import WIDTH
from valuation.projection.tiles import BATCH, TILE
from valuation.stresses import Stressed

TASK_SHARE = 0.3  # of a worker's memory; the rest is for the libraries and for results that wait
TASK_CELLS = 2e9  # about two seconds
TASKS_PER_THREAD = 6
CERTAIN_CELLS = 64  # what a step costs in a contract that ignores the market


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
    in_one_pass: frozenset[World]  # whose weights are known beforehand, so that the first pass values policies too
    stresses: list[Stressed]
    segments: list[frozenset[int] | None]  # contracts that the same stresses touch; None for the whole book

    @property
    def all_readings(self) -> list[Reading]:
        return [reading for readings in self.readings.values() for reading in readings] + self.standalone

    @property
    def all_policy_blocks(self) -> list[range]:
        return [positions for blocks in self.policy_blocks for positions in blocks]

    def scenario_blocks(self, model: Model, world: World) -> list[range]:
        slots = model.nesting.slots if world.actuarial_first else 1
        return [range(rows.start * slots, rows.stop * slots) for rows in self.financial_blocks[world]]

    def mortality_factors(self, world: World) -> tuple[float, ...]:
        return _mortality_factors(self.stresses, world)


def _mortality_factors(stresses: Iterable[Stressed], world: World) -> tuple[float, ...]:
    """Those of the stresses that need no projection of their own in this world."""
    light = (each for each in stresses if each.only_scales_mortality and can_rescale(each.model, world))
    return tuple(sorted({1 + each.stress.mortality for each in light}))


def readings_of(recipes: Iterable[Recipe]) -> list[Reading]:
    return list(dict.fromkeys(reading for recipe in recipes for reading in (*recipe.best_estimate, *recipe.value)))


def _by_world(readings: Iterable[Reading]) -> dict[World, list[Reading]]:
    found = {World(): list(mean_in(World()))}
    for reading in readings:
        known = found.setdefault(reading.world, [] if reading.world.is_apart else list(mean_in(reading.world)))
        known += [reading] * (reading not in known)
    return found


def _segments(inputs: Inputs) -> list[frozenset[int] | None]:
    by_stresses: dict[tuple[bool, ...], set[int]] = {}
    for contract, totals in enumerate(inputs.summary.contracts.values()):
        if totals.policies:
            touched = tuple(contract in each.contracts for each in inputs.stresses.values())
            by_stresses.setdefault(touched, set()).add(contract)
    return [frozenset(contracts) for contracts in by_stresses.values()] if len(by_stresses) > 1 else [None]


def _even(span: range, most: int, multiple: int = 1) -> list[range]:
    """`span` in the fewest equal pieces of at most `most`."""
    pieces = -(-len(span) // most) or 1
    size = -(-len(span) // (pieces * multiple)) * multiple or 1
    return [span[first : first + size] for first in range(0, len(span), size)]


def _bytes(model: Model, world: World, sets: int) -> tuple[int, int]:
    """The memory of a task: for each financial scenario, and whatever their number."""
    times, funds = model.timeline.steps + 1, len(model.products.funds)
    by_time = (
        8
        + 6 * funds
        + len(model.products.mixes)
        + sets
        + 60 * (model.is_correlated or model.has_controls)
        + BATCH * model.samples_deaths
    )
    if world.actuarial_first:
        per_row = model.nesting.slots * times * (8 + 6 * funds) + 4 * model.actuarial
        return 8 * per_row, 8 * times * model.actuarial * (by_time + BATCH * model.samples_deaths)
    by_time += 150 * bool(model.market.affine)  # its cash flows are held by scenario
    by_time += 16  # a backward iteration's hazards and slices
    return 8 * (times * by_time + model.actuarial * (10 + 3 * sets)), 8 * times * model.actuarial * 8


def _financial_size(inputs: Inputs, world: World, sets: int, resources: Resources, policy_blocks: int) -> int:
    model = inputs.model
    each, fixed = _bytes(model, world, sets)
    each += 8 * 4 * model.actuarial * len(_mortality_factors(inputs.stresses.values(), world))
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


def _work(inputs: Inputs) -> float:
    """Of one pass over a block of scenarios, in cells of the kernel."""
    model, rows = inputs.model, min(inputs.model.financial, 1 << 14)
    is_light = not (model.samples_deaths or model.is_correlated or model.market.affine)
    return sum(
        totals.steps * (min(rows, CERTAIN_CELLS) if is_light and not contract.follows_market() else rows)
        for totals, contract in zip(inputs.summary.contracts.values(), model.products.contracts.values(), strict=True)
    )


def make_plan(inputs: Inputs, partitions: Sequence[Partition], resources: Resources) -> Plan:
    model, summary, readings = inputs.model, inputs.summary, _by_world(readings_of(inputs.recipes.values()))
    count, standalone = sum(map(len, readings.values())), readings.pop(World(is_apart=True), [])
    cells = max(_work(inputs), 1) / max(summary.projected, 1)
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
    in_one_pass = frozenset(world for world, listed in readings.items() if len(listed) == 1)
    if summary.projected > PARTITION and (standalone or len(in_one_pass) < len(readings)):
        in_one_pass = frozenset()  # its sums by policy would pile up until the other figures were known
    stresses = list(inputs.stresses.values())
    return Plan(readings, policy_blocks, financial_blocks, standalone, in_one_pass, stresses, _segments(inputs))
