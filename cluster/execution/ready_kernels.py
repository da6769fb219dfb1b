"""Kernels that an image brings compiled. numba reads no cache that it cannot write to, so they are copied."""

import os
from pathlib import Path

from cluster.storage.location import Location


def take_ready_kernels() -> None:
    """From the folder LIFECUBE_KERNELS to NUMBA_CACHE_DIR, but for what is there. An index comes after its kernels."""
    source = os.environ.get("LIFECUBE_KERNELS")
    cache = os.environ.get("NUMBA_CACHE_DIR")
    if not (source and cache):
        return
    for pattern in ("*/*.nbc", "*/*.nbi"):
        for file in Path(source).glob(pattern):
            copy = Location.of(Path(cache, file.relative_to(source)))
            if not copy.exists():
                copy.write(file.read_bytes())
