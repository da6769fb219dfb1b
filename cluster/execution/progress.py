"""How far a graph has come."""

import time

from cluster.log import log, tick
from scenarios.base.faults import counted

QUIET = 30.0  # seconds between lines of progress


class Progress:
    """A tick at every look, and a line now and then, or when workers come or go."""

    def __init__(self, total: int) -> None:
        self.total = total
        self._said = time.monotonic()
        self._workers: int | None = None

    def show(self, left: int, threads: list[int]) -> None:
        now = time.monotonic()
        done = self.total - left
        workers = len(threads)
        tick(done, self.total)
        if left and (now - self._said >= QUIET or self._workers not in (None, workers)):
            text = f"Progress: {done:,} of {self.total:,} tasks, on {counted(workers, 'worker')}"
            if sum(threads) > workers:
                text += f" with {sum(threads)} threads"
            log("progress", text, done=done, tasks=self.total, workers=workers)
            self._said = now
        self._workers = workers
