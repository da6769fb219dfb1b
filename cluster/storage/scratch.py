"""Temporary folders, which may hold policies. One that a killed command left is removed by the next that needs one."""

import os
import shutil
import socket
import tempfile
from pathlib import Path

import psutil

PREFIX = "lifecube-scratch"


def scratch_folder() -> tempfile.TemporaryDirectory[str]:
    """Its name says which machine and process own it."""
    on_this_machine = f"{PREFIX}-{socket.gethostname()}"
    for folder in Path(tempfile.gettempdir()).glob(f"{PREFIX}-*-*-*"):
        machine, process, _ = folder.name.rsplit("-", 2)
        if machine == on_this_machine and process.isdecimal() and not psutil.pid_exists(int(process)):
            shutil.rmtree(folder, ignore_errors=True)
    return tempfile.TemporaryDirectory(prefix=f"{on_this_machine}-{os.getpid()}-")
