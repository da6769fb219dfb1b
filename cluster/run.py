"""The main job: read a book, simulate, project, value and store. A run that was stopped resumes."""

from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, NamedTuple

from cloudpickle import dumps

from cluster.execution.checkpoints import Checkpoints
from cluster.execution.early_tasks import Cluster, EarlyTasks
from cluster.execution.manifest import Manifest, resumable
from cluster.execution.provenance import Identity, provenance
from cluster.execution.remainder import remainder
from cluster.graph.plan import make_plan
from cluster.graph.results import Finished, write_results
from cluster.graph.run_graph import Outcome, RunGraph
from cluster.graph.tolerance import next_grid, rounds_after, shortfalls
from cluster.inputs.assumptions import keep_assumptions
from cluster.inputs.checks import Inputs, read_inputs
from cluster.inputs.loading import LoadedRunFile
from cluster.inputs.plugins import blaming
from cluster.inputs.run_file import Grid
from cluster.intake.intake import Intake
from cluster.log import log, warn
from cluster.report.summary import book_lines, choice_line, chosen_keys, source_lines
from cluster.storage.location import Location
from cluster.storage.workspace import Attempt, Workspace, flush, workspace
from cluster.timings import Timings
from scenarios.base.faults import InputError
from valuation.model import Model

FILES_IN_FLUSH = 400  # for one task; a million policies make about 600


class Round(NamedTuple):
    """One whole valuation, on one grid."""

    finished: Finished
    attributes: dict[str, Any]  # of the result
    attempt: Attempt
    model: Model
    grid: Grid
    manifest: Manifest


