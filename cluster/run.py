"""The main job: read a book, simulate, project, value and store."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from urllib.parse import quote

import numpy as np
import xarray as xr

from cluster import tasks
from cluster.book_store import CHUNK, Partition, StoredBook, write_book
from cluster.graph import POLICY_VARIABLES, Graph, Outcome, scenario_blocks
from cluster.inputs import read_inputs
from cluster.iteration_graph import create_slices
from cluster.plan import Plan, Resources, make_plan
from cluster.provenance import provenance
from cluster.results import bias_warnings, summary_variables
from cluster.run_file import LoadedRunFile
from cluster.store import Store
from cluster.tasks import Job, group_of
from scenarios.faults import printable
from scenarios.gaussian import MODES
from scenarios.martingale import failures
from scenarios.variables import dataset
from valuation.allocation import expected_cash_flows
from valuation.methods.difference import Difference
from valuation.methods.method import CELLS_AT_ONCE
from valuation.methods.time_consistent import YearlyLoadings
from valuation.model import World
from valuation.portfolio.book import Products
from valuation.portfolio.reader import Part


@dataclass(frozen=True)
class Finished:
    figures: xr.Dataset
    details: dict[str, xr.Dataset]  # by valuation
    warnings: list[str]  # those that only the run itself could show


class Run:
    """A run in a store: first `Run(...)` reads and checks, then `compute` values."""

    def __init__(self, run_file: LoadedRunFile, store: Store) -> None:
        self.store = store
        self.partitions: list[Partition] = []

        def keep(products: Products, parts: Iterable[Part]) -> None:
            self.partitions = write_book(store, products, run_file.settings.grid.steps_per_year, parts)

        self.inputs = read_inputs(run_file, keep)
        self.attributes = provenance(self.inputs)

    def _job(self, plan: Plan) -> Job:
        """Creates the arrays that workers fill, with a chunk for each task."""
        model, store, grid = self.inputs.model, self.store, self.inputs.run_file.settings.grid
        for name in POLICY_VARIABLES:
            lead = [len(self.inputs.recipes)] * (name != "cohort")
            store.create(
                name,
                [*lead, self.inputs.summary.rows],
                [*lead, min(CHUNK, self.inputs.summary.rows)],
                float if lead else np.int32,
            )
        matrices, times = {}, model.timeline.steps + 1
        for world, blocks in plan.financial_blocks.items():
            shape, group = (model.rows(world), model.actuarial), group_of(world)
            is_root = world == World() and shape == (grid.financial, grid.actuarial)
            matrices[world] = store.create(
                "present_value" if is_root else f"present_values/{world.name}/present_value",
                shape,
                (len(blocks[0]), shape[1]),
            )
            leads = {"deflator": [times], "fund_level": [len(model.products.funds), times]}
            if model.is_correlated and not world.actuarial_first:
                leads["market_shock"] = [MODES, model.timeline.to_year_end().steps]
            if model.market.affine:
                leads["market_factor"] = [len(model.market.affine.market_names), model.timeline.steps]
            scenarios = scenario_blocks(model, plan, world)
            for name, lead in () if world.is_exact else leads.items():
                store.create(f"{group}/{name}", [*lead, scenarios[-1].stop], [*lead, len(scenarios[0])])
            store.write(dataset(time=model.timeline.times, fund=np.array(model.products.funds, object)), group)
        if any(isinstance(reading.operator, YearlyLoadings) for reading in plan.all_readings):
            create_slices(store, model, len(plan.financial_blocks[World()][0]))
        cohorts = np.array(sorted(self.inputs.summary.cohorts), np.int64)
        return Job(
            model, store, StoredBook(store), list(self.inputs.recipes.values()), plan.all_readings, cohorts, matrices
        )

    def _repeat_present_value(self, job: Job) -> None:
        """Where nothing is random along a dimension, one scenario was computed, and it stands for all."""
        grid, source = self.inputs.run_file.settings.grid, job.matrices[World()]
        if source.shape != (grid.financial, grid.actuarial):
            rows = min(max(CELLS_AT_ONCE // grid.actuarial, 1), grid.financial)
            array = self.store.create("present_value", (grid.financial, grid.actuarial), (rows, grid.actuarial))
            for first in range(0, grid.financial, rows):
                size = min(rows, grid.financial - first)
                values = source[first : first + size] if job.model.market_is_random else source[:1]
                array[first : first + size] = np.broadcast_to(values, (size, grid.actuarial))

    def compute(self, resources: Resources, execute: Callable[[Graph], Outcome]) -> Finished:
        inputs, model = self.inputs, self.inputs.model
        plan = make_plan(inputs, self.partitions, resources)
        job = self._job(plan)
        converted = {
            world: sum(
                tasks.write_market(job, world, rows, inputs.outside.paths(model.timeline, rows, model.curve))
                for rows in blocks
            )
            for world, blocks in plan.financial_blocks.items()
            if inputs.outside
        }
        outcome = execute(Graph(job, plan, self.partitions))
        martingale = np.asarray(converted[World()]) if outcome.martingale is None else outcome.martingale
        figures = summary_variables(job, list(inputs.recipes), outcome, martingale)
        warnings = list(bias_warnings(figures))
        if model.market_is_random:
            warnings += failures(figures, model.timeline.times, model.financial)

        grid = inputs.run_file.settings.grid
        self._repeat_present_value(job)
        self.store.write(
            figures.merge(dataset(financial=np.arange(grid.financial), actuarial=np.arange(grid.actuarial)))
        )
        estimates = dict(zip(job.readings, outcome.estimates, strict=True))
        details: dict[str, xr.Dataset] = {}
        for name, recipe in inputs.recipes.items():
            if isinstance(inputs.run_file.settings.valuations[name], Difference):
                continue
            if outcome.exact_cash is not None and any(reading.world.is_exact for reading in recipe.value):
                legs = expected_cash_flows(outcome.exact_cash, model, World(is_exact=True))
                details[name] = legs[["flow_value", "flow_value_error"]]
            for estimate in (estimates[reading] for reading in recipe.value):
                warnings += [f"valuation {printable(name)}: {text}" for text in estimate.warnings]
                details |= {} if estimate.details is None else {name: estimate.details}
        for name, found in details.items():
            self.store.write(found, "valuations/" + quote(name, safe=" ").replace(".", "%2E"))
        self.store.seal(self.attributes | {"warnings": inputs.warnings + warnings})
        return Finished(figures, details, warnings)
