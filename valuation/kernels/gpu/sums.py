"""From what chunks of policies pay to a block's sums, on the GPU. Neighbouring jobs are neighbouring scenarios."""

from numba import cuda

from valuation.kernels.gpu.device import DeviceArray
from valuation.kernels.kinds import FEE, ON_DYING, SURRENDER_CHARGE, TO_LIVING


@cuda.jit
def weigh_survival(jobs: int, alive: DeviceArray, weights: DeviceArray, out: DeviceArray) -> None:
    """out[cohort, set, time, scenario] = Σ alive[cohort, time, actuarial] × weights[set, actuarial, scenario]"""
    _, sets, times, width = out.shape
    for job in range(cuda.grid(1), jobs, cuda.gridsize(1)):
        scenario = job % width
        time = job // width % times
        which = job // (width * times) % sets
        cohort = job // (width * times * sets)
        total = 0.0
        for column in range(alive.shape[2]):
            total += alive[cohort, time, column] * weights[which, column, scenario]
        out[cohort, which, time, scenario] = total


@cuda.jit
def sum_amounts(jobs: int, paid: DeviceArray, cohorts: DeviceArray, amount: DeviceArray) -> None:
    """Adds each chunk's to amount[cohort, time, scenario]."""
    chunks, rows, _, width = paid.shape
    for job in range(cuda.grid(1), jobs, cuda.gridsize(1)):
        scenario = job % width
        time = job // width
        for chunk in range(chunks):
            amount[cohorts[chunk], time, scenario] += paid[chunk, rows - 1, time, scenario]


@cuda.jit
def add_present_values(jobs: int, amount: DeviceArray, alive: DeviceArray, out: DeviceArray) -> None:
    """out[actuarial, scenario] += Σ amount[cohort, time, scenario] × alive[cohort, time, actuarial]"""
    cohorts, times, width = amount.shape
    for job in range(cuda.grid(1), jobs, cuda.gridsize(1)):
        scenario = job % width
        column = job // width
        total = 0.0
        for cohort in range(cohorts):
            for time in range(times):
                total += amount[cohort, time, scenario] * alive[cohort, time, column]
        out[column, scenario] += total


@cuda.jit(device=True)
def _chances(expected: DeviceArray, cohort: int, recipient: int, step: int, scenario: int) -> tuple[float, float]:
    """Of getting a payment, with the weights of the value and of its error. One set may stand for both."""
    last = expected.shape[1] - 1
    at_start = expected[cohort, 0, step, scenario], expected[cohort, last, step, scenario]
    at_end = expected[cohort, 0, step + 1, scenario], expected[cohort, last, step + 1, scenario]
    if recipient == ON_DYING:
        return at_start[0] - at_end[0], at_start[1] - at_end[1]
    return at_start if recipient == TO_LIVING else at_end


@cuda.jit
def add_cash(
    jobs: int,
    paid: DeviceArray,
    cohorts: DeviceArray,
    expected: DeviceArray,
    kinds: DeviceArray,
    deflator: DeviceArray,
    cash: DeviceArray,
) -> None:
    """To cash[value or error, undiscounted or deflated, kind, step, scenario].

    `kinds` has each one's recipient, and 1 if it is deflated from the step's end.
    """
    steps, width = cash.shape[3], cash.shape[4]
    for job in range(cuda.grid(1), jobs, cuda.gridsize(1)):
        scenario = job % width
        step = job // width % steps
        kind = job // (width * steps)
        value = error = 0.0
        for chunk in range(paid.shape[0]):
            payment = paid[chunk, kind, step, scenario]
            if payment:
                for_value, for_error = _chances(expected, cohorts[chunk], kinds[kind, 0], step, scenario)
                value = value + payment * for_value
                error = error + payment * for_error
        discount = deflator[step + kinds[kind, 1], scenario]
        cash[0, 0, kind, step, scenario] += value
        cash[1, 0, kind, step, scenario] += error
        cash[0, 1, kind, step, scenario] += value * discount
        cash[1, 1, kind, step, scenario] += error * discount


@cuda.jit
def sum_chunk_flows(
    jobs: int,
    paid: DeviceArray,
    cohorts: DeviceArray,
    expected: DeviceArray,
    kinds: DeviceArray,
    deflator: DeviceArray,
    out: DeviceArray,
) -> None:
    """Sets out[chunk, kind, step, value or error, group]. Only charges are deflated."""
    _, held, steps, _, groups = out.shape
    for job in range(cuda.grid(1), jobs, cuda.gridsize(1)):
        group = job % groups
        step = job // groups % steps
        kind = job // (groups * steps) % held
        chunk = job // (groups * steps * held)
        value = error = 0.0
        for scenario in range(group, paid.shape[3], groups):
            payment = paid[chunk, kind, step, scenario]
            if payment:
                for_value, for_error = _chances(expected, cohorts[chunk], kinds[kind, 0], step, scenario)
                discount = deflator[step + kinds[kind, 1], scenario] if FEE <= kind <= SURRENDER_CHARGE else 1.0
                value = value + payment * for_value * discount
                error = error + payment * for_error * discount
        out[chunk, kind, step, 0, group], out[chunk, kind, step, 1, group] = value, error


@cuda.jit
def add_by_label(jobs: int, rows: DeviceArray, labels: DeviceArray, out: DeviceArray) -> None:
    """out[label of the row] += rows[row]"""
    for column in range(cuda.grid(1), jobs, cuda.gridsize(1)):
        for row in range(rows.shape[0]):
            out[labels[row], column] += rows[row, column]


@cuda.jit
def sum_by_group(jobs: int, values: DeviceArray, out: DeviceArray) -> None:
    """From [row, scenario] to [row, group]."""
    groups = out.shape[1]
    for job in range(cuda.grid(1), jobs, cuda.gridsize(1)):
        row = job // groups
        group = job % groups
        total = 0.0
        for scenario in range(group, values.shape[1], groups):
            total += values[row, scenario]
        out[row, group] = total
