"""A file or a folder, on a disk or on S3, and the few operations that mean the same on both.

S3 goes through fsspec's s3fs. A disk does not go through fsspec, whose local files are neither replaced atomically
nor created whole and only if absent. Checkpoints and the lease rest on both.
"""

import contextlib
import errno
import os
import re
import shutil
import time
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, Self

from scenarios.base.faults import InputError, RunError, printable
from scenarios.base.files import is_litter

S3 = "s3://"
AGAIN = "Then run the same command again, and it resumes."
_S3_OPTIONS = {"use_listings_cache": False, "config_kwargs": {"connect_timeout": 5, "read_timeout": 30}}
PAUSES = (0.0, 0.1, 0.3, 1.0, 3.0)  # seconds before each try at what S3 says may work next time
_TAKEN, _CONFLICT = "PreconditionFailed", "ConditionalRequestConflict"  # 412 and 409
_PASSING = ("InternalError", "ServiceUnavailable", "SlowDown", "OperationAborted")
_DELETED_AT_ONCE = 1000
_S3_LIBRARIES = ("botocore", "aiobotocore", "aiohttp", "s3fs", "fsspec")


@cache
def _s3(*, asynchronous: bool = False) -> Any:
    """Credentials, region and endpoint come from AWS's usual variables and files."""
    try:
        import s3fs
    except ImportError:
        raise RunError('S3 needs the package s3fs. Install lifecube with the extra "s3".') from None
    return s3fs.S3FileSystem(asynchronous=asynchronous, **_S3_OPTIONS)


def _tries() -> Iterator[None]:
    return map(time.sleep, PAUSES)


def _delete(bucket: str, keys: list[str]) -> None:
    """S3 answers 200 even where single keys have failed.

    s3fs would pass over those, and take * in a name for a pattern.
    """
    for _ in _tries():
        answer = _s3().call_s3("delete_objects", Bucket=bucket, Delete={"Objects": [{"Key": key} for key in keys]})
        failures = [each for each in answer.get("Errors", ()) if each.get("Code") != "NoSuchKey"]
        if not failures:
            return
        if lasting := [each for each in failures if each.get("Code") not in _PASSING]:
            failures = lasting
            break
        keys = [each["Key"] for each in failures]
    key = failures[0]["Key"]
    code = failures[0].get("Code")
    reason = f"{key} cannot be deleted: {failures[0].get('Message') or code}"
    raise OSError(errno.EACCES if code == "AccessDenied" else errno.EIO, reason)


