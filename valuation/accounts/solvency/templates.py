"""The cells of the reporting templates that the position fills. The codes are those of EIOPA's taxonomy 2.8."""

from collections.abc import Iterator, Mapping

import numpy as np

from scenarios.base.settings import Array, Floats
from valuation.accounts.solvency.market import Outcome
from valuation.accounts.solvency.position import Position
from valuation.accounts.solvency.provisions import BENEFITS, CEDED, CLAWBACK, COMMISSION, EXPENSES, PREMIUMS, in_line
from valuation.accounts.solvency.template_layout import (
    LIFE_ROWS,
    MARKET_ROWS,
    SCR_ROWS,
    SHOCK_ROWS,
    YEAR_ROWS,
    cash_flow_columns,
)
from valuation.contracts.contract import HEALTH, OTHER_LIFE, UNIT_LINKED, WITH_PROFIT

Cells = Iterator[tuple[str, str, Floats | float]]  # row, column, and the amount by replica


def _in_columns(row: str, by_contract: Floats, columns: Mapping[str, Array]) -> Cells:
    return ((row, column, by_contract[chosen].sum(axis=0)) for column, chosen in columns.items())


def _technical_provisions(position: Position) -> Cells:
    model, provisions = position.model, position.provisions
    shared, linked, other = (in_line(model, line) for line in (WITH_PROFIT, UNIT_LINKED, OTHER_LIFE))
    health = in_line(model, HEALTH)
    every = ~health
    with_options = model.contracts_where(lambda contract, used: used.intersection(contract.option_parameters))
    has_options = np.isin(np.arange(len(every)), list(with_options))
    by_line = {"C0020": shared, "C0030": linked, "C0060": other, "C0150": every}
    by_options = {"C0020": shared, "C0040": linked & ~has_options, "C0050": linked & has_options}
    by_options |= {"C0070": other & ~has_options, "C0080": other & has_options, "C0150": every}
    of_health = {"C0160": health, "C0210": health} if health.any() else {}
    if of_health:
        by_line |= of_health
        by_options |= {"C0170": health & ~has_options, "C0180": health & has_options, "C0210": health}

    gross, margin = provisions.whole.gross, position.margin.by_contract
    yield from _in_columns("R0030", gross, by_options)
    yield from _in_columns("R0040", provisions.recoverables_before_default, by_options)
    yield from _in_columns("R0050", provisions.recoverables_before_default, by_options)
    yield from _in_columns("R0080", provisions.recoverables, by_options)
    yield from _in_columns("R0090", provisions.net, by_options)
    yield from _in_columns("R0100", margin, by_line)
    yield from _in_columns("R0200", gross + margin, by_line)
    yield from _in_columns("R0210", provisions.net + margin, by_line)

    values = provisions.whole.values.sum(axis=2)
    guaranteed = provisions.guaranteed.values[:, BENEFITS].sum(axis=1)
    yield from _in_columns("R0230", values[:, BENEFITS], {"C0030": linked, "C0060": other, "C0150": every} | of_health)
    yield from _in_columns("R0240", guaranteed, {"C0020": shared, "C0150": shared})
    yield from _in_columns("R0250", values[:, BENEFITS] - guaranteed, {"C0020": shared, "C0150": shared})
    yield from _in_columns("R0260", values[:, EXPENSES] + values[:, COMMISSION], by_line)
    yield from _in_columns("R0270", -values[:, PREMIUMS], by_line)
    yield from _in_columns("R0280", -values[:, CLAWBACK], by_line)


def _cash_flows(position: Position) -> Cells:
    provisions = position.provisions
    flows, guaranteed = provisions.whole.expected, provisions.guaranteed.expected[:, BENEFITS]
    recoveries = -flows[:, CEDED] * (1 - provisions.share_lost)
    outgo = guaranteed, flows[:, BENEFITS] - guaranteed, flows[:, EXPENSES] + flows[:, COMMISSION]
    in_order = *outgo, -flows[:, PREMIUMS], -flows[:, CLAWBACK], recoveries
    for row, years in YEAR_ROWS.items():
        if years.start >= flows.shape[2]:
            break
        for line in (WITH_PROFIT, UNIT_LINKED, OTHER_LIFE, HEALTH):
            if (chosen := in_line(position.model, line)).any():
                for column, amounts in zip(cash_flow_columns(line), in_order, strict=True):
                    yield row, column, amounts[chosen, years].sum(axis=(0, 1))
        yield row, "C0290", recoveries[:, years].sum(axis=(0, 1))


def _solvency_capital(position: Position) -> Cells:
    figures = position.figures
    for column, modules, basic in zip(("C0040", "C0030"), position.modules, position.basic_scrs, strict=True):
        charges = {row: modules[name].sum(axis=0) for row, name in SCR_ROWS.items() if name in modules}
        yield from ((row, column, charge) for row, charge in charges.items())
        yield "R0060", column, basic.sum(axis=0) - sum(charges.values())
        yield "R0100", column, basic.sum(axis=0)
    yield "R0130", "C0100", position.operational.sum(axis=0)
    yield "R0140", "C0100", figures["adjustment_for_provisions"]
    yield "R0150", "C0100", figures["adjustment_for_taxes"]
    yield "R0200", "C0100", figures["scr"]
    yield "R0220", "C0100", figures["scr"]
    yield "R0460", "C0100", figures["discretionary_benefits"]


