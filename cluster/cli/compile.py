"""`lifecube compile`"""

import tempfile
from pathlib import Path

import typer

from cluster.cli.init import Starter
from cluster.cli.options import importing
from cluster.log import muted


def compile() -> None:
    """Compile the kernels that the starter projects need, so that first runs do not wait. Run it after installing."""
    with importing():
        from importlib.resources import as_file, files

        from cluster.api import value_book

    with tempfile.TemporaryDirectory() as folder:
        for book in Starter:
            typer.echo(f"Compiling for the starter {book.value}")
            with as_file(files("cluster") / "starter" / book.value / "run.toml") as run_file, muted():
                value_book(run_file, Path(folder, f"{book.value}.zarr"))
    typer.echo("Done. Other combinations of features, and large books, are compiled on their first run.")
