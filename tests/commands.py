"""The command line, in a process of its own. Each is forked from one that has imported the libraries already."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

LIFECUBE = Path(sys.executable).with_name("lifecube")
_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(["cluster.cli", "cluster.api", "cluster.report.page", "cluster.execution.preload"])


def fresh_command(*arguments, **options):
    """As a user starts it, which costs some seconds more."""
    return subprocess.run([LIFECUBE, *map(str, arguments)], capture_output=True, text=True, **options)


def _main(arguments, cwd, environment, streams):
    from cluster.cli import main

    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    for number, path in enumerate(streams, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), number)
    sys.argv = ["lifecube", *arguments]
    main()


def command(*arguments, cwd=None):
    arguments = list(map(str, arguments))
    with tempfile.TemporaryDirectory() as folder:
        streams = [Path(folder, "out"), Path(folder, "err")]
        process = _FORKS.Process(target=_main, args=(arguments, cwd or Path.cwd(), dict(os.environ), streams))
        process.start()
        process.join()
        return subprocess.CompletedProcess(arguments, process.exitcode, *(path.read_text() for path in streams))
