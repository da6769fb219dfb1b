"""Compiles a contract's two rules on their own, so that a fault in one is told by its line and in plain words."""

import re
from collections import namedtuple
from collections.abc import Collection, Iterator
from functools import cache
from inspect import get_annotations
from types import SimpleNamespace
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core.errors import NumbaError, UnsupportedBytecodeError

from scenarios.base.faults import InputError, listed, printable, quoted, suggestion
from scenarios.base.settings import Floats
from scenarios.market.later_curves import LaterCurves
from valuation.contracts.contract import SERIES, Clock, Contract, Flows
from valuation.contracts.rates import CurveView, zero_rate
from valuation.contracts.reach import reached
from valuation.contracts.shared_terms import COSTS
from valuation.contracts.states import Move, StateFlows, WithStates
from valuation.kernels.compiler import terms_of

ARITHMETIC = "Use only arithmetic on floats, and functions of math and NumPy."
# What a contract must declare before its clock has each of these.
DECLARATIONS = {"premium_due": "times_its_premiums = True"} | {name: f'reads_series = ("{name}",)' for name in SERIES}


def _place(rule: Any, line: int | None = None) -> str:
    return f"{rule.__code__.co_filename}, line {line or rule.__code__.co_firstlineno}"


def _cause(contract: type[Contract], text: str) -> str:
    """With its remedy, from numba's message."""
    if found := re.search(r"function (flows|state_flows|move) .*unexpected keyword argument '(\w+)'", text, re.S):
        keywords = {"flows": Flows, "state_flows": StateFlows, "move": Move}[found[1]]._fields  # type: ignore[attr-defined]
        return f"{found[1]} has no keyword {quoted(found[2])}. {suggestion(found[2], keywords)}"
    if found := re.search(r"Unknown attribute '(\w+)' of type (Terms|Clock)", text):
        name = found[1]
        owner = found[2].lower()
        if owner == "terms" and name in contract.model_fields:
            return f"{quoted(name)} is not a parameter that a rule can read. Declare it as an Amount or a Factor."
        if owner == "clock" and name in DECLARATIONS:
            return f"step reads {name}. Add {DECLARATIONS[name]} to its contract."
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


def _step_type(contract: type[Contract], terms: Any, state: Any) -> Any:
    """The clock lacks whatever the contract does not declare, so reading that fails."""
    series = contract.reads_series
    if isinstance(series, str) or not set(series) <= set(SERIES):
        raise InputError(f"{_place(contract.step)}: reads_series must be a tuple of some of: {', '.join(SERIES)}.")
    is_ours = contract.step is getattr(contract.shipped_kind(), "step", None)
    calls_zero_rate = any(part is zero_rate.__code__ for part in reached(contract.step, set()))
    if calls_zero_rate and not is_ours and "zero_rate" not in series:
        raise InputError(
            f"{_place(contract.step)}: step reads zero_rate. Add {DECLARATIONS['zero_rate']} to its contract."
        )
    declared = {*series, *(["premium_due"] if contract.declared("times_its_premiums") or is_ours else [])}
    view = CurveView(LaterCurves.none(), 0, 0, np.zeros((0, 0)), 0, 1) if "zero_rate" in series else np.nan
    whole = Clock(0, 1.0, True, True, 0, curve=view)._asdict()
    kept = {name: value for name, value in whole.items() if name in declared or name not in DECLARATIONS}
    clock = namedtuple("Clock", kept)(**kept)
    return _result_type(contract, contract.step, terms, state, numba.typeof(clock), types.float64)


def _check_own_costs(contract: type[Contract]) -> None:
    """A shared key that a class declares again may be a new default, or its rule's own affair. Only it can say."""
    place = _place(contract.step)
    if isinstance(contract.own_costs, str) or not set(contract.own_costs) <= set(COSTS):
        raise InputError(f"{place}: own_costs must be a tuple of some of: {', '.join(COSTS)}.")
    for kind in contract.__mro__[: contract.__mro__.index(Contract)]:
        if "own_costs" in vars(kind):
            return
        if keys := tuple(key for key in get_annotations(kind) if key in COSTS and key not in contract.own_costs):
            raise InputError(
                f"{place}: {kind.__name__} declares {listed(keys)}, which the engine applies to every contract. If its "
                f"rule does that itself, add own_costs = {keys!r} to it. If it only sets a default, add own_costs = ()."
            )


def _flows_of(contract: Contract, figures: dict[str, float], growth: float) -> Floats:
    """[step, flow], for three years. A factor on lapses is no payment, and is left out."""
    terms = SimpleNamespace(**{name.replace(".", "_"): np.float64(value) for name, value in figures.items()})
    state = type(contract).start(terms)
    found = []
    for year in range(3):
        clock = Clock(year, 1.0, True, True, 2 - year, premium_due=1.0, age=60.0 + year, payment_due=1.0)
        clock = clock._replace(term=3.0, death_rate=0.01)
        state, paid = type(contract).step(terms, state, clock, growth)
        found.append([*paid._replace(lapse_factor=0.0, ending=0.0)[:-1], *paid.outputs])
    return np.array(found)


