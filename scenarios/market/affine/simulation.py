"""Exact simulation: the market under Q, then the actuarial factors under P given it."""

from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr

from scenarios.base.settings import Floats
from scenarios.base.timeline import Timeline
from scenarios.base.variables import dataset
from scenarios.curves.curve import Curve
from scenarios.market.affine.factors import RETURN, Factor
from scenarios.market.affine.model import CONSTANT, AffineModel
from scenarios.sampling.gaussian import running_total
from scenarios.sampling.random_numbers import BLOCK, Draws, blocks_of

CELL = 32  # markets whose actuarial factors share a random stream


def _centre(factor: Factor, before: Floats, values: Mapping[str, Floats]) -> Floats:
    return sum(
        (loading * values[name] for name, loading in factor.loadings.items() if loading), factor.persistence * before
    )


def _market_block(model: AffineModel, timeline: Timeline, stream: np.random.Generator) -> Floats:
    """[factor, step, scenario]"""
    values = {name: np.full(BLOCK, factor.initial) for name, factor in model.factors.items()}
    found = np.empty((len(model.market_names), timeline.steps, BLOCK))
    for step in range(timeline.steps):
        variance = np.full(BLOCK, model.volatility**2)
        shift = np.zeros(BLOCK)
        if model.variance and (factor := model.variance_factor):
            centre = _centre(factor, values[model.variance], values)
            values[model.variance] = drawn = factor.draw(centre, stream)
            constant, slope = factor.transform(np.asarray(model.leverage))
            variance = variance + drawn
            shift = model.leverage * drawn - constant - slope * centre
        variance *= timeline.length
        values[RETURN] = shift - variance / 2 + np.sqrt(variance) * stream.standard_normal(BLOCK)
        for name in model.financial:
            values[name] = model.factors[name].draw(_centre(model.factors[name], values[name], values), stream)
        found[:, step] = [values[name] for name in model.market_names]
    return found


def affine_paths(model: AffineModel, curve: Curve, timeline: Timeline, draws: Draws, scenarios: range) -> xr.Dataset:
    blocks = blocks_of(scenarios)
    factors = np.concatenate(
        [_market_block(model, timeline, draws.stream("affine market", block)) for block in blocks], axis=2
    )
    factors = factors[..., scenarios.start % BLOCK :][..., : len(scenarios)]
    deflator = np.repeat(curve.discount(timeline.times)[:, None], len(scenarios), axis=1)
    level = np.exp(running_total(factors[model.market_names.index(RETURN)])) / deflator
    return dataset(deflator=deflator, fund_level=level[None], market_factor=factors)


def decrements(
    model: AffineModel, market: Floats, length: float, draws: Draws, first: int, actuarial: int
) -> Iterator[tuple[Floats, Floats]]:
    """For each step, as [financial, actuarial]: the chance of being in force after its deaths, and at its end.

    `market` is [factor, step, financial], from scenario `first`. Actuarial factors that follow the market are
    drawn afresh for each of its paths. Others are the same for all.
    """
    size = market.shape[2]
    rows = size if model.follows_market else 1
    cells = range(first // CELL, -(-(first + size) // CELL)) if model.follows_market else range(1)
    streams = [draws.stream("affine actuarial", cell) for cell in cells]
    values = {name: np.full((rows, actuarial), model.factors[name].initial) for name in model.actuarial}
    values[CONSTANT] = np.ones((1, 1))
    of_death = of_surrender = np.zeros((size, actuarial))  # the cumulative hazards
    joint = model.copula or (lambda first, second: np.exp(-first - second))
    for step in range(market.shape[1]):
        values |= {name: market[k, step, :, None] for k, name in enumerate(model.market_names)}
        for name in model.actuarial:
            factor = model.factors[name]
            centre = _centre(factor, values[name], values)
            values[name] = np.concatenate(
                [factor.draw(centre[k * CELL : (k + 1) * CELL], s) for k, s in enumerate(streams)]
            )
        of_death = sum((length * weight * values[name] for name, weight in model.death.items()), of_death)
        survived = joint(of_death, of_surrender)
        of_surrender = sum((length * weight * values[name] for name, weight in model.surrender.items()), of_surrender)
        yield survived, joint(of_death, of_surrender)
