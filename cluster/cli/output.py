"""How the log is printed: as plain lines, with a progress bar on a terminal, or as one JSON object a line."""

import datetime
import json
import logging
import math
import sys
from typing import TYPE_CHECKING, Any

from cluster.log import LOGGER

if TYPE_CHECKING:
    from rich.progress import Progress


def _event(record: logging.LogRecord) -> str:
    return getattr(record, "event", record.name)


def _print(record: logging.LogRecord, text: str) -> None:
    """Warnings and errors go to standard error, and the rest to standard output."""
    print(text, file=sys.stderr if record.levelno > logging.INFO else sys.stdout, flush=True)


def _without_nan(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_nan(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_without_nan(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


class JsonLines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        time = datetime.datetime.fromtimestamp(record.created, datetime.UTC).isoformat(timespec="milliseconds")
        level = record.levelname.lower()
        message = record.getMessage().strip()
        entry = {"time": time, "level": level, "event": _event(record), "message": message}
        _print(record, json.dumps(entry | _without_nan(getattr(record, "fields", {})), default=str))


class PlainLines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage()
        if record.levelno > logging.INFO and _event(record) != "stopped":
            text = f"{record.levelname.lower()}: {text}"
        _print(record, text)


class Terminal(PlainLines):
    """A bar takes the place of the lines of progress."""

    _bar: "Progress | None" = None

    def emit(self, record: logging.LogRecord) -> None:
        if _event(record) == "tick":
            self._advance(**getattr(record, "fields", {}))
        elif _event(record) != "progress":
            self.flush()
            super().emit(record)

    def _advance(self, done: int, tasks: int) -> None:
        from rich.progress import BarColumn, Progress, TimeElapsedColumn

        if self._bar is None:
            columns = BarColumn(), "{task.percentage:3.0f}% Completed", TimeElapsedColumn()
            self._bar = Progress(*columns, auto_refresh=False, redirect_stdout=False, redirect_stderr=False)
            self._bar.add_task("", total=tasks)
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], completed=done, total=tasks, refresh=True)

    def flush(self) -> None:
        """Ends the bar, which gives the cursor back. Logging calls this at exit too."""
        if self._bar is not None:
            self._bar.stop()
            self._bar = None


def log_to_streams(*, as_json: bool = False) -> None:
    has_bar = sys.stdout.isatty() and not as_json
    handler = JsonLines() if as_json else Terminal() if has_bar else PlainLines()
    LOGGER.handlers = [handler]
    LOGGER.propagate = False
    LOGGER.setLevel(logging.DEBUG if has_bar else logging.INFO)
    logging.captureWarnings(as_json)
    logging.getLogger().handlers = [handler] if as_json else []


def silence_dask() -> None:
    """Once it is imported. Its faults reach the user as our own errors."""
    for name in list(logging.root.manager.loggerDict):  # Dask gives several of them handlers of their own
        if name.partition(".")[0] in ("distributed", "tornado", "asyncio"):
            logger = logging.getLogger(name)
            logger.handlers = [logging.NullHandler()]
            logger.propagate = False
