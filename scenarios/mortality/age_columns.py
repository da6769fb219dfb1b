"""Which columns of a plain table by age hold the figures, for each sex. It never guesses between candidates."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from scenarios.base.faults import InputError, listed, quoted, suggestion
from scenarios.mortality import labels
from scenarios.mortality.age_rows import AgeRows
from scenarios.mortality.labels import BOTH
from scenarios.tables.batch import Batch
from scenarios.tables.headers import column_key
from scenarios.tables.numbers import is_number

Places = dict[int, int]  # columns, each with the age, duration or year that it is for; 0 if there is one column
BySex = dict[str | None, Places]


class Column(NamedTuple):
    position: int
    name: str
    labels: tuple[str, ...]
    function: str | None
    sex: str | None


def _columns(rows: AgeRows) -> list[Column]:
    all_labels = {k: rows.table.labels[k] or ("",) for k in rows.figure_columns}
    # A sex above the header, with no other beside it, is only the table's title.
    above = {labels.sex_in(label) for own in all_labels.values() for label in own[:-1]} - {None}
    has_y = any(labels.subscript_in(own) == "y" for own in all_labels.values())
    found = []
    for position, own in all_labels.items():
        sex = next(filter(None, map(labels.sex_in, reversed(own if len(above) > 1 else own[-1:]))), None)
        if sex is None and has_y:
            sex = {"x": "M", "y": "F"}.get(labels.subscript_in(own) or "")
        found.append(Column(position, rows.header[position], own, labels.function_in(own), sex))
    return found


def _called(columns: Sequence[Column], name: str) -> list[Column]:
    """Those with this name; else with it as one of their labels; else with all its words."""
    key = column_key(name)
    words = set(labels.words_of(name))
    return (
        [each for each in columns if each.name == name]
        or [each for each in columns if column_key(each.name) == key]
        or [each for each in columns if key in map(column_key, each.labels)]
        or [each for each in columns if words and words <= set(labels.words_of(each.name))]
    )


def _likely(columns: Sequence[Column], functions: Sequence[str]) -> list[Column]:
    """Those of the first function that any holds, and those that name just a sex."""
    function = next((each for each in functions if any(column.function == each for column in columns)), None)
    of_function = [each for each in columns if function and each.function == function]
    by_sex_alone = [each for each in columns if each.sex and not each.function]
    if of_function:  # beside those, a column under "Males" is more likely some other function
        by_sex_alone = [each for each in by_sex_alone if labels.sex_in(each.labels[-1])]
    return of_function + by_sex_alone


def _by_sex(columns: Sequence[Column]) -> dict[str | None, list[Column]]:
    """Columns for both sexes together give way to those for each. One that names no sex stays a candidate."""
    sexes = [sex for sex in "MF" if any(each.sex == sex for each in columns)]
    return {sex: [each for each in columns if each.sex in (sex, None)] for sex in sexes} or {None: list(columns)}


class ColumnFinder:
    """`functions` are those that the caller can read, the best first."""

    def __init__(self, rows: AgeRows, functions: Sequence[str]) -> None:
        self.rows = rows
        self.functions = functions
        self.columns = _columns(rows)
        self.by_position = {column.position: column for column in self.columns}

    def _named(self, name: str) -> list[Column]:
        if not (called := _called(self.columns, name)):
            hint = suggestion(name, [each.name for each in self.columns])
            raise InputError(f"{self.rows.label}: there is no column {quoted(name)}. {hint}")
        return called

    def _candidates(self, name: str) -> dict[str | None, list[Column]]:
        called = self._named(name)
        # The user has chosen a single column, so it is for whoever has the basis.
        return {None: called} if len(called) == 1 else _by_sex(_likely(called, self.functions) or called)

    def _advice(self, candidates: Sequence[Column]) -> str:
        """Names that settle it. Those that keep both sexes are best, since any other gives all lives one table."""
        if not candidates:
            return "Add a column of rates."
        if len({each.name for each in candidates}) < len(candidates):
            return "Give each a name of its own, with its sex if they differ in that."
        parts = (labels.without_sex(label) for each in candidates for label in (*each.labels, each.name))
        shared = []
        for name in dict.fromkeys(part for part in parts if part and _called(self.columns, part)):
            found = self._candidates(name)
            if len(found) > 1 and all(len(each) == 1 for each in found.values()):
                shared.append(name)
        if shared:
            return f"Set column to one of: {listed(shared)}."
        advice = f"Set column to one of: {listed(each.name for each in candidates)}."
        if any(each.sex in ("M", "F") for each in candidates):
            advice += " Set it for each sex, under [mortality.male] and [mortality.female]."
        return advice

    def single(self, name: str | None, usual: Sequence[str] = ()) -> BySex:
        """One column for each sex, or for all: `name`, else one of the `usual` names, else by its labels."""
        if name:
            found = self._candidates(name)
        else:
            keys = set(map(column_key, usual))
            named = [each for each in self.columns if column_key(labels.without_sex(each.name)) in keys]
            has_no_heading = len(self.columns) == 1 and not self.columns[0].name
            found = _by_sex(self.columns if has_no_heading else named or _likely(self.columns, self.functions))
        if not all(found.values()):
            raise InputError(f"{self.rows.label}: {self._nothing_found(usual)}")
        if any(len(each) > 1 for each in found.values()):
            candidates = sorted({column for each in found.values() for column in each})
            names = listed(each.name for each in candidates)
            raise InputError(
                f"{self.rows.label}: several columns could hold the rates ({names}). {self._advice(candidates)}"
            )
        return {sex: {each[0].position: 0} for sex, each in found.items()}

    def _nothing_found(self, usual: Sequence[str]) -> str:
        numbered = [each for each in self.columns if labels.position_in(each.labels, "duration") is not None]
        if len(numbered) > 1 and is_number(numbered[-1].labels[-1].rstrip("+")):
            span = f"{numbered[0].labels[-1]} to {numbered[-1].labels[-1]}"
            if labels.position_in(numbered[0].labels, "calendar_year") is None:
                return f'its columns are numbered {span}. If they are policy years, set across = "duration", and rows.'
            return (
                f'its columns are the years {span}. Set across = "calendar_year" or "birth_year", '
                "or set column to one year."
            )
        names = listed(filter(None, self.rows.header))
        possible = [each for each in self.columns if each.name and each.function != labels.OTHER]
        return f"there is no column {quoted(usual[0] if usual else 'q')}. It has: {names}. {self._advice(possible)}"

    def across(self, axis: str, name: str | None) -> BySex:
        """The columns of a grid for each sex, or for all."""
        columns = self._named(name) if name else self.columns
        return {sex: self._places(own, axis) for sex, own in _by_sex(columns).items()}

    def _places(self, columns: Sequence[Column], axis: str) -> Places:
        places: Places = {}
        for column in columns:
            place = labels.position_in(column.labels, axis)
            if place is None and axis == "duration" and places and labels.is_ultimate(column.labels):
                place = max(places.values()) + 1
            if place is None and not self.rows.has_fractions(column.position):
                continue  # a remark, or a label of the rows
            if place is None or place in places.values():
                what = axis.replace("_", " ")
                fault = f"is not a {what}" if place is None else f"is not the first for the {what} {place}"
                raise InputError(
                    f"{self.rows.label}: the column {quoted(column.name)} {fault}. "
                    "Correct or remove it, or set column to a "
                    "label that only the grid's columns have."
                )
            places[column.position] = place
        if not places:
            names = listed(filter(None, self.rows.header))
            raise InputError(
                f"{self.rows.label}: no column is a {axis.replace('_', ' ')}. It has: {names}. Check across."
            )
        return places

    def is_grid_of_years(self) -> bool:
        return sum(labels.position_in(each.labels, "calendar_year") is not None for each in self.columns) > 1

    def sex_left_out(self, found: BySex) -> str | None:
        """The other sex, if a column for one serves all lives though the file has both."""
        sex = self.by_position[min(found[None])].sex if None in found else None
        others = {each.sex for each in self.columns} - {sex, None, BOTH}
        return others.pop() if sex in ("M", "F") and others else None


def paired(rows: AgeRows, columns: Mapping[str | None, Places]) -> dict[str | None, tuple[Batch, Places]]:
    """Each sex's rows and columns. The sexes are in one or the other."""
    batches = rows.by_sex()
    if None in columns:
        return {sex: (batch, columns[None]) for sex, batch in batches.items()}
    if None not in batches:
        raise InputError(
            f"{rows.label}: both its rows and its columns name a sex. Set column to the one with the rates."
        )
    return {sex: (batches[None], own) for sex, own in columns.items()}
