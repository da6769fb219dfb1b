"""`lifecube report`"""

from pathlib import Path
from typing import Annotated

import typer

from cluster.cli.options import (
    Overwrite,
    ResultArgument,
    importing,
    result_at,
)


def report(
    result: ResultArgument,
    out: Annotated[Path, typer.Option(help="The page to write.")] = Path("report.html"),
    overwrite: Overwrite = False,
    since: Annotated[
        str | None,
        typer.Option(
            metavar="RESULT", help="Show the move since this one. Default: the last with an earlier date in its name."
        ),
    ] = None,
) -> None:
    """Write a report to sign. It is one HTML file, which works offline and prints."""
    with importing():
        from cluster.report.page import write_report
        from cluster.storage.dated import result_before
        from cluster.storage.location import Location

    with result_at(result) as location:
        write_report(location, out, overwrite, Location.of(since) if since else result_before(location))
    typer.echo(f"Wrote {out}")
