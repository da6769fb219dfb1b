"""Arrays on the GPU, and starting kernels there.

Every kernel is a loop over jobs, each of which writes only to places of its own, and adds in a fixed order. So there
are no atomic additions, and the bits are the same from run to run.
"""

import math
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import cuda

from valuation.kernels.gpu.availability import is_simulated

DeviceArray = Any
TURN = threading.Lock()  # a worker's threads take turns on its GPU, so that each may fill its share of the memory
MEMORY_SHARE = 0.25
THREADS = 128  # in a block


def floats_at_once() -> int:
    """It goes by the whole memory, since the order of sums must not depend on what happens to be free."""
    if is_simulated():
        return 1 << 16
    return int(MEMORY_SHARE * cuda.current_context().get_memory_info().total) // 8


def to_device(given: Any) -> Any:
    """An array, or a named tuple with all the arrays in it."""
    if isinstance(given, tuple):
        return type(given)(*map(to_device, given))
    return cuda.to_device(np.ascontiguousarray(given)) if isinstance(given, np.ndarray) else given


def launch(kernel: Callable[..., None], jobs: int, *arguments: Any) -> None:
    """Its first argument is the number of jobs."""
    if jobs:
        blocks, threads = (1, 2) if is_simulated() else (math.ceil(jobs / THREADS), THREADS)
        kernel[blocks, threads](jobs, *arguments)  # type: ignore[index]


@cuda.jit
def clear(jobs: int, values: DeviceArray) -> None:
    for job in range(cuda.grid(1), jobs, cuda.gridsize(1)):
        values[job] = 0.0


def zeros(*shape: int) -> DeviceArray:
    found = cuda.device_array(shape)
    if found.size:
        launch(clear, found.size, found.reshape(found.size))
    return found
