"""A run's progress in a notebook, as one line that is redrawn."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from cluster.log import TICKS

REDRAWN_AFTER = 0.25  # seconds


class _Bar(logging.Handler):
    def __init__(self, display: Any) -> None:
        super().__init__()
        self._started = self._drawn = time.monotonic()
        self._line = display(self._as_output("Reading the inputs", 0, 1), raw=True, display_id=True)

    def _as_output(self, text: str, done: int, tasks: int) -> dict[str, str]:
        text = f"{text}, {time.monotonic() - self._started:.0f} s"
        return {"text/plain": text, "text/html": f'<progress value="{done}" max="{tasks}"></progress> {text}'}

    def show(self, text: str, done: int, tasks: int) -> None:
        self._line.update(self._as_output(text, done, tasks), raw=True)
        self._drawn = time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        if time.monotonic() - self._drawn >= REDRAWN_AFTER:
            self.show(record.getMessage(), **getattr(record, "fields", {}))


@contextmanager
def progress_in_notebook() -> Iterator[None]:
    """Elsewhere it does nothing. IPython is not imported for it: a notebook has done that."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if not hasattr(shell, "kernel"):
        yield
        return
    bar = _Bar(sys.modules["IPython.display"].display)
    TICKS.addHandler(bar)
    TICKS.setLevel(logging.DEBUG)
    TICKS.propagate = False
    try:
        yield
        bar.show("Valued", 1, 1)
    except BaseException:
        bar.show("Stopped", 0, 1)
        raise
    finally:
        TICKS.removeHandler(bar)
        TICKS.setLevel(logging.NOTSET)
        TICKS.propagate = True
