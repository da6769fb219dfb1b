"""Inputs on S3, or in memory. Readers see a copy in a temporary folder, and messages name the original.

A large book stays on S3, where workers read it.
"""

import contextlib
import posixpath
import tempfile
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import pandas as pd

from cluster.storage.location import S3, Location, RemoteLocation, explaining_failures
from cluster.storage.s3_file import S3File
from cluster.storage.scratch import scratch_folder
from scenarios.base.faults import InputError, nearest, quoted
from scenarios.tables.text import BLOCK
from scenarios.tables.workbook import is_workbook


def _on_s3(name: str, beside: Location | None) -> RemoteLocation | None:
    """A relative name is taken from `beside`'s folder."""
    if isinstance(beside, RemoteLocation) and "://" not in name and not Path(name).is_absolute():
        name = S3 + posixpath.normpath(beside.beside(name).url.removeprefix(S3))
    source = Location.of(name) if "://" in name else None
    return source if isinstance(source, RemoteLocation) else None


def left_on_s3(name: str, beside: Location | None) -> S3File | None:
    """A file of policies that is large enough to be read in pieces. A workbook has none."""
    if not (source := _on_s3(name, beside)):
        return None
    file = S3File.at(source)
    return file if file.size > BLOCK and (file.is_dir() or not is_workbook(file)) else None


class Downloads:
    """The copies last as long as this object does."""

    def __init__(self) -> None:
        self._copies: dict[str, Path] = {}  # by the original's name

    @cached_property
    def _folder(self) -> tempfile.TemporaryDirectory[str]:
        return scratch_folder()

    def fetch(self, name: str, beside: Location | None = None) -> Path | None:
        """The copy of a file or folder, or None for one on a disk."""
        if name in self._copies:
            return self._copies[name]
        if not (source := _on_s3(name, beside)):
            return None
        if source.url not in self._copies:
            with explaining_failures(source, afterwards=""):
                _download(source, copy := self._place(source.name))
            self._copies[source.url] = copy
        return self._copies[source.url]

    def _place(self, name: str) -> Path:
        return Path(tempfile.mkdtemp(dir=self._folder.name), name)

    def adopt(self, name: str, frame: pd.DataFrame) -> None:
        """A named index counts as a column. A column of mixed types becomes text, and is read as a file's would be."""
        frame = frame.reset_index(drop=not any(frame.index.names) or frame.index.name in frame).rename(columns=str)
        if len(twins := frame.columns[frame.columns.duplicated()]):
            raise InputError(f"{name}: two columns are named {quoted(twins[0])}. Rename one.")
        mixed = [key for key in frame if pd.api.types.infer_dtype(frame[key]).startswith("mixed")]
        self._copies[name] = self._place("book.parquet")
        frame.astype(dict.fromkeys(mixed, "string")).to_parquet(self._copies[name], index=False)

    def named(self, text: str) -> str:
        """With each copy's path replaced by the name of its original."""
        for name, copy in self._copies.items():
            text = text.replace(str(copy), name)
        return text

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
        raise InputError(f"{source}: there is no such file. {hint}")
    for name in names:
        if ".." in name.split("/") or name.startswith("/"):
            raise InputError(f"{source}: it holds {quoted(name)}, which is not a name below it. Remove that file.")
        RemoteLocation(f"{source.url}/{name}", name).download(copy / name)
