"""Control variates from deflated funds and bonds, whose means are known, as weights on scenarios.

A regression on controls c takes βᵀc̄ off a mean. That is the mean with the weights 1 − c̄ᵀ S⁻¹ (c − c̄), whatever is
averaged, where S is the controls' covariance. So one set of weights serves the book, each policy and each cash flow,
and all still add up (Glasserman, Monte Carlo Methods in Financial Engineering, 4.1).
"""

import numpy as np
import xarray as xr

from scenarios.base.settings import Floats
from scenarios.base.timeline import Timeline
from scenarios.curves.curve import Curve

DATES = 8
SCENARIOS_PER_CONTROL, MOST_CONTROLS = 256, 16  # so that each of 32 groups can fit them too


def controls(market: xr.Dataset, curve: Curve, timeline: Timeline) -> Floats:
    """[control, scenario], each of mean 0: the principal components of deflated funds and bonds at a few dates."""
    steps = np.unique(np.linspace(0, timeline.steps, DATES + 1)[1:].round().astype(int))
    deflator = market["deflator"][steps].values
    funds = market["fund_level"][:, steps].values * deflator
    gains = np.vstack([deflator / curve.discount(timeline.times[steps])[:, None], *funds]) - 1
    strengths, directions = np.linalg.eigh(np.atleast_2d(np.cov(gains)))
    count = min(
        gains.shape[1] // SCENARIOS_PER_CONTROL, MOST_CONTROLS, int(np.sum(strengths > 1e-10 * strengths[-1] + 1e-20))
    )
    return (directions / np.sqrt(np.abs(strengths) + 1e-300))[:, ::-1][:, :count].T @ gains


def regression_weights(values: Floats) -> Floats:
    """Weights with a mean of 1, under which these controls have a mean of exactly 0."""
    mean = values.mean(axis=1)
    centred = values - mean[:, None]
    return 1 - np.linalg.solve(centred @ centred.T / values.shape[1], mean) @ centred


def control_weights(values: Floats, groups: int) -> Floats:
    """Those of the whole sample, and those with which each group is an estimate of its own."""
    own = np.empty(values.shape[1])
    for group in range(groups):
        own[group::groups] = regression_weights(values[:, group::groups])
    return np.stack([regression_weights(values), own])


def residuals(figures: Floats, values: Floats) -> Floats:
    """What the controls leave unexplained of a figure by scenario, scaled for the degrees of freedom that they use."""
    x = np.column_stack([np.ones(len(figures)), *values])
    return (figures - x @ np.linalg.lstsq(x, figures)[0]) * np.sqrt((len(x) - 1) / (len(x) - x.shape[1]))
