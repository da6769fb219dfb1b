"""The loop over scenarios, for a GPU. `compiler` binds a copy of it to each contract's rule.

A step is the very one of `projection.loops`, on rows that are one lane long. A *chunk* is some policies of one cohort
and segment. One job takes a chunk through one scenario, a few policies together, and so has its own sums to add to.
"""

from typing import Any, NamedTuple

from numba import cuda, float64

from valuation.contracts.rates import CurveView
from valuation.kernels.arrays import HELD
from valuation.kernels.gpu.device import DeviceArray
from valuation.kernels.loops import (
    KINDS,
    ON_SURRENDER,
    PAYMENTS,
    READS_PRICES,
    SHARED,
    TERMS,
    _advance,
    _clock,
    _due_and_charges,
    _opening_state,
)
from valuation.kernels.registers import fill, store
from valuation.kernels.resolving import resolve
from valuation.kernels.terms import Policies
from valuation.kernels.tiles import (
    AMOUNT,
    CARRIED,
    DEFLATOR,
    FRAME,
    GROWTH,
    LEVEL,
    LINKED_PRICES,
    PRICE_INDEX,
)

TOGETHER = 8  # policies that share the loads and the stores of a step
EXPENSE_LEVEL, ENDS_POLICY_YEAR, FUND_SHARES = range(3)  # columns of the schedule, after the parameters

# Bound by the compiler.
PARAMETERS = SETS = 0
STATE_ROWS = WORK_ROWS = SET_ROWS = 0  # of a job's own arrays
HAS_FUND = True


class Market(NamedTuple):
    """As in `Paths`."""

    deflator: DeviceArray
    growth: DeviceArray
    level: DeviceArray
    price_index: DeviceArray
    scenarios: int


class Chunks(NamedTuple):
    edges: DeviceArray  # among the policies: where each starts, and the last one ends
    cohorts: DeviceArray


def write_schedule(jobs: int, policies: Policies, schedule: DeviceArray) -> None:
    """Sets [policy, step, column], with all that is the same in every scenario. A job is a policy."""
    per_year = policies.shared.steps_per_year
    for policy in range(cuda.grid(1), jobs, cuda.gridsize(1)):
        expense_level = 1 / per_year
        for step in range(policies.steps[policy]):
            row = schedule[policy, step]
            resolve(row[:PARAMETERS], policies, policy, step)
            row[PARAMETERS + EXPENSE_LEVEL] = expense_level
            row[PARAMETERS + ENDS_POLICY_YEAR] = (policies.duration[policy] + step + 1) % per_year == 0
            for fund in range(policies.holdings.shape[1]):
                column = PARAMETERS + FUND_SHARES + fund
                share = policies.holdings[policy, fund]
                if step > 0 and policies.mix[policy] == HELD:
                    share = schedule[policy, step - 1, column]
                row[column] = share * policies.kept[policy, fund]
            if (step + 1) % per_year == 0:
                expense_level *= 1 + fill(SHARED, row).expense_inflation


def _growth(market: Market, mix: int, row: DeviceArray, step: int, scenario: int, state: DeviceArray) -> float:
    """As `tiles.own_growth` has it, for a mix of the policy's own."""
    if not HAS_FUND:
        return 1.0
    if mix >= 0:
        return market.growth[mix, step, scenario]
    total = 1e-300
    before = state[LEVEL]
    for fund in range(market.level.shape[0]):
        of_fund = market.level[fund, step + 1, scenario] if mix == HELD else market.growth[fund, step, scenario]
        total += row[PARAMETERS + FUND_SHARES + fund] * of_fund
    state[LEVEL] = total
    return total / before if mix == HELD else total


