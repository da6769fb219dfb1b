"""Times a lifecube command as a user would run it, start-up included."""

import os
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

LIFECUBE = Path(sys.executable).with_name("lifecube")


class Measurement(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak_gib: float  # of the largest process; a few local workers are threads of the command's own


def measure(*arguments):
    started = time.perf_counter()
    process = subprocess.Popen([LIFECUBE, *map(str, arguments)], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"lifecube ended with exit code {process.returncode}")
    unit = 2**30 if sys.platform == "darwin" else 2**20
    return Measurement(time.perf_counter() - started, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / unit)


def median_of(repeats, *arguments):
    """After one run that fills the kernel cache."""
    measure(*arguments)
    return sorted(measure(*arguments) for _ in range(repeats))[repeats // 2]
