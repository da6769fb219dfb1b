"""Runs each station of a bridge, and gives the changes between them."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from cluster.bridge.movements import Lives, before_exits, continuing, reduced_to, stayers
from cluster.bridge.runs import Run, nothing
from cluster.bridge.stations import ASSUMPTIONS, BridgeRuns, Station, hidden
from cluster.execution.early_tasks import Cluster
from cluster.log import log, muted
from cluster.run import run_job
from cluster.storage.groups import scenarios_group
from cluster.storage.location import Location
from cluster.storage.results import open_result
from cluster.storage.store import Store
from scenarios.base.faults import Findings, InputError, listed
from scenarios.base.settings import Floats
from valuation.engine.market_first import PRICING

STEPS = ("opening", "expected_flows", "unwinding", "exits", "policy_data", "new_business", *ASSUMPTIONS, "closing")
ROUNDING = 1e-12
Row = tuple[str, str, float, float, str]  # step, valuation, change, standard error and segment


class Bridge(NamedTuple):
    whole: pd.DataFrame  # step, valuation, change and standard_error
    by_segment: pd.DataFrame | None  # with a segment too
    warnings: list[str]
    opening: Location  # the result of the old run file


def _run_stations(route: BridgeRuns, folder: Path, cluster: Cluster) -> dict[str, Location]:
    """By the step that leads to each. Two that are the same are run once, and an empty book not at all."""
    done: dict[str, Location] = {}

    def run(station: Station) -> Location:
        step, run_file, key = station
        if key not in done:
            log("bridge", f"Valuing: {step.replace('_', ' ')}", step=step)
            done[key] = Location.of(folder / f"{step}.zarr")
            try:
                with muted(), route.old.downloads.naming():
                    run_job(run_file, done[key], nullcontext(cluster))
            except InputError as error:
                is_as_given = step in ("opening", "method")
                raise InputError(*error.args, *([] if is_as_given else [route.unreachable(step)])) from None
        return done[key]

    stations = {station.step: station for station in route.stations()}
    found = {step: run(station) for step, station in stations.items()}
    old, new = (Lives.of(found[step]) for step in ("opening", "new_business"))
    for step, whole, before, lives in (
        ("exits", "opening", old, stayers(old, new)),
        ("policy_data", "new_business", new, continuing(old, new)),
    ):
        if np.array_equal(lives.counts, before.counts):
            found[step] = found[whole]
        elif lives.counts.any():
            portfolio = reduced_to(stations[whole].run_file.settings.portfolio, lives, folder / f"{step}.npz")
            found[step] = run(stations[whole].on(step, portfolio))
    if route.with_groups and route.steps and "exits" in found:
        portfolio = stations["opening"].run_file.settings.portfolio.model_copy(update={"deaths": "expected"})
        portfolio = reduced_to(portfolio, before_exits(found["exits"]), folder / "survivors.npz")
        found["survivors"] = run(stations["opening"].on("survivors", portfolio))
    return found


def _discount(route: BridgeRuns, opening: Location, valuation: str) -> float:
    """To the new date, on the valuation's curve. Outside scenarios may have no curve but their own."""
    old = route.old.settings
    own = old.valuations[valuation].discount_curve
    if curve := (own.load if own else old.market.load_curve)(old.valuation_date, Findings()):
        return float(curve.discount(np.array(route.years)))
    deflator = Store(opening).open(scenarios_group(PRICING))["deflator"]
    return float(deflator[min(route.steps, len(deflator) - 1)].values.mean())


def _changes(name: str, runs: Mapping[str, Run], discount: float, *, pays: bool) -> dict[str, Floats]:
    """Each step is the move to a level. `discount` is the old curve's to the new date, before which the book `pays`."""
    old = runs["opening"]
    zero = nothing(runs["opening"].segments)
    levels = {step: runs[step].value(name) if step in runs else zero for step in ("opening", *STEPS[3:-1])}
    after_flows = expected = opening = levels["opening"]
    if old.is_shared_out(name):

        def then(figure: Callable[[str], Floats]) -> Floats:
            """What is expected to be left at the new date."""
            return (figure(name) - figure(hidden("paid today", name)) if pays else figure(name)) / discount

        if pays:
            after_flows = opening - old.value(hidden("paid", name))
        expected = then(old.value)
        if stayed := runs.get("exits"):
            levels["exits"] = then(stayed.value) + (then(stayed.of_those_leaving) if pays else 0.0)
    levels |= {"expected_flows": after_flows, "unwinding": expected}
    moves = {step: levels[step] - levels[before] for before, step in pairwise(STEPS[:-1])}
    return {"opening": opening, **moves, "closing": levels["method"]}


