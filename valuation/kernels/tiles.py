"""What the loops do to a tile of scenarios, whatever the contract. A process compiles these once."""

from typing import Any

from numba.extending import register_jitable

from scenarios.base.settings import Floats
from valuation.kernels.arrays import Outputs, Paths
from valuation.kernels.kinds import (
    CLAWBACK,
    COMMISSION,
    COSTED_KINDS,
    DEATH,
    DEATH_EXPENSE,
    LEAVING_EXPENSE,
    PLAIN_KINDS,
    RULE_KINDS,
    RULES_DUE_AT_START,
)
from valuation.kernels.registers import WIDTH, load, read, splat, write

TILE = 256  # scenarios in the innermost loop
SPAN = 8  # steps that a policy takes in a row: its state stays in the first-level cache
BATCH = 128  # policies that share a pass over time, and the work of summing their payments
ROW = TILE + 8  # rows that lie 4 KiB apart would make loads wait for unrelated stores
IN_FORCE, CARRIED, LEVEL, OWN_STATE = (row * ROW for row in range(4))  # rows of a policy's state
# A step's rows, after one for each kind. LINKED_PRICES is the index at the last anniversary.
AMOUNT, GROWTH, DEFLATOR, PRICE_INDEX, LINKED_PRICES, FRAME = (row * ROW for row in range(RULE_KINDS, RULE_KINDS + 6))

# None of them allocates, so they need no reference counts.
INNER: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False, "error_model": "numpy"}
# With njit, each constant that one is called with would get a copy of its own.
_called = register_jitable(**INNER)
_inlined = register_jitable(**INNER, forceinline=True)


@_inlined
def _add(total: Floats, offset: int, value: Any) -> None:
    write(total, offset, read(total, offset) + value)


@_inlined
def _folded(row: Floats, offset: int, lanes: int) -> Any:
    total = read(row, offset)
    for lane in range(WIDTH, lanes, WIDTH):
        total = total + read(row, offset + lane)
    return total


@_inlined
def _add_tile(total: Floats, at: int, width: int, first: int, row: Floats, offset: int, lanes: int) -> None:
    """Add a tile that starts at scenario `first` to the row of `total` that starts `at`, folded if that is a vector."""
    if width == WIDTH:
        _add(total, at, _folded(row, offset, lanes))
    else:
        for lane in range(0, lanes, WIDTH):
            _add(total, at + first + lane, read(row, offset + lane))


@_called
def copy_rows(
    target: Floats, at: int, stride: int, source: Floats, step: int, rows: int, first: int, lanes: int
) -> None:
    """A tile of some rows of `source` [time, scenario], whose own stride would crowd them out of the cache."""
    for k in range(min(rows, len(source) - step)):
        for lane in range(0, lanes, WIDTH):
            write(target, at + k * stride + lane, read(source, (step + k) * source.shape[1] + first + lane))


@_called
def copy_prices(work: Floats, paths: Paths, step: int, first: int, lanes: int) -> None:
    """A tile of the price index, for the span from `step`."""
    copy_rows(work, PRICE_INDEX, FRAME, paths.price_index, step, SPAN + 1, first, lanes)
    for k in range(SPAN):
        anniversary = (step + k) // paths.steps_per_year * paths.steps_per_year
        copy_rows(work, k * FRAME + LINKED_PRICES, FRAME, paths.price_index, anniversary, 1, first, lanes)


@_called
def add_state(totals: Floats, first: int, state: Floats, lanes: int) -> None:
    for part in range(len(totals)):
        for lane in range(0, lanes, WIDTH):
            _add(totals[part], first + lane, read(state, IN_FORCE + lane) * read(state, OWN_STATE + part * ROW + lane))


@_called
def record(history: Floats, first: int, state: Floats, lanes: int) -> None:
    for part in range(len(history)):
        for lane in range(0, lanes, WIDTH):
            write(history[part], first + lane, read(state, (OWN_STATE + (part - 1) * ROW if part else IN_FORCE) + lane))


@_called
def copy_noted(per_life: Floats, policy: int, at: int, row: Floats, figures: int, first: int, lanes: int) -> None:
    """So many figures of one step's row of work, to per_life[policy, at and on, scenario]."""
    _, rows, width = per_life.shape
    for figure in range(figures):
        for lane in range(0, lanes, WIDTH):
            write(
                per_life,
                (policy * rows + at + figure) * width + first + lane,
                read(row, figure * ROW + lane),
            )


