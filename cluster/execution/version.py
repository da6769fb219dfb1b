"""Which code is running. Two processes whose versions agree give the same figures."""

import hashlib
from functools import cache
from importlib.metadata import version
from pathlib import Path

from scenarios.base.faults import RunError

PACKAGES = ("lifecube", "cluster", "valuation", "scenarios")


@cache
def source_hash() -> str:
    """The release's number alone would miss an edit, or a checkout between two releases."""
    root = Path(__file__).parents[2]
    digest = hashlib.sha256()
    for path in sorted(path for package in PACKAGES for path in (root / package).rglob("*.py")):
        digest.update(path.relative_to(root).as_posix().encode() + b"\0" + path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:12]


@cache
def code_version() -> str:
    """With NumPy's, since another release of that may draw other random numbers."""
    return f"lifecube {version('lifecube')} (source {source_hash()}, NumPy {version('numpy')})"


def other_version(who: str, theirs: str, ours: str) -> RunError:
    return RunError(f"{who} has {theirs}, and this command has {ours}. Install the same version on both.")
