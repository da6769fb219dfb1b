"""Bundles of financial scenarios. Each policy is projected in the one that its identifier chooses.

A bundle is a run of scenarios with as many from each group, so every group still gives an independent estimate of
any policy, and of any sum of policies.
"""

from dataclasses import dataclass

import numpy as np

from scenarios.base.settings import Array


@dataclass(frozen=True)
class Bundles:
    size: int  # scenarios in each
    number: int
    at_once: int  # that a task holds

    def first_scenarios(self, keys: Array) -> Array:
        """Of each policy's bundle. It goes by a key's leading bits, so that policies in their order share bundles."""
        leading = keys.astype(np.uint64) >> np.uint64(32)
        return (leading * np.uint64(self.number) >> np.uint64(32)).astype(np.int64) * self.size

    def blocks(self, at_once: int | None = None) -> list[range]:
        """All the scenarios, in whole bundles."""
        scenarios = range(self.number * self.size)
        length = (at_once or self.at_once) * self.size
        return [scenarios[first : first + length] for first in scenarios[::length]]