def _module(position: Position, name: str, rows: Mapping[str, str], diversification: str, total: str) -> Cells:
    """`rows` are those of its parts, which add up to the total before diversification."""
    for column, modules in zip(("C0080", "C0060"), position.modules, strict=True):
        charges = {row: modules[part].sum(axis=0) for row, part in rows.items() if part in modules}
        yield from ((row, column, charge) for row, charge in charges.items())
        yield diversification, column, modules[name].sum(axis=0) - sum(charges.values())
        yield total, column, modules[name].sum(axis=0)


def _before_and_after(row: str, outcomes: list[Outcome], best_estimate: Floats) -> Cells:
    """The assets are those that the shocks move. The best estimate is there whole, if they move any of it."""
    assets, assets_after = np.sum([each.assets for each in outcomes], axis=0)
    other_liabilities = sum(each.other_liabilities[0] for each in outcomes)
    liabilities = other_liabilities + best_estimate * any(each.moves_policies for each in outcomes)
    gross, net = (sum(getattr(each, side).sum(axis=0) for each in outcomes) for side in ("gross", "net"))
    yield row, "C0020", assets
    yield row, "C0030", liabilities
    yield row, "C0040", assets_after
    yield row, "C0050", liabilities + net - (assets - assets_after)
    yield row, "C0060", np.maximum(net, 0)
    yield row, "C0070", liabilities + gross - (assets - assets_after)
    yield row, "C0080", np.maximum(gross, 0)


def _market_risk(position: Position) -> Cells:
    outcomes = position.outcomes
    yield from _module(position, "market", MARKET_ROWS, "R0700", "R0800")
    shocks = {row: [outcomes[name]] for row, name in SHOCK_ROWS.items() if name in outcomes}
    for name in (f"{currency} up" for currency in position.market.foreign_currencies):
        if name in outcomes:  # Article 188(2) chooses the direction for each currency, and these rows add those up
            up, down = outcomes[name], outcomes[name.replace(" up", " down")]
            is_up = (up.net[:, 0].sum(), up.gross[:, 0].sum()) > (down.net[:, 0].sum(), down.gross[:, 0].sum())
            shocks.setdefault("R0610" if is_up else "R0620", []).append(up if is_up else down)
    for row, of_row in shocks.items():
        yield from _before_and_after(row, of_row, position.net_best_estimate)
    if position.keys.works_out("concentration"):
        yield "R0500", "C0020", position.concentration_base


def _life_risk(position: Position) -> Cells:
    parts = {row: name for row, name in LIFE_ROWS.items() if not name.startswith("lapse_")}
    yield from _module(position, "life", parts, "R0800", "R0900")
    gross, net = position.modules
    before = position.net_best_estimate
    for row, name in LIFE_ROWS.items():
        if name in gross and name != "lapse":
            yield row, "C0030", before
            yield row, "C0050", before + net[name].sum(axis=0)
            yield row, "C0060", net[name].sum(axis=0)
            yield row, "C0070", before + gross[name].sum(axis=0)
            yield row, "C0080", gross[name].sum(axis=0)


def _minimum_capital(position: Position) -> Cells:
    minimum = position.minimum
    yield "R0200", "C0040", minimum.linear
    yield "R0210", "C0050", minimum.volumes["guaranteed"]
    yield "R0220", "C0050", minimum.volumes["discretionary"]
    yield "R0230", "C0050", minimum.volumes["unit_linked"]
    yield "R0240", "C0050", minimum.volumes["other"]
    yield "R0250", "C0060", minimum.volumes["capital_at_risk"]
    yield "R0300", "C0070", minimum.linear
    yield "R0310", "C0070", position.figures["scr"]
    yield "R0320", "C0070", minimum.cap
    yield "R0330", "C0070", minimum.floor
    yield "R0340", "C0070", minimum.combined
    yield "R0350", "C0070", minimum.absolute_floor
    yield "R0400", "C0070", minimum.mcr


FILLED_BY = {
    "S.12.01": _technical_provisions,
    "S.13.01": _cash_flows,
    "S.25.01": _solvency_capital,
    "S.26.01": _market_risk,
    "S.26.03": _life_risk,
    "S.28.01": _minimum_capital,
}


def template_cells(position: Position) -> dict[str, Floats]:
    """By labels such as "S.25.01 R0100 C0040"."""
    zeros = np.zeros_like(position.margin.total)
    cells = ((template, *cell) for template, fill in FILLED_BY.items() for cell in fill(position))
    found = {f"{template} {row} {column}": zeros + amount for template, row, column, amount in cells}
    return dict(sorted(found.items()))
