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
    return measure_program([LIFECUBE, *arguments], subprocess.DEVNULL)


def measure_program(arguments, output):
    started = time.perf_counter()
    process = subprocess.Popen(list(map(str, arguments)), stdout=output)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"{arguments[1]} ended with exit code {process.returncode}")
    unit = 2**30 if sys.platform == "darwin" else 2**20
    return Measurement(time.perf_counter() - started, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / unit)


def median_of(repeats, *arguments):
    return sorted(measure(*arguments) for _ in range(repeats))[repeats // 2]
