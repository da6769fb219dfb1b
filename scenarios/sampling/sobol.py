"""Scrambled Sobol points along a Brownian bridge, in independent scramblings.

Scenario n is point n // 32 of scrambling n % 32. So each group of scenarios is evenly spread and independent of the
others, and the spread of the groups' means is an honest error.
"""

from collections import deque
from functools import cache

import numpy as np
from scipy.special import ndtri

from scenarios.base.settings import Array, Floats
from scenarios.sampling.groups import GROUPS

LEVELS = 16  # of each driver's bridge; finer detail stays pseudo-random
_DIGITS = 20  # enough to tell apart the points of the most scenarios allowed
# Joe and Kuo's polynomial and first direction numbers for each dimension from the second. SciPy has them too, but its
# generator lives in scipy.stats, whose import would add a sixth or more to a small run.
_JOE_KUO = """
    3,1 7,1,3 11,1,3,1 13,1,1,1 19,1,1,3,3 25,1,3,5,13 37,1,1,5,5,17 41,1,1,5,5,5 47,1,1,7,11,19 55,1,1,5,1,1
    59,1,1,1,3,11 61,1,3,5,5,31 67,1,3,3,9,7,49 91,1,1,1,15,21,21 97,1,3,1,13,27,49 103,1,1,1,15,7,5
    109,1,3,1,15,13,25 115,1,1,5,5,19,61 131,1,3,7,11,23,15,103 137,1,3,7,13,13,15,69 143,1,1,3,13,7,35,63
    145,1,3,5,9,1,25,53 157,1,3,1,13,9,35,107 167,1,3,1,5,27,61,31 171,1,1,5,11,19,41,61 185,1,3,5,3,3,13,69
    191,1,1,7,13,1,19,1 193,1,3,7,5,13,19,59 203,1,1,3,9,25,29,41 211,1,3,5,13,23,1,55 213,1,3,7,3,13,59,17
    229,1,3,1,3,5,53,69 239,1,1,5,5,23,33,13 241,1,1,7,7,1,61,123 247,1,1,7,9,13,61,49 253,1,3,3,5,3,55,33
    285,1,3,1,15,31,13,49,245 299,1,3,5,15,31,59,63,97 301,1,3,1,11,11,11,77,249 333,1,3,1,11,27,43,71,9
    351,1,1,7,15,21,11,81,45 355,1,3,7,3,25,31,65,79 357,1,3,1,1,19,11,3,205 361,1,1,5,9,19,21,29,157
    369,1,3,7,11,1,33,89,185 391,1,3,3,3,15,9,79,71 397,1,3,7,11,15,39,119,27
""".split()  # noqa: SIM905
DIMENSIONS = 1 + len(_JOE_KUO)


@cache
def _directions() -> Array:
    """[dimension, digit]"""
    rows = [[1] * _DIGITS]
    for entry in _JOE_KUO:
        polynomial, *numbers = map(int, entry.split(","))
        degree = len(numbers)
        while len(numbers) < _DIGITS:
            number = numbers[-degree]
            for back in range(1, degree + 1):
                number ^= (polynomial >> degree - back & 1) * numbers[-back] << back
            numbers.append(number)
        rows.append(numbers)
    return np.array(rows, np.uint64) << np.arange(_DIGITS - 1, -1, -1, dtype=np.uint64)


def sobol_digits(dimensions: range, points: Array) -> Array:
    """[dimension, point], as whole numbers, in the order of the Gray code."""
    code = (points ^ points >> 1).astype(np.uint64)
    found = np.zeros((len(dimensions), len(points)), np.uint64)
    for place in range(int(points.max()).bit_length()):
        found ^= _directions()[dimensions, place, None] * (code >> place & 1)
    return found


def bridge(steps: int) -> Floats:
    """Orthonormal columns [step, level]: a Brownian path's end, and then the middles of ever shorter stretches."""
    columns = [np.full(steps, steps**-0.5)]
    stretches = deque([(0, steps)])
    while stretches and len(columns) < LEVELS:
        start, end = stretches.popleft()
        if (middle := (start + end) // 2) > start:
            column = np.zeros(steps)
            column[start:middle] = 1 / (middle - start)
            column[middle:end] = -1 / (end - middle)
            columns.append(column / np.linalg.norm(column))
            stretches += (start, middle), (middle, end)
    return np.stack(columns, axis=1)


def _mixed(state: Array) -> Array:
    """The output function of Steele, Lea and Flood's SplitMix64."""
    state = (state ^ (state >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> 27)) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> 31)


def scrambled_points(key: int, dimensions: range, scenarios: range) -> Floats:
    """Uniform on (0, 1), as [dimension, scenario]. In Owen's scrambling, each digit flips by a hash of those before."""
    numbers = np.array(scenarios)
    digits = sobol_digits(dimensions, numbers // GROUPS)
    streams = np.array(dimensions)[:, None] * GROUPS + numbers % GROUPS
    seeds = _mixed(np.uint64(key % 2**64) + streams.astype(np.uint64))
    marked = digits | np.uint64(1 << _DIGITS)
    for place in range(_DIGITS):
        digits ^= _mixed(seeds ^ _mixed(marked >> np.uint64(place + 1))) >> 63 << place
    rest = _mixed(seeds ^ _mixed(marked)) >> 32
    return (digits + (rest + 0.5) / 2**32) / 2**_DIGITS


def with_sobol_bridge(normals: Floats, key: int, driver: int, drivers: int, scenarios: range) -> Floats:
    """Independent normals [step, scenario], with their broad shape replaced. The drivers take dimensions in turn."""
    basis = bridge(len(normals))
    dimensions = range(driver, DIMENSIONS, drivers)[: basis.shape[1]]
    if not dimensions:
        return normals
    basis = basis[:, : len(dimensions)]
    return normals + basis @ (ndtri(scrambled_points(key, dimensions, scenarios)) - basis.T @ normals)
