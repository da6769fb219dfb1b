"""Compiles the shared loops with a contract's rule, and caches the result safely.

numba's own cache watches only the file of the cached function, so an edited rule would go on giving the
old figures. Here a kernel's name, which names its cache file, carries a fingerprint of all the code and
constants that go into it. The rule reaches the loops as a global, since a closure is never cached.
"""

import hashlib
import inspect
import sys
import threading
from collections import namedtuple
from collections.abc import Callable
from functools import cache, wraps
from types import CodeType, FunctionType
from typing import Any, NamedTuple

import numba
import numpy as np

from valuation.contracts import rates
from valuation.contracts.contract import Contract
from valuation.contracts.multi_state import MultiState
from valuation.contracts.parameters import nearest_step
from valuation.contracts.reach import reached
from valuation.contracts.states import InStates
from valuation.kernel_cache import cached
from valuation.kernels import by_segment, due_dates, loops, registers, resolving, settlement, tiles
from valuation.kernels.kinds import (
    ACCOUNT_ON_DEATH,
    ACCOUNT_TO_SURVIVORS,
    COSTED_KINDS,
    DUE_AT_START,
    FEE,
    ITEMISED_KINDS,
    PLAIN_KINDS,
    RULE_KINDS,
)
from valuation.kernels.states import backward, forward, layout, sheet
from valuation.kernels.states import loop as state_loop

ENTRY_POINTS = ("project_scenarios", "project_once", "project_states")
entry_point = cached(_nrt=False)  # none of them allocates
Constants = tuple[tuple[str, float], ...]  # parameters, each with its value as the rule sees it
_LOCK = threading.Lock()


def _described(part: Any) -> object:
    """The versions of libraries are in numba's own key."""
    if isinstance(part, CodeType):
        return part.co_code, part.co_names, part.co_varnames
    if isinstance(part, type):
        return part.__qualname__, getattr(part, "_fields", ()), getattr(part, "_field_defaults", ())
    if isinstance(part, np.ndarray):
        return part.shape, part.dtype, part.tobytes()
    if isinstance(part, frozenset):
        return sorted(map(repr, part))
    return getattr(part, "__name__", part)


def fingerprint(*functions: Any) -> str:
    """A hash of these functions and of all the functions and constants that they reach."""
    seen: set[int] = set()
    parts = [_described(part) for function in functions for part in reached(function, seen)]
    modules = registers, tiles, resolving, due_dates, by_segment, settlement, rates, layout, sheet, forward, backward
    sources = [inspect.getsource(module) for module in (*modules, sys.modules[__name__])]
    return hashlib.sha256(repr((parts, sources)).encode()).hexdigest()[:20]


@cache
def _terms_type(contract: type[Contract]) -> Any:
    return namedtuple("Terms", [name.replace(".", "_") for name in contract.parameters()])


def terms_of(contract: type[Contract], constants: Constants = ()) -> Any:
    """What its rule is given as `terms`, with NaN for each parameter that is not compiled in."""
    return _terms_type(contract)(*(dict(constants).get(name, np.nan) for name in contract.parameters()))


def _shared_terms(contract: type[Contract], constants: Constants) -> Any:
    """As the engine reads them. One that the contract's own rule applies is switched off here."""
    plain = Contract(type="")
    off = {name: float(plain.figures(name)[0]) for name in plain.parameters()} | {"mass_lapse": 0.0}
    switched_off = [(name, off[name]) for name in sorted(contract.left_to_rule())]
    return terms_of(Contract, (*constants, *switched_off))


def _surrender_terms(contract: type[Contract], constants: Constants) -> Any:
    if contract.declared("on_surrender"):
        return terms_of(contract, constants)
    rates = {name: kind for name, kind in contract.parameters().items() if kind.per_step not in (None, nearest_step)}
    return terms_of(
        contract, (*constants, *((name, float(kind.in_steps(np.zeros(1), 1)[0])) for name, kind in rates.items()))
    )


def _no_surrender_rule(contract: type[Contract]) -> str:
    return (
        f"{contract.__name__}: its surrender value moves within a step, so only you can say what a mass lapse pays "
        "at a step's start. Add the static method on_surrender(terms, state, clock), which gives that value. "
        "If its policies cannot be given up, add may_be_given_up = False."
    )


def rules_of(contract: type[Contract]) -> dict[str, Any]:
    """Its own functions, by their names in `loops`."""
    optional = {"rule_anniversary": "on_anniversary", "rule_surrender": "on_surrender"}
    declared = {name: rule for name, method in optional.items() if (rule := contract.declared(method))}
    return {"rule_start": contract.start, "rule_step": contract.step, **declared}


def _kinds_paid(contract: type[Contract], has_costs: bool) -> int:
    if contract.output_names:
        return RULE_KINDS
    return COSTED_KINDS if has_costs else ITEMISED_KINDS if contract.is_itemised else PLAIN_KINDS


def _kinds_recorded(contract: type[Contract], variant: "Variant") -> set[int]:
    every = range(_kinds_paid(contract, variant.has_costs))
    found = {kind for kind in every if (variant.counts_start if kind in DUE_AT_START else variant.counts_end)}
    if not contract.is_itemised or contract.follows_market():  # `itemise_account` then finds them in less time
        found -= {ACCOUNT_ON_DEATH, ACCOUNT_TO_SURVIVORS}
    return found if variant.fees else found - {FEE}


