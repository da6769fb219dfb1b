"""A large input on S3. Each worker fetches only the ranges of it that it reads."""

import io
from dataclasses import dataclass, field
from typing import IO, Any

from cluster.storage.location import RemoteLocation, S3Object, explaining_failures
from scenarios.base.faults import RunError
from scenarios.base.files import RemoteFile, is_litter

LEAST_FETCHED, MOST_AHEAD = 1 << 16, 1 << 23  # bytes in one request


def _changed(location: RemoteLocation) -> RunError:
    return RunError(f"{location} changed while it was being read. Run again once it is complete.")


def _objects(location: RemoteLocation) -> dict[str, S3Object]:
    with explaining_failures(location, afterwards=""):
        return {name: each for name, each in location.objects().items() if not is_litter(name)}


class _Ranges(io.RawIOBase):
    """s3fs has such a file too, but its failures would pass for faults in the user's data.

    Text is read a few kilobytes at a time, past any buffer. So this fetches ahead, and further each time.
    """

    def __init__(self, location: RemoteLocation, size: int) -> None:
        self._location = location
        self._size = size
        self._position = 0
        self._fetched = range(0)
        self._data = b""
        self._ahead = LEAST_FETCHED

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._size}[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        if self._position >= self._size:
            return 0
        if self._position not in self._fetched:
            self._fetch(len(buffer))
        data = memoryview(self._data)[self._position - self._fetched.start :][: len(buffer)]
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def _fetch(self, wanted: int) -> None:
        if not self._fetched or self._position != self._fetched.stop:
            self._ahead = LEAST_FETCHED
        elif wanted < self._ahead:
            self._ahead = min(4 * self._ahead, MOST_AHEAD)
        fetched = range(self._position, min(self._position + max(wanted, self._ahead), self._size))
        with explaining_failures(self._location):
            data = self._location.read_range(fetched.start, fetched.stop)
        if len(data) != len(fetched):
            raise _changed(self._location)
        self._fetched, self._data = fetched, data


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
        data = io.BufferedReader(_Ranges(self.location, self.size))
        return data if mode == "rb" else io.TextIOWrapper(data, encoding, errors)

    def versions(self) -> list[tuple[str, int, str]]:
        found = _objects(self.location)
        if sum(each.size for each in found.values()) != self.size:  # at which every reading ends
            raise _changed(self.location)
        return [(name, each.size, each.tag) for name, each in found.items()]

    def members(self) -> dict[str, RemoteFile]:
        return {name: S3File(self.location / name, size) for name, size, _ in self.versions()}
