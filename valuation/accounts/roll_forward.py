"""For a bridge: what each policy is expected to pay in the first steps, and how many of its lives are left."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Literal

import numpy as np
import xarray as xr
from pydantic import Field

from scenarios.base.settings import Floats
from scenarios.sampling.groups import sum_by_group
from valuation.chances.survival import Life, Mortalities
from valuation.engine.market_first import PRICING
from valuation.engine.per_life import (
    PerLife,
    Piece,
    PoolLevels,
    groups_needed,
    is_exact,
    lay_out_pool_levels,
    scenarios_needed,
    terms_of_status,
)
from valuation.engine.stages import Ref, Stages
from valuation.estimates.combining import group_noise
from valuation.estimates.estimate import Estimate, ValueShare
from valuation.estimates.estimator import Estimator, in_view, without_view
from valuation.estimates.formula import Formula
from valuation.kernels import kinds
from valuation.methods.method import Method
from valuation.model import Model
from valuation.portfolio.book import Book

Figure = Literal["paid", "paid today", "lives"]  # the second is deflated


def _alive(model: Model, piece: Piece, steps: int) -> Floats:
    """The chance of its status: [policy, time, 1]."""
    central = Mortalities(model.bases, None, None)
    found = np.zeros((len(piece.per_life), steps + 1))
    for multiple, lives in terms_of_status(piece.leg):
        distinct, which = np.unique(lives.reshape(-1, 3), axis=0, return_inverse=True)
        alive = np.array(
            [central.of_life(Life(*life), max(steps, 1)).alive[: steps + 1, 0] for life in distinct.tolist()]
        )
        found += multiple * alive[which.reshape(-1, 2)].prod(axis=1)
    return found[..., None]


@dataclass(frozen=True)
class FirstSteps(Estimator):
    """It has only policies' shares, and no figure of its own."""

    steps: int
    figure: Figure

    @property
    def random_numbers(self) -> str | None:
        return None

    def stages(self, stages: Stages) -> Ref:
        return stages.add(self.estimate_first_steps, stages.scenarios(PRICING), stages.once(lay_out_pool_levels))

    def estimate_first_steps(self, scenarios: xr.Dataset, pools: PoolLevels) -> Estimate:
        return Estimate(0.0, policy_values=partial(self.shares, scenarios, pools))

    def _of_piece(self, model: Model, piece: Piece) -> Floats:
        """[policy, scenario]"""
        policies = piece.leg.cell.policies
        steps = min(self.steps, piece.per_life.shape[1])
        is_running = (np.arange(steps) < policies.steps[:, None])[..., None]
        per_life = np.where(is_running[..., None], piece.per_life[:, :steps], 0.0).transpose(2, 0, 1, 3)
        is_last = (np.arange(steps) + 1 >= policies.steps[:, None])[..., None]
        lapse = np.where(is_last, 1.0, np.minimum(per_life[kinds.LAPSE_RATE] * per_life[kinds.LAPSE_FACTOR], 1.0))
        staying = np.cumprod(np.concatenate([np.ones((len(lapse), 1, lapse.shape[2])), 1 - lapse], axis=1), axis=1)
        staying = staying * policies.lives[:, None, None]
        alive = _alive(model, piece, steps)
        if self.figure == "lives":
            return staying[:, -1] * alive[:, -1] * piece.levels[0]
        prices = (piece.levels if self.figure == "paid" else piece.prices)[: steps + 1]
        at_start = alive[:, :-1] * (per_life[kinds.START] + per_life[kinds.START_COST])
        on_death = -np.diff(alive, axis=1) * (per_life[kinds.DEATH_BENEFIT] + per_life[kinds.DEATH_CLAIM])
        to_survivors = alive[:, 1:] * (
            per_life[kinds.IF_ALIVE] + lapse * (per_life[kinds.LEAVING] + per_life[kinds.LEAVING_CLAIM])
        )
        return np.sum(staying[:, :-1] * (at_start * prices[:-1] + (on_death + to_survivors) * prices[1:]), axis=1)

    def shares(self, scenarios: xr.Dataset, pools: PoolLevels, model: Model, book: Book) -> ValueShare:
        markets = scenarios_needed(model)
        groups = groups_needed(model)
        sums = np.zeros((len(book), groups))
        counts = np.bincount(np.arange(markets) % groups)
        policies = PerLife(model, book, scenarios, pools)
        if self.figure == "lives":
            policies.keep_first_streams()
        for piece in policies.pieces(range(len(book)), self.steps + 1):
            found = self._of_piece(model, piece)
            is_once = is_exact(model, piece.leg.cell.contract)
            sums[piece.leg.cell.positions] += found * counts if is_once else sum_by_group(found, groups)
        return ValueShare(sums.sum(axis=1) / markets, group_noise(sums, markets))


class Rolled(Method):
    """No run file can name this."""

    keeps_policy_noise: ClassVar[bool] = True

    steps: int
    figure: Figure
    of: str | None = Field(
        default=None, description="the valuation whose payments count: gross, net, or a difference of those"
    )

    def formula_among(self, model: Model, earlier: Mapping[str, Formula]) -> Formula:
        if model.source.decrements and self.steps:
            raise ValueError("a book cannot be moved to a later date in the affine market. Give both runs one date.")
        gross = FirstSteps(self.steps, self.figure)
        multiples = dict[Estimator, float]()
        if self.of is None:
            multiples[gross] = 1.0
        for estimator, multiple in ((self.of and earlier[self.of].best_estimate) or {}).items():
            own = in_view(gross, without_view(estimator)[1])
            multiples[own] = multiples.get(own, 0.0) + multiple
        return Formula(value=multiples, best_estimate=None)