def check_proportion(contract: Contract, used: Collection[str]) -> None:
    """A link or a pool multiplies all that a rule pays, so that must be in proportion to the benefit that it raises."""
    figures = {}
    for name, kind in contract.parameters().items():
        first = contract.figures(name)[:1]
        is_given_by_policies = np.isnan(first[0]) or (kind.money and name in used)
        figures[name] = 1.0 if is_given_by_policies else float(kind.in_steps(first, 1)[0])
    figures |= dict.fromkeys({*contract.left_to_links, "deferral"}.intersection(figures), 0.0)
    with np.errstate(all="ignore"):
        for_each_unit = [
            _flows_of(contract, figures | {contract.linked_benefit: size}, growth) / size
            for size, growth in ((1.0, 1.0), (1e4, 1.0), (1e9, 1.0), (1e4, 1.5))
        ]
    if not np.allclose(for_each_unit, for_each_unit[0], rtol=1e-9, atol=0, equal_nan=True):
        raise InputError(
            f"{_place(contract.step)}: a link or a pool raises all that step pays, but that is not a fixed multiple of "
            f"{contract.linked_benefit}. Give its other payments a contract of their own, or remove the link or pool."
        )


def _check_flows(contract: type[Contract], result: Any) -> None:
    """`result` is the type of what its step gives."""
    place = _place(contract.step)
    kind, function = (StateFlows, "state_flows") if issubclass(contract, WithStates) else (Flows, "flows")
    is_pair = isinstance(result, types.BaseTuple) and len(result) == 2 and _is_numbers(result[0])
    has_flows = is_pair and getattr(result[1], "instance_class", None) is kind
    amounts = dict(zip(kind._fields, result[1], strict=True)) if has_flows else {}
    outputs, moves = amounts.pop("outputs", None), amounts.pop("moves", None)
    if not (has_flows and _is_numbers(types.Tuple(list(amounts.values())))):
        raise InputError(f"{place}: step must give a tuple of floats, and then {function}(...) of floats.")
    if moves is not None and getattr(getattr(moves, "dtype", None), "instance_class", None) is not Move:
        raise InputError(f"{place}: moves must be a tuple, as in moves=(move(1, chance),).")

    names = contract.output_names
    if isinstance(names, str) or len(set(names)) < len(names) or not all(map(str.isidentifier, names)):
        raise InputError(f'{place}: output_names must be a tuple of different names, such as ("premium_tax",).')
    gives_some = any("outputs" in keywords for keywords in _keywords_of(contract.step))
    if outputs != types.UniTuple(types.float64, max(len(names), 1)) or gives_some != bool(names):
        raise InputError(f"{place}: step must give outputs=(...), with one float for each of its output_names.")


def _keywords_of(rule: Any) -> Iterator[tuple[Any, ...]]:
    """Those of each call that it reaches are among these."""
    return (part for part in reached(rule, set()) if isinstance(part, tuple) and all(isinstance(x, str) for x in part))


def _check_states(contract: type[WithStates]) -> None:
    place, states = _place(contract.step), contract.states
    is_table = isinstance(states, dict) and all(isinstance(months, int) and months >= 0 for months in states.values())
    if not (is_table and states and set(contract.after_death) <= set(states)):
        raise InputError(
            f'{place}: states must give each state its months of select, as in states = {{"healthy": 0, "sick": 60}}. '
            "after_death must be a tuple of some of them."
        )
    if contract.follows_market() or contract.reads_series:
        raise InputError(f"{place}: a contract with states cannot read the market. Remove its fund and reads_series.")


def check_death_rates(contract: WithStates) -> None:
    """A stress on mortality moves both the clock's rate and a state's own, so one must not be built from the other."""
    figures = {name: np.nan_to_num(contract.figures(name)[0], nan=0.1, neginf=0) for name in contract.parameters()}
    terms: Any = SimpleNamespace(**{name.replace(".", "_"): value for name, value in figures.items()})
    rule = type(contract)
    for position, name in enumerate(contract.states):
        clocks = (Clock(0, 1.0, True, True, 1, age=60.0, term=2.0, death_rate=q, in_state=position) for q in (0.1, 0.2))
        with np.errstate(all="ignore"):
            rates = [rule.step(terms, rule.start(terms), clock, 1.0)[1].death_rate for clock in clocks]
        if abs(rates[1] - rates[0]) > 0:
            raise InputError(
                f"{_place(contract.step)}: the death_rate of {quoted(name)} is built from clock.death_rate, so a "
                "stress would move it twice. For a multiple of the basis, give death_scale."
            )


@cache
def check_rules(contract: type[Contract], *, by_scenario: bool = False) -> None:
    """`by_scenario` is for one that is projected so though its rule ignores the market."""
    _check_own_costs(contract)
    if issubclass(contract, WithStates):
        _check_states(contract)
    terms = numba.typeof(terms_of(contract))
    state = _result_type(contract, contract.start, terms)
    if not _is_numbers(state):
        raise InputError(
            f"{_place(contract.start)}: start must give a tuple of floats, such as (terms.account,) or ()."
        )
    if (by_scenario or contract.follows_market()) and any(part != types.float64 for part in state):
        raise InputError(f"{_place(contract.start)}: start must give only floats. Write 0.0 for 0, and 1.0 for True.")
    result = _step_type(contract, terms, state)
    _check_flows(contract, result)
    if len(result[0]) != len(state):
        raise InputError(
            f"{_place(contract.step)}: step gives a state of {len(result[0])} parts, but start one of {len(state)}. "
            "Give both the same."
        )
