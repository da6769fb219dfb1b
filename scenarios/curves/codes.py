"""Terms as central banks code them, such as SR_1Y6M, SVENY10 and DGS3MO. One file may hold several series."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from scenarios.base.faults import InputError, listed, printable, quoted

_YEARS = r"(?P<years>\d+(?:[.,]\d+)?)[ _-]?(?:years?|yrs?|y|jahre?|j)"
_MONTHS = r"(?P<months>\d+)[ _-]?(?:months?|mths?|mo|m)"
_END = r"(?![a-z0-9])"
# The first that fits counts. Each has the years that 1 stands for in its group `figure`, or None for the file's unit.
_FORMS = [
    (re.compile(pattern, re.I), unit)
    for pattern, unit in (
        (r"(?<=^zc)(?P<figure>\d{3,4})yr$", 0.01),  # the Bank of Canada
        (r"(?<=\.r)(?P<figure>\d\d)xx(?=\.)", 1.0),  # the Bundesbank
        (r"(?<=\.r)(?P<figure>\d{3})x(?=\.)", 0.1),
        (rf"{_YEARS}(?:[ _-]?{_MONTHS})?{_END}", 1.0),
        (rf"{_MONTHS}{_END}", 1.0),
        (r"(?<![a-z])y[ _]?(?P<figure>\d+)$", 1.0),
        (r"(?<![a-z])m[ _]?(?P<figure>\d+)$", 1 / 12),
        (r"(?P<figure>\d+(?:[.,]\d+)?)$", None),
    )
]
_HOLDS = {"spot": r"(^|\.)sr_$|^sveny$", "forward": r"(^|\.)if_$|^svenf$", "par": r"(^|\.)py_$|^svenpy$"}
_CONTINUOUS = f"{_HOLDS['spot']}|{_HOLDS['forward']}"  # as the ECB and the Federal Reserve publish them


class Code(NamedTuple):
    series: str  # what is left of it without its term
    years: float


def decoded(text: str, terms_per_year: int) -> Code | None:
    for pattern, unit in _FORMS:
        if found := list(pattern.finditer(text)):
            parts = {name: float(figure.replace(",", ".")) for name, figure in found[-1].groupdict("0").items()}
            years = parts.get("years", 0) + parts.get("months", 0) / 12
            years += parts.get("figure", 0) * (unit or 1 / terms_per_year)
            return Code(text[: found[-1].start()] + text[found[-1].end() :], years)
    return None


def chosen_series(label: str, known: Sequence[str], given: str | None, holds: str, *, has_compounding: bool) -> str:
    """The one that is `given`, or the only one, or the one that is known to hold such rates."""
    known = list(dict.fromkeys(known))
    if given is not None:
        found = [series for series in known if series.casefold().strip("_ ") == given.casefold().strip("_ ")]
    else:
        found = known if len(known) == 1 else [series for series in known if re.search(_HOLDS[holds], series, re.I)]
    if len(found) != 1:
        raise InputError(f"{label}: its terms are codes of the series {listed(map(quoted, known))}. Set series to one.")
    for kind in _HOLDS.keys() - {holds}:
        if re.search(_HOLDS[kind], found[0], re.I):
            raise InputError(f'{label}: the series {printable(found[0])} has {kind} rates. Set holds = "{kind}".')
    if re.search(_CONTINUOUS, found[0], re.I) and not has_compounding:
        raise InputError(
            f"{label}: the series {printable(found[0])} is published in percent, and compounded continuously. Set "
            'per = 100 and compounding = "continuous", or else the compounding that this file has.'
        )
    return found[0]
