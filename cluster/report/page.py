"""Puts the report's sections on one page, which needs no other file and runs no script."""

from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2

from cluster.report.charts import Drawing
from cluster.report.figures import sentence_text, shown, within
from cluster.report.sections import Section, Sections
from cluster.report.since import moves_since
from cluster.storage.location import Location
from cluster.storage.results import open_result
from cluster.storage.store import Store
from cluster.storage.writing import refuse_existing, replacing
from scenarios.base.faults import InputError
from valuation.methods.description import Cell, Sentence, Table

PAGE_WIDTH = 112  # characters of a table that fit on A4


def _control_totals(totals: dict[str, dict[str, float]]) -> Table:
    names = dict.fromkeys(name for each in totals.values() for name, total in each.items() if total)
    rows: list[list[Cell]] = [
        [
            name.replace("_", " "),
            *(f"{x[name]:,.2f}".removesuffix(".00") if x.get(name) else "" for x in totals.values()),
        ]
        for name in names
    ]
    return Table(["total in force", *totals], rows)


def facts(attributes: dict[str, Any], sizes: Any) -> dict[str, str]:
    settings, model = attributes["resolved_run_file"], attributes["model"]
    counts = {**attributes["policies"], **{f"left out {why}": n for why, n in attributes["rows_left_out"].items()}}
    financial = model["financial"] if model["market_is_random"] else 1
    own = model.get("scenarios_per_policy", financial)
    for_each = f" ({own:,} for each policy)" if own < financial else ""
    scenarios = f"{financial:,} financial{for_each} × {model['actuarial']:,} actuarial"
    correction = ", corrected by known values" if model.get("uses_known_values") else ""
    return {
        "Valuation date": settings.get("valuation_date", "not set"),
        **({"Currency": settings["currency"]} if settings.get("currency") else {}),
        "Run at": attributes["created"].replace("T", " ").replace("+00:00", " UTC"),
        "Policies": ", ".join(f"{count:,} {what}" for what, count in counts.items()),
        "Scenarios": f"{scenarios}, from seed {settings['seed']}{correction}",
        "Steps": f"{sizes['time'] - 1:,}, of which {settings['grid']['steps_per_year']} a year",
    }


def check_report_place(out: Path, overwrite: bool) -> None:
    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{out}: the report is a web page. End its name with .html.")
    refuse_existing(out, overwrite)


def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.tests |= {
        "table": lambda part: isinstance(part, Table),
        "chart": lambda part: isinstance(part, Drawing),
    }
    environment.filters |= {
        "shown": shown,
        "within_page": lambda table: within(table, PAGE_WIDTH, longest_heading=10),
        "text": lambda part: sentence_text(part, "±") if isinstance(part, Sentence) else part,
    }
    return environment


def write_report(
    location: Location, out: Path, overwrite: bool, since: Location | None = None, more: Sequence[Section] = ()
) -> None:
    """The first page shows the move `since` that result. `more` sections come straight after the contents."""
    check_report_place(out, overwrite)
    result = open_result(location)
    sections = Sections(Store(location), result)
    position = sections.position
    page = (
        _environment()
        .from_string((files("cluster.report") / "page.html").read_text("utf-8"))
        .render(
            name=location.name,
            facts=facts(result.attrs, result.sizes),
            position=list(position.parts()),
            moves=list(moves_since(since, position)) if since else [],
            attention=[*position.attention(), *result.attrs["warnings"]],
            sections=[*more, *sections, Section("Control totals", [_control_totals(result.attrs["control_totals"])])],
            run=result.attrs,
        )
    )
    with replacing(out) as partial:
        partial.write_text(page, "utf-8", "backslashreplace")
