"""Names with a date in them, such as results/{date}.zarr, and finding the result of the run before."""

import contextlib
import datetime
import os
import re
from dataclasses import dataclass, replace

from cluster.storage.location import Location
from cluster.storage.results import is_result
from scenarios.base.faults import InputError, printable

_FIELD = re.compile(r"\{(date|valuation_date)(?::([^{}]+))?\}")
_ISO = "%Y-%m-%d"
SEPARATOR = os.sep


@dataclass(frozen=True)
class DatedName:
    pattern: str
    now: datetime.datetime
    valuation_date: datetime.date | None

    def __post_init__(self) -> None:
        if re.search("[{}]", _FIELD.sub("", self.pattern)):
            raise InputError(
                f"{printable(self.pattern)}: braces must hold date or valuation_date. Write {{date}}, or "
                "{date:%Y%m%d} for another form."
            )
        if self.valuation_date is None and "{valuation_date" in self.pattern:
            raise InputError(
                f"{printable(self.pattern)}: the run file has no valuation_date. Add one, or use {{date}}."
            )

    @property
    def has_date(self) -> bool:
        return bool(_FIELD.search(self.pattern))

    def _filled(self, field: re.Match[str]) -> str:
        return format(self.now if field[1] == "date" else self.valuation_date, field[2] or _ISO)

    @property
    def location(self) -> Location:
        return Location.of(_FIELD.sub(self._filled, self.pattern))

    def _dates(self, name: str) -> list[datetime.datetime] | None:
        """Those in a name of this pattern, latest first. None for any other name."""
        fields = list(_FIELD.finditer(self.pattern))
        literals = _FIELD.split(self.pattern)[::3]
        shapes = [re.sub(r"\d", r"\\d", re.sub(r"[^\W\d]+", r"\\w+", re.escape(self._filled(f)))) for f in fields]
        shape = "".join(f"{re.escape(text)}({each})" for text, each in zip(literals, [*shapes, ""], strict=True))
        if found := re.fullmatch(shape.replace("/()", "/?()"), name):
            with contextlib.suppress(ValueError):
                parsed = (datetime.datetime.strptime(found[k], f[2] or _ISO) for k, f in enumerate(fields, 1))
                return sorted(parsed, reverse=True)
        return None

    def previous(self) -> Location | None:
        """The latest result of this pattern that is dated before this one."""
        if SEPARATOR != "/" and SEPARATOR in self.pattern and "://" not in self.pattern:  # Windows takes either
            return replace(self, pattern=self.pattern.replace(SEPARATOR, "/")).previous()
        own = _FIELD.sub(self._filled, self.pattern)
        fixed = self.pattern.partition("{")[0]
        folder = fixed[: fixed.rfind("/") + 1]
        names = [folder]
        for _ in own.removeprefix(folder).rstrip("/").split("/"):
            names = [f"{name}{entry}/" for name in names for entry in _folder(name).entries()]
        dated = [(dates, name[:-1]) for name in names if (dates := self._dates(name[:-1]))]
        earlier = (name for dates, name in sorted(dated, reverse=True) if dates < (self._dates(own) or []))
        return next(filter(is_result, map(Location.of, earlier)), None)


def result_before(result: Location) -> Location | None:
    """The latest one beside it whose name differs only by an earlier date, as 2026-12-31 or 20261231."""
    found = re.search(r"(?<!\d)\d{4}(-?)\d\d\1\d\d(?!\d)", result.name)
    if not found or re.search("[{}]", result.url):
        return None
    form = _ISO if found[1] else "%Y%m%d"
    try:
        date = datetime.datetime.strptime(found[0], form)
    except ValueError:
        return None
    pattern = result.beside(result.name.replace(found[0], f"{{date:{form}}}", 1))
    return DatedName(pattern.url, date, None).previous()


def _folder(name: str) -> Location:
    """It may be a bucket's root, or empty for the working folder."""
    return Location.of(f"{name}entry").parent
