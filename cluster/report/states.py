"""Tables of states, of the cost of active members, and of rules' own outputs. Each is None for a run with none."""

import xarray as xr

from valuation.methods.description import Chart, Measured, Panel, Table, labelled_rows, line, measured

PENSION_COST = {"service_cost": "service cost", "interest_cost": "interest cost", "contributions": "contributions"}


def flows_by_state(figures: xr.Dataset) -> Table:
    flows = figures["state_flow"].values.tolist()
    columns = (line(figures.isel(state_flow=k), "state_flow_value") for k in range(len(flows)))
    return Table(["paid while in", *flows], labelled_rows(figures["state_name"].values.tolist(), *columns))


def lives_by_state(figures: xr.Dataset) -> Chart:
    times = figures["time"].values[:-1]
    by_state = (figures.isel(state_name=k, time=slice(-1)) for k in range(figures.sizes["state_name"]))
    return Chart([Panel(f"Lives: {x['state_name'].item()}", "year", times, [line(x, "state_lives")]) for x in by_state])


def pension_cost(figures: xr.Dataset) -> Table | None:
    if "service_cost" not in figures:
        return None
    size = float(abs(figures["service_cost"]))
    rows: list[list[str | Measured]] = [
        [label, measured(figures, name)._replace(size=size)] for name, label in PENSION_COST.items() if name in figures
    ]
    return Table(["active members", "in the next year"], rows)


def own_outputs(figures: xr.Dataset) -> Table | None:
    if "output_name" not in figures.dims:
        return None
    rows = labelled_rows(figures["output_name"].values.tolist(), line(figures, "output_value"))
    return Table(["output of a rule", "value today"], rows)
