"""Where things lie within a result."""

import hashlib
from urllib.parse import quote

from valuation.engine.world import World

NET_GROUP, POOLS_GROUP = "net_of_reinsurance", "pool_flows"
RUN_OFF_GROUP = "run_off"
RATES_GROUP = "resolved_rates"
PLUGINS_GROUP = "assumption_files/plugins"
LONGEST_NAME = 255  # bytes
GROUP_NAMES = (
    NET_GROUP,
    POOLS_GROUP,
    RATES_GROUP,
    "assumption_files",
    "book",
    "mortality_files",
    "present_values",
    "reserves",
    RUN_OFF_GROUP,
    "scenarios",
    "slices",
    "valuations",
)


def scenarios_group(world: World) -> str:
    return f"scenarios/{world.name}"


def _folder(name: str) -> str:
    """A folder's name has a limit, so a long one keeps its letters unquoted, or else ends in its hash."""
    all_quoted = quote(name, safe=" ").replace(".", "%2E")
    letters_kept = "".join(c if c.isalnum() else quote(c, safe=" ").replace(".", "%2E") for c in name)
    shortened = f"{letters_kept[:50]}-{hashlib.sha256(name.encode()).hexdigest()[:16]}"
    return next(x for x in (all_quoted, letters_kept, shortened) if len(x.encode()) <= LONGEST_NAME)


def valuation_group(name: str) -> str:
    return f"valuations/{_folder(name)}"


def reserve_group(name: str) -> str:
    return f"reserves/{_folder(name)}"
