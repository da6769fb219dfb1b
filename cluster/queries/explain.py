"""`lifecube explain`: one policy's inputs, and its projection step by step."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cluster.queries.stored_run import StoredRun
from cluster.storage.book_store import CHUNK
from scenarios.assumptions.keys import Moment
from scenarios.base.faults import InputError, RunError, listed, quoted
from scenarios.base.settings import Array, Floats
from scenarios.tables.cells import as_text
from valuation.contracts.parameters import Parameter
from valuation.engine.policy_paths import PolicyPaths
from valuation.estimates.expected_flows import GROSS_TO_NET
from valuation.kernels.arrays import HELD
from valuation.kernels.cash_flows import DEFLATED
from valuation.kernels.kinds import ALL_FLOWS
from valuation.portfolio.book import AGE, BASIS, CONTRACT, DURATION, MIX, STEPS, Book
from valuation.portfolio.partners import PARTNER_FIGURES
from valuation.portfolio.products import combination_figure, factor_figure

CORRECTION, GROSS, NET = "correction", "present value", "net present value"  # columns of the steps


@dataclass(frozen=True)
class Explanation:
    row: int
    inputs: dict[str, str]
    steps: pd.DataFrame  # by time; empty for a policy that is not in force
    gross: float  # see `PolicyPaths`
    scenarios: str  # which of them the steps are for
    stored: dict[str, str]  # by column of `steps`: the valuation whose best estimate it adds up to


def _row_of(run: StoredRun, identifier: str) -> int:
    names = run.store.read("policy")
    for first in range(0, names.shape[0], CHUNK):
        if len(found := np.flatnonzero(names[first : first + CHUNK] == identifier)):
            return first + int(found[0])
    raise InputError(
        f"{run.store.location}: there is no policy {quoted(identifier)}. Write it like {quoted(names[0])}."
    )


def _chosen(option: str, number: int | None, size: int, usual: range) -> Array:
    if number is not None and number >= size:
        raise InputError(f"{option}: there is no scenario {number:,}. They are numbered from 0 to {size - 1:,}.")
    return np.array(usual if number is None else [number])


def _figure_text(figure: float, kind: Parameter) -> str:
    if kind.flag:
        return "true" if figure else "false"
    if word := next((word for word, meant in kind.named if meant == figure), None):
        return word
    return kind.choices[int(figure)] if kind.choices else f"{figure:,.10g}"


def _by_step(run: StoredRun, policy: Book, name: str) -> Floats:
    """A table's figure for the policy in each of its steps, in the run file's units."""
    products = run.model.products
    codes = policy.codes[0]
    table = products.tables[products.names[codes[CONTRACT]]][name]
    own = dict(zip(products.figures, policy.figures[0], strict=True))
    moments = Moment.of(
        codes[AGE], codes[DURATION], np.arange(codes[STEPS]), run.model.timeline.steps_per_year, table.today
    )
    return table.at(int(own[combination_figure(name)]), moments) * (own[factor_figure(name)] if table.times else 1.0)


def _from_table(run: StoredRun, policy: Book, name: str, kind: Parameter) -> str:
    products = run.model.products
    codes = policy.codes[0]
    label = products.names[codes[CONTRACT]]
    source = products.contracts[label].tables()[name]
    table = products.tables[label][name]
    origin = source.file.name if source.file else f"{source.scale:g}"
    if not codes[STEPS]:
        return f"from {origin if source.file else source.times}"
    combination = int(policy.figures[0, products.figures.index(combination_figure(name))])
    place = [origin, table.described(combination), source.times and f"times {source.times}"]
    in_force = _by_step(run, policy, name)[max(-codes[DURATION], 0) :]
    changes = np.flatnonzero(np.diff(in_force, prepend=np.nan))
    figures = listed((_figure_text(in_force[step], kind) for step in changes), 8, "; ")
    note = f" (by {' and '.join(source.time_keys)})" if len(changes) > 1 else ""
    if table.months_in_state is not None:
        note += " in a state's first month"
    return f"{figures}{note} (from {', '.join(filter(None, place))})"


def _parameters(run: StoredRun, policy: Book) -> Iterator[tuple[str, str]]:
    """Those that the policy or its contract sets."""
    products = run.model.products
    codes = policy.codes[0]
    contract = products.contracts[products.names[codes[CONTRACT]]]
    own = dict(zip(products.figures, policy.figures[0], strict=True))
    for name, kind in contract.parameters().items():
        if not np.isnan(own.get(name, np.nan)):
            yield name, _figure_text(own[name], kind)
        elif name in contract.tables():
            yield name, _from_table(run, policy, name, kind)
        elif contract.sets(name) or (name in contract.unusual() and any(contract.figures(name))):
            by_year = [_figure_text(figure, kind) for figure in contract.figures(name)]
            note = " (by policy year)" if len(by_year) > 1 else ""
            yield name, f"{'; '.join(by_year)}{note} (the contract's)"
    if contract.in_pool:
        yield "pool", contract.in_pool
    if contract.has_own_fund:
        shares = products.mixes[codes[MIX]] if codes[MIX] >= 0 else [own[f"share.{name}"] for name in products.funds]
        mix = ", ".join(f"{share:.4g} in {name}" for name, share in zip(products.funds, shares, strict=True) if share)
        yield "fund", f"{mix} (held)" if codes[MIX] == HELD else mix
        yield from ((name, f"{fee:g}") for name, fee in own.items() if name.startswith("fund_fee.") and fee > 0)


def _partner(run: StoredRun, policy: Book) -> Iterator[tuple[str, str]]:
    own = dict(zip(run.model.products.figures, policy.figures[0], strict=True))
    basis, age, _ = (own.get(name, np.nan) for name in PARTNER_FIGURES)
    if not np.isnan(basis):
        yield "partner's age", f"{age / run.model.timeline.steps_per_year:.6g}"
        yield "partner's basis", run.model.bases[int(basis)].label


def _inputs(run: StoredRun, row: int) -> dict[str, str]:
    policy = run.policy(row)
    per_year = run.model.timeline.steps_per_year
    cells = {name: run.result[name][row].values for name in ("policy", *run.coordinates())}
    described = {
        name: (cell.astype("M8[D]") if cell.dtype.kind == "M" else cell).item() for name, cell in cells.items()
    }
    found = {name: f"{value:.6g}" if name == "age" else as_text(value) for name, value in described.items()}
    return found | {
        "basis": run.model.bases[policy.codes[0, BASIS]].label,
        "count": f"{policy.figures[0, 0]:,.10g}",
        "years in force": f"{policy.codes[0, DURATION] / per_year:.6g}",
        "years to run": f"{policy.codes[0, STEPS] / per_year:.6g}",
        **dict(_partner(run, policy)),
        **dict(_parameters(run, policy)),
    }


def _lives_and_levels(paths: PolicyPaths, columns: Array) -> dict[str, Floats]:
    """Each as [time, financial, actuarial]."""
    found = {}
    if (ratio := paths.funding_ratio(columns)) is not None:
        found["funding ratio"] = ratio
    if (level := paths.level(columns)) is not None:
        before = np.concatenate([np.ones_like(level[:1]), level[:-1]])
        found["increase"] = np.divide(level, before, out=np.ones_like(level), where=before > 0) - 1
    if in_fund := paths.in_fund(columns):
        found |= {"credited rate": in_fund.credited_rate, "bonuses": in_fund.bonuses}
        found["terminal bonus rate"] = in_fund.terminal_bonus
    found["survival"] = paths.survival(columns)
    if lives := paths.each_life(columns):
        if not np.array_equal(lives[0], found["survival"]):
            found["first life alive"] = lives[0]
        found["partner alive"] = lives[1]
    return found


def _columns(paths: PolicyPaths, actuarial: Array) -> dict[str, Floats]:
    """Each as [time, financial], in the mean of these actuarial scenarios."""
    own, partners = paths.mean_flows(actuarial)
    history = paths.history(actuarial)
    cash = own + partners
    shape = history[:, 0].shape
    found = {
        name: part
        for name, part in zip(paths.contract.state_labels(), history[:, 1:].swapaxes(0, 1), strict=False)
        if name
    }
    found |= {name: np.broadcast_to(x.mean(axis=2), shape) for name, x in _lives_and_levels(paths, actuarial).items()}
    lives = {f"share {name}": cash[0, kind] / paths.count for name, kind in paths.kinds_of_lives.items()}
    found |= lives or {"not lapsed": history[:, 0]}
    if lives:
        own = cash
        found["survival on the basis"] = found.pop("survival")
    for name, kinds in ALL_FLOWS.items():
        found[name.replace("_", " ")] = (own if name == "annuity" else cash)[0, list(kinds)].sum(axis=0)
        if name == "annuity" and not lives:
            found["partner's annuity"] = partners[0, list(kinds)].sum(axis=0)
    found |= {f"output {name}": cash[0, kind] for name, kind in paths.kinds_of_outputs.items()}
    return found | {
        "discount": paths.markets.paths.deflator[: paths.steps + 1],
        GROSS: cash[DEFLATED, list(GROSS_TO_NET["gross"])].sum(axis=0),
        NET: cash[DEFLATED, list(GROSS_TO_NET["net"])].sum(axis=0),
    }


def _steps(run: StoredRun, policy: Book, financial: Array, actuarial: Array) -> tuple[pd.DataFrame, float]:
    weights = run.weights[financial] / len(financial) if len(financial) > 1 else np.ones(1)
    total: pd.DataFrame | int = 0
    for markets, places, in_block in run.blocks(financial):
        paths = PolicyPaths(markets, policy)
        columns = _columns(paths, run.columns(actuarial))
        total += pd.DataFrame({name: values[:, in_block] @ weights[places] for name, values in columns.items()})
    assert isinstance(total, pd.DataFrame)
    return total.set_axis(pd.Index(run.model.timeline.times[: len(total)], name="time")), paths.gross


def _corrected(run: StoredRun, row: int, steps: pd.DataFrame) -> pd.DataFrame:
    """The present values of the mean of all scenarios, as a run takes them."""
    if not run.model.uses_known_values:
        return steps
    gross, net = (run.correction(row, GROSS_TO_NET[view]) for view in ("gross", "net"))
    found = steps.assign(**{GROSS: steps[GROSS] + gross, NET: steps[NET] + net})
    found.insert(found.columns.get_loc(GROSS), CORRECTION, gross)
    return found


def _with_reserves(run: StoredRun, row: int, steps: pd.DataFrame) -> pd.DataFrame:
    """For each life that is then in force."""
    if not run.model.reserves.readers:
        return steps
    paths = {name: path[: len(steps)] for name, path in run.paths_through_time(row).items()}
    lives = paths.pop("lives_in_force")
    for name, path in paths.items():
        for_each = np.divide(path, lives, out=np.zeros(len(lives)), where=lives > 0)
        steps.insert(steps.columns.get_loc("discount"), f"{name.replace('later_best_', 'best ')} a life", for_each)
    return steps


def _scenarios_text(dimension: str, chosen: int | None, simulated: int) -> str:
    if simulated == 1:
        return f"the only {dimension} scenario"
    return f"the mean of {simulated:,} {dimension} scenarios" if chosen is None else f"{dimension} scenario {chosen:,}"


def explain(run: StoredRun, identifier: str, financial: int | None = None, actuarial: int | None = None) -> Explanation:
    row = _row_of(run, identifier)
    sizes = run.result.sizes
    model = run.model
    own = run.own_scenarios(row)
    chosen = (
        _chosen("--financial", financial, sizes["financial"], own),
        _chosen("--actuarial", actuarial, sizes["actuarial"], range(sizes["actuarial"])),
    )
    markets = _scenarios_text("financial", financial, len(own) if model.market_is_random else 1)
    if financial is None and len(own) < sizes["financial"]:
        markets += f", its own from number {own.start:,},"
    scenarios = f"{markets} and {_scenarios_text('actuarial', actuarial, model.actuarial)}"
    steps, gross = _steps(run, run.policy(row), *chosen) if run.policy(row).codes[0, STEPS] else (pd.DataFrame(), 0.0)
    stored = {}
    if (financial, actuarial) == (None, None):
        priced = {GROSS: run.result.attrs["model"]["priced"], NET: run.result.attrs["model"].get("priced_net")}
        stored = {column: names[0] for column, names in priced.items() if names}
        steps = steps if steps.empty else _with_reserves(run, row, _corrected(run, row, steps))
    found = Explanation(row, _inputs(run, row), steps, gross, scenarios, stored)
    _check_against_result(run, found)
    return found


def _check_against_result(run: StoredRun, found: Explanation) -> None:
    """The steps must add up to the stored best estimate, where they are comparable with one."""
    for column, valuation in () if found.steps.empty else found.stored.items():
        position = run.result["valuation"].values.tolist().index(valuation)
        stored = run.result["policy_best_estimate"][position, found.row].item()
        by_step = found.steps[column]
        if not abs(by_step.sum() - stored) <= 1e-8 * by_step.abs().sum() + 1e-12 * found.gross:
            raise RunError(
                f"the projection adds up to {by_step.sum():,.6f}, but the result holds {stored:,.6f}. It was made by "
                f"lifecube {run.result.attrs['versions']['lifecube']}. "
                "Explain it with that version, or value the book again."
            )
