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

from scenarios.base.faults import InputError, RunError


def refuse_existing(path: Path, overwrite: bool) -> None:
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path}: this exists already. Choose another name, or pass --overwrite to replace it.")
    if path.is_dir() and not (path / "zarr.json").exists():
        raise InputError(f"{path}: this is a folder, which is never replaced. Choose another name.")


@contextmanager
def replacing(out: Path) -> Iterator[Path]:
    """A hidden name beside `out`. What is written there takes the place of `out` only if the block ends well."""
    if out.parts[:1] == ("s3:",):
        raise InputError(
            f"--out: this command writes to a disk, not to S3. Name a path, and copy {out.name} from there."
        )
    target = out.resolve()
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    old = partial.with_suffix(".old")
    try:
        partial.mkdir(parents=True)
        partial.rmdir()
    except OSError as error:
        raise InputError(f"{out}: nothing can be written there ({error.strerror}). Choose another place.") from None
    try:
        yield partial
        if target.exists():
            target.rename(old)
        partial.rename(target)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise RunError(
            f"{out}: there is no room to write it ({error.strerror}). Free some space there, and in the temporary "
            f"folder {tempfile.gettempdir()}."
        ) from None
    finally:
        if old.exists() and not target.exists():
            old.rename(target)
        for leftover in (partial, old):
            shutil.rmtree(leftover, ignore_errors=True)
            if leftover.is_file():
                leftover.unlink()


def toml_text(text: object) -> str:
    return json.dumps(str(text), ensure_ascii=False)


def cell_text(text: str) -> str:
    """Text that a spreadsheet will not take for a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")) else text
