"""A try that comes after one which stored its result, but may have died before it could say so."""

from collections.abc import Mapping
from typing import Any

from cluster.execution.provenance import Identity
from cluster.graph.results import Finished
from cluster.graph.run_off import reserves_today
from cluster.inputs.loading import LoadedRunFile
from cluster.storage.location import Location
from cluster.storage.results import details_of, is_result, open_result, reading_results, reserves_of
from cluster.storage.store import Store
from cluster.storage.workspace import tidy_after


def _is_made_by(run_file: LoadedRunFile, attributes: Mapping[str, Any]) -> bool:
    """From whichever folder the command was given."""
    identity = Identity(run_file)
    return (
        attributes["run_file"] == run_file.text
        and attributes["versions"] == identity.versions
        and list(attributes["input_hashes"].values()) == list(identity.hashes.values())
    )


def finished_before(run_file: LoadedRunFile, out: Location) -> Finished | None:
    """The result at `out`, if the very same run file, inputs and code made it."""
    with reading_results(str(out)):
        if not is_result(out):
            return None
        result = open_result(out)
        if not _is_made_by(run_file, result.attrs):
            return None
        store = Store(out)
        details = {name: group.load() for name, group in details_of(store, result).items()}
        reserves = reserves_today(reserves_of(store, result))
        figures = result.drop_dims(["policy", "financial", "actuarial"]).load()
    tidy_after(out)
    indexed = figures.assign_coords({name: figures[name].values for name in figures.dims if name in figures.variables})
    return Finished(indexed, details, result.attrs["warnings"], values={}, reserves=reserves)
