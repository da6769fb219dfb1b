"""The hidden folder beside a result in which it is made, and which lets a run that was stopped resume.

    .result.zarr.work/
        lock.N          see `lease`
        publishing      on S3: what lies under the result's name is a copy that was not finished
        replaced        on a disk: the old result, between two renames
        TOKEN/          one attempt: its manifest, the result so far, checkpoints and scratch stores

Each attempt has a random name. So a task that outlives its run on a distant worker either writes the same
bytes again, or writes to a folder that nothing will read.
"""

import contextlib
import json
import os
import re
import uuid
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cluster.storage.lease import Lease
from cluster.storage.location import Location, RemoteLocation, explaining_failures
from cluster.storage.results import is_result
from cluster.storage.store import METADATA, Store
from cluster.storage.writing import put_back, put_in_place
from scenarios.base.faults import InputError, RunError, Unsound
from scenarios.base.files import is_litter

PUBLISHING, REPLACED = "publishing", "replaced"
FLUSHING = 8  # threads, so that the disk commits many files at once
AT_ONCE = 64  # files that are copied between two looks at the lease


@dataclass(frozen=True)
class Attempt:
    folder: Location

    @property
    def result(self) -> Store:
        return Store(self.folder / "result")

    @property
    def done(self) -> Location:
        """The folder of its checkpoints."""
        return self.folder / "done"

    @property
    def manifest(self) -> Location:
        """Written once the book is stored and the arrays are laid out. From then on the attempt can be resumed."""
        return self.folder / "manifest.json"

    @property
    def marker(self) -> Location:
        """Written first. A worker that cannot see it cannot take part."""
        return self.folder / "started"

    @property
    def staging(self) -> Location:
        """For policies that are checked, but not yet sorted."""
        return self.folder / "staging"

    def scratch(self, name: str) -> Store:
        """For what the result does not keep."""
        return Store(self.folder / "scratch" / name)


def _folder_of(out: Location) -> Location:
    return out.beside(f".{out.name}.work")


class Workspace:
    def __init__(self, out: Location, overwrite: bool) -> None:
        self.out = out
        self.overwrite = overwrite
        self.folder = _folder_of(out)
        self.attempt = self.new_attempt()
        self.flushed: set[str] = set()  # files of the finished result
        self._refuse_to_replace()
        try:
            self.lease = Lease(self.folder, out)
        except (NotADirectoryError, FileExistsError, PermissionError) as error:
            if isinstance(out, RemoteLocation):
                raise
            raise InputError(f"{out}: nothing can be written there ({error.strerror}). Choose another place.") from None

    def new_attempt(self) -> Attempt:
        return Attempt(self.folder / uuid.uuid4().hex[:12])

    def _refuse_to_replace(self) -> None:
        out = self.out
        if is_result(out):
            if not self.overwrite:
                raise InputError(
                    f"{out}: a result is there already. Choose another --out, or pass --overwrite to replace it."
                )
        elif (out.is_file() or not all(map(is_litter, out.files()))) and not (self.folder / PUBLISHING).is_file():
            raise InputError(
                f"{out}: this exists and is not a lifecube result, so it is never replaced. Choose another --out."
            )

    def _attempts(self) -> list[Attempt]:
        return [Attempt(self.folder / name) for name in self.folder.entries() if re.fullmatch("[0-9a-f]{12}", name)]

    def unfinished(self) -> tuple[Attempt, dict[str, Any]] | None:
        """An earlier attempt that can be resumed, with its manifest."""
        for attempt in self._attempts():
            with contextlib.suppress(ValueError):
                return attempt, json.loads(attempt.manifest.read() or b"")
        return None

    def begin(self, manifest: dict[str, Any]) -> None:
        """Drops earlier attempts, and makes this one the one to resume."""
        self.lease.confirm()
        self.drop_others()
        self.attempt.manifest.write(json.dumps(manifest).encode())

    def drop_others(self) -> None:
        self._discard(*(attempt for attempt in self._attempts() if attempt != self.attempt))

    def _discard(self, *attempts: Attempt) -> None:
        for attempt in attempts:
            attempt.manifest.remove()
            attempt.folder.remove()

    def unflushed(self) -> list[str]:
        """The result's files that may not be on the disk yet. What S3 has taken is safe."""
        result = self.attempt.result.location
        names = [] if isinstance(result, RemoteLocation) else result.files()
        return [name for name in names if not (name in self.flushed or is_litter(name) or name.endswith(".partial"))]

    def publish(self) -> None:
        """Gives the finished store the result's name."""
        self.lease.confirm()
        self._refuse_to_replace()
        source = self.attempt.result.location
        if isinstance(source, RemoteLocation) and isinstance(self.out, RemoteLocation):
            self._copy(source, self.out)
        else:
            self._rename(Path(source.url), Path(self.out.url))

    def _rename(self, source: Path, target: Path) -> None:
        flush(self.attempt.result.location, self.unflushed())
        self.attempt.manifest.remove()
        put_in_place(source, target, Path((self.folder / REPLACED).url))

    def restore(self) -> None:
        """Puts the old result back, if a run ended between moving it aside and moving the new one in."""
        if not isinstance(self.folder, RemoteLocation):
            put_back(Path(self.out.url), Path((self.folder / REPLACED).url))

    def _copy(self, source: RemoteLocation, target: RemoteLocation) -> None:
        """S3 cannot rename. But a store cannot be opened without its root's metadata, so that goes first and last."""
        names = [name for name in source.files() if name != METADATA]
        (self.folder / PUBLISHING).write(b"")
        target.remove_files([METADATA])
        stale = sorted(set(target.files()) - set(names))
        self.lease.confirm()
        target.remove_files(stale)
        for first in range(0, len(names), AT_ONCE):
            source.copy_files(names[first : first + AT_ONCE], target)
            self.lease.confirm()
        if target.files() != names:
            raise RunError(f"{target}: S3 does not list all that was copied there. Run the same command again.")
        source.copy_files([METADATA], target)
        (self.folder / PUBLISHING).remove()

    def close(self, *, keep: bool) -> None:
        if not (keep and self.attempt.manifest.is_file()) and self.lease.is_held():
            self._discard(self.attempt)
        self.lease.release()


def flush(folder: Location, names: Sequence[str]) -> None:
    """So that a power cut cannot leave a result that has its name but not its contents."""

    def in_turn(some: Sequence[str]) -> None:
        for name in some:
            with Path(f"{folder.url}/{name}").open("rb+", buffering=0) as file:
                os.fsync(file.fileno())

    with ThreadPoolExecutor(FLUSHING) as threads:
        list(threads.map(in_turn, [names[first::FLUSHING] for first in range(FLUSHING)]))


@contextlib.contextmanager
def workspace(out: Location, overwrite: bool) -> Iterator[Workspace]:
    """Holds the lease on `out`. The attempt is kept after any failure that another try may get past."""
    with explaining_failures(out):
        space = Workspace(out, overwrite)
        keep = True
        try:
            with space.lease.held():
                space.restore()
                yield space
            keep = False
        except (InputError, Unsound):
            keep = False
            raise
        finally:
            with contextlib.suppress(Exception):  # the next run tidies up, and the first failure is the one to report
                space.close(keep=keep)


def tidy_after(out: Location) -> None:
    """Removes what a run left that died just after it had published."""
    with explaining_failures(out):
        is_left = _folder_of(out).exists()
    if is_left:
        with workspace(out, overwrite=True) as space:
            space.drop_others()
            (space.folder / PUBLISHING).remove()
