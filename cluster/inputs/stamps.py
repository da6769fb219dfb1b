"""Whether an input is still the same, and whether another machine sees the very same."""

import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from scenarios.base.faults import RunError
from scenarios.base.files import Readable, RemoteFile, files_below, members_of
from scenarios.tables.records import opening

HASHED_AT_ONCE = 1 << 23  # bytes, which from S3 are one request
_Found = TypeVar("_Found")


def sha256(path: Readable) -> str:
    """Of a file; or of a folder, from its files' names and hashes."""
    if path.is_dir():
        listing = "".join(f"{name} {sha256(file)}\n" for name, file in members_of(path).items())
        return hashlib.sha256(listing.encode()).hexdigest()
    with opening(path), path.open("rb") as file:
        digest = hashlib.sha256()
        while block := file.read(HASHED_AT_ONCE):
            digest.update(block)
        return digest.hexdigest()


class Stamp(NamedTuple):
    path: Readable  # absolute
    files: list[tuple[str, int, Any]]  # each with its size, and the time of its last change or S3's mark of it
    inodes: list[int]  # which two machines may number differently

    @classmethod
    def of(cls, path: Readable) -> "Stamp":
        if isinstance(path, RemoteFile):
            return cls(path, path.versions(), [])
        found = {name: file.stat() for name, file in (files_below(path) if path.is_dir() else {"": path}).items()}
        files = [(name, each.st_size, each.st_mtime_ns) for name, each in found.items()]
        return cls(path.absolute(), files, [each.st_ino for each in found.values()])

    @property
    def size(self) -> int:
        return sum(size for _, size, _ in self.files)

    def is_seen(self) -> bool:
        """From this machine. An older copy at the same path does not count."""
        try:
            return Stamp.of(self.path).files == self.files
        except (OSError, RunError):
            return False

    def if_seen(self, work: Callable[..., _Found], *arguments: Any) -> _Found | None:
        """What the work gives, provided that it read this very input."""
        found = work(*arguments) if self.is_seen() else None
        return found if self.is_seen() else None