@_called
def own_growth(work: Floats, steps: int, lanes: int, state: Floats, mix: Any, held: bool, funds: Floats) -> None:
    """The returns on a policy's own mix, from `funds` [fund, step × ROW]: their levels if it is held, or their returns.

    `mix` has the funds that it holds, what their fees have left of its holdings, and what they leave of them a step.
    """
    chosen, shares, kept = mix
    for k in range(steps):
        for lane in range(0, lanes, WIDTH):
            total = splat(1e-300)
            for fund in chosen:
                total = total + splat(shares[fund]) * read(funds, fund * funds.shape[1] + k * ROW + lane)
            write(work, k * FRAME + GROWTH + lane, total / read(state, LEVEL + lane) if held else total)
            write(state, LEVEL + lane, total)
        for fund in chosen[: len(chosen) * held]:
            shares[fund] *= kept[fund]


@_inlined
def weigh(
    work: Floats, times: int, lanes: int, policy: int, step: int, first: int, weights: Floats, out: Outputs
) -> None:
    """Apply the weights to a tile of one policy's amounts, at some times from `step`."""
    position = policy * out.values.shape[1] * WIDTH  # flat offsets: here a view costs as much as the arithmetic
    for which in range(len(weights)):
        total = read(out.values, position)
        for k in range(times):
            for lane in range(0, lanes, WIDTH):
                weight = read(weights, which * weights.shape[1] + k * ROW + lane)
                total = total + read(work, k * FRAME + AMOUNT + lane) * weight
        write(out.values, position, total)
        position += WIDTH
    if len(out.trace):
        _, rows, width = out.trace.shape
        copy_rows(out.trace, (policy * rows + step) * width + first, width, work, 0, times, AMOUNT, lanes)
    for k in range(times * (len(out.group_weights) > 0)):
        write(work, k * FRAME + AMOUNT, _folded(work, k * FRAME + AMOUNT, lanes))
    for which in range(len(out.group_weights)):
        total = read(out.values, position)
        at = (which * out.group_weights.shape[1] + step) * WIDTH
        for k in range(times):
            total = total + read(work, k * FRAME + AMOUNT) * read(out.group_weights, at + k * WIDTH)
        write(out.values, position, total)
        position += WIDTH


@_called
def collect(work: Floats, lanes: int, step: int, first: int, kinds: int, paid: Floats, amount: Floats) -> None:
    """Move one step's payments, summed over a batch of policies, to the outputs."""
    for lane in range(0, lanes, WIDTH):
        start = splat(0.0)
        end = splat(0.0)
        death = read(work, DEATH * ROW + lane)
        for kind in range(DEATH):
            start = start + read(work, kind * ROW + lane)
        for kind in range(DEATH + 1, PLAIN_KINDS):
            end = end + read(work, kind * ROW + lane)
        if kinds >= COSTED_KINDS:
            start = start + read(work, COMMISSION * ROW + lane)
            death = death + read(work, DEATH_EXPENSE * ROW + lane)
            end = end + read(work, LEAVING_EXPENSE * ROW + lane) + read(work, CLAWBACK * ROW + lane)
        now = read(work, DEFLATOR + lane)
        then = read(work, FRAME + DEFLATOR + lane)
        _add(amount, step * amount.shape[1] + first + lane, now * start + then * death)
        _add(amount, (step + 1) * amount.shape[1] + first + lane, then * (end - death))
    _, held, steps, width = paid.shape
    for kind in range(kinds):
        if _any_set(work, kind * ROW, lanes):
            _add_tile(paid, (kind * steps + step) * width, width, first, work, kind * ROW, lanes)
            when = 0 if kind in RULES_DUE_AT_START else FRAME
            for lane in range(0, lanes, WIDTH):
                deflator = read(work, DEFLATOR + when + lane)
                write(work, AMOUNT + lane, read(work, kind * ROW + lane) * deflator)
                write(work, kind * ROW + lane, splat(0.0))
            _add_tile(paid, ((held + kind) * steps + step) * width, width, first, work, AMOUNT, lanes)


@_inlined
def _any_set(row: Floats, offset: int, lanes: int) -> bool:
    found = False
    for lane in range(lanes):
        found |= load(row, offset + lane, 1, (0.0,))[0] != 0
    return found
