"""One policy's explanation, as `lifecube explain` prints it."""

import numpy as np
import xarray as xr

from cluster.queries.explain import Explanation
from cluster.report.text import table, with_error
from scenarios.base.faults import printable

SHARES = ("survival", "not lapsed", "discount")


def _steps_text(found: Explanation) -> str:
    steps = found.steps
    shown = [name for name in steps if steps[name].any() or name == "present value"]
    money = 2 if steps["present value"].abs().max() >= 100 else 6
    digits = [6 if name in SHARES else money for name in shown]
    rows = []
    for time, *figures in steps[shown].itertuples():
        rows.append([f"{time:.3f}", *(f"{figure:z,.{n}f}" for figure, n in zip(figures, digits, strict=True))])
    total = f"The present values add up to {steps['present value'].sum():,.{money}f}."
    if found.stored is not None:
        total += f" That is the best estimate which is stored under {printable(found.stored)}."
    return f"In {found.scenarios}:\n{table(['time', *shown], rows)}\n\n{total}"


def _values_text(policy: xr.Dataset) -> str:
    names = "valuation", "policy_value", "policy_standard_error", "policy_risk_margin", "policy_risk_margin_error"
    rows = [
        [name, *with_error(value, error), *with_error(margin, its_error, abs(value))]
        for name, value, error, margin, its_error in zip(*(policy[name].values for name in names), strict=True)
        if np.isfinite(value)
    ]
    return table(["valuation", "value", "standard error", "risk margin", "its error"], rows)


def explanation_text(found: Explanation, result: xr.Dataset) -> str:
    width = max(map(len, found.inputs))
    inputs = "\n".join(printable(f"{name:{width}}  {text}") for name, text in found.inputs.items() if text)
    if found.steps.empty:
        return f"{inputs}\n\nIt is not in force, so it is worth 0."
    return "\n\n".join([inputs, _steps_text(found), _values_text(result.isel(policy=found.row))])
