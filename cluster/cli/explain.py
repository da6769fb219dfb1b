"""`lifecube explain`"""

from pathlib import Path
from typing import Annotated

import typer

from cluster.cli.options import (
    ResultArgument,
    importing,
    result_at,
)


def explain(
    result: ResultArgument,
    policy: Annotated[str, typer.Argument(metavar="POLICY", help="Its identifier.")],
    financial: Annotated[int | None, typer.Option(min=0, help="One market scenario. Default: the mean.")] = None,
    actuarial: Annotated[int | None, typer.Option(min=0, help="One mortality scenario. Default: the mean.")] = None,
    plugin: Annotated[list[Path] | None, typer.Option(help="The file of a contract of your own.")] = None,
) -> None:
    """Show one policy's inputs, and its projection step by step."""
    with importing():
        from cluster.queries.explain import explain
        from cluster.queries.stored_run import StoredRun
        from cluster.report.explanation import explanation_text

    with result_at(result) as location:
        stored = StoredRun(location, plugin or ())
        text = explanation_text(explain(stored, policy, financial, actuarial), stored.result)
    typer.echo(text)
