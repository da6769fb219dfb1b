"""`lifecube validate`"""

from pathlib import Path
from typing import Annotated

import typer

from cluster.cli.options import (
    importing,
)


def validate(
    lifelib: Annotated[
        Path | None,
        typer.Option(help="A folder with some of lifelib's models. Default: lifelib, if installed."),
    ] = None,
) -> None:
    """Compute the published figures that lifecube reproduces. Fails if one is off."""
    with importing():
        from cluster.validation.evidence import give_evidence

    give_evidence(typer.echo, lifelib_folder=lifelib)
