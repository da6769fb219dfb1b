import os
import platform
import subprocess
import sys

import pytest
from distributed.config import config

from cluster.execution.allocator import DASKS_SETTING

FAULTS = """
import resource
from cluster.execution.allocator import keep_freed_memory

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(100):
        b"x" * (1 << 20)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

print(faults(), keep_freed_memory() or faults())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc has the setting")
def test_a_worker_of_dasks_uses_freed_memory_again():
    assert str(config["distributed"]["nanny"]["pre-spawn-environ"]["MALLOC_TRIM_THRESHOLD_"]) == DASKS_SETTING
    environment = os.environ | {"MALLOC_TRIM_THRESHOLD_": DASKS_SETTING}
    environment.pop("MALLOC_MMAP_THRESHOLD_", None)
    before, after = map(int, subprocess.check_output([sys.executable, "-c", FAULTS], env=environment).split())
    assert after < before / 10
