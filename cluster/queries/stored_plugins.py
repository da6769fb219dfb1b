"""The copies of a run's plugins. They are only ever written out here: to run one, the user must name its file."""

import re
from pathlib import Path

from cluster.inputs.plugins import Plugin
from cluster.storage.groups import PLUGINS_GROUP
from cluster.storage.location import Location
from cluster.storage.results import open_result
from cluster.storage.store import Store
from cluster.storage.writing import refuse_existing, replacing
from scenarios.base.faults import InputError


def _file_name(label: str, taken: set[str]) -> str:
    """A store may come from anywhere, so it names no folder, and no kind of file but Python's."""
    name = re.sub(r"\W+", "_", re.split(r"[/\\]", label)[-1].removesuffix(".py"))[:60] or "plugin"
    while name.casefold() in taken:
        name += "_"
    taken.add(name.casefold())
    return f"{name}.py"


def write_plugins(result: Location, folder: Path, overwrite: bool) -> list[Path]:
    kept = open_result(result).attrs["model"]
    if not kept.get("plugin_files"):
        reason = "an earlier lifecube made it, which kept no copy" if kept["plugins"] else "its run used no plugin"
        raise InputError(f"{result}: {reason}. There is nothing to write.")
    sources = {}
    taken = set[str]()
    for number, digest in enumerate(kept["plugin_files"]):
        source = Store(result).read(f"{PLUGINS_GROUP}/file_{number}")[...].tobytes()
        if Plugin("", source).digest != digest:
            raise InputError(f"{result}: its copy of a plugin is not the one that was run. Restore it from a copy.")
        sources[folder / _file_name(kept["plugins"][digest], taken)] = source
    for file in sources:
        refuse_existing(file, overwrite)
    for file, source in sources.items():
        with replacing(file) as partial:
            partial.write_bytes(source)
    return list(sources)
