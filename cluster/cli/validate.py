"""`lifecube validate`"""

import typer

from cluster.cli.options import (
    importing,
)


def validate() -> None:
    """Compute the published figures that lifecube reproduces. Fails if one is off."""
    with importing():
        from cluster.validation.evidence import give_evidence

    give_evidence(typer.echo)
