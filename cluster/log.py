"""What a run says as it goes. The command line decides how that looks. It imports nothing heavy."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

LOGGER = logging.getLogger("lifecube")
TICKS = LOGGER.getChild("ticks")  # a notebook listens to these alone


def log(event: str, text: str, level: int = logging.INFO, **fields: Any) -> None:
    """`event` and `fields` are for programs, and appear only in JSON."""
    LOGGER.log(level, "%s", text, extra={"event": event, "fields": fields})


def warn(warnings: Iterable[str]) -> None:
    for text in warnings:
        log("warning", text, logging.WARNING)


def tick(done: int, tasks: int) -> None:
    """For a progress bar."""
    TICKS.debug("%d of %d tasks", done, tasks, extra={"event": "tick", "fields": {"done": done, "tasks": tasks}})


@contextmanager
def muted() -> Iterator[None]:
    LOGGER.disabled = TICKS.disabled = True
    try:
        yield
    finally:
        LOGGER.disabled = TICKS.disabled = False
