"""`lifecube run`: the main job with all that surrounds it on a night when nobody watches."""

import datetime
import time
from dataclasses import dataclass

from cluster.client import ClusterChoice, Connection
from cluster.commands import printing
from cluster.commands.compare import Threshold, account_for
from cluster.loading import load_run_file
from cluster.log import log, warn
from cluster.results import Finished
from cluster.run import run_job
from cluster.storage.dated import DatedName
from cluster.storage.location import Location, explaining_failures
from scenarios.base.faults import InputError, printable

MOVERS = 10


@dataclass(frozen=True)
class Outputs:
    out: str
    overwrite: bool
    performance_report: str | None
    compare: bool
    threshold: str | None


def _say(finished: Finished) -> None:
    warn(finished.warnings)
    for name, details in finished.details.items():
        if "scr_by_risk" in details:
            log("capital", f"\n{printing.capital_lines(name, details)}", valuation=name)
        if "hedge" in details:
            log("hedge", f"\n{printing.hedge_lines(name, details)}", valuation=name)
    figures = finished.figures
    if "stress" in figures.dims:
        log(
            "stresses", f"\n{printing.stress_table(figures)}", stresses=printing.records(figures, "stress", "valuation")
        )
    log("values", f"\n{printing.values_table(figures)}\n", values=printing.records(figures, "valuation"))


def _report_place(name: DatedName, out: Location, overwrite: bool) -> Location:
    place = name.location
    with explaining_failures(place, afterwards=""):
        if not place.name.lower().endswith(".html") or place.url.startswith(f"{out.url}/"):
            raise InputError(f"{place}: --performance-report needs a name that ends in .html, outside the result.")
        if place.exists() and not (overwrite and place.is_file()):
            raise InputError(f"{place}: this exists already. Choose another name, or pass --overwrite to replace it.")
    return place


def run_command(run_file: str, choice: ClusterChoice, outputs: Outputs, started: float) -> bool:
    """Gives whether a value moved by more than the threshold since the result before."""
    loaded = load_run_file(run_file)
    dates = datetime.datetime.now(), loaded.settings.valuation_date
    name, threshold = (
        DatedName(outputs.out, *dates),
        Threshold.of(outputs.threshold) if outputs.threshold is not None else None,
    )
    if outputs.compare and not name.has_date:
        raise InputError("--compare finds the result before by its date. Put one in --out, as in results/{date}.zarr.")
    if threshold and not outputs.compare:
        raise InputError("--threshold applies to a comparison. Add --compare.")
    out, report = name.location, None
    if outputs.performance_report:
        report = _report_place(DatedName(outputs.performance_report, *dates), out, outputs.overwrite)

    connection = Connection(choice, with_report=bool(report))
    _say(run_job(loaded, out, connection, overwrite=outputs.overwrite))
    seconds = time.perf_counter() - started
    log("result", f"Result: {printable(str(out))} ({seconds:.1f} s)", out=str(out), seconds=round(seconds, 2))
    if report:
        with explaining_failures(report, afterwards="The result itself is stored."):
            report.write(connection.report)
        log("performance_report", f"Performance report: {printable(str(report))}", file=str(report))
    if not outputs.compare:
        return False
    with explaining_failures(out, afterwards="The result itself is stored."):
        previous = name.previous()
    if previous is None:
        log("compare", "There is no earlier result to compare with.")
    return previous is not None and account_for(previous, out, threshold, None, MOVERS)
