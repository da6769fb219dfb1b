"""The main job: read a book, simulate, project, value and store. A run that was stopped resumes."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import asdict, replace
from typing import Any, Protocol

import numpy as np
from distributed.protocol.pickle import dumps

from cluster import tasks
from cluster.commands.printing import book_lines, source_lines
from cluster.graph import Outcome, build_graph
from cluster.inputs import Inputs, read_inputs
from cluster.layout import create_arrays, make_jobs
from cluster.loading import LoadedRunFile
from cluster.log import log, warn
from cluster.plan import Plan, Resources, make_plan
from cluster.plugins import Plugin, blaming
from cluster.provenance import Identity, provenance
from cluster.results import Finished, write_results
from cluster.run_file import Grid
from cluster.storage.assumptions import keep_assumptions
from cluster.storage.book_store import Partition, write_book
from cluster.storage.location import Location
from cluster.storage.workspace import Workspace, workspace
from cluster.task_graph import Remainder
from cluster.tasks import Job
from cluster.tolerance import next_grid, shortfalls
from scenarios.base.settings import Floats
from valuation.model import World


class Cluster(Protocol):
    def resources(self) -> Resources: ...

    def install(self, plugins: Sequence[Plugin]) -> None: ...

    def compute(self, graph: Remainder) -> Any: ...


def _resumable(space: Workspace, identity: Identity, resources: Resources) -> dict[str, Any] | None:
    """The manifest of an earlier attempt at the very same run, which then becomes the workspace's own."""
    if not (unfinished := space.unfinished()):
        return None
    attempt, manifest = unfinished
    reasons = identity.differences(manifest.get("identity", {}))
    if not reasons and manifest["resources"]["memory"] > resources.memory:
        reasons = ["its tasks were sized for more memory than the workers have now"]
    if reasons:
        log("restart", f"An unfinished run is there, but {' and '.join(reasons)}. Starting afresh.", reasons=reasons)
        return None
    space.attempt = attempt
    return manifest


def _read_and_store(run_file: LoadedRunFile, space: Workspace) -> tuple[Inputs, list[Partition]]:
    store, steps_per_year, partitions = space.attempt.result, run_file.settings.grid.steps_per_year, []
    inputs = read_inputs(run_file, lambda *book: partitions.extend(write_book(store, steps_per_year, *book)))
    return inputs, partitions


def _convert_outside(inputs: Inputs, plan: Plan, jobs: list[Job]) -> Floats | None:
    """Stores outside scenarios as the workers read them, and gives the base run's sums for the martingale tests."""
    if not inputs.outside:
        return None
    sums, timeline = [], inputs.model.timeline
    for job, stressed in zip(jobs, [None, *plan.stresses], strict=True):
        if not stressed or stressed.redraws_market:
            paths = inputs.outside.shifted(stressed.stress.log_discounts(timeline)) if stressed else inputs.outside
            for world in job.matrices:
                blocks = plan.financial_blocks[world]
                found = [tasks.write_market(job, world, b, paths.paths(timeline, b, job.model.curve)) for b in blocks]
                sums += found * (not stressed and world == World())
    return np.sum(sums, axis=0)


def _round(
    run_file: LoadedRunFile, identity: Identity, manifest: dict[str, Any] | None, space: Workspace, cluster: Cluster
) -> tuple[Finished, dict[str, Any]]:
    """One whole valuation, on the run file's grid. With a manifest, it resumes."""
    if manifest:
        inputs, resources = read_inputs(run_file), Resources(**manifest["resources"])
        partitions = [Partition(range(*spans[:2]), range(*spans[2:])) for spans in manifest["partitions"]]
    else:
        (inputs, partitions), resources = _read_and_store(run_file, space), cluster.resources()
    model = keep_assumptions(space.attempt.result, inputs)
    identity.refuse_changes()
    warn(inputs.warnings)
    log("sources", source_lines(inputs), sources=inputs.sources, accepted=inputs.accepted)
    log("book", book_lines(inputs), policies=inputs.summary.rows, cohorts=len(inputs.summary.cohorts))

    plan, grid = make_plan(inputs, partitions, resources), run_file.settings.grid
    jobs = make_jobs(inputs, plan, space.attempt)
    if not manifest:
        create_arrays(jobs, plan, inputs.summary)
    spans = [[each.rows.start, each.rows.stop, each.positions.start, each.positions.stop] for each in partitions]
    scenarios = [grid.financial, grid.actuarial]
    space.begin({"identity": identity.parts, "resources": asdict(resources), "partitions": spans, "grid": scenarios})
    martingale = _convert_outside(inputs, plan, jobs)

    graph, last = build_graph(jobs, plan, partitions)
    left = graph.remainder(last, space.attempt)
    size = {"tasks": len(graph), "resumed": left.resumed, "bytes": len(dumps(left.tasks))}
    if manifest:
        log("resume", f"Resuming: {size['resumed']:,} of {len(graph):,} tasks need not be done again", **size)
    outcome: Outcome = cluster.compute(left)
    finished = write_results(inputs, jobs, outcome, outcome.martingale if martingale is None else martingale)
    return finished, provenance(inputs, identity) | {"model": model, "graph": size, "warnings": inputs.warnings}


def _on_grid(run_file: LoadedRunFile, grid: Grid) -> LoadedRunFile:
    return replace(run_file, settings=run_file.settings.model_copy(update={"grid": grid}))


def _compute(run_file: LoadedRunFile, space: Workspace, cluster: Cluster) -> tuple[Finished, dict[str, Any]]:
    """With more scenarios, until the tolerance is met."""
    identity, grid = Identity.of(run_file), run_file.settings.grid
    if manifest := _resumable(space, identity, cluster.resources()):
        grid = grid.resized(*manifest["grid"])
    cluster.install(run_file.plugins)
    while True:
        finished, attributes = _round(_on_grid(run_file, grid), identity, manifest, space, cluster)
        if not (larger := next_grid(grid, finished.values, run_file.settings.valuations.values())):
            finished.warnings.extend(shortfalls(grid, finished.values))
            return finished, attributes | {"warnings": attributes["warnings"] + finished.warnings}
        grid, manifest, space.attempt = larger, None, space.new_attempt()
        text = f"The tolerance is not met yet. Going on with {grid.financial:,} x {grid.actuarial:,} scenarios."
        log("tolerance", text, financial=grid.financial, actuarial=grid.actuarial)


def run_job(
    run_file: LoadedRunFile, out: Location, connection: AbstractContextManager[Cluster], *, overwrite: bool = False
) -> Finished:
    with workspace(out, overwrite) as space, run_file.downloads.naming(), blaming(run_file.plugins):
        with connection as cluster:
            finished, attributes = _compute(run_file, space, cluster)
        space.attempt.result.seal(attributes)
        space.publish()
    return finished
