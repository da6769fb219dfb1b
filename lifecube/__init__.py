"""Policy-by-policy valuation of life and pension books. Every public name is here."""

from importlib.util import find_spec
from pathlib import Path


def _refuse_hidden_packages() -> None:
    """Python looks beside the running script first, and our packages have names that an actuary's files may have."""
    for package in ("scenarios", "valuation", "cluster"):
        spec = find_spec(package)
        found = spec and (spec.origin or next(iter(spec.submodule_search_locations or ()), None))
        if found and Path(found).resolve() != Path(__file__).resolve().parents[1] / package / "__init__.py":
            raise ImportError(f"{found} hides lifecube's own package {package}. Rename it, or move it.")


_refuse_hidden_packages()

import cluster  # noqa: E402
import valuation  # noqa: E402
from cluster import *  # noqa: E402, F403
from valuation import *  # noqa: E402, F403

__all__: list[str] = []
__all__ += cluster.__all__
__all__ += valuation.__all__
