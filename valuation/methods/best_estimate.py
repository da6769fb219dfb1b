"""The best estimate: E^Q[ E^P[PV given the market] ]."""

import numpy as np

from scenarios.base.variables import dataset
from valuation.cube import Pair
from valuation.methods.method import Estimate, Method, Operator, Reading, Recipe, Sample
from valuation.model import Model, World
from valuation.projection.registers import WIDTH
from valuation.robust.shifts import RISKS


def mean_weights(actuarial: int, groups: int) -> Pair:
    members = np.arange(actuarial) % groups == (np.arange(WIDTH) % groups)[:, None]
    uniform = np.full((1, actuarial), 1 / actuarial)
    return uniform, members / members.sum(axis=1, keepdims=True) if groups > 1 else uniform


class Mean(Operator):
    def estimate(self, sample: Sample) -> Estimate:
        rows, columns = [], np.zeros(sample.shape[1])
        for block, values in sample.blocks():
            rows.append(values.mean(axis=1))
            columns += sample.weighted(block, values).sum(axis=0)
        by_financial = np.concatenate(rows)
        details = None
        if shift := sample.model.shift:
            factors = {"mortality_factor": shift.mortality, "lapse_factor": shift.lapse}
            details = dataset(untraded_risk=np.array(RISKS, object), price_of_risk=np.array(shift.prices), **factors)
        return Estimate(
            np.mean(by_financial * sample.row_weights), by_financial, columns / sample.shape[0], details=details
        )

    def weights(self, sample: Sample, estimate: Estimate, rows: range) -> Pair:
        return mean_weights(sample.shape[1], sample.model.column_groups(sample.world))


def mean_in(world: World) -> dict[Reading, float]:
    return {Reading(world, Mean()): 1.0}


class BestEstimate(Method):
    def recipe(self, model: Model) -> Recipe:
        return Recipe(mean_in(World()), mean_in(World()))