def _place_in_state(contract: type[Contract], name: str) -> int:
    return contract.state_names.index(name) + 1 if name in contract.state_names[: contract.state_size()] else 0


class Variant(NamedTuple):
    """What a kernel is compiled for. The figures stay the same, and what it leaves out costs no time."""

    payments: bool = True  # these two choose the outputs that it fills
    amounts: bool = True
    fees: bool = True  # among the payments
    outside_surrenders: bool = False
    has_costs: bool = False
    reads_prices: bool = False
    reads_rates: bool = False
    sums_by_segment: bool = False
    records_per_life: bool = False
    by_kind: bool = False  # those records
    lapses_in_mass: bool = False
    counts_start: bool = True
    counts_end: bool = True
    pays_extra_lapses: bool = False
    constants: Constants = ()
    output_kinds: tuple[int, ...] = ()


def bindings(contract: type[Contract], variant: Variant) -> dict[str, Any]:
    """The constants of `loops`."""
    return {
        "TERMS": terms_of(contract, variant.constants),
        "SHARED": _shared_terms(contract, variant.constants),
        "KINDS": _kinds_paid(contract, variant.has_costs),
        "RECORDED": sum(1 << kind for kind in _kinds_recorded(contract, variant)),
        "COUNTS_START": variant.counts_start,
        "COUNTS_END": variant.counts_end,
        "PAYS_EXTRA_LAPSES": variant.pays_extra_lapses,
        "PAYMENTS": variant.payments,
        "AMOUNTS": variant.amounts,
        "OUTSIDE_SURRENDERS": variant.outside_surrenders,
        "BY_SEGMENT": variant.sums_by_segment,
        "RECORDS_PER_LIFE": variant.records_per_life,
        "BY_KIND": variant.by_kind,
        "ACCOUNT_PLACE": _place_in_state(contract, "account"),
        "PAID_UP_PLACE": _place_in_state(contract, "share paid-up") if contract.has_paid_up_levels else 0,
        "LAPSES_IN_MASS": variant.lapses_in_mass,
        "ASKS_TO_GIVE_UP": variant.records_per_life or variant.lapses_in_mass,
        "ON_SURRENDER": _surrender_terms(contract, variant.constants),
        "TAKES_OPENING_ANNIVERSARY": bool(contract.declared("on_anniversary")),
        "NO_SURRENDER_RULE": _no_surrender_rule(contract),
        "rule_anniversary": loops.unchanged,
        "rule_surrender": loops.steady_surrender_value,
        "READS_MORTALITY": contract.reads_mortality(),
        "READS_RESERVE": contract.reads_reserve,
        "HAS_OUTPUTS": bool(variant.output_kinds) and not variant.outside_surrenders,
        "OUTPUT_KINDS": variant.output_kinds,
        "IS_TABULATED": issubclass(contract, MultiState),
        "HAS_COSTS": variant.has_costs,
        "READS_PRICES": variant.reads_prices,
        "in_scenario": loops.on_curve if variant.reads_rates else loops.as_it_is,
        "TIMES_ITS_PREMIUMS": bool(contract.declared("times_its_premiums")),
    }


@cache
def _compile(contract: type[Contract], variant: Variant) -> dict[str, Any]:
    modules = (loops, state_loop) if issubclass(contract, InStates) else (loops,)
    scope = {name: thing for module in modules for name, thing in vars(module).items()} | bindings(contract, variant)
    scope |= {name: numba.njit(rule, inline="always") for name, rule in rules_of(contract).items()}
    copies = {
        name: FunctionType(function.__code__, scope, name)
        for name, function in scope.items()
        if isinstance(function, FunctionType) and sys.modules.get(function.__module__) in modules
    }
    scope.update(copies)
    key = fingerprint(*copies.values())
    for name, function in copies.items():
        function.__qualname__ = f"{name}_{key}"
        scope[name] = (
            entry_point(function) if name in ENTRY_POINTS else numba.njit(function, **tiles.INNER, forceinline=True)
        )
    return scope


def kernel(contract: type[Contract], *, by_scenario: bool, **options: Any) -> Callable[..., Any]:
    """The loop over scenarios, or the one for policies that ignore the market, for a `Variant`."""
    with _LOCK:
        return _compile(contract, Variant(**options))["project_scenarios" if by_scenario else "project_once"]


def state_kernel(contract: type[Contract], **options: Any) -> Callable[..., Any]:
    """The loop for a contract with states. With `records_per_life`, it values the life shocks too."""
    with _LOCK:
        return _compile(contract, Variant(has_costs=True, **options))["project_states"]


def compiled_when_needed(loop: Any) -> Callable[..., Any]:
    """For a loop that knows no contract. Its fingerprint takes some milliseconds, which most runs are spared."""

    @cache
    def compiled() -> Any:
        copy = FunctionType(loop.__code__, loop.__globals__, loop.__name__)
        copy.__qualname__ = f"{loop.__name__}_{fingerprint(loop)}"
        return entry_point(copy)

    @wraps(loop)
    def call(*arguments: Any) -> Any:
        with _LOCK:
            found = compiled()
        return found(*arguments)

    return call
