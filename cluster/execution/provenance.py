"""What a result records about how it was made, and what must be unchanged for a run to resume."""

import datetime
import hashlib
import json
import platform
from collections.abc import Callable, Iterable, Mapping
from functools import cache, cached_property
from importlib.metadata import version
from typing import Any

from pydantic import BaseModel

from cluster.execution.early_tasks import EarlyTask
from cluster.execution.version import source_hash
from cluster.inputs.checks import Inputs
from cluster.inputs.loading import FROM_PYTHON, LoadedRunFile
from cluster.inputs.stamps import Stamp, sha256
from scenarios.base.faults import RunError, listed
from scenarios.base.files import Readable
from scenarios.tables.records import opening
from valuation.engine.routing import Route, contracts_on

PACKAGES = ("lifecube", "dask", "distributed", "numba", "numpy", "pandas", "pyarrow", "scipy", "xarray", "zarr")
LARGE = 1 << 23  # bytes of an input that is worth a worker's hashing


def plain(value: Any, named: Callable[[str], str]) -> Any:
    if isinstance(value, BaseModel):
        value = {name: entry for name, entry in value if entry is not None}
    if isinstance(value, dict):
        return {str(key): plain(entry, named) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry, named) for entry in value]
    return named(str(value)) if isinstance(value, Readable | datetime.date) else value


@cache
def _installed() -> dict[str, str]:
    return {name: version(name) for name in PACKAGES}


def hash_input(_: object, stamp: Stamp) -> tuple[Readable, str | None]:
    return stamp.path, stamp.if_seen(sha256, stamp.path)


def _stamp(path: Readable) -> Stamp:
    with opening(path):
        return Stamp.of(path)


class Identity:
    """All that the figures depend on."""

    def __init__(self, run_file: LoadedRunFile) -> None:
        self._named, self._on_gpu = run_file.downloads.named, run_file.on_gpu
        self.stamps = {path: _stamp(path) for path in run_file.files}  # from before the files are read
        self.settings: dict[str, Any] = plain(run_file.settings, self._named)
        self.versions = {"python": platform.python_version()} | _installed() | {"lifecube_source": source_hash()}
        is_typed = run_file.path is FROM_PYTHON
        own = hashlib.sha256(run_file.text.encode()).hexdigest() if is_typed else sha256(run_file.path)
        self._own = {self._named(str(run_file.path)): own}
        self._learnt: dict[Readable, str | None] = {}

    def hashing(self) -> list[EarlyTask]:
        """For workers to hash the large inputs. `learn` takes what they give."""
        large = (stamp for stamp in self.stamps.values() if stamp.size > LARGE)
        return [(hash_input, stamp) for stamp in large if stamp.path not in self._learnt]

    def learn(self, hashes: Iterable[tuple[Readable, str | None]]) -> None:
        self._learnt.update(hashes)

    @cached_property
    def hashes(self) -> dict[str, str]:
        """The run file's first."""
        found = {path: self._learnt.get(stamp.path) or sha256(path) for path, stamp in self.stamps.items()}
        return self._own | {self._named(str(path)): digest for path, digest in found.items()}

    @property
    def parts(self) -> dict[str, str]:
        parts = {"settings": self.settings, "inputs": list(self.hashes.values())[1:], "code": self.versions}
        parts["processors"] = "GPU" if self._on_gpu else "CPU"
        return {name: hashlib.sha256(json.dumps(part).encode()).hexdigest() for name, part in parts.items()}

    def difference(self, earlier: Mapping[str, str]) -> str | None:
        changed = [name for name, digest in self.parts.items() if earlier.get(name) != digest]
        return f"it had other {' and '.join(changed)}" if changed else None

    def refuse_changes(self) -> None:
        """A result must not carry the hash of one file and the policies of another."""
        if changed := [path for path, stamp in self.stamps.items() if _stamp(path) != stamp]:
            raise RunError(f"{listed(changed)} changed while it was being read. Run again once it is complete.")


def provenance(run_file_text: str, inputs: Inputs, identity: Identity) -> dict[str, Any]:
    summary = inputs.summary
    return {
        "created": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "run_file": run_file_text,
        "resolved_run_file": identity.settings,
        "input_hashes": identity.hashes,
        "versions": identity.versions,
        "policies": {"read": summary.rows, "projected": summary.projected, **+summary.worthless},
        "on_gpu": [inputs.model.products.names[contract] for contract in contracts_on(inputs.model, Route.ON_GPU)],
        "sources": inputs.sources,
        "accepted": inputs.accepted,
        "rows_left_out": dict(+summary.left_out),
        "control_totals": {
            name: {"policies": totals.policies, "lives": totals.lives, **totals.amounts}
            for name, totals in summary.contracts.items()
        },
    }
