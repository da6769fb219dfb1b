"""The right to write one result, which one run holds at a time and loses by falling silent.

The holder is whoever created the highest-numbered lock file, and it rewrites that file every few seconds.
Another run watches the file. If it changes, the holder is alive. If not, the other creates the next number.
So no two clocks need agree, and the storage need only refuse to create a file that exists.
"""

import contextlib
import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from typing import Any

import psutil

from cluster.log import log
from cluster.storage.location import Location
from scenarios.base.faults import RunError, printable

LOCK = "lock."
RENEWAL, EXPIRY = 4.0, 15.0  # seconds


def _machine() -> list[Any]:
    """The same for two processes only if they see the same process numbers."""
    namespace = None
    with contextlib.suppress(OSError):
        namespace = os.readlink("/proc/self/ns/pid")  # noqa: PTH115
    return [socket.gethostname(), namespace]


def _is_alive(holder: dict[str, Any]) -> bool | None:
    """None if the holder is on another machine, where only time can tell."""
    if holder.get("machine") != _machine():
        return None
    try:
        process = psutil.Process(holder["process"])
        return process.status() != psutil.STATUS_ZOMBIE and abs(process.create_time() - holder["started"]) < 2
    except psutil.Error:
        return False


def _parsed(text: bytes | None) -> dict[str, Any]:
    try:
        return dict(json.loads(text or b""))
    except (ValueError, TypeError):
        return {}


class Lease:
    def __init__(self, folder: Location, subject: Location) -> None:
        self.folder = folder
        self.subject = subject
        self._writing = threading.Lock()
        self._holder = {"machine": _machine(), "process": os.getpid(), "started": psutil.Process().create_time()}
        self._number = max(self._numbers(), default=0) + 1
        if self._number > 1:
            self._outwait(self._file(self._number - 1))
        if not self._file(self._number).create(self._beat()):
            raise self._refusal(_parsed(self._file(self._number).read()))

    def _numbers(self) -> list[int]:
        names = (name.removeprefix(LOCK) for name in self.folder.entries() if name.startswith(LOCK))
        return [int(name) for name in names if name.isdecimal()]

    def _file(self, number: int) -> Location:
        return self.folder / f"{LOCK}{number}"

    def _beat(self) -> bytes:
        return json.dumps(self._holder | {"beat": uuid.uuid4().hex}).encode()

    def _refusal(self, holder: dict[str, Any]) -> RunError:
        who = f" (process {holder['process']} on {holder['machine'][0]})" if "process" in holder else ""
        return RunError(
            f"{self.subject}: another run is writing it{printable(who)}. Let that one end, or choose another --out."
        )

    def _outwait(self, file: Location) -> None:
        seen = file.read()
        deadline = time.monotonic() + EXPIRY
        is_alive = _is_alive(_parsed(seen))
        if is_alive:
            raise self._refusal(_parsed(seen))
        if is_alive is None:
            log("lock", f"{self.subject} is locked. Watching for {EXPIRY:g} s whether that run is alive.")
        while is_alive is None and seen is not None and time.monotonic() < deadline:
            time.sleep(RENEWAL / 4)
            if (now := file.read()) != seen:
                raise self._refusal(_parsed(now or seen))

    def is_held(self) -> bool:
        mine = _parsed(self._file(self._number).read()).items() >= self._holder.items()
        return mine and max(self._numbers(), default=0) == self._number

    def _rewrite(self) -> None:
        with self._writing:
            if self.is_held():
                self._file(self._number).write(self._beat())

    def confirm(self) -> None:
        """Once this returns, no other run takes over for `EXPIRY` seconds."""
        self._rewrite()
        with self._writing:
            if not self.is_held():
                raise RunError(
                    f"{self.subject}: another run has taken it over, so this one stored nothing. Let that one end."
                )

    def _renew(self, stop: threading.Event) -> None:
        while not stop.wait(RENEWAL):
            with contextlib.suppress(Exception):  # the run meets the same failure, or asks again before it stores
                self._rewrite()

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        stop = threading.Event()
        threading.Thread(target=self._renew, args=(stop,), daemon=True).start()
        try:
            yield
        finally:
            stop.set()

    def release(self) -> None:
        with self._writing:
            if self.is_held():
                for number in sorted(self._numbers()):
                    self._file(number).remove()
                self.folder.remove_if_empty()
