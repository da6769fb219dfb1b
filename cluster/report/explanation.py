"""One policy's explanation, as `lifecube explain` prints it."""

import numpy as np
import xarray as xr

from cluster.queries.explain import CORRECTION, GROSS, NET, Explanation
from cluster.report.text import table, with_error
from scenarios.base.faults import printable

SHARES = ("funding ratio", "increase", "survival", "first life alive", "partner alive", "not lapsed", "discount")
RATES = ("credited rate", "terminal bonus rate", "index")


def _steps_text(found: Explanation) -> str:
    steps = found.steps
    totals = {GROSS: "The present values"}
    if any(steps[name].any() for name in steps if name.startswith("ceded")):
        totals[NET] = "Net of reinsurance they"
    shown = [name for name in steps if name in totals or (name != NET and steps[name].any())]
    money = 2 if steps[GROSS].abs().max() >= 100 else 6
    digits = [
        6 if name in SHARES + RATES or name.startswith(("rise in", "share", "survival")) else money for name in shown
    ]
    rows = []
    for time, *figures in steps[shown].itertuples():
        rows.append([f"{time:.3f}", *(f"{figure:z,.{n}f}" for figure, n in zip(figures, digits, strict=True))])
    sentences = []
    for column, subject in totals.items():
        sentences.append(f"{subject} add up to {steps[column].sum():,.{money}f}.")
        if column in found.stored:
            sentences[-1] += f" That is the best estimate which is stored under {printable(found.stored[column])}."
    if CORRECTION in shown:
        sentences.append("They include the correction, which puts the scenarios' prices of bonds and funds right.")
    return f"In {found.scenarios}:\n{table(['time', *shown], rows)}\n\n" + "\n".join(sentences)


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
