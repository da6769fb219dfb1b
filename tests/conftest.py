import gc
import os
import shutil
from pathlib import Path

import pytest
from hypothesis import settings

from tests.projects import Project

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

# A result is a hundred small files, so a quarter of a small run's time would go to the disk.
IN_MEMORY = Path("/dev/shm")
if os.access(IN_MEMORY, os.W_OK) and shutil.disk_usage(IN_MEMORY).free > 8 << 30:
    os.environ.setdefault("PYTEST_DEBUG_TEMPROOT", str(IN_MEMORY))


def pytest_collection_finish():
    """As the command does: the libraries' million objects need not be searched for garbage again and again."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)
