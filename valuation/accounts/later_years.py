"""Which policies a shock would hurt in a later year, given the market then.

More lapses are welcome where a guarantee is in the money, and adverse where it is not. So each policy's loss on each
path is regressed on its own state and the market's, for each year, as in Longstaff and Schwartz's method. The fit only
decides where a shock counts. What counts is the loss on the path itself, so a small error in the fit hardly matters.
"""

from typing import NamedTuple, Self

import numpy as np

from scenarios.base.settings import Array, Floats
from scenarios.sampling.groups import sum_by_group
from valuation.contracts.contract import WITH_PROFIT
from valuation.engine.per_life import PerLife, Piece, scenarios_needed
from valuation.estimates.lsmc import inverse
from valuation.kernels.kinds import LEAVING, START
from valuation.kernels.padding import padded
from valuation.kernels.run_off import FIGURES, ONLY_WHERE_ADVERSE, SHOCKS, Insured, Moves, add_losses
from valuation.model import Model
from valuation.portfolio.book import CONTRACT, STEPS, Book

MOST_SCENARIOS = 2048
DIRECTIONS = 3  # of the state that the regression sees
FITTED, REALISED = 0, 1


def scenarios_followed(model: Model) -> int:
    return min(model.financial, MOST_SCENARIOS) if model.market_is_random else 0


class LaterMarkets(NamedTuple):
    """At the start of each year."""

    deflator: Floats  # [year, scenario]
    features: Floats  # [year, feature, scenario]

    @classmethod
    def of(cls, policies: PerLife) -> Self:
        timeline = policies.model.timeline
        starts = slice(0, timeline.steps, timeline.steps_per_year)
        market = policies.market(range(policies.follows)).isel(time=starts)
        projector = policies.streams[0].leg.cell.projector
        deflator = market["deflator"].values
        features = [np.zeros_like(deflator)]
        if "rate_deviation" in market:
            features = [market["rate_deviation"].values]
        elif "zero_rate" in market:
            features = [market["zero_rate"].values.mean(axis=0)]
        if "fund_variance" in market:
            features.append(np.sqrt(market["fund_variance"].values.mean(axis=0)))
        if projector.reads_prices:
            features.append(np.log(market["price_index"].values))
        return cls(deflator, np.stack(features, axis=1))


def _main_directions(features: Floats) -> Floats:
    """From [policy, feature, scenario] to the principal components of their correlations. Idle ones are 0."""
    size, count, scenarios = features.shape
    centred = features - features.mean(axis=2, keepdims=True)
    covariance = centred @ centred.swapaxes(1, 2) / scenarios
    deviations = np.sqrt(np.einsum("pff->pf", covariance))
    scale = 1 / np.where(deviations > 1e-9, deviations, np.inf)
    strengths, directions = np.linalg.eigh(covariance * scale[:, :, None] * scale[:, None, :])
    loadings = directions * scale[:, :, None] * (strengths > 1e-6)[:, None, :]
    strongest = np.zeros((size, DIRECTIONS, count))
    strongest[:, :count] = loadings.swapaxes(1, 2)[:, ::-1][:, :DIRECTIONS]
    return strongest @ centred


def _basis(directions: Floats) -> Floats:
    """[policy, term, scenario]: quadratic in all three, and cubic in the first."""
    x, y, z = directions.swapaxes(0, 1)
    return np.stack([np.ones_like(x), x, y, z, x * x, y * y, z * z, x * y, x * z, y * z, x * x * x], axis=1)


def _conditional_losses(losses: Floats, states: Floats, deflator: Floats, market: Floats) -> tuple[Floats, Floats]:
    """From [policy, shock, scenario] at today's prices. It gives the *unit* too, which they scale with."""
    size = states.sum(axis=1, keepdims=True)
    usual = size.mean(axis=2, keepdims=True)
    size += np.where(usual > 0, 0.1 * usual, 1.0)  # an account may be empty
    of_market = np.broadcast_to(market, (len(states), *market.shape))
    basis = _basis(_main_directions(np.concatenate([states / size, np.log(size), of_market], axis=1)))
    unit = size * deflator
    across = basis.swapaxes(1, 2)
    solver, _ = inverse(basis @ across)
    coefficients = (losses / unit) @ across @ solver
    return coefficients @ basis * unit, unit


