"""numba refuses to import a cached kernel where it can write no cache, as in a container with a read-only home."""

import atexit
import os
import shutil
import tempfile
from pathlib import Path

from numba.core import config
from numba.misc.appdirs import AppDirs


def _is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _provide_cache() -> None:
    """Where none of numba's own places will do, kernels are kept for this process and its workers alone."""
    places = [
        config.CACHE_DIR,
        Path(__file__).with_name("__pycache__"),
        AppDirs(appname="numba", appauthor=False).user_cache_dir,
    ]
    if not any(_is_writable(Path(place)) for place in places if place):
        config.CACHE_DIR = os.environ["NUMBA_CACHE_DIR"] = tempfile.mkdtemp(prefix="lifecube-kernels-")
        atexit.register(shutil.rmtree, config.CACHE_DIR, ignore_errors=True)


_provide_cache()
