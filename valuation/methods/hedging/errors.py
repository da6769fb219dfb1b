"""The errors of a hedge: of its holdings, of what it leaves, and of each policy's share."""

import numpy as np

from scenarios.base.settings import Array, Floats
from valuation.estimates.estimate import PROBABILITIES, with_jackknife_errors
from valuation.estimates.quantiles import density_at
from valuation.estimates.sample import Sample
from valuation.methods.hedging.fit import Fit
from valuation.model import Model


def independent_draws(model: Model) -> int:
    """The matrix's entries are not independent: its tail rests on as few draws as its shorter random side."""
    sides = []
    if model.market_is_random:
        sides.append(model.financial)
    if model.shares_columns:
        sides.append(model.actuarial)
    return min(sides, default=1)


def _replicas(sample: Sample) -> tuple[Array, Array]:
    """Masks [replica, row] and [replica, column]. Replica g leaves out group g of the rows, and of shared columns."""
    left_out = np.arange(sample.groups)[:, None]
    rows = np.arange(sample.rows) % sample.groups != left_out
    columns = np.arange(sample.columns) % sample.groups != left_out
    return rows, columns if sample.model.shares_columns else np.ones_like(columns)


def figures_with_errors(fit: Fit, sample: Sample) -> dict[str, Floats]:
    ordered = np.sort(fit.residual, axis=None)
    quantiles = np.quantile(ordered, PROBABILITIES)
    figures = fit.figures() | {"residual": quantiles}
    if sample.groups == 1:
        return with_jackknife_errors(figures, [])
    replicas = [fit.part(rows, columns).figures() for rows, columns in zip(*_replicas(sample), strict=True)]
    hedges = np.array([replica["hedge"] for replica in replicas])
    moves = [
        _quantile_moves(fit, sample, hedges, ordered, probability, quantile)
        for probability, quantile in zip(PROBABILITIES, quantiles, strict=True)
    ]
    for replica, own_moves in zip(replicas, np.transpose(moves), strict=True):
        replica["residual"] = own_moves
    return with_jackknife_errors(figures, replicas)


def _quantile_moves(
    fit: Fit, sample: Sample, hedges: Floats, ordered: Floats, probability: float, quantile: float
) -> Floats:
    """In each replica, to first order and up to a constant. The quantile itself would jump from one to the next."""
    rows, columns = _replicas(sample)
    is_below = (fit.residual <= quantile).astype(float)
    share_below = np.sum(rows @ is_below * columns, axis=1) / rows.sum(axis=1) / columns.sum(axis=1)
    density = density_at(ordered, probability, independent_draws(sample.model))

    margin = min(probability, 1 - probability) / 2
    low, high = ordered[(np.array([probability - margin, probability + margin]) * len(ordered)).astype(int)]
    is_near = (low <= fit.residual) & (fit.residual <= high)
    payoffs_there = [np.broadcast_to(payoff, is_near.shape)[is_near].mean() for payoff in fit.payoffs]
    return -share_below / density - hedges @ payoffs_there


def weights_for_errors(fit: Fit, influence: Floats, sample: Sample) -> Floats:
    """Weights that share each scenario's influence on π among policies as they share its residual.

    Each group's weights price the instruments exactly, so what the hedge removes adds nothing to an error.
    """
    centre = np.unravel_index(np.argmin(np.abs(fit.residual)), influence.shape)
    distance = fit.residual - fit.residual[centre]
    is_apart = np.abs(distance) > 1e-6 * distance.std()
    weights = np.divide(influence - influence[centre], distance, out=np.ones_like(distance), where=is_apart)

    all_columns = np.ones(sample.columns, bool)
    for group in range(sample.groups):
        columns = np.arange(sample.columns) % sample.groups == group if sample.model.shares_columns else all_columns
        own = weights[group :: sample.groups]
        own *= columns / columns.mean()
        own += fit.part(np.arange(sample.rows) % sample.groups == group, all_columns).repricing(own)
    return weights
