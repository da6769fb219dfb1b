"""A try that comes after one which stored its result, but may have died before it could say so."""

from collections.abc import Mapping
from typing import Any

from cluster.execution.provenance import Identity
from cluster.graph.results import Finished
from cluster.graph.run_off import today_of
from cluster.inputs.loading import LoadedRunFile
from cluster.storage.groups import valuation_group
from cluster.storage.location import Location
from cluster.storage.results import is_result, open_result, reading_results, reserves_of
from cluster.storage.store import METADATA, Store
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
        groups = {name: valuation_group(name) for name in run_file.settings.valuations}
        details = {
            name: Store(out).open(group).load() for name, group in groups.items() if (out / group / METADATA).is_file()
        }
        reserves = {name: today_of(each) for name, each in reserves_of(Store(out), result).items()}
        figures = result.drop_dims(["policy", "financial", "actuarial"]).load()
    tidy_after(out)
    indexed = figures.assign_coords({name: figures[name].values for name in figures.dims if name in figures.variables})
    return Finished(indexed, details, result.attrs["warnings"], values={}, reserves=reserves)
