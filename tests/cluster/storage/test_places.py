"""S3's rarer answers, from a server of our own, names as Windows writes them, and the disk."""

import datetime
import os
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from cluster import run
from cluster.inputs.loading import load_run_file
from cluster.storage import dated, location
from cluster.storage.dated import DatedName
from cluster.storage.location import Location, explaining_failures
from scenarios.base.faults import RunError
from tests.projects import Counting, run_here

CONFLICT = 409, "<Error><Code>ConditionalRequestConflict</Code><Message>try again</Message></Error>"
TAKEN = 412, "<Error><Code>PreconditionFailed</Code><Message>it exists</Message></Error>"
DONE = 200, ""


def deleted(**failures):
    errors = (f"<Error><Key>work/{key}</Key><Code>{code}</Code></Error>" for key, code in failures.items())
    return 200, f"<DeleteResult>{''.join(errors)}</DeleteResult>"


class Scripted(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"  # a client waits for its 100 Continue

    def answer(self):
        self.server.requests.append(self.rfile.read(int(self.headers.get("Content-Length", 0))).decode())
        status, body = self.server.answers.pop(0)
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body.encode())

    do_PUT = do_POST = do_GET = answer

    def log_message(self, *arguments):
        pass


@pytest.fixture
def s3(monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Scripted) as server:
        server.requests = []
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        for name, value in {
            "AWS_ACCESS_KEY_ID": "dummy-key",
            "AWS_SECRET_ACCESS_KEY": "dummy-secret",
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.server_port}",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
        }.items():
            monkeypatch.setenv(name, value)
        monkeypatch.setitem(location._S3_OPTIONS, "skip_instance_cache", True)
        monkeypatch.setattr(location, "PAUSES", (0, 0, 0))
        location._s3.cache_clear()
        yield server
        location._s3.cache_clear()
        server.shutdown()


def test_a_conflict_is_tried_again_and_is_not_taken_for_another_run(s3, monkeypatch):
    lock = Location.of("s3://books/work/lock.1")
    s3.answers = [CONFLICT, CONFLICT, DONE]
    assert lock.create(b"ours")
    assert not s3.answers

    monkeypatch.setattr(type(lock), "read", lambda self: b"theirs")
    s3.answers = [CONFLICT, TAKEN]
    assert not lock.create(b"ours")

    s3.answers = [CONFLICT] * 3
    with pytest.raises(RunError, match=r"kept conflicting.*run the same command again"), explaining_failures(lock):
        lock.create(b"ours")


def test_only_the_keys_that_failed_are_deleted_again(s3):
    s3.answers = [deleted(a="NoSuchKey", b="InternalError", c="SlowDown"), deleted(c="SlowDown"), deleted()]
    Location.of("s3://books/work").remove_files(list("abcd"))
    assert ["".join(re.findall("work/(.)", request)) for request in s3.requests] == ["abcd", "bc", "c"]


@pytest.mark.parametrize(
    ("answers", "message"),
    [
        ([deleted(a="SlowDown", b="AccessDenied")], "work/b cannot be deleted: AccessDenied.*what the bucket allows"),
        ([deleted(a="InternalError")] * 3, "work/a cannot be deleted: InternalError.*Check that S3 is up"),
    ],
)
def test_a_key_that_stays_is_reported_with_its_own_remedy(s3, answers, message):
    s3.answers, folder = answers, Location.of("s3://books/work")
    with pytest.raises(RunError, match=message), explaining_failures(folder):
        folder.remove_files(["a", "b"])


@pytest.mark.parametrize(
    "pattern", [r"results\{date}.zarr", r"results\{date:%Y}\{date}.zarr", r".\results/{date}.zarr"]
)
def test_the_result_before_is_found_behind_backslashes(project, monkeypatch, pattern):
    monkeypatch.chdir(project.folder)
    monkeypatch.setattr(dated, "SEPARATOR", "\\")
    before = DatedName(pattern.replace("\\", "/"), datetime.datetime(2026, 1, 30), None).location
    run_here(project.set(), before)
    assert DatedName(pattern, datetime.datetime(2026, 2, 2), None).previous() == before


@pytest.mark.parametrize("files_in_task", [30, 10_000])
def test_every_file_is_on_the_disk_before_the_result_has_its_name(project, monkeypatch, files_in_task):
    flushed, counting = [], Counting()
    monkeypatch.setattr(run, "FILES_IN_FLUSH", files_in_task)
    monkeypatch.setattr(os, "fsync", lambda file: project.out.exists() or flushed.append(os.fstat(file).st_ino))
    run.run_job(load_run_file(project.set()), Location.of(project.out), counting)
    assert sorted(flushed) == sorted(file.stat().st_ino for file in project.out.rglob("*") if file.is_file())
    assert (counting.done["flush"] > 1) == (files_in_task == 30)
