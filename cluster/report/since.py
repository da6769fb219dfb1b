"""The move since an earlier result, for the report's first page."""

from collections.abc import Iterator

from cluster.queries.comparison import value_move
from cluster.report.position import Position, stored_position
from cluster.storage.location import Location
from cluster.storage.results import open_result
from cluster.storage.store import Store
from valuation.methods.description import Cell, Measured, Sentence, Table, measured


def _label(old: Position, new: Position, place: Location) -> str:
    dates = [each.figures.attrs["resolved_run_file"].get("valuation_date") for each in (old, new)]
    return str(dates[0]) if dates[0] and dates[0] != dates[1] else place.name


def moves_since(place: Location, new: Position) -> Iterator[Table | Sentence]:
    """Valuations go across, so that no column mixes two kinds of value. Only those of the same method are compared."""
    old = stored_position(Store(place), open_result(place))
    label = _label(old, new, place)
    names = [name for name in new.names if old.methods.get(name, {}).get("method") == new.methods[name]["method"]]
    if not names:
        yield Sentence("The result {} has none of these valuations, so no move is shown.", [label])
        return
    before: list[Cell] = ["then"]
    change: list[Cell] = ["change"]
    for name in names:
        move = value_move(old.figures, new.figures, name)
        size = max(abs(move.old), abs(move.new))
        before.append(Measured(move.old, float(old.figures["standard_error"][old.names.index(name)]), size))
        change.append(Measured(move.change, move.error, size))
    titles = [f"{name}, basic SCR" if "basic_scr" in new.details.get(name, ()) else name for name in names]
    yield Table([f"since {label}", *titles], [before, change])
    for name in names:
        if all("scr_ratio" in each.details.get(name, ()) for each in (old, new)):
            ratios = [measured(each.details[name], "scr_ratio").in_percent() for each in (old, new)]
            yield Sentence("The SCR ratio of {} went from {} to {}.", [name, *ratios])
