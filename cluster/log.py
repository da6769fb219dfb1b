"""What a command says as it goes: plain lines, or one JSON object a line. It imports nothing heavy."""

import datetime
import json
import logging
import math
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

LOGGER = logging.getLogger("lifecube")


def log(event: str, text: str, level: int = logging.INFO, **fields: Any) -> None:
    """`event` and `fields` are for programs, and appear only in JSON."""
    LOGGER.log(level, "%s", text, extra={"event": event, "fields": fields})


def warn(warnings: Iterable[str]) -> None:
    for text in warnings:
        log("warning", text, logging.WARNING)


@contextmanager
def muted() -> Iterator[None]:
    LOGGER.disabled = True
    try:
        yield
    finally:
        LOGGER.disabled = False


def _plain(value: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


class _Lines(logging.Handler):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self.as_json = as_json

    def emit(self, record: logging.LogRecord) -> None:
        level, text = record.levelname.lower(), record.getMessage()
        event = getattr(record, "event", record.name)
        if self.as_json:
            time = datetime.datetime.fromtimestamp(record.created, datetime.UTC).isoformat(timespec="milliseconds")
            entry = {"time": time, "level": level, "event": event, "message": text.strip()}
            text = json.dumps(entry | _plain(getattr(record, "fields", {})), default=str)
        elif record.levelno > logging.INFO and event != "stopped":
            text = f"{level}: {text}"
        print(text, file=sys.stderr if record.levelno > logging.INFO else sys.stdout, flush=True)


def log_to_streams(*, as_json: bool = False) -> None:
    """Warnings and errors go to standard error, and the rest to standard output."""
    LOGGER.handlers, LOGGER.propagate = [_Lines(as_json)], False
    LOGGER.setLevel(logging.INFO)
    logging.captureWarnings(as_json)
    logging.getLogger().handlers = [_Lines(as_json)] * as_json


def shows_bars() -> bool:
    return sys.stdout.isatty() and any(isinstance(each, _Lines) and not each.as_json for each in LOGGER.handlers)


def silence_dask() -> None:
    """Once it is imported. Its faults reach the user as our own errors."""
    for name in list(logging.root.manager.loggerDict):  # Dask gives several of them handlers of their own
        if name.partition(".")[0] in ("distributed", "tornado", "asyncio"):
            logger = logging.getLogger(name)
            logger.handlers, logger.propagate = [logging.NullHandler()], False
