"""What an attempt writes down, so that a later one can cut the run into the very same tasks."""

from dataclasses import asdict, dataclass
from typing import Any

from cluster.execution.provenance import Identity
from cluster.graph.sizes import Resources
from cluster.log import log
from cluster.storage.book_store import Partition
from cluster.storage.workspace import Workspace


@dataclass(frozen=True)
class Manifest:
    identity: dict[str, str]
    resources: Resources
    partitions: list[Partition]
    grid: dict[str, Any]  # with the numbers of scenarios that a tolerance has chosen
    rounds: tuple[int, ...] = ()  # see `rounds_after`

    def as_json(self) -> dict[str, Any]:
        spans = [
            [each.rows.start, each.rows.stop, each.positions.start, each.positions.stop] for each in self.partitions
        ]
        return asdict(self) | {"partitions": spans}

    @classmethod
    def of_json(cls, given: dict[str, Any]) -> "Manifest":
        partitions = [Partition(range(*spans[:2]), range(*spans[2:])) for spans in given["partitions"]]
        return cls(
            given["identity"], Resources(**given["resources"]), partitions, given["grid"], tuple(given["rounds"])
        )


def resumable(space: Workspace, identity: Identity, resources: Resources) -> Manifest | None:
    """That of an earlier attempt at the very same run, which then becomes the workspace's own."""
    if not (unfinished := space.unfinished()):
        return None
    attempt, written = unfinished
    reason = identity.difference(written.get("identity", {}))
    if not reason and written["resources"]["memory"] > resources.memory:
        reason = "its tasks were sized for more memory than the workers have now"
    if reason:
        log("restart", f"An unfinished run is there, but {reason}. Starting afresh.", reasons=[reason])
        return None
    space.attempt = attempt
    return Manifest.of_json(written)