@dataclass(frozen=True)
class Location:
    url: str  # an absolute path, or s3://bucket/key
    label: str = field(compare=False)  # as the user wrote it

    @staticmethod
    def of(name: "str | Path | Location") -> "Location":
        if isinstance(name, Location):
            return name
        text = str(name)
        if not re.match(r"[A-Za-z][\w+.-]+://", text):
            return Location(str(Path(text).resolve()), text)
        if not re.fullmatch(r"s3://[\w.-]+(/(?!\.\.?(/|$))[^/]+)+/?", text):
            raise InputError(f"{printable(text)}: this is neither a path nor on S3. Write it as s3://bucket/name.")
        return RemoteLocation(text.rstrip("/"), text)

    def __str__(self) -> str:
        return self.label

    def __truediv__(self, name: str) -> Self:
        return type(self)(f"{self.url}/{name}", f"{self.label.rstrip('/')}/{name}")

    @property
    def name(self) -> str:
        return Path(self.url).name

    @property
    def parent(self) -> "Location":
        folder = self.beside("")
        return type(self)(folder.url.rstrip("/") or "/", folder.label)

    def beside(self, name: str) -> "Location":
        return type(self)(
            self.url.removesuffix(self.name) + name, self.label.rstrip("/").removesuffix(self.name) + name
        )

    def exists(self) -> bool:
        return os.path.lexists(self.url)

    def is_file(self) -> bool:
        return Path(self.url).is_file()

    def read(self) -> bytes | None:
        """None if there is no such file."""
        with contextlib.suppress(FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return Path(self.url).read_bytes()
        return None

    def write(self, data: bytes) -> None:
        """The file appears whole or not at all."""
        partial = Path(f"{self.url}.{uuid.uuid4().hex}.partial")
        partial.parent.mkdir(parents=True, exist_ok=True)
        try:
            partial.write_bytes(data)
            partial.replace(self.url)
        finally:
            partial.unlink(missing_ok=True)

    def create(self, data: bytes) -> bool:
        """Writes the file only if it does not exist. Of two that try at once, one succeeds."""
        Path(self.url).parent.mkdir(parents=True, exist_ok=True)
        try:
            with Path(self.url).open("xb") as file:
                file.write(data)
        except FileExistsError:
            return False
        return True

    def entries(self) -> list[str]:
        """The names directly in this folder."""
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            return sorted(entry.name for entry in Path(self.url).iterdir())
        return []

    def files(self) -> list[str]:
        """The paths of all files below this folder, relative to it."""
        found = []
        for folder, _, names in os.walk(self.url):
            below = folder.removeprefix(self.url).replace(os.sep, "/")  # pathlib would take longer than the walk
            found += [f"{below}/{name}".lstrip("/") for name in names]
        return sorted(found)

    def remove(self) -> None:
        """A file, or a folder with all that it holds."""
        if Path(self.url).is_dir():
            shutil.rmtree(self.url, ignore_errors=True)
        else:
            Path(self.url).unlink(missing_ok=True)

    def remove_if_empty(self) -> None:
        with contextlib.suppress(OSError):
            for name in filter(is_litter, self.entries()):
                (self / name).remove()
            Path(self.url).rmdir()

    def zarr_store(self) -> Any:
        from zarr.storage import LocalStore

        return LocalStore(self.url)


class S3Object(NamedTuple):
    size: int  # bytes
    tag: str  # which changes with its content


class RemoteLocation(Location):
    """On S3, where a folder is only a prefix of its files' names."""

    def exists(self) -> bool:
        return self.is_file() or bool(self.entries())

    def is_file(self) -> bool:
        with contextlib.suppress(FileNotFoundError):  # s3fs's own isfile takes any failure for a no
            return bool(_s3().info(self.url)["type"] == "file")
        return False

    def read(self) -> bytes | None:
        with contextlib.suppress(FileNotFoundError):
            return bytes(_s3().cat_file(self.url))
        return None

    def read_range(self, start: int, stop: int) -> bytes:
        return bytes(_s3().cat_file(self.url, start=start, end=stop))

    def write(self, data: bytes) -> None:
        _s3().pipe_file(self.url, data)

    def create(self, data: bytes) -> bool:
        """A conflict says only that another request for this name was under way, which may yet fail."""
        for _ in _tries():
            try:
                _s3().pipe_file(self.url, data, mode="create")
            except OSError as error:
                code = getattr(error.__cause__, "response", {}).get("Error", {}).get("Code")
                if code == _CONFLICT:
                    continue
                if not isinstance(error, FileExistsError) and code != _TAKEN:
                    raise
                return self.read() == data  # a request that was sent again finds its own file
            return True
        raise OSError(errno.EIO, f"other requests for {self.name} kept conflicting with ours")

    def entries(self) -> list[str]:
        with contextlib.suppress(FileNotFoundError):
            return sorted(filter(None, map(self._below, _s3().ls(self.url))))
        return []

    def files(self) -> list[str]:
        return sorted(filter(None, self.objects()))

    def _below(self, path: str) -> str:
        return path.removeprefix(self.url.removeprefix(S3).rstrip("/")).strip("/")

    def objects(self) -> dict[str, S3Object]:
        """Those below a folder, by their paths from it. A file has an empty one."""
        found = _s3().find(self.url, detail=True)
        files = {path: each for path, each in found.items() if each["type"] == "file" and not path.endswith("/")}
        return {self._below(path): S3Object(each["size"], each["ETag"]) for path, each in sorted(files.items())}

    def remove(self) -> None:
        self.remove_files(self.files())
        with contextlib.suppress(FileNotFoundError):
            _s3().rm_file(self.url)

    def remove_files(self, names: list[str]) -> None:
        bucket, _, key = self.url.removeprefix(S3).partition("/")
        for first in range(0, len(names), _DELETED_AT_ONCE):
            _delete(bucket, [f"{key}/{name}" for name in names[first : first + _DELETED_AT_ONCE]])

    def remove_if_empty(self) -> None:
        pass

    def copy_files(self, names: list[str], target: Location) -> None:
        """On the server, and all at once."""
        _s3().copy(*([f"{folder.url}/{name}" for name in names] for folder in (self, target)))

    def download(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        _s3().get_file(self.url, str(path))

    def zarr_store(self) -> Any:
        from zarr.storage import FsspecStore

        return FsspecStore(_s3(asynchronous=True), path=self.url.removeprefix(S3))


def _is_from_s3(error: BaseException | None) -> bool:
    return error is not None and (
        type(error).__module__.partition(".")[0] in _S3_LIBRARIES or _is_from_s3(error.__cause__)
    )


@contextlib.contextmanager
def explaining_failures(place: Location | str, afterwards: str = AGAIN) -> Iterator[None]:
    """Turns what a disk or S3 raises, here or on a worker, into an error with a remedy."""
    try:
        yield
    except Exception as error:
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise RunError(f"{error.filename or place}: the disk is full. Make room. {afterwards}") from None
        if not (isinstance(error, OSError) or _is_from_s3(error)):
            raise
        reason = printable(str(getattr(error, "strerror", None) or error)).rstrip(".") or type(error).__name__
        if not (S3 in str(place) or _is_from_s3(error)):
            raise RunError(
                f"{place}: the disk failed ({reason}). Check it, and its permissions. {afterwards}"
            ) from None
        remedy = "Check that S3 is up, and AWS_ENDPOINT_URL if it is not Amazon's."
        if isinstance(error, PermissionError) or "credentials" in reason.lower():
            remedy = "Check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or the role, and what the bucket allows them."
        elif isinstance(error, FileNotFoundError):
            remedy = "Check that the bucket exists."
        raise RunError(f"{place}: S3 failed ({reason}). {remedy} {afterwards}".strip()) from None
