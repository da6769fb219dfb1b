"""Compiles a contract's two rules on their own, so that a fault in one is told by its line and in plain words."""

import re
from functools import cache
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core.errors import NumbaError, UnsupportedBytecodeError

from scenarios.base.faults import InputError, printable, quoted, suggestion
from scenarios.market.later_curves import LaterCurves
from valuation.contracts.contract import SERIES, Clock, Contract, Flows
from valuation.contracts.rates import CurveView, zero_rate
from valuation.contracts.reach import names_read_by, reached
from valuation.kernels.compiler import terms_of

ARITHMETIC = "Use only arithmetic on floats, and functions of math and NumPy."


def _place(rule: Any, line: int | None = None) -> str:
    return f"{rule.__code__.co_filename}, line {line or rule.__code__.co_firstlineno}"


def _cause(contract: type[Contract], text: str) -> str:
    """With its remedy, from numba's message."""
    if found := re.search(r"function flows .*unexpected keyword argument '(\w+)'", text, re.S):
        return f"flows has no keyword {quoted(found[1])}. {suggestion(found[1], Flows._fields)}"
    if found := re.search(r"Unknown attribute '(\w+)' of type (Terms|Clock)", text):
        name = found[1]
        owner = found[2].lower()
        if owner == "terms" and name in contract.model_fields:
            return f"{quoted(name)} is not a parameter that a rule can read. Declare it as an Amount or a Rate."
        known = Clock._fields if owner == "clock" else terms_of(contract)._fields
        return f"{owner} has no {quoted(name)}. {suggestion(name, known)}"
    if found := re.search(r"Untyped global name '(\w+)': .*'function'", text):
        return f"the function {quoted(found[1])} is not compiled. Put @numba.njit above it."
    if found := re.search(r"wrong tuple length for (\w+).*expected (\d+), got (\d+)", text):
        return f"{found[1]} has {found[3]} parts, not {found[2]}. Unpack as many as there are."
    if found := re.search(r">>> (.*)", text):
        return f"there is no {printable(found[1][:120])}. {ARITHMETIC}"
    reason = next(line for line in text.splitlines() if line.strip() and not line.startswith("Failed in nopython"))
    return f"{printable(reason[:200].partition('. Raised from')[0])}. {ARITHMETIC}"


def _result_type(contract: type[Contract], rule: Any, *arguments: Any) -> Any:
    compiled = numba.njit(rule)
    try:
        compiled.compile(arguments)
    except (NumbaError, UnsupportedBytecodeError, TypeError) as error:
        text = re.sub(r"\x1b\[\d*m", "", str(error))
        mentioned = re.search(re.escape(rule.__code__.co_filename) + r'(?:", line | \()(\d+)', text)
        location = getattr(error, "loc", None)
        line = int(mentioned[1]) if mentioned else location.line if location else None
        raise InputError(
            f"{_place(rule, line)}: {rule.__name__} cannot be compiled: {_cause(contract, text)}"
        ) from None
    return compiled.nopython_signatures[0].return_type


def _is_numbers(kind: Any) -> bool:
    return isinstance(kind, types.BaseTuple) and all(isinstance(part, types.Number | types.Boolean) for part in kind)


def _lacks(contract: type[Contract], name: str) -> InputError:
    return InputError(f'{_place(contract.step)}: step reads {name}. Add reads_series = ("{name}",) to its contract.')


def _step_type(contract: type[Contract], terms: Any, state: Any) -> Any:
    """The clock has None for each series that the contract does not declare, so reading one fails."""
    declared = contract.reads_series
    if isinstance(declared, str) or not set(declared) <= set(SERIES):
        raise InputError(f"{_place(contract.step)}: reads_series must be a tuple of some of: {', '.join(SERIES)}.")
    is_ours = contract.step is getattr(contract.shipped_kind(), "step", None)
    calls_zero_rate = any(part is zero_rate.__code__ for part in reached(contract.step, set()))
    if calls_zero_rate and not is_ours and "zero_rate" not in declared:
        raise _lacks(contract, "zero_rate")

    lacking = [name for name in SERIES if name in Clock._fields and name not in declared]
    view = CurveView(LaterCurves.none(), 0, 0, np.zeros((0, 0)), 0, 1) if "zero_rate" in declared else np.nan
    whole = Clock(0, 1.0, True, True, 0, curve=view)
    clock = whole._replace(**dict.fromkeys(lacking))  # type: ignore[arg-type]
    try:
        return _result_type(contract, contract.step, terms, state, numba.typeof(clock), types.float64)
    except InputError:
        _result_type(contract, contract.step, terms, state, numba.typeof(whole), types.float64)  # any other fault
        raise _lacks(contract, min(names_read_by(contract.step).intersection(lacking))) from None


@cache
def check_rules(contract: type[Contract], *, by_scenario: bool = False) -> None:
    """`by_scenario` is for one that is projected so though its rule ignores the market."""
    terms = numba.typeof(terms_of(contract))
    state = _result_type(contract, contract.start, terms)
    if not _is_numbers(state):
        raise InputError(
            f"{_place(contract.start)}: start must give a tuple of floats, such as (terms.account,) or ()."
        )
    if (by_scenario or contract.follows_market()) and any(part != types.float64 for part in state):
        raise InputError(f"{_place(contract.start)}: start must give only floats. Write 0.0 for 0, and 1.0 for True.")
    result = _step_type(contract, terms, state)
    is_pair = isinstance(result, types.BaseTuple) and len(result) == 2
    if not (is_pair and all(map(_is_numbers, result)) and getattr(result[1], "instance_class", None) is Flows):
        raise InputError(f"{_place(contract.step)}: step must give a tuple of floats, and then flows(...) of floats.")
    if len(result[0]) != len(state):
        raise InputError(
            f"{_place(contract.step)}: step gives a state of {len(result[0])} parts, but start one of {len(state)}. "
            "Give both the same."
        )
