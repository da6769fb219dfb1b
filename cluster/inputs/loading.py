"""Reads a run file, or takes its tables from Python, with the plugins and the inputs on S3 that it names."""

import datetime
import os
import re
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomli_w
from pydantic import ValidationError

from cluster.inputs.downloads import Downloads, left_on_s3
from cluster.inputs.plugins import Plugin, own_kinds
from cluster.inputs.run_file import RunFile
from cluster.storage.location import Location
from scenarios.base.faults import InputError, printable, quoted
from scenarios.base.files import Readable
from scenarios.tables.records import opening
from scenarios.tables.text import encoding_of

LARGEST = 1 << 24  # bytes
MOST_DIGITS = 300
TOO_LONG = f"this number has more than {MOST_DIGITS} digits. Write a shorter one."
FROM_PYTHON = Path("settings")  # these two are what messages call them
BOOK = "the DataFrame"


@dataclass(frozen=True)
class LoadedRunFile:
    path: Path
    text: str
    settings: RunFile
    located: dict[str, Path]  # every input that it names, by that name, but for a book that stays on S3
    plugins: list[Plugin]
    downloads: Downloads
    on_gpu: bool = False  # as the command asks

    @property
    def files(self) -> list[Readable]:
        return list(dict.fromkeys([*self.located.values(), *(each.file for each in self.settings.portfolio.files)]))


def _read(path: Path) -> tuple[str, dict[str, Any]]:
    with opening(path):
        if path.is_dir() or path.stat().st_size > LARGEST:
            raise InputError(f"{path}: this is not a run file. Name a TOML file, such as run.toml.")
        text = path.read_text(encoding_of(path), "replace").lstrip("\ufeff")
    try:
        return text, tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        is_path = "\\" in text and ("scape" in str(error) or "hex" in str(error))
        hint = "Write paths with / or in 'single quotes'." if is_path else "Mend that line."
        raise InputError(f"{path}: this is not valid TOML: {error}. {hint}") from None
    except ValueError:  # Python converts only so many digits
        line = next(k for k, line in enumerate(text.splitlines(), 1) if re.search(f"[0-9_]{{{MOST_DIGITS}}}", line))
        raise InputError(f"{path}, line {line}: {TOO_LONG}") from None


def _refuse_huge_numbers(value: Any, path: Path, place: tuple[str, ...] = ()) -> None:
    """They can be neither printed nor turned into floats."""
    if isinstance(value, int) and abs(value) >= 10**MOST_DIGITS:
        raise InputError(f"{path}, {printable('.'.join(place))}: {TOO_LONG}")
    if isinstance(value, dict):
        for key, entry in value.items():
            _refuse_huge_numbers(entry, path, (*place, key))
    elif isinstance(value, list):
        for entry in value:
            _refuse_huge_numbers(entry, path, place)


def _as_toml(value: Any, place: str) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _as_toml(entry, f"{place}.{key}") for key, entry in value.items() if entry is not None}
    if isinstance(value, list | tuple | np.ndarray):
        return [_as_toml(entry, place) for entry in value]
    if isinstance(value, datetime.datetime):
        return value.date()
    if isinstance(value, os.PathLike | np.generic):
        return value.item() if isinstance(value, np.generic) else os.fspath(value)
    if not isinstance(value, str | int | float | datetime.date):
        raise InputError(f"{FROM_PYTHON}, {place[1:]}: {quoted(value)} cannot be a setting. Use words and numbers.")
    return value


def load_run_file(
    source: Mapping[str, Any] | str | os.PathLike[str],
    book: pd.DataFrame | None = None,
    amend: Callable[[dict[str, Any]], None] | None = None,
) -> LoadedRunFile:
    """`book` takes the place of the portfolio's file. `amend` may change the tables before they are checked."""
    downloads = Downloads()
    path = FROM_PYTHON
    origin = None
    with downloads.naming():
        if isinstance(source, Mapping):
            _refuse_huge_numbers(given := _as_toml(source, ""), path)
            text = tomli_w.dumps(given)
        else:
            origin = Location.of(os.fspath(source))
            path = downloads.fetch(os.fspath(source)) or Path(source)
            text, given = _read(path)
            _refuse_huge_numbers(given, path)
        if book is not None and isinstance(portfolio := given.setdefault("portfolio", {}), dict):
            portfolio["file"] = BOOK
            text = tomli_w.dumps(given)
            downloads.adopt(BOOK, book)
        if amend:
            amend(given)
            text = tomli_w.dumps(given)
        return _validated(path, text, given, downloads, origin)


def _validated(
    path: Path, text: str, given: dict[str, Any], downloads: Downloads, origin: Location | None
) -> LoadedRunFile:
    located: dict[str, Path] = {}

    def fetch(name: str) -> Path | None:
        copy = downloads.fetch(name, origin)
        located[name] = copy or path.parent / name
        return copy

    names = given["plugins"] if isinstance(given.get("plugins"), list) else []
    plugins = [Plugin.read(fetch(name) or located[name]) for name in names if isinstance(name, str)]
    context = {
        "folder": path.parent,
        "fetch": fetch,
        "remote": lambda name: None if name == BOOK else left_on_s3(name, origin),
        "kinds": own_kinds(plugins),
    }
    try:
        settings = RunFile.model_validate(given, context=context)
    except ValidationError as error:
        faults = (f"{path}, {printable('.'.join(map(str, found['loc'])))}: {found['msg']}" for found in error.errors())
        raise InputError(*faults) from None
    return LoadedRunFile(path, text, settings, located, plugins, downloads)
