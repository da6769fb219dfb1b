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
) -> None:
    """Write a report to sign. It is one HTML file, which works offline and prints."""
    with importing():
        from cluster.report.page import write_report

    with result_at(result) as location:
        write_report(location, out, overwrite)
    typer.echo(f"Wrote {out}")
