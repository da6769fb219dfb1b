"""The random shocks that all mortality bases share."""

import numpy as np

from scenarios.base.settings import Floats
from scenarios.base.timeline import Timeline
from scenarios.sampling.dependence import MORTALITY
from scenarios.sampling.gaussian import MODES
from scenarios.sampling.random_numbers import Draws


def mortality_shocks(draws: Draws, timeline: Timeline, scenarios: range, factor: str = MORTALITY) -> Floats:
    """Standard normals [mode, step, scenario], to the end of the last year."""
    steps = timeline.to_year_end().steps
    return np.stack([draws.normals(f"{factor}:{mode}", steps, scenarios) for mode in range(MODES)])
