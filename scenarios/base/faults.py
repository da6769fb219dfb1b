"""What is wrong with the user's input, worded so that it can be mended."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, field
from difflib import get_close_matches
from typing import Any

SHOWN = 3  # examples kept of each kind of fault
Items = Any  # whole numbers, in a sequence or an array


class InputError(ValueError):
    """Bad input. Each argument is one fault that names the file, the place and the remedy."""

    def __str__(self) -> str:
        return "\n".join(self.args)


class RunError(RuntimeError):
    """A run cannot finish, though its input is sound. The message says why, and what to do."""


class Unsound(RunError):
    """What a run has computed cannot be used, so there is nothing worth resuming."""


class DamagedWork(Unsound):
    """Something that a run stored is missing or corrupt. The argument names it."""

    def __str__(self) -> str:
        return (
            f"{self.args[0]} is missing or corrupt, so nothing was stored and the unfinished work is dropped. "
            "Check the storage, and run the same command again."
        )


def quoted(text: object) -> str:
    """The user's text in quotes, shortened, with control characters spelled out."""
    whole = str(text)
    return f'"{printable(whole if len(whole) <= 60 else whole[:57] + "...")}"'


def printable(text: str) -> str:
    """`text` without the characters that a terminal would obey."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def listed(names: Iterable[object], most: int = 12, separator: str = ", ") -> str:
    texts = [printable(str(name)) for name in names]
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return separator.join(texts[:most]) + rest


def counted(number: int, one: str, many: str | None = None) -> str:
    return f"{number:,} {one if number == 1 else many or one + 's'}"


def nearest(name: object, known: Iterable[str], cutoff: float = 0.6) -> str | None:
    spellings = {option.casefold(): option for option in known}
    found = get_close_matches(str(name).casefold(), spellings, n=1, cutoff=cutoff)
    return spellings[found[0]] if found else None


def suggestion(name: object, known: Iterable[str]) -> str:
    """The remedy for an unknown name: the nearest known one, or else all of them."""
    options = list(known)
    if close := nearest(name, options):
        return f"Did you mean {quoted(close)}?"
    return f"Use one of: {listed(options, 30)}." if options else "None is defined."


@dataclass
class _Kind:
    remedy: str
    shown: int = SHOWN
    examples: list[str] = field(default_factory=list)
    count: int = 0

    def __str__(self) -> str:
        if self.count == 1:
            return f"{self.examples[0]}. {self.remedy}"
        rest = self.count - len(self.examples)
        more = f"... and {counted(rest, 'more row')} like these. " if rest else ""
        return "\n  ".join([*self.examples, more + self.remedy])


def _extend(
    kept: dict[object, _Kind | str],
    key: object,
    items: Items,
    describe: Callable[[int], str],
    remedy: str,
    shown: int = SHOWN,
) -> None:
    if len(items):
        kind = kept.setdefault(key, _Kind(remedy, shown))
        assert isinstance(kind, _Kind)
        kind.examples += [describe(item) for item in items[: shown - len(kind.examples)]]
        kind.count += len(items)


def _absorb(kept: dict[object, _Kind | str], later: dict[object, _Kind | str]) -> None:
    for key, theirs in later.items():
        ours = kept.setdefault(key, theirs)
        if ours is not theirs and isinstance(ours, _Kind) and isinstance(theirs, _Kind):
            ours.examples = [*ours.examples, *theirs.examples][: ours.shown]
            ours.count += theirs.count


class Findings:
    """Collects faults, questions and warnings, so that the user sees them all at once, grouped by kind.

    A *fault* is input that cannot be obeyed. A *question* is a doubt that only the user can settle, and it stops a run
    too. A *warning* is for noise and for unlikely figures, and never for a figure that would be wrong.
    Each question has a key, and so do most warnings. Listing that key under `accept` says that the input is meant.
    """

    def __init__(self, accept: Iterable[str] = ()) -> None:
        self._faults: dict[object, _Kind | str] = {}
        self._questions: dict[object, _Kind | str] = {}
        self._warnings: dict[object, _Kind | str] = {}
        self._accepted: dict[object, _Kind | str] = {}
        self._accept = set(accept)
        self.doubted: set[str] = set()  # the keys of questions and warnings, accepted or not
        self.sources: list[str] = []  # what was read from each file, in words

    def fault(self, text: str) -> None:
        self._faults[text] = text

    def warn(self, text: str, accept_as: str | None = None) -> None:
        kept, offer = self._place_for(self._warnings, accept_as)
        kept[text] = text + offer

    def ask(self, text: str, accept_as: str | None) -> None:
        """With no key, the text names the setting that answers it."""
        kept, offer = self._place_for(self._questions, accept_as)
        kept[text] = text + offer

    def _place_for(
        self, usual: dict[object, _Kind | str], accept_as: str | None
    ) -> tuple[dict[object, _Kind | str], str]:
        """Where a question or a warning is kept, and what it adds to its remedy."""
        if accept_as is None:
            return usual, ""
        self.doubted.add(accept_as)
        if accept_as in self._accept:
            return self._accepted, ""
        return usual, f' If it is meant, list "{printable(accept_as)}" under accept.'

    def group(self, key: object, items: Items, describe: Callable[[int], str], remedy: str, shown: int = SHOWN) -> None:
        """Record `items` that share one fault. Only the first few are ever described."""
        _extend(self._faults, key, items, describe, remedy, shown)

    def apart(self) -> "Findings":
        """With faults of its own, so that one file can be refused alone. Its questions and warnings are these."""
        found = copy(self)
        found._faults = {}
        return found

    def blank(self) -> "Findings":
        """With nothing found yet, and the same keys accepted."""
        return Findings(self._accept)

    def absorb(self, later: "Findings") -> None:
        """As if its findings had been found here, after these."""
        _absorb(self._faults, later._faults)
        _absorb(self._questions, later._questions)
        _absorb(self._warnings, later._warnings)
        _absorb(self._accepted, later._accepted)
        self.doubted |= later.doubted

    def add_to_group(self, key: object, text: str, remedy: str) -> None:
        self.group(key, [0], lambda _: text, remedy)

    def warn_group(
        self, key: object, items: Items, describe: Callable[[int], str], remedy: str, accept_as: str | None = None
    ) -> None:
        if len(items):
            kept, offer = self._place_for(self._warnings, accept_as)
            _extend(kept, key, items, describe, remedy + offer)

    def ask_group(
        self, key: object, items: Items, describe: Callable[[int], str], remedy: str, accept_as: str | None
    ) -> None:
        if len(items):
            kept, offer = self._place_for(self._questions, accept_as)
            _extend(kept, key, items, describe, remedy + offer)

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Record an `InputError` raised inside, and carry on."""
        try:
            yield
        except InputError as error:
            known = self.faults  # it may be these that were raised
            for text in error.args:
                if text not in known:
                    self.fault(text)

    @property
    def faults(self) -> list[str]:
        return [str(kind) for kind in self._faults.values()]

    @property
    def questions(self) -> list[str]:
        return [str(kind) for kind in self._questions.values()]

    @property
    def warnings(self) -> list[str]:
        return [str(kind) for kind in self._warnings.values()]

    @property
    def accepted(self) -> list[str]:
        return [str(kind) for kind in self._accepted.values()]

    def refuse_faults(self) -> None:
        if self._faults:
            raise InputError(*self.faults)

    @contextmanager
    def answered(self) -> Iterator[None]:
        """Raises the open questions at its end, or together with any faults that are raised inside.

        A stored result is read without this, since its figures stand as they were signed.
        """
        try:
            yield
        except InputError as error:
            raise InputError(*error.args, *self.questions) from None
        if self._faults or self._questions:
            raise InputError(*self.faults, *self.questions)
