"""`lifecube export`"""

from pathlib import Path
from typing import Annotated

import typer

from cluster.cli.options import (
    Overwrite,
    ResultArgument,
    importing,
    result_at,
)


def export(
    result: ResultArgument,
    out: Annotated[Path, typer.Option(help="A name that ends in .xlsx, .csv or .parquet.")] = Path("result.xlsx"),
    table: Annotated[str | None, typer.Option(help="Only this one, such as values, segments or policies.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write values, policy values and cash flows as tables."""
    with importing():
        from cluster.queries.export import export

    with result_at(result) as location:
        files = export(location, out, table, overwrite)
    typer.echo("\n".join(f"Wrote {file}" for file in files))
