"""Compiled functions that are kept on disk, and a place to keep them."""

import atexit
import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba import njit
from numba.core import config
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.misc.appdirs import AppDirs


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _provide_cache() -> None:
    """numba refuses a cached function where it can write no cache, as in a container with a read-only home.

    Where none of its own places will do, kernels are kept for this process and its workers alone.
    """
    places = [
        config.CACHE_DIR,
        Path(__file__).with_name("__pycache__"),
        AppDirs(appname="numba", appauthor=False).user_cache_dir,
    ]
    if not any(_is_writable(Path(place)) for place in places if place):
        config.CACHE_DIR = os.environ["NUMBA_CACHE_DIR"] = tempfile.mkdtemp(prefix="lifecube-kernels-")
        atexit.register(shutil.rmtree, config.CACHE_DIR, ignore_errors=True)


_provide_cache()


class _Cache(FunctionCache):
    def load_overload(self, signature: Any, context: Any) -> Any:
        """numba's own first imports all that it could compile, which is an eighth of a small run."""
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


def cached(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """numba's `njit`, for a function that Python calls. It releases Python's lock, and is compiled only once."""

    def decorate(function: Callable[..., Any]) -> Any:
        compiled = njit(function, nogil=True, no_cfunc_wrapper=True, error_model="numpy", **options)
        compiled._cache = _Cache(function)
        return compiled

    return decorate
