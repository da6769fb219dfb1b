"""Reads the run file, builds the Dask graph, writes the store, and is the command line.

Only the names in `__all__` are public.
"""

from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if not all(getattr(find_spec(name), "submodule_search_locations", None) for name in ("scenarios", "valuation")):
    import lifecube  # noqa: F401, which says what file hides that package

from scenarios.base.faults import InputError, RunError

if TYPE_CHECKING:
    from cluster.api import report_charts, value_book

__all__ = ["InputError", "RunError", "report_charts", "value_book"]


def __getattr__(name: str) -> Any:
    """The engine takes seconds to import, which `lifecube --help` must not wait for."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from cluster import api

    return getattr(api, name)
