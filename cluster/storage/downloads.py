"""Inputs on S3. Readers see a copy in a temporary folder, and messages name the original."""

import contextlib
import posixpath
import tempfile
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

from cluster.storage.location import S3, Location, RemoteLocation, explaining_failures
from scenarios.faults import InputError, nearest, quoted


class Downloads:
    """The copies last as long as this object does."""

    def __init__(self) -> None:
        self._fetched: set[str] = set()

    @cached_property
    def _folder(self) -> tempfile.TemporaryDirectory[str]:
        return tempfile.TemporaryDirectory(prefix="lifecube-inputs-")

    def fetch(self, name: str, beside: Location | None = None) -> Path | None:
        """The copy of a file or folder, or None for one on a disk. A relative name is taken from `beside`'s folder."""
        if isinstance(beside, RemoteLocation) and "://" not in name and not Path(name).is_absolute():
            name = S3 + posixpath.normpath(beside.beside(name).url.removeprefix(S3))
        source = Location.of(name) if "://" in name else None
        if not isinstance(source, RemoteLocation):
            return None
        copy = Path(self._folder.name, source.url.removeprefix(S3))
        if source.url not in self._fetched:
            with explaining_failures(source, afterwards=""):
                _download(source, copy)
            self._fetched.add(source.url)
        return copy

    def named(self, text: str) -> str:
        """With each copy's path replaced by the name of its original."""
        return text.replace(f"{self._folder.name}/", S3) if self._fetched else text

    @contextlib.contextmanager
    def naming(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(*map(self.named, error.args)) from None


def _download(source: RemoteLocation, copy: Path) -> None:
    if source.is_file():
        source.download(copy)
        return
    if not (names := source.files()):
        close = nearest(source.name, source.parent.entries())
        hint = f"Did you mean {quoted(close)}?" if close else "Correct the name."
        raise InputError(f"the file {quoted(source)} does not exist. {hint}")
    for name in names:
        if ".." in name.split("/") or name.startswith("/"):
            raise InputError(f"{source}: it holds {quoted(name)}, which is not a name below it. Remove that file.")
        RemoteLocation(f"{source.url}/{name}", name).download(copy / name)
