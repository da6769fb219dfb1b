"""Counter-based random numbers: a draw depends on the seed, the risk factor, the scenario and the step alone."""

import hashlib
from dataclasses import dataclass

import numpy as np

from scenarios.base.settings import Floats

BLOCK = 256  # scenarios that share a Philox counter


def blocks_of(scenarios: range) -> range:
    """The blocks whose streams hold these scenarios."""
    return range(scenarios.start // BLOCK, -(-scenarios.stop // BLOCK))


@dataclass(frozen=True)
class Draws:
    """One sample of random numbers. Samples with different names are independent."""

    seed: int
    name: str = ""
    is_quasi: bool = False  # the market's drivers follow Sobol points

    def key(self, factor: str) -> int:
        digest = hashlib.sha256(repr((self.seed, self.name, factor)).encode()).digest()
        return int.from_bytes(digest[:16], "little")

    def stream(self, factor: str, block: int) -> np.random.Generator:
        return np.random.Generator(np.random.Philox(key=self.key(factor), counter=[0, 0, block, 0]))

    def normals(self, factor: str, steps: int, scenarios: range) -> Floats:
        """Standard normals [step, scenario]. More steps or more scenarios leave the earlier ones as they are."""
        blocks = blocks_of(scenarios)
        drawn = np.concatenate([self.stream(factor, block).standard_normal((steps, BLOCK)) for block in blocks], axis=1)
        skip = scenarios.start % BLOCK
        return drawn[:, skip : skip + len(scenarios)]
