"""Opens a page in chromium, with no window and no network."""

import os
import subprocess

QUIET = ("gpu", "quic", "background-networking", "component-update", "sync")


def browse(page, *options, program="chromium"):
    """Gives what it prints."""
    quiet = ["--headless", "--no-first-run", *(f"--disable-{name}" for name in QUIET)]
    own = [f"--user-data-dir={page.parent / 'profile'}", *["--no-sandbox"] * (os.geteuid() == 0)]
    offline = "--host-resolver-rules=MAP * ~NOTFOUND"
    arguments = [program, *quiet, *own, offline, *options, page.as_uri()]
    return subprocess.run(arguments, capture_output=True, text=True, check=True, timeout=120).stdout
