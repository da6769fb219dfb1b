"""A large input on S3. Each worker fetches only the ranges of it that it reads."""

import io
from dataclasses import dataclass, field
from typing import IO, Any

from cluster.storage.location import RemoteLocation, S3Object, explaining_failures
from scenarios.base.faults import RunError
from scenarios.base.files import RemoteFile, is_litter

LEAST_FETCHED = 1 << 20  # bytes in one request


def _changed(location: RemoteLocation) -> RunError:
    return RunError(f"{location} changed while it was being read. Run again once it is complete.")


def _objects(location: RemoteLocation) -> dict[str, S3Object]:
    with explaining_failures(location, afterwards=""):
        return {name: each for name, each in location.objects().items() if not is_litter(name)}


class _Ranges(io.RawIOBase):
    """s3fs has such a file too, but its failures would pass for faults in the user's data."""

    def __init__(self, location: RemoteLocation, size: int) -> None:
        self._location = location
        self._size = size
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._size}[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        start = self._position
        stop = min(self._position + len(buffer), self._size)
        if start >= stop:
            return 0
        with explaining_failures(self._location):
            data = self._location.read_range(start, stop)
        if len(data) != stop - start:
            raise _changed(self._location)
        buffer[: len(data)], self._position = data, stop
        return len(data)


@dataclass(frozen=True)
class S3File(RemoteFile):
    location: RemoteLocation
    size: int = field(compare=False)
    is_folder: bool = field(default=False, compare=False)

    @classmethod
    def at(cls, location: RemoteLocation) -> "S3File":
        """What is not there is an empty folder."""
        found = _objects(location)
        return cls(location, sum(each.size for each in found.values()), is_folder="" not in found)

    def __str__(self) -> str:
        return self.location.url

    def is_dir(self) -> bool:
        return self.is_folder

    def open(self, mode: str = "r", *, encoding: str | None = None, errors: str | None = None) -> IO[Any]:
        data = io.BufferedReader(_Ranges(self.location, self.size), LEAST_FETCHED)
        return data if mode == "rb" else io.TextIOWrapper(data, encoding, errors)

    def versions(self) -> list[tuple[str, int, str]]:
        found = _objects(self.location)
        if sum(each.size for each in found.values()) != self.size:  # at which every reading ends
            raise _changed(self.location)
        return [(name, each.size, each.tag) for name, each in found.items()]

    def members(self) -> dict[str, RemoteFile]:
        return {name: S3File(self.location / name, size) for name, size, _ in self.versions()}
