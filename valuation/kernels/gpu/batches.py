"""Cuts one contract's policies into chunks, and those into batches that fit the GPU."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from scenarios.base.settings import Array
from valuation.kernels.gpu.loop import Chunks

CHUNK = 256  # policies, at most


class Launch(NamedTuple):
    policies: Array  # their places among those given, chunk by chunk
    chunks: Chunks
    segments: Array  # by chunk
    cohort_keys: Array  # by the chunks' numbers for them


def batches(keys: Array, segments: Array, most_chunks: int, most_cohorts: int) -> Iterator[Launch]:
    """From each policy's cohort and segment."""
    order = np.lexsort((segments, keys))
    changes = np.flatnonzero(np.diff(keys[order]) | np.diff(segments[order])) + 1
    starts = np.concatenate([alike[::CHUNK] for alike in np.split(np.arange(len(order)), changes)])
    edges = np.append(starts, len(order))
    leaders = order[starts]
    cohort_keys, cohorts = np.unique(keys[leaders], return_inverse=True)
    first = 0
    while first < len(starts):
        stop = min(first + most_chunks, int(np.searchsorted(cohorts, cohorts[first] + most_cohorts)))
        yield Launch(
            policies=order[edges[first] : edges[stop]],
            chunks=Chunks(edges[first : stop + 1] - edges[first], cohorts[first:stop] - cohorts[first]),
            segments=segments[leaders[first:stop]],
            cohort_keys=cohort_keys[cohorts[first] : cohorts[stop - 1] + 1],
        )
        first = stop
