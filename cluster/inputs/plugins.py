"""Contracts and principles in the user's own Python files, here and on a cluster."""

import hashlib
import re
import sys
import traceback
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

from numba.core.errors import NumbaError

from scenarios.base.faults import InputError, RunError, listed, printable, quoted
from scenarios.base.settings import Settings
from scenarios.tables.records import opening
from valuation.contracts import CONTRACTS, Contract
from valuation.levels.fund.sharing import RULES, ProfitSharing
from valuation.principles import PRINCIPLES, Principle


@dataclass(frozen=True)
class Plugin:
    """A file's text is its identity, so workers need not have the file, and an edit makes another module."""

    label: str
    source: bytes

    @classmethod
    def read(cls, path: Path) -> "Plugin":
        with opening(path):
            return cls(str(path), path.read_bytes())

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.source).hexdigest()

    def load(self) -> ModuleType:
        if (name := f"lifecube_plugin_{self.digest[:16]}") not in sys.modules:
            module = sys.modules[name] = ModuleType(name)
            try:
                exec(compile(self.source, self.label, "exec"), vars(module))
            except Exception as error:
                del sys.modules[name]
                raise _fault(error, [self.label]) from None
        return sys.modules[name]


def own_kinds(plugins: Iterable[Plugin]) -> dict[str, type[Settings]]:
    """The contracts, principles and rules of profit sharing that the files define, by the default of their `type`."""
    found: dict[str, type[Settings]] = {}
    for plugin in plugins:
        module = plugin.load()
        before = len(found)
        for kind in dict.fromkeys(each for each in vars(module).values() if isinstance(each, type)):
            if not issubclass(kind, Contract | Principle | ProfitSharing) or kind.__module__ != module.__name__:
                continue
            name = getattr(kind.model_fields.get("type"), "default", None)
            place = f"{plugin.label}, {kind.__name__}"
            if not isinstance(name, str):
                raise InputError(f'{place}: it has no name for the run file. Give it one, as in type: str = "mine".')
            if name in CONTRACTS | PRINCIPLES | RULES | found:
                raise InputError(f"{place}: the type {quoted(name)} exists already. Choose another.")
            if issubclass(kind, Contract) and not (hasattr(kind, "start") and hasattr(kind, "step")):
                raise InputError(f"{place}: a contract needs the static methods start and step. Add them.")
            if issubclass(kind, ProfitSharing) and kind.decide is ProfitSharing.decide:
                raise InputError(f"{place}: a rule of profit sharing needs the method decide. Add it.")
            found[name] = kind
        if len(found) == before:
            raise InputError(
                f"{plugin.label}: it defines no Contract, Principle or ProfitSharing. Remove it from plugins."
            )
    return found


@contextmanager
def blaming(plugins: Sequence[Plugin]) -> Iterator[None]:
    """A fault in the user's own rule shows only when it is compiled or called, here or on a worker."""
    try:
        yield
    except (InputError, RunError):
        raise
    except Exception as error:
        labels = [plugin.label for plugin in plugins]
        if any(frame.filename in labels for frame in traceback.extract_tb(error.__traceback__)):
            raise _fault(error, labels) from None
        if not (labels and isinstance(error, NumbaError)):
            raise
        # numba wraps the cause in a message for each call that led to it.
        text = re.sub(r"\x1b\[\d*m", "", str(error))
        causes = re.findall(r"Failed in nopython mode pipeline.*\n\s*(.*)", text) or [text.strip()]
        reason = causes[-1].partition(" of type")[0].splitlines()[0]
        raise InputError(
            f"{listed(labels)}: a contract's rule cannot be compiled: {printable(reason[:200])}. Use only arithmetic "
            "on floats, and give back a tuple of floats and flows(...)."
        ) from None


def _fault(error: Exception, files: Sequence[str]) -> InputError:
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename in files]
    file, line = (frames[-1].filename, frames[-1].lineno) if frames else (files[0], getattr(error, "lineno", 1))
    return InputError(
        f"{file}, line {line}: {type(error).__name__}: {printable(str(getattr(error, 'msg', error)))}. Mend it."
    )
