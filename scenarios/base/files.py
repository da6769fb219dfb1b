"""What a table may be read from: a path, or a file on a server that is too large to copy."""

from abc import ABC, abstractmethod
from pathlib import Path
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

    @abstractmethod
    def for_arrow(self) -> tuple[str, Any]:
        """Its name in a file system that Arrow can search, and that system."""

    @abstractmethod
    def from_arrow(self, name: str) -> "RemoteFile":
        """The file that has this name there."""


Readable = Path | RemoteFile


def size_of(file: Readable) -> int:
    return file.size if isinstance(file, RemoteFile) else file.stat().st_size
