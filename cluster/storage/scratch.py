"""Temporary folders, which may hold policies. One that a killed command left is removed by the next that needs one."""

import contextlib
import shutil
import socket
import tempfile
from pathlib import Path

import psutil

PREFIX = "lifecube-scratch"


def _owner(process: psutil.Process) -> str:
    """A process's number is used again, but not together with its start."""
    return f"{PREFIX}-{socket.gethostname()}-{process.pid}.{process.create_time() - psutil.boot_time():.0f}"


def _is_abandoned(folder: Path) -> bool:
    owner = folder.name.rpartition("-")[0]
    try:
        return owner != _owner(psutil.Process(int(owner.rpartition("-")[2].partition(".")[0])))
    except psutil.NoSuchProcess:
        return True


def scratch_folder() -> tempfile.TemporaryDirectory[str]:
    ours = f"{PREFIX}-{socket.gethostname()}"
    for folder in Path(tempfile.gettempdir()).glob(f"{PREFIX}-*"):
        with contextlib.suppress(ValueError, psutil.Error):  # it is not ours to judge
            if folder.name.rsplit("-", 2)[0] == ours and _is_abandoned(folder):
                shutil.rmtree(folder, ignore_errors=True)
    return tempfile.TemporaryDirectory(prefix=f"{_owner(psutil.Process())}-")