def _start_step(market: Market, step: int, per_year: int, scenario: int, work: DeviceArray) -> None:
    for kind in range(KINDS):
        work[kind] = 0.0
    work[DEFLATOR] = market.deflator[step, scenario]
    work[FRAME + DEFLATOR] = market.deflator[step + 1, scenario]
    if READS_PRICES:
        work[PRICE_INDEX] = market.price_index[step, scenario]
        work[FRAME + PRICE_INDEX] = market.price_index[step + 1, scenario]
        work[LINKED_PRICES] = market.price_index[step // per_year * per_year, scenario]


def _take_step(policies: Policies, policy: int, step: int, ends_year: bool, row: Any, state: Any, work: Any) -> None:
    per_year = policies.shared.steps_per_year
    shared = fill(SHARED, row)
    due, charges = _due_and_charges(shared, policies, policy, step, 1 / per_year, row[PARAMETERS + EXPENSE_LEVEL])
    ends = ends_year, row[PARAMETERS + ENDS_POLICY_YEAR] > 0
    clock = _clock(policies, policy, step, ends, policies.term[policy] - step - 1, due)
    no_curve: Any = 0.0
    view = CurveView(no_curve, step + 1, 0, no_curve, 0, per_year)
    is_last = step + 1 == policies.steps[policy]
    _advance(0, (fill(TERMS, row), shared, fill(ON_SURRENDER, row)), clock, view, is_last, charges, state, work)


def _project_together(given: Any, begin: int, end: int, chunk: int, cohort: int, scenario: int) -> None:
    policies, schedule, market, weights, paid, values = given
    states = cuda.local.array((TOGETHER, STATE_ROWS), float64)
    work = cuda.local.array(WORK_ROWS, float64)
    figures = cuda.local.array(PARAMETERS, float64)
    totals = cuda.local.array((TOGETHER, SET_ROWS), float64)
    per_year = policies.shared.steps_per_year
    horizon = 0
    for policy in range(begin, end):
        horizon = max(horizon, policies.steps[policy])
        entry = max(-policies.duration[policy], 0)
        lives = policies.lives[policy] if scenario < market.scenarios else 0.0
        for k in range(PARAMETERS):  # a copy, since other jobs read the schedule
            figures[k] = schedule[policy, entry, k]
        store(states[policy - begin], 0, 1, (lives, 0.0, 1.0, *_opening_state(policies, policy, figures)))
        for which in range(SETS):
            totals[policy - begin, which] = 0.0

    for step in range(horizon):
        _start_step(market, step, per_year, scenario, work)
        ends_year = (step + 1) % per_year == 0
        amount = 0.0
        closing_amount = 0.0
        for policy in range(begin, end):
            if step >= policies.steps[policy]:
                continue
            row = schedule[policy, step]
            state = states[policy - begin]
            work[GROWTH] = _growth(market, policies.mix[policy], row, step, scenario, state)
            if step < -policies.duration[policy]:
                continue
            _take_step(policies, policy, step, ends_year, row, state, work)
            amount += work[AMOUNT]
            for which in range(SETS):
                totals[policy - begin, which] += work[AMOUNT] * weights[cohort, which, step, scenario]
            if step + 1 == policies.steps[policy]:
                closing_amount += state[CARRIED]
                for which in range(SETS):
                    last = state[CARRIED] * weights[cohort, which, step + 1, scenario]
                    values[policy, which, scenario] = totals[policy - begin, which] + last
        if PAYMENTS:
            for kind in range(KINDS):
                if work[kind]:
                    paid[chunk, kind, step, scenario] += work[kind]
            paid[chunk, KINDS, step, scenario] += amount
            if closing_amount:
                paid[chunk, KINDS, step + 1, scenario] += closing_amount


def project_chunks(
    jobs: int,
    chunks: Chunks,
    policies: Policies,
    schedule: DeviceArray,
    market: Market,
    weights: DeviceArray,
    paid: DeviceArray,
    values: DeviceArray,
) -> None:
    """Adds to paid[chunk, each kind and then the amount, time, scenario], and sets values[policy, set, scenario].

    `weights` is [cohort, set, time, scenario].
    """
    given = (policies, schedule, market, weights, paid, values)
    width = market.deflator.shape[1]
    for job in range(cuda.grid(1), jobs, cuda.gridsize(1)):
        chunk = job // width
        scenario = job % width
        for begin in range(chunks.edges[chunk], chunks.edges[chunk + 1], TOGETHER):
            end = min(begin + TOGETHER, chunks.edges[chunk + 1])
            _project_together(given, begin, end, chunk, chunks.cohorts[chunk], scenario)
