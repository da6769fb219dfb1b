"""`lifecube bridge`"""

from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

import typer

from cluster.cli.options import Log, LogFormat, Memory, Overwrite, Workers, importing
from cluster.log import log, muted, warn
from scenarios.base.faults import printable


def bridge(
    old: Annotated[str, typer.Argument(metavar="OLD", help="The earlier run file.")],
    new: Annotated[str, typer.Argument(metavar="NEW", help="The later one.")],
    out: Annotated[Path, typer.Option(help="A name that ends in .csv, .xlsx or .parquet.")] = Path("bridge.csv"),
    report: Annotated[Path | None, typer.Option(help="Also write the new run's report, with the waterfall.")] = None,
    overwrite: Overwrite = False,
    workers: Workers = None,
    memory: Memory = None,
    log_format: Log = LogFormat.plain,
) -> None:
    """Split the move between two valuations by its causes."""
    with importing():
        from cluster.bridge.crossing import cross
        from cluster.bridge.stations import BridgeRuns
        from cluster.execution.choice import ClusterChoice
        from cluster.execution.client import Connection
        from cluster.inputs.loading import load_run_file
        from cluster.queries.export import check_table_place, write_tables
        from cluster.report.bridge import bridge_section, say_bridge
        from cluster.report.page import check_report_place, write_report
        from cluster.run import run_job
        from cluster.storage.location import Location
        from cluster.storage.scratch import scratch_folder

    check_table_place(out, overwrite)
    if report:
        check_report_place(report, overwrite)
    route = BridgeRuns(load_run_file(old), load_run_file(new))
    choice = ClusterChoice(None, workers, memory)
    connection = choice.threads_for(route.old, route.new) or Connection(choice)
    with scratch_folder() as folder, connection as cluster:
        found = cross(route, Path(folder), cluster)
        warn(found.warnings)
        say_bridge(found.whole)
        write_tables({"bridge": [found.whole if found.by_segment is None else found.by_segment]}, out)
        log("bridge_file", f"Wrote {printable(str(out))}", file=str(out))
        if report:
            closing = Location.of(Path(folder, "report", f"{route.new.path.stem}.zarr"))
            with muted():
                run_job(route.new, closing, nullcontext(cluster))
            write_report(closing, report, overwrite, found.opening, [bridge_section(found.whole, found.warnings)])
            log("report", f"Wrote {printable(str(report))}", file=str(report))