def _changes_of_groups(name: str, runs: Mapping[str, Run], steps: int, *, is_locked_in: bool) -> dict[str, Floats]:
    """The same for IFRS 17's fulfilment cash flows, at current or at locked-in rates."""
    zero = nothing(runs["opening"].segments)
    present_value = "locked-in present value" if is_locked_in else "present value"

    def figure(step: str, what: str, after: int) -> Floats:
        return runs[step].value(hidden(f"{what} after {after}", name)) if step in runs else zero

    def level(step: str, after: int = 0) -> Floats:
        if not (after or is_locked_in):
            return runs[step].value(name) if step in runs else zero
        return figure(step, present_value, after) + figure(step, "adjustment", after)

    opening, expected = level("opening"), level("opening", steps)
    paid = figure("opening", "paid", steps) if steps else zero
    release = figure("opening", "adjustment", steps) - figure("opening", "adjustment", 0)
    levels = {"unwinding": expected, "exits": level("survivors" if steps else "exits", steps)}
    levels |= {step: level(step) for step in STEPS[4:-1]}
    moves = {step: levels[step] - levels[before] for before, step in pairwise(levels)}
    unwinding = expected - (opening - paid + release)
    expectations = {"expected_flows": -paid, "unwinding": unwinding, "risk_release": release}
    return {"opening": opening, **expectations, **moves, "closing": levels["method"]}


def _rows(valuation: str, changes: Mapping[str, Floats], part: int, segment: str) -> Iterator[Row]:
    size = max(abs(changes["opening"][part, 0]), abs(changes["closing"][part, 0]))
    for step, figures in changes.items():
        change = float(figures[part, 0])
        error = float(np.linalg.norm(figures[part, 1:]))
        if abs(change) <= ROUNDING * size:  # only the order of summation differs
            change = error = 0.0
        yield step, valuation, change, error, segment


def _warnings(route: BridgeRuns, old: Run) -> Iterator[str]:
    if abs(route.years * route.old.settings.grid.steps_per_year - route.steps) > 0.1:
        yield "the dates are no whole number of steps apart, which blurs the split. Raise grid.steps_per_year."
    if route.years and (
        unsplit := [name for name in route.valuations if not (old.is_shared_out(name) or name in route.with_groups)]
    ):
        yield f"{listed(unsplit)} cannot be moved to the new date, so exits and policy_data hold its run-off too."
    with_margins = [name for name in route.valuations if np.nan_to_num(old.of("risk_margin", name).values)]
    if route.years and with_margins:
        yield f"the expected release of the margin of {listed(with_margins)} is under policy_data."


def _by_valuation(
    route: BridgeRuns, runs: Mapping[str, Run], opening: Location
) -> Iterator[tuple[str, dict[str, Floats]]]:
    for name in route.valuations:
        if name in route.with_groups:
            yield name, _changes_of_groups(name, runs, route.steps, is_locked_in=False)
        else:
            yield name, _changes(name, runs, _discount(route, opening, name), pays=route.steps > 0)
        if name in route.with_locked_in:
            yield f"{name}, locked in", _changes_of_groups(name, runs, route.steps, is_locked_in=True)


def cross(route: BridgeRuns, folder: Path, cluster: Cluster) -> Bridge:
    """The runs are stored in the folder."""
    places = _run_stations(route, folder, cluster)
    results = {step: open_result(place) for step, place in places.items()}
    ends = [results[step] for step in ("method", "opening") if "segment" in results[step].dims]
    segments = list(dict.fromkeys(label for result in ends for label in result["segment"].values.tolist()))
    runs = {step: Run(result, segments) for step, result in results.items()}

    whole = list[Row]()
    by_segment = list[Row]()
    for name, changes in _by_valuation(route, runs, places["opening"]):
        own = list(_rows(name, changes, 0, ""))
        for row, step in ((0, "opening"), (-1, "method")) if name in route.valuations else ():
            own[row] = (*own[row][:3], float(runs[step].of("standard_error", name).values), "")  # the run's own error
        whole += own
        if np.isfinite(list(changes.values())).all():
            own = [row for part, segment in enumerate(segments, 1) for row in _rows(name, changes, part, segment)]
        by_segment += own
    columns = ["step", "valuation", "change", "standard_error", "segment"]
    return Bridge(
        pd.DataFrame(whole, columns=columns).drop(columns="segment"),
        pd.DataFrame(by_segment, columns=columns) if segments else None,
        list(_warnings(route, runs["opening"])),
        places["opening"],
    )
