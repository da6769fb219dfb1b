"""lifelib's term assurance model, BasicTerm_ME, on lifelib's own files. They are not ours to ship."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from cluster.inputs.stamps import sha256
from cluster.validation import cash_value
from cluster.validation.sources import BEST, Engine, Figure

SOURCE = "lifelib: BasicTerm_ME, on its 10,000 model points"
# How each one's SHA-256 starts, in lifelib 0.17.6. Its other models have other files of the same names.
FILES = {
    "model_point_table.xlsx": "1b8f46672b5a86ee",
    "mort_table.xlsx": "073abd43d9c4da17",
    "premium_table.xlsx": "6b76b3cc7290ded7",
}
TOTALS = {
    "premium": ("Premiums", "-3663685181.64"),
    "death": ("Claims", "3109964287.86"),
    "expense": ("Expenses", "242247548.40"),
    "commission": ("Commission", "92053011.80"),
    "all": ("Outgo less premiums", "-219420333.59"),
}
REASON = (
    "These are lifelib's own results with no discounting, inflation or rounding of premiums. It discounts claims "
    "from a month's start and inflates expenses monthly, where we take the month's end and whole years."
)


def _files_in(folder: Path, digests: Mapping[str, str]) -> dict[str, str]:
    return {
        name: str(path)
        for name, digest in digests.items()
        for path in folder.rglob(name)
        if sha256(path).startswith(digest)
    }


def installed() -> Path | None:
    package = find_spec("lifelib")
    return Path(package.origin).parent if package and package.origin else None


def sources_in(folder: Path) -> dict[str, Callable[[Engine], Iterator[Figure]]]:
    """This model and CashValue_ME, if their unedited files lie anywhere below the folder."""
    models = (SOURCE, FILES, basic_term), (cash_value.SOURCE, cash_value.FILES, cash_value.cash_value)
    found: dict[str, Callable[[Engine], Iterator[Figure]]] = {}
    for source, digests, figures in models:
        if len(files := _files_in(folder, digests)) == len(digests):
            found[source] = partial(figures, files)
    return found


def basic_term_settings(files: Mapping[str, str]) -> dict[str, Any]:
    columns = {
        "policy": "policy_id",
        "entry_age": "age_at_entry",
        "count": "policy_count",
        "months_in_force": "duration_mth",
        "death_benefit": "sum_assured",
    }
    monthly_rates = {
        "file": files["premium_table.xlsx"],
        "by": {"entry_age": "age_at_entry", "policy_term": "policy_term"},
    }
    contract = {
        "type": "traditional",
        "premium": monthly_rates | {"times": "death_benefit", "scale": 12},
        "commission": [1.0, 0.0],
        "lapse": [0.1, 0.08, 0.06, 0.04, 0.02],
        "initial_expense": 300,
        "expense": 60,
    }
    return {
        "grid": {"financial": 1, "actuarial": 1},
        "portfolio": {
            "file": files["model_point_table.xlsx"],
            "columns": columns,
            "defaults": {"contract": "term"},
            "new_business": True,
        },
        "market": {"rate": 0},
        "mortality": {"model": "table", "file": files["mort_table.xlsx"], "across": "duration", "rows": "attained_age"},
        "contracts": {"term": contract},
        "valuations": BEST,
    }


def basic_term(files: Mapping[str, str], engine: Engine) -> Iterator[Figure]:
    found = engine(basic_term_settings(files))
    ours = found["flow_value"].to_series().to_dict() | {"all": found["value"].item()}
    for flow, (name, printed) in TOTALS.items():
        yield Figure(name, printed, ours[flow], 0.01, reason=REASON)
