"""Puts most paths where the tail is. The first ones show which way losses lie, and the others are moved that way.

Each path is then weighted by the real world's density over that of the two kinds together.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from scenarios.base.settings import Floats


class Aim(NamedTuple):
    """The *risks* are standard normals up to the horizon: the market's drivers, mortality's own, lapse and expenses."""

    first: int  # the first path that is moved
    shift: Floats  # of each risk's mean
    slopes: Floats  # of the logarithm of the moved density over the real one

    @classmethod
    def at_tail(cls, risks: Floats, correlation: Floats, net_assets: Floats, level: float) -> "Aim":
        """From the first paths. Where the risks explain little of the net assets, it moves them little."""
        spread = net_assets.std()
        if spread <= 1e-12 * np.abs(net_assets).max():
            return cls(len(net_assets), np.zeros(len(risks)), np.zeros(len(risks)))
        centred = risks - risks.mean(axis=1, keepdims=True)
        slopes = np.linalg.lstsq(centred.T, (net_assets - net_assets.mean()) / spread, rcond=1e-8)[0] * -ndtri(level)
        return cls(len(net_assets), correlation @ slopes, slopes)

    def shifts(self, rows: range) -> Floats:
        """[risk, path]"""
        is_aimed = np.array(rows) >= self.first
        return np.where(is_aimed, self.shift[:, None], 0.0)

    def weights(self, risks: Floats) -> Floats:
        """For all the paths. They average 1."""
        plain = self.first / risks.shape[1]
        found = 1 / (plain + (1 - plain) * np.exp(self.slopes @ risks - self.slopes @ self.shift / 2))
        return found / found.mean()
