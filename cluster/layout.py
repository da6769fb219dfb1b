"""The arrays that workers fill, with a chunk for each task, and the jobs that name them."""

import numpy as np

from cluster.inputs import Inputs
from cluster.iteration_graph import create_slices
from cluster.plan import Plan, readings_of
from cluster.storage.book_store import StoredBook, policy_chunk, policy_coordinates
from cluster.storage.workspace import Attempt
from cluster.tasks import POLICY_VARIABLES, Job, group_of
from scenarios.base.variables import dataset
from scenarios.sampling.gaussian import MODES
from valuation.methods.time_consistent import YearlyLoadings
from valuation.model import Model, World
from valuation.portfolio.summary import BookSummary


def make_jobs(inputs: Inputs, plan: Plan, attempt: Attempt) -> list[Job]:
    """The base run's, which writes to the result, and then each stress's, which writes to scratch."""
    model, grid = inputs.model, inputs.run_file.settings.grid
    matrices = {world: f"present_values/{world.name}/present_value" for world in plan.readings}
    if (model.financial, model.actuarial) == (grid.financial, grid.actuarial):
        matrices[World()] = "present_value"
    book, cohorts = StoredBook(attempt.result), np.array(sorted(inputs.summary.cohorts), np.int64)
    jobs = [Job(model, attempt.result, book, list(inputs.recipes.values()), plan.all_readings, cohorts, matrices)]
    for k, stressed in enumerate(plan.stresses):
        recipes = list(stressed.recipes.values())
        readings = readings_of(recipes)
        worlds = {world: matrices[world] for world in matrices if world in (World(), *(r.world for r in readings))}
        jobs.append(Job(stressed.model, attempt.scratch(str(k)), book, recipes, readings, cohorts[:0], worlds))
    return jobs


def _market_variables(model: Model, world: World) -> dict[str, list[int]]:
    """Each with its sizes but the last."""
    times = model.timeline.steps + 1
    found = {"deflator": [times], "fund_level": [len(model.products.funds), times]}
    if model.is_correlated and not world.actuarial_first:
        found["market_shock"] = [MODES, model.timeline.to_year_end().steps]
    if model.market.affine:
        found["market_factor"] = [len(model.market.affine.market_names), model.timeline.steps]
    return {} if world.is_exact else found


def _create_scenarios(job: Job, plan: Plan, world: World) -> None:
    model, store, group = job.model, job.store, group_of(world)
    blocks, market = plan.scenario_blocks(model, world), _market_variables(model, world)
    for name, lead in market.items():
        store.create(f"{group}/{name}", [*lead, blocks[-1].stop], [*lead, len(blocks[0])])
    if model.has_controls and not world.actuarial_first:
        store.create(f"{group}/control_weight", [2, model.financial])
    if model.has_random_trend:
        leads = {"mortality_shock": [MODES, model.timeline.to_year_end().steps]}
        if world.actuarial_first:
            leads |= {"deflator_tilt": market["deflator"], "fund_tilt": market["fund_level"]}
        for name, lead in leads.items():
            store.create(f"{group}/{name}", [*lead, model.actuarial])
    store.write(dataset(time=model.timeline.times, fund=np.array(model.products.funds, object)), group)


def create_arrays(jobs: list[Job], plan: Plan, summary: BookSummary) -> None:
    policies, described = summary.rows, {"coordinates": policy_coordinates(summary.extra_columns)}
    for name in POLICY_VARIABLES:
        lead, kind, more = ([], np.int32, {}) if name == "cohort" else ([len(jobs[0].recipes)], float, described)
        jobs[0].store.create(name, [*lead, policies], [*lead, policy_chunk(policies)], kind, None, **more)
    for job, stressed in zip(jobs, [None, *plan.stresses], strict=True):
        model = job.model
        for world, name in job.matrices.items():
            block = len(plan.financial_blocks[world][0])
            job.store.create(name, (model.rows(world), model.actuarial), (block, model.actuarial))
            if not stressed or stressed.redraws_market:
                _create_scenarios(job, plan, world)
        if any(isinstance(reading.operator, YearlyLoadings) for reading in job.readings):
            create_slices(job.store, model, len(plan.financial_blocks[World()][0]))
