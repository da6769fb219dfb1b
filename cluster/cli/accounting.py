"""The commands that account for results."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from cluster.cli.options import MOVED, Log, LogFormat, Overwrite, ResultArgument, ThresholdOption, importing


def compare(
    old: Annotated[str, typer.Argument(metavar="OLD", help="The earlier result.")],
    new: Annotated[str, typer.Argument(metavar="NEW", help="The later one.")],
    valuation: Annotated[str | None, typer.Option(help="Only this one. Default: all, and the first in detail.")] = None,
    threshold: ThresholdOption = None,
    movers: Annotated[int, typer.Option(min=0, max=10_000, help="How many policies to list.")] = 10,
    log_format: Log = LogFormat.plain,
) -> None:
    """Say what moved between two results. Each move is set against simulation noise."""
    with importing():
        from cluster.commands.compare import Threshold, account_for
        from cluster.storage.location import Location

    limit = None if threshold is None else Threshold.of(threshold)
    if account_for(Location.of(old), Location.of(new), limit, valuation, movers):
        raise typer.Exit(MOVED)


@contextmanager
def _reading(result: str) -> Iterator[Any]:
    """Gives the result's location."""
    from cluster.storage.location import Location
    from cluster.storage.store import reading_results

    with reading_results(result):
        yield Location.of(result)


def explain(
    result: ResultArgument,
    policy: Annotated[str, typer.Argument(metavar="POLICY", help="Its identifier.")],
    financial: Annotated[int | None, typer.Option(min=0, help="One market scenario. Default: the mean.")] = None,
    actuarial: Annotated[int | None, typer.Option(min=0, help="One mortality scenario. Default: the mean.")] = None,
    plugin: Annotated[list[Path] | None, typer.Option(help="The file of a contract of your own.")] = None,
) -> None:
    """Show one policy's inputs, and its projection step by step."""
    with importing():
        from cluster.queries.explain import explain, explanation_text
        from cluster.queries.stored_run import StoredRun

    with _reading(result) as location:
        stored = StoredRun(location, plugin or ())
        text = explanation_text(stored, explain(stored, policy, financial, actuarial))
    typer.echo(text)


def export(
    result: ResultArgument,
    out: Annotated[Path, typer.Option(help="A name that ends in .xlsx, .csv or .parquet.")] = Path("result.xlsx"),
    table: Annotated[str | None, typer.Option(help="Only values, contracts, cash_flows, stresses or policies.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write values, policy values and cash flows as tables."""
    with importing():
        from cluster.queries.export import export
        from cluster.storage.store import open_result

    with _reading(result) as location:
        files = export(open_result(location), out, table, overwrite)
    typer.echo("\n".join(f"Wrote {file}" for file in files))


def report(
    result: ResultArgument,
    out: Annotated[Path, typer.Option(help="The page to write.")] = Path("report.html"),
    overwrite: Overwrite = False,
) -> None:
    """Write a report to sign. It is one HTML file, which works offline and prints."""
    with importing():
        from cluster.report.page import write_report

    with _reading(result) as location:
        write_report(location, out, overwrite)
    typer.echo(f"Wrote {out}")


def validate() -> None:
    """Compute the published figures that lifecube reproduces. Fails if one is off."""
    with importing():
        from cluster.validation.evidence import give_evidence

    give_evidence(typer.echo)
