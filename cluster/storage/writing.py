"""Writing files so that they appear whole, and nothing of the user's is lost."""

import errno
import json
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cluster.storage.location import Location
from scenarios.base.faults import InputError, RunError


def refuse_existing(path: Path, overwrite: bool) -> None:
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path}: this exists already. Choose another name, or pass --overwrite to replace it.")
    if path.is_dir() and not (path / "zarr.json").exists():
        raise InputError(f"{path}: this is a folder, which is never replaced. Choose another name.")


def put_in_place(new: Path, target: Path, aside: Path) -> None:
    """A folder cannot take another's name in one step, so the old one stands `aside` until the new one is there."""
    try:
        if target.is_dir():
            target.rename(aside)
        new.replace(target)
    finally:
        put_back(target, aside)


def put_back(target: Path, aside: Path) -> None:
    """Ends a `put_in_place`, however far that came."""
    if target.exists():
        shutil.rmtree(aside, ignore_errors=True)
    elif aside.exists():
        aside.rename(target)


@contextmanager
def replacing(out: Path) -> Iterator[Path]:
    """A hidden name beside `out`. What is written there takes the place of `out` only if the block ends well."""
    if out.parts[:1] == ("s3:",):
        raise InputError(
            f"--out: this command writes to a disk, not to S3. Name a path, and copy {out.name} from there."
        )
    target = out.resolve()
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        partial.mkdir(parents=True)
        partial.rmdir()
    except OSError as error:
        raise InputError(f"{out}: nothing can be written there ({error.strerror}). Choose another place.") from None
    try:
        yield partial
        put_in_place(partial, target, partial.with_suffix(".old"))
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise RunError(
            f"{out}: there is no room to write it ({error.strerror}). Free some space there, and in the temporary "
            f"folder {tempfile.gettempdir()}."
        ) from None
    finally:
        Location.of(partial).remove()


def toml_text(text: object) -> str:
    return json.dumps(str(text), ensure_ascii=False)


def cell_text(text: str) -> str:
    """Text that a spreadsheet will not take for a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")) else text
