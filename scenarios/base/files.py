"""What a table may be read from: a path, or a file on a server that is too large to copy."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path, PurePosixPath
from typing import IO, Any, Self


class RemoteFile(ABC):
    """A file or a folder that is read in parts, where it lies. Methods that a `Path` has too mean the same."""

    size: int  # in bytes, with all that a folder holds

    def absolute(self) -> Self:
        return self

    @abstractmethod
    def is_dir(self) -> bool: ...

    @abstractmethod
    def open(self, mode: str = "r", *, encoding: str | None = None, errors: str | None = None) -> IO[Any]: ...

    @abstractmethod
    def members(self) -> "dict[str, RemoteFile]":
        """The files below a folder, by their paths from it."""

    @abstractmethod
    def versions(self) -> list[tuple[str, int, str]]:
        """Asks the server for each file's name and size, and a mark that changes with its content."""


Readable = Path | RemoteFile


def size_of(file: Readable) -> int:
    return file.size if isinstance(file, RemoteFile) else file.stat().st_size


def is_litter(path: str) -> bool:
    """Whether a file manager left it, on showing a folder."""
    name = path.rpartition("/")[2]
    return name.lower() in (".ds_store", "thumbs.db", "desktop.ini", ".directory") or name.startswith("._")


def files_below(folder: Path) -> dict[str, Path]:
    files = sorted(found for found in folder.rglob("*") if found.is_file() and not is_litter(found.name))
    return {file.relative_to(folder).as_posix(): file for file in files}


def members_of(folder: Readable) -> Mapping[str, Readable]:
    """By their paths from it, in an order that is the same on a disk and on S3."""
    if isinstance(folder, Path):
        return files_below(folder)
    members = folder.members()
    return {name: members[name] for name in sorted(members, key=PurePosixPath)}