class PathwiseLosses:
    """Of some policies of one contract, in each scenario."""

    def __init__(self, model: Model, book: Book, markets: LaterMarkets) -> None:
        position = book.codes[0, CONTRACT]
        contract = model.products.contracts[model.products.names[position]]
        self.model, self.markets = model, markets
        self.holds_units = contract.has_own_fund and contract.solvency_line != WITH_PROFIT
        self.years = -(-book.codes[:, STEPS] // model.timeline.steps_per_year)
        self.scenarios = markets.deflator.shape[1]
        lanes = padded(self.scenarios)
        self.losses = np.zeros((len(book), len(FIGURES), self.years.max(), lanes))
        self.states = np.zeros((len(book), self.years.max(), model.projectors[position].market_states, lanes))

    def _take_off_returns(self, piece: Piece) -> None:
        """Most of a path's noise is the return on the units. Deflated, that has a mean of 0 under every shock."""
        assert piece.followed
        paths, policies = piece.followed.paths, piece.leg.cell.policies
        opening, closing = paths.deflator[1:-1], paths.deflator[2:]
        discount = closing / np.where(opening, opening, np.inf)
        gains_by_mix = {mix: paths.growth[mix, 1:] * discount - 1 for mix in set(policies.mix.tolist()) if mix >= 0}
        for per_life, steps, mix, shares in zip(
            piece.per_life, policies.steps, policies.mix, policies.holdings, strict=True
        ):
            gains = (
                gains_by_mix[mix]
                if mix >= 0
                else np.tensordot(shares, paths.growth[: len(shares), 1:], 1) * discount - 1
            )
            surrender_values = per_life[: steps - 1, LEAVING]  # at the end of the step before
            per_life[1:steps, START] -= surrender_values * gains[: steps - 1]

    def add(self, piece: Piece, terms: list[Insured], moves: Moves, rows: Array) -> None:
        """It changes the piece's payments."""
        assert piece.followed
        first, paths, states = piece.followed
        if self.holds_units:
            self._take_off_returns(piece)
        for insured in terms:
            add_losses(piece.per_life, insured, paths.deflator, moves, rows, self.losses, first)
        self.states[rows, : states.shape[1], :, first : first + states.shape[3]] += np.abs(states)

    def _by_group(self, values: Floats, groups: int) -> Floats:
        """As sums over all the run's scenarios."""
        followed, every = (np.bincount(np.arange(n) % groups) for n in (self.scenarios, scenarios_needed(self.model)))
        to_whole_groups = [(0, 0), (0, 0), (0, -self.scenarios % groups)]
        return sum_by_group(np.pad(values, to_whole_groups), groups) * every / followed

    def choose(self, means: Floats) -> Floats:
        """In each later year of means[policy, figure, year, group], keeps a shock only in the markets where it hurts.

        Those are better known than the paths' own, and so correct them. A loss of one sign throughout stays as it is.
        It gives the policies' sums as [fitted or realised, shock, year, scenario].
        """
        shocks, scenarios = len(SHOCKS), self.scenarios
        sums = np.zeros((2, shocks, self.model.timeline.years, scenarios))
        for year in range(1, self.years.max()):
            running = np.flatnonzero(self.years > year)
            losses = self.losses[running, :shocks, year, :scenarios]
            states = self.states[running, year - 1, :, :scenarios]
            fitted, unit = _conditional_losses(losses, states, self.markets.deflator[year], self.markets.features[year])
            counts = ((fitted > 0) | ~ONLY_WHERE_ADVERSE[:shocks, None]).astype(float)
            sums[FITTED, :, year] = np.einsum("pks,pks->ks", fitted, counts)
            sums[REALISED, :, year] = np.einsum("pks,pks->ks", losses, counts)

            share = counts @ unit.swapaxes(1, 2) / unit.sum(axis=2, keepdims=True)
            beyond_share = self._by_group(losses * (counts - share), means.shape[3])
            means[running, :shocks, year] = share * means[running, :shocks, year] + beyond_share
        return sums