class _Run:
    def __init__(self, run_file: LoadedRunFile, space: Workspace, cluster: Cluster, timings: Timings) -> None:
        self.run_file, self.space, self.cluster, self.timings = run_file, space, cluster, timings
        self.identity = Identity(run_file)

    def _earlier(self) -> Manifest | None:
        if not (unfinished := self.space.unfinished()):
            return None
        attempt, _ = unfinished
        attempt.marker.write(b"")
        self.identity.learn(EarlyTasks(attempt, self.cluster).run(None, self.identity.hashing()))
        return resumable(self.space, self.identity, self.cluster.resources())

    def to_tolerance(self) -> Round:
        """With more scenarios, round after round, until it is met."""
        settings = self.run_file.settings
        most_pairs = min(method.most_pairs for method in settings.valuations.values())
        earlier = self._earlier()
        grid = Grid.model_construct(**earlier.grid) if earlier else settings.grid
        self.cluster.install(self.run_file.plugins)
        last = self._round(grid, earlier, None)
        while larger := next_grid(last.grid, last.finished.values, most_pairs):
            grid = larger
            self.space.attempt = self.space.new_attempt()
            text = f"The tolerance is not met yet. Going on with {grid.financial:,} x {grid.actuarial:,} scenarios."
            log("tolerance", text, financial=grid.financial, actuarial=grid.actuarial)
            last = self._round(grid, None, last)
        last.finished.warnings.extend(shortfalls(last.grid, last.finished.values))
        if last.grid.tolerance:
            log("grid", choice_line(last.model, last.grid), **chosen_keys(last.model, last.grid))
        last.attributes["warnings"] += last.finished.warnings
        self._flush()
        return last

    def _flush(self) -> None:
        """The workers do it for a large result. Publishing flushes whatever is left."""
        attempt = self.space.attempt
        names = self.space.unflushed()
        if len(names) > FILES_IN_FLUSH:
            early_tasks = [(flush, names[at : at + FILES_IN_FLUSH]) for at in range(0, len(names), FILES_IN_FLUSH)]
            EarlyTasks(attempt, self.cluster).run(attempt.result.location, early_tasks)
            self.space.flushed.update(names)
        self.timings.end("write")

    def _round(self, grid: Grid, earlier: Manifest | None, before: Round | None) -> Round:
        """`earlier` is an unfinished try at this round, and `before` the round that missed the tolerance."""
        attempt = self.space.attempt
        attempt.marker.write(b"")
        inputs, manifest = self._read(grid, earlier, before)
        assumptions = keep_assumptions(attempt.result, self.run_file, inputs)
        self.identity.refuse_changes()
        warn(inputs.warnings)
        log("sources", source_lines(inputs), sources=inputs.sources, accepted=inputs.accepted)
        log("book", book_lines(inputs), policies=inputs.summary.rows, cohorts=len(inputs.summary.cohorts))

        graph = RunGraph(inputs, make_plan(inputs, manifest.partitions, manifest.resources, manifest.rounds), attempt)
        if not earlier:
            graph.create_arrays()
        if before and len(manifest.rounds) > 1:
            Checkpoints(attempt.done).take_over(Checkpoints(before.attempt.done), graph.tasks.labels.values())
        self.space.begin(manifest.as_json())
        outcome, size = self._compute(graph, is_resumed=earlier is not None)
        attributes = provenance(self.run_file.text, inputs, self.identity)
        attributes |= {"model": assumptions, "graph": size, "warnings": list(inputs.warnings)}
        finished = write_results(graph, outcome)
        self.timings.end("write")
        return Round(finished, attributes, attempt, inputs.model, inputs.grid, manifest)

    def _read(self, grid: Grid, earlier: Manifest | None, before: Round | None) -> tuple[Inputs, Manifest]:
        """It stores the book too, unless an earlier attempt has."""
        run_file = replace(self.run_file, settings=self.run_file.settings.model_copy(update={"grid": grid}))
        intake = Intake(self.cluster, self.space.attempt, self.identity, is_stored=earlier is not None)
        try:
            inputs = read_inputs(run_file, intake.read)
        except InputError:
            self.identity.refuse_changes()  # a file that is half written has faults that are not the user's
            raise
        self.timings.end("read")
        if earlier:
            return inputs, earlier
        partitions = intake.store()
        self.timings.end("sort")
        grid = inputs.grid  # which a tolerance may have chosen by the book
        resources = self.cluster.resources()
        rounds_before, model_before = (before.manifest.rounds, before.model) if before else ((), None)
        rounds = rounds_after(rounds_before, model_before, inputs.model, grid)
        if before and len(rounds) > 1:
            resources = before.manifest.resources  # so that the tasks are cut alike
        return inputs, Manifest(self.identity.parts, resources, partitions, dict(grid), rounds)

    def _compute(self, graph: RunGraph, *, is_resumed: bool) -> tuple[Outcome, dict[str, int]]:
        """Gives the graph's size too."""
        loaded = graph.inputs.loaded_paths
        martingale_sums = graph.write_loaded_paths(loaded) if loaded else None
        left = remainder(graph.tasks, graph.last, self.space.attempt)
        size = {"tasks": graph.tasks.size, "resumed": left.resumed, "bytes": len(dumps(left.tasks))}
        if is_resumed:
            log("resume", f"Resuming: {size['resumed']:,} of {size['tasks']:,} tasks need not be done again", **size)
        self.timings.end("plan")
        outcome: Outcome = self.cluster.compute(left)
        self.timings.end("compute")
        if martingale_sums is not None:
            outcome = outcome._replace(martingale_sums=martingale_sums)
        return outcome, size


def run_job(
    run_file: LoadedRunFile,
    out: Location,
    connection: AbstractContextManager[Cluster],
    *,
    overwrite: bool = False,
    timings: Timings | None = None,
) -> Finished:
    """`timings` may have been started before."""
    timings = timings or Timings()
    with workspace(out, overwrite) as space, run_file.downloads.naming(), blaming(run_file.plugins):
        timings.end("start")
        with connection as cluster:
            timings.end("workers")
            last = _Run(run_file, space, cluster, timings).to_tolerance()
        timings.end("workers")
        space.attempt.result.verify()
        timings.end("verify")
        space.attempt.result.seal(last.attributes | {"timings": timings.seconds})
        space.publish()
    timings.end("publish")
    return last.finished
