"""What a rule reaches: the code and the constants that numba would freeze into its machine code."""

import dis
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

LIBRARIES = ("numba", "numpy", "math", "builtins", "typing")


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def reached(thing: Any, seen: set[int], names: tuple[str, ...] = ()) -> Iterator[Any]:
    """Each function that is not in `seen` yet gives its code and then all that it uses. A module gives its `names`."""
    thing = getattr(thing, "py_func", thing)
    if isinstance(thing, CodeType):
        yield thing
        for constant in thing.co_consts:
            yield from reached(constant, seen)
    elif isinstance(thing, FunctionType):
        if id(thing) not in seen:
            seen.add(id(thing))
            used = tuple(_names(thing.__code__))
            cells = [cell.cell_contents for cell in thing.__closure__ or ()]
            known = [thing.__globals__[name] for name in used if name in thing.__globals__]
            for part in (thing.__code__, thing.__defaults__, *cells, *known):
                yield from reached(part, seen, used)
    elif isinstance(thing, ModuleType):
        if thing.__name__.partition(".")[0] not in LIBRARIES:
            for name in names:
                if name in vars(thing):
                    yield from reached(vars(thing)[name], seen, tuple(other for other in names if other != name))
    else:
        yield thing


def may_raise(*rules: Any) -> bool:
    """By `raise` or `assert`."""
    codes = (part for rule in rules for part in reached(rule, set()) if isinstance(part, CodeType))
    return any(each.opname == "RAISE_VARARGS" for code in codes for each in dis.get_instructions(code))


def names_read_by(*rules: Any) -> frozenset[str]:
    """Among them are the parameters, and the fields of the clock, that the rules read."""
    parts = (part for rule in rules for part in reached(rule, set()))
    return frozenset(name for part in parts if isinstance(part, CodeType) for name in part.co_names)
