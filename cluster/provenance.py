"""What a result records about how it was made."""

import datetime
import hashlib
import platform
from importlib.metadata import version
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from cluster.inputs import Inputs

PACKAGES = ("lifecube", "dask", "distributed", "numba", "numpy", "pandas", "pyarrow", "scipy", "xarray", "zarr")


def _plain(value: Any) -> Any:
    if isinstance(value, BaseModel):
        return {
            name: _plain(getattr(value, name)) for name in type(value).model_fields if getattr(value, name) is not None
        }
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return str(value) if isinstance(value, Path | datetime.date) else value


def sha256(path: Path) -> str:
    """Of a file; or of a folder, from its files' names and hashes."""
    if path.is_dir():
        files = sorted(found for found in path.rglob("*") if found.is_file())
        return hashlib.sha256(
            "".join(f"{f.relative_to(path).as_posix()} {sha256(f)}\n" for f in files).encode()
        ).hexdigest()
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def provenance(inputs: Inputs) -> dict[str, Any]:
    run_file, summary = inputs.run_file, inputs.summary
    return {
        "created": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "run_file": run_file.text,
        "resolved_run_file": _plain(run_file.settings),
        "input_hashes": {str(path): sha256(path) for path in (run_file.path, *run_file.files)},
        "versions": {"python": platform.python_version()} | {name: version(name) for name in PACKAGES},
        "policies": {"read": summary.rows, "projected": summary.projected, **+summary.worthless},
        "rows_left_out": dict(+summary.left_out),
        "control_totals": {
            name: {"policies": totals.policies, "lives": totals.lives, **totals.amounts}
            for name, totals in summary.contracts.items()
        },
    }
