"""`lifecube compare`"""

from typing import Annotated

import typer

from cluster.cli.options import (
    MOVED,
    Log,
    LogFormat,
    ThresholdOption,
    importing,
)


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
        from cluster.report.moves import Threshold, account_for
        from cluster.storage.location import Location

    limit = None if threshold is None else Threshold.of(threshold)
    if account_for(Location.of(old), Location.of(new), limit, valuation, movers):
        raise typer.Exit(MOVED)
