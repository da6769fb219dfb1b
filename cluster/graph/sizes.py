"""How many policies and how many scenarios go into one task.

A task must fit a worker's memory. Within that, it should be short, so that all threads end at about the same time, but
long beside its set-up and beside what the scheduler spends on it.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from dask.utils import format_bytes

from cluster.inputs.checks import Inputs
from scenarios.base.faults import InputError
from scenarios.sampling.groups import GROUPS
from valuation.engine.market_first import MarketFirst
from valuation.engine.routing import Route, contracts_on, route_of
from valuation.engine.world import World
from valuation.kernels.tiles import TILE
from valuation.stresses.stressed import Stressed

FLOAT = 8  # bytes
TASK_SHARE = 0.3  # of a worker's memory; the rest is for the libraries and for results that wait
MOST_SHARE = 0.7  # of it, for the smallest task that there can be

# Work is counted in cells: one step of one policy in one scenario.
TASK_CELLS = 2e9  # about two seconds
SCHEDULER_CELLS = 4e7  # in a block, for each thread, so that tasks do not end faster than the scheduler hands them out
CERTAIN_CELLS = 64  # what a step costs in a contract that ignores the market
CHEAP_POLICY = 1000  # cells, which take no longer than reading it
GPU_SPEED = 64  # over a core's, at least

TASKS_PER_THREAD, MOST_FOR_THREAD = 6, 48  # blocks of policies
FEWEST_POLICIES = 512
USUAL_POLICIES = 1 << 15
MOST_POLICIES = 1 << 17
TIMES_ON_RESERVES = 1 << 22  # over a block's policies, where a rule needs a reserve for each
FEW_IN_COHORT, FEWEST_COHORTS = 8, 24
MOST_ROWS = 1 << 14


@dataclass(frozen=True)
class Resources:
    threads: int
    memory: int  # bytes for each


def rounded_up(size: float, multiple: int) -> int:
    return math.ceil(size / multiple) * multiple


def mortality_factors(stresses: Iterable[Stressed], world: World) -> tuple[float, ...]:
    """Those of the stresses that need no projection of their own in this world."""
    rescaling = (each for each in stresses if each.only_scales_mortality and world.can_rescale(each.model))
    return tuple(sorted({1 + each.stress.mortality for each in rescaling}))


def _has_small_cohorts(inputs: Inputs) -> bool:
    """Their set-up is then most of the work, and each block of rows would repeat it."""
    return inputs.summary.projected <= FEW_IN_COHORT * len(inputs.summary.cohorts)


# Policies.


def _cells_per_policy(inputs: Inputs) -> float:
    """On average, in one pass over a block of scenarios."""
    model = inputs.model
    cells = 0
    rows = min(model.financial, MOST_ROWS)
    for contract, name in enumerate(model.products.names):
        route = route_of(model, contract)
        is_certain = route in (Route.CERTAIN, Route.IN_POOL) and not model.samples_deaths
        for_each_step = min(rows, CERTAIN_CELLS) if is_certain else rows
        if route == Route.ON_GPU:
            for_each_step //= GPU_SPEED
        cells += inputs.summary.contracts[name].steps * for_each_step
    return max(cells, 1) / max(inputs.summary.projected, 1)


def _policies_for_balance(inputs: Inputs, threads: int) -> int:
    """The most with which all threads still end at about the same time."""
    model = inputs.model
    taking_two_seconds = int(TASK_CELLS / _cells_per_policy(inputs))
    several_for_each_thread = math.ceil(inputs.summary.projected / (threads * TASKS_PER_THREAD))
    if contracts_on(model, Route.ON_GPU):  # a GPU is kept busy only by large blocks
        return min(taking_two_seconds, max(several_for_each_thread, USUAL_POLICIES), MOST_POLICIES)
    if model.bundles or _cells_per_policy(inputs) < CHEAP_POLICY:  # with bundles, each task reads every market
        worth_the_set_up = MOST_POLICIES
    elif model.with_legs:  # each task finds partners' survival anew
        worth_the_set_up = 2 * USUAL_POLICIES
    else:
        worth_the_set_up = USUAL_POLICIES
    return min(taking_two_seconds, several_for_each_thread, worth_the_set_up)


def _policies_for_scheduler(inputs: Inputs, threads: int) -> int:
    """The fewest with which one scheduler keeps up. It asks for more with many threads, or with a large book."""
    one_for_each_thread = math.ceil(inputs.summary.projected / threads)
    slow_enough = int(threads * SCHEDULER_CELLS / _cells_per_policy(inputs))
    few_enough = one_for_each_thread // MOST_FOR_THREAD
    return min(max(slow_enough, few_enough), one_for_each_thread, MOST_POLICIES)


def _fewest_policies(inputs: Inputs, threads: int) -> int:
    if not _has_small_cohorts(inputs):
        return FEWEST_POLICIES
    two_for_each_thread = math.ceil(inputs.summary.projected / (2 * threads))
    return min(max(two_for_each_thread, FEWEST_COHORTS), FEWEST_POLICIES)


def policies_in_task(inputs: Inputs, estimators: int, resources: Resources) -> int:
    if inputs.chunks.policies:
        return inputs.chunks.policies
    threads = resources.threads
    wanted = max(_policies_for_balance(inputs, threads), _policies_for_scheduler(inputs, threads))
    bytes_each = 5 * estimators * GROUPS * FLOAT  # a few copies of its sums by group
    fitting_memory = int(TASK_SHARE * resources.memory / 2) // bytes_each
    if any(contract.rests_on for contract in inputs.model.products.contracts.values()):
        fitting_memory = min(fitting_memory, TIMES_ON_RESERVES // inputs.model.timeline.steps)
    return max(min(wanted, fitting_memory), _fewest_policies(inputs, threads))


# Scenarios, which are the rows of a world's matrix.


def _refuse_small_memory(inputs: Inputs, needed: int, memory: int) -> None:
    if needed > MOST_SHARE * memory:
        fewer_segments = ", or name fewer portfolio.segments" if inputs.model.segments else ""
        raise InputError(
            f"{inputs.path}: the smallest task of this run needs about {format_bytes(needed)}, and a worker has "
            f"{format_bytes(memory)}. Raise --memory, or lower grid.actuarial or grid.steps_per_year{fewer_segments}."
        )


def _room_for_rows(memory: int, fixed: int) -> int:
    """Every block of rows repeats what is fixed, so where that is large, the task takes more than its usual share."""
    usual = TASK_SHARE * memory
    utmost = MOST_SHARE * memory
    at_least = min(usual / 2, utmost - fixed)
    return int(max(usual - fixed, at_least))


def _rows_for_cache(inputs: Inputs, policy_blocks: int) -> int:
    """With sampled deaths, each policy's own amounts should stay in the processor's cache."""
    if inputs.model.samples_deaths and policy_blocks > 1 and not _has_small_cohorts(inputs):
        return TILE
    return MOST_ROWS


def rows_in_task(inputs: Inputs, world: World, estimators: int, resources: Resources, policy_blocks: int) -> int:
    """Refuses workers that are too small for any."""
    model = inputs.model
    rows = world.rows(inputs.model)
    needs_all_rows = model.bundles and isinstance(world, MarketFirst)

    footprint = world.footprint(model, sets=2 * estimators)
    rescaled = 4 * model.actuarial * len(mortality_factors(inputs.stresses.values(), world))
    bytes_fixed = FLOAT * footprint.fixed
    bytes_each = FLOAT * (footprint.for_each_row + rescaled)
    fewest = rows if needs_all_rows else min(rows, GROUPS)
    _refuse_small_memory(inputs, max(bytes_fixed + bytes_each * fewest, FLOAT * footprint.apart), resources.memory)

    if needs_all_rows:
        return rows
    if inputs.chunks.financial:
        return inputs.chunks.financial
    tasks_for_each_thread = 1 if _has_small_cohorts(inputs) else 2
    shared_out = rows * policy_blocks / (tasks_for_each_thread * resources.threads)
    for_balance = rounded_up(rows if contracts_on(model, Route.ON_GPU) else shared_out, footprint.best_rows)
    fitting_memory = _room_for_rows(resources.memory, bytes_fixed) // bytes_each
    size = min(for_balance, fitting_memory, _rows_for_cache(inputs, policy_blocks))
    multiple = TILE if size >= TILE else GROUPS
    return max(size // multiple * multiple, GROUPS)
