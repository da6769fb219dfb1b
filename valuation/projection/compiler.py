"""Compiles the shared loops with a contract's rule, and caches the result safely.

numba's own cache watches only the file of the cached function, so an edited rule would go on giving the
old figures. Here a kernel's name, which names its cache file, carries a fingerprint of all the code and
constants that go into it. The rule reaches the loops as a global, since a closure is never cached.
"""

import hashlib
import inspect
import threading
from collections import namedtuple
from collections.abc import Callable, Iterator
from functools import cache
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np

from valuation.contracts.contract import Contract
from valuation.projection import loops, registers, tiles

ENTRY_POINTS = ("project_scenarios", "project_once")
LIBRARIES = ("numba", "numpy", "math", "builtins", "typing")  # their versions are in numba's own key
Constants = tuple[tuple[str, float], ...]  # parameters, each with its value as the rule sees it
_LOCK = threading.Lock()


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _describe(thing: Any, names: tuple[str, ...], seen: set[int]) -> Iterator[object]:
    """Everything that numba would freeze into machine code on meeting `thing`."""
    thing = getattr(thing, "py_func", thing)
    if isinstance(thing, CodeType):
        yield thing.co_code, thing.co_names, thing.co_varnames
        for constant in thing.co_consts:
            yield from _describe(constant, (), seen)
    elif isinstance(thing, FunctionType):
        if id(thing) not in seen:
            seen.add(id(thing))
            used = tuple(_names(thing.__code__))
            cells = [cell.cell_contents for cell in thing.__closure__ or ()]
            reached = [thing.__globals__[name] for name in used if name in thing.__globals__]
            for part in (thing.__code__, thing.__defaults__, *cells, *reached):
                yield from _describe(part, used, seen)
    elif isinstance(thing, ModuleType):
        if thing.__name__.partition(".")[0] not in LIBRARIES:
            for name in names:
                if name in vars(thing):
                    yield from _describe(vars(thing)[name], tuple(n for n in names if n != name), seen)
    elif isinstance(thing, type):
        yield thing.__qualname__, getattr(thing, "_fields", ()), getattr(thing, "_field_defaults", ())
    elif isinstance(thing, np.ndarray):
        yield thing.shape, thing.dtype, thing.tobytes()
    elif isinstance(thing, frozenset):
        yield sorted(map(repr, thing))
    else:
        yield getattr(thing, "__name__", thing)


def fingerprint(*functions: Any) -> str:
    """A hash of these functions and of all the functions and constants that they reach."""
    seen: set[int] = set()
    parts = [part for function in functions for part in _describe(function, (), seen)]
    sources = [inspect.getsource(module) for module in (registers, tiles, inspect.getmodule(fingerprint)) if module]
    return hashlib.sha256(repr((parts, sources)).encode()).hexdigest()[:20]


def _options(name: str) -> dict[str, Any]:
    if name in ENTRY_POINTS:
        return {"nogil": True, "cache": True, "error_model": "numpy"}
    return tiles.INNER | {
        "forceinline": name.startswith("_"),
        # Lets a flow that is always zero vanish from the loop. Nothing is reordered or rounded otherwise.
        "fastmath": {"nnan", "nsz"} if name in ("_pay", "_settle", "_amount") else False,
    }


def terms_of(contract: type[Contract], constants: Constants = ()) -> Any:
    """What its rule is given as `terms`, with NaN for each parameter that is not compiled in."""
    known = {name.replace(".", "_"): dict(constants).get(name, np.nan) for name in contract.parameters()}
    return namedtuple("Terms", known)(**known)


@cache
def _compile(
    contract: type[Contract], payments: bool, amounts: bool, outside_surrenders: bool, constants: Constants
) -> dict[str, Any]:
    scope = vars(loops) | {
        "rule_start": numba.njit(contract.start, inline="always"),
        "rule_step": numba.njit(contract.step, inline="always"),
        "TERMS": terms_of(contract, constants),
        "STATE_SIZE": contract.state_size(),
        "PAYMENTS": payments,
        "AMOUNTS": amounts,
        "OUTSIDE_SURRENDERS": outside_surrenders,
        "ITEMISED": contract.is_itemised,
    }
    copies = {
        name: FunctionType(function.__code__, scope, name)
        for name, function in vars(loops).items()
        if isinstance(function, FunctionType) and function.__module__ == loops.__name__
    }
    scope.update(copies)
    key = fingerprint(*copies.values())
    for name, function in copies.items():
        function.__qualname__ = f"{name}_{key}"
        scope[name] = numba.njit(function, **_options(name))
    return scope


def kernel(
    contract: type[Contract],
    *,
    payments: bool = True,
    amounts: bool = True,
    outside_surrenders: bool = False,
    constants: Constants = (),
    by_scenario: bool = False,
) -> Callable[..., Any]:
    """The loop that suits `contract`. `payments` and `amounts` choose the outputs that it fills.

    The `constants` are compiled in. The figures stay the same, and the features that they switch off cost no time.
    `by_scenario` takes the loop over scenarios for any contract.
    """
    with _LOCK:
        if contract.follows_market() or by_scenario:
            return _compile(contract, payments, amounts, outside_surrenders, constants)["project_scenarios"]
        return _compile(contract, True, True, outside_surrenders, ())["project_once"]
