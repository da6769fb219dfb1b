"""The whole graph of a run: the base run's branch, each stress's, and the small results that come back."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import xarray as xr
from dask.task_spec import TaskRef

from cluster.graph import tasks
from cluster.graph.branches import Branch, Tree
from cluster.graph.changes import Changes, lay_out_changes
from cluster.graph.plan import Plan
from cluster.graph.policies import Allocation, create_policy_arrays, lay_out_policies
from cluster.graph.run_off import Read, create_reserve_arrays, lay_out_run_off
from cluster.graph.task_graph import TaskGraph
from cluster.graph.tasks import Job
from cluster.inputs.checks import Inputs
from cluster.storage.book_store import StoredBook
from cluster.storage.workspace import Attempt
from scenarios.base.settings import Floats
from scenarios.market.source import LoadedPaths
from valuation.engine.market_first import PRICING
from valuation.engine.pools import Pools
from valuation.engine.sums import BookTotals
from valuation.engine.world import World
from valuation.estimates.allocation import PolicyTotals, ValueShares
from valuation.estimates.combining import Estimates
from valuation.estimates.estimate import Estimate
from valuation.estimates.estimator import Estimator
from valuation.estimates.formula import estimators_of
from valuation.estimates.fund_values import FundValues, lay_out_fund_values
from valuation.estimates.outlook import outlook
from valuation.estimates.service import ServiceSums, lay_out_service
from valuation.estimates.units import lay_out_units
from valuation.kernels.cash_flows import Due


class Outcome(NamedTuple):
    martingale_sums: Floats  # these two are the pricing world's
    totals: BookTotals
    policies: PolicyTotals
    estimates: Estimates
    stressed: dict[str, Estimates]
    pools: Pools | None
    outlook: xr.Dataset | None  # of the pools
    quote_sums: Floats | None
    changes: dict[str, ValueShares | None]  # by stress, and then by segment
    segment_flows: Due | None
    service: ServiceSums | None
    units: Floats | None
    funds: FundValues | None
    run_off: Read | None


def _matrices(inputs: Inputs, plan: Plan) -> dict[World, str]:
    names = {world: f"present_values/{world.name}/present_value" for world in plan.row_blocks}
    if (inputs.model.financial, inputs.model.actuarial) == (inputs.grid.financial, inputs.grid.actuarial):
        names[PRICING] = "present_value"  # the result's own
    return names


def _estimates(branch: Branch, estimators: Iterable[Estimator]) -> TaskRef:
    small = {each: branch.add(Estimate.without_allocation, branch.estimate(each)) for each in estimators}
    return branch.graph.collected(small)


def _write_market(branch: Branch, paths: LoadedPaths) -> dict[World, Floats]:
    """Gives each world's sums for the martingale tests."""
    model = branch.model
    sums = {}
    for world in branch.arrays.worlds:
        blocks = [
            tasks.write_market(branch.job, world, block, paths.paths(model.timeline, block, model.curve))
            for block in branch.market_blocks(world)
        ]
        sums[world] = np.sum(blocks, axis=0)
    return sums


class RunGraph:
    def __init__(self, inputs: Inputs, plan: Plan, attempt: Attempt) -> None:
        self.inputs = inputs
        self.tasks = TaskGraph()
        draws_market = not inputs.loaded_paths
        self._tree = Tree(self.tasks, inputs.summary, _matrices(inputs, plan), draws_market, attempt.scratch)
        self.base = Branch(self._tree, Job(inputs.model, attempt.result, StoredBook(attempt.result)), plan)
        self.stresses = {name: self.base.stressed_by(stressed) for name, stressed in inputs.stresses.items()}
        cohorts = np.array(sorted(inputs.summary.cohorts), np.int64)
        self.allocation = Allocation(list(inputs.formulas.values()), plan.estimators, cohorts)
        self.last = self._lay_out()

    def _changes(self) -> TaskRef:
        with_policies = any(each.stress.by_policy for each in self.inputs.stresses.values())
        found = {}
        for position, (name, branch) in enumerate(self.stresses.items()):
            formulas = [branch.stressed.formulas.get(valuation) for valuation in self.inputs.formulas]
            wanted = Changes(branch.stressed.stress, position, formulas)
            found[name] = lay_out_changes(branch, wanted, with_policies=with_policies)
        return self.tasks.collected(found)

    def _lay_out(self) -> TaskRef:
        """Gives the task that ends the graph with an `Outcome`."""
        base = self.base
        martingale_sums = base.total(base.simulated(PRICING))
        totals = base.totals(PRICING)
        policies = lay_out_policies(base, self.allocation)
        estimates = _estimates(base, self.allocation.estimators)
        stressed = {
            name: _estimates(branch, estimators_of(branch.stressed.formulas.values()))
            for name, branch in self.stresses.items()
        }
        given = martingale_sums, totals, policies, estimates, self.tasks.collected(stressed)
        pools = base.member_flows(PRICING) if base.model.pools else None
        ahead = base.add(outlook, base.shared_model, base.scenarios(PRICING), pools) if pools else None
        by_segment = self._changes(), base.segment_flows() if base.model.segments else None
        others = lay_out_service(base), base.once(lay_out_units), lay_out_fund_values(base), lay_out_run_off(base)
        return self.tasks.add(Outcome, *given, pools, ahead, self._quote_sums(), *by_segment, *others, name="gather")

    def _quote_sums(self) -> TaskRef | None:
        base = self.base
        if not self.inputs.quotes:
            return None
        given = base.shared_model, base.data(self.inputs.quotes), base.scenarios(PRICING)
        return base.total([base.add(tasks.reprice, *given, each, keep=True) for each in base.market_blocks(PRICING)])

    def create_arrays(self) -> None:
        create_policy_arrays(self.base.job.store, self.inputs)
        create_reserve_arrays(self.base.job.store, self.inputs.model, self.inputs.summary.rows)
        for branch in self._tree.with_own_store:
            branch.arrays.create()

    def write_loaded_paths(self, paths: LoadedPaths) -> Floats:
        """Stores them as the workers read them. It gives the `martingale_sums`, which the graph then lacks."""
        with_own_market = (branch for branch in self._tree.with_own_store if branch.arrays.worlds)
        of_base, *_ = [_write_market(branch, branch.moved(paths)) for branch in with_own_market]
        return of_base[PRICING]
