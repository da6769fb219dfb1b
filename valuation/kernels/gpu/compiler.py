"""Compiles the GPU's loop with a contract's rule, and with the processor's own code for a step."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np
from numba import cuda
from numba.core.errors import NumbaError
from numba.core.registry import CPUDispatcher

from scenarios.base.faults import InputError, printable
from valuation.contracts.contract import Contract
from valuation.kernels import due_dates, loops, resolving, settlement, tiles
from valuation.kernels.compiler import Variant, bindings, rules_of
from valuation.kernels.gpu import loop
from valuation.kernels.gpu.availability import WITHOUT, is_simulated

_MODULES = tiles, due_dates, resolving, settlement, loops, loop
_OFFSETS = "ROW IN_FORCE CARRIED LEVEL OWN_STATE AMOUNT GROWTH DEFLATOR PRICE_INDEX LINKED_PRICES FRAME"


class Kernels(NamedTuple):
    write_schedule: Callable[..., None]
    project_chunks: Callable[..., None]
    kinds: int  # of payment, that it may make


def _load(array: Any, offset: int, stride: int, like: Any) -> Any:
    return tuple(array[offset + k * stride] for k in range(len(like)))


def _store(array: Any, offset: int, stride: int, values: Any) -> None:
    for k, value in enumerate(values):
        array[offset + k * stride] = value


def _fill(known: Any, array: Any) -> Any:
    return known._make(array[k] if math.isnan(value) else value for k, value in enumerate(known))


# The simulator cannot run those of `registers`, which are machine code.
_IN_PYTHON = {"load": _load, "store": _store, "fill": _fill}


# CUDA has these only as Python's own functions.
_SCALAR = {name: getattr(math, name) for name in "ceil exp expm1 fabs floor isfinite isinf log1p sqrt trunc".split()}  # noqa: SIM905
_SCALAR |= {"abs": abs, "absolute": abs, "power": math.pow}
_NUMPY = ModuleType("numpy")
vars(_NUMPY).update(vars(np) | _SCALAR)


def _on_device(thing: Any) -> Any:
    """What stands for something that a rule names."""
    if isinstance(thing, np.ufunc):
        return _SCALAR.get(thing.__name__, thing)
    if isinstance(thing, CPUDispatcher):
        return _device_rule(thing.py_func)
    return _NUMPY if thing is np else thing


@cache
def _device_rule(function: FunctionType) -> Any:
    if is_simulated():
        return function
    scope = function.__globals__
    named = {name: _on_device(scope[name]) for name in function.__code__.co_names if name in scope}
    return _inlined(FunctionType(function.__code__, scope | named, None, function.__defaults__, function.__closure__))


def _inlined(function: FunctionType) -> Any:
    return function if is_simulated() else cuda.jit(function, device=True, forceinline=True)


@cache
def kernels(contract: type[Contract], variant: Variant, sets: int) -> Kernels:
    """For so many sets of weights on each policy."""
    scope = {name: thing for module in _MODULES for name, thing in vars(module).items()}
    scope |= {name: getattr(tiles, name) // tiles.ROW for name in _OFFSETS.split()}
    scope |= bindings(contract, variant) | (_IN_PYTHON if is_simulated() else {"np": _NUMPY})
    scope |= {
        "PARAMETERS": len(contract.parameters()),
        "SETS": sets,
        "STATE_ROWS": scope["OWN_STATE"] + contract.state_size(),
        "WORK_ROWS": 2 * scope["FRAME"],
        "SET_ROWS": max(sets, 1),
        "HAS_FUND": contract.follows_market(),
    }
    ours = {module.__name__ for module in _MODULES}
    for name, thing in list(scope.items()):
        if isinstance(thing, FunctionType) and thing.__module__ in ours:
            scope[name] = (cuda.jit if name in Kernels._fields else _inlined)(FunctionType(thing.__code__, scope, name))
    scope |= {name: _device_rule(rule) for name, rule in rules_of(contract).items()}
    return Kernels(scope["write_schedule"], scope["project_chunks"], scope["KINDS"])


@contextmanager
def compiling(contract: type[Contract]) -> Iterator[None]:
    """A kernel is compiled when it first starts. CUDA lacks some functions that a user's rule may call."""
    try:
        yield
    except (NumbaError, KeyError, NotImplementedError) as error:
        if contract.keeps_shipped_rule():
            raise
        reason = printable(str(error).strip().partition("\n")[0][:200])
        raise InputError(
            f"--gpu: the rule of {contract.__name__} cannot be compiled for a GPU ({reason}). Keep to arithmetic and "
            f"the functions of math, {WITHOUT}"
        ) from None
