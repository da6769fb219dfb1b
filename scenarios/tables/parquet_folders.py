"""Which files of a folder make up a Parquet table, and the cells that their folders' names give them."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from urllib.parse import unquote

from scenarios.base.faults import InputError, quoted
from scenarios.base.files import Readable, members_of

DELTA_LOG = "_delta_log"
NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
EXPORT = "Export the table's present rows to a plain Parquet file or folder, and name that."


def _is_data(name: str) -> bool:
    """Writers keep their notes and unfinished work under names that start with . or _, but so may a user's data."""
    *folders, file = name.split("/")
    if file.startswith(".") or any(each.startswith((".", "_")) and "=" not in each for each in folders):
        return False
    return file.lower().endswith((".parquet", ".parq", ".pq")) or not (file.startswith("_") or file.endswith("$"))


def _live_in_delta_table(folder: Readable, members: Mapping[str, Readable]) -> set[str]:
    """Its log adds and removes files, and those that it has removed stay in the folder."""
    commits = sorted(name for name in members if re.fullmatch(rf"{DELTA_LOG}/\d+\.json", name))
    if [int(Path(name).stem) for name in commits] != list(range(max(len(commits), 1))):
        raise InputError(f"{folder}: it is a Delta table whose log does not go back to its start. {EXPORT}")
    live = set[str]()
    for name in commits:
        try:
            with members[name].open(encoding="utf-8") as file:
                actions = [json.loads(line) for line in file if line.strip()]
            added = [action["add"] for action in actions if action.get("add")]
            live -= {unquote(action["remove"]["path"]) for action in actions if action.get("remove")}
            live |= {unquote(each["path"]) for each in added}
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(f"{folder}: its Delta log cannot be read at {quoted(name)}. {EXPORT}") from None
        settings = [action["metaData"].get("configuration") or {} for action in actions if action.get("metaData")]
        renames_columns = any(each.get("delta.columnMapping.mode", "none") != "none" for each in settings)
        if renames_columns or any(each.get("deletionVector") for each in added):
            raise InputError(f"{folder}: it is a Delta table with deletion vectors or mapped columns. {EXPORT}")
    if lacking := sorted(live - members.keys()):
        raise InputError(
            f"{folder}: its Delta log lists {quoted(lacking[0])}, which is not there. Copy the whole table."
        )
    return live


def data_files(folder: Readable) -> dict[str, Readable]:
    """By their paths from it."""
    members = members_of(folder)
    if any(re.match(r"\.hoodie/|metadata/.*\.metadata\.json$", name) for name in members):
        raise InputError(f"{folder}: it is a Hudi or Iceberg table, which keeps the files of old versions. {EXPORT}")
    if any(name.startswith(f"{DELTA_LOG}/") for name in members):
        live = _live_in_delta_table(folder, members)
        return {name: file for name, file in members.items() if name in live}
    has_log_above = isinstance(folder, Path) and any((each / DELTA_LOG).is_dir() for each in folder.resolve().parents)
    if has_log_above or any(f"/{DELTA_LOG}/" in name for name in members):
        raise InputError(f"{folder}: it holds files of a Delta table. Name that table's own folder, and use filter.")
    return {name: file for name, file in members.items() if _is_data(name)}


def folder_cells(name: str) -> dict[str, str | None]:
    """From a file's path within the table, as in line=term/part-0.parquet."""
    pairs = (each.partition("=") for each in name.split("/")[:-1])
    return {unquote(column): None if text == NO_VALUE else unquote(text) for column, equals, text in pairs if equals}
