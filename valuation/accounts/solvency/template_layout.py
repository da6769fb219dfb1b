"""The rows and columns of the reporting templates, by their codes."""

from collections.abc import Mapping
from typing import NamedTuple

from scenarios.base.limits import TERM
from valuation.contracts.contract import HEALTH, OTHER_LIFE, UNIT_LINKED, WITH_PROFIT

# The modules that some rows hold.
SCR_ROWS = {
    "R0010": "market",
    "R0020": "counterparty",
    "R0030": "life",
    "R0040": "health",
    "R0050": "non_life",
    "R0070": "intangibles",
}
MARKET_ROWS = {
    "R0100": "interest",
    "R0200": "equity",
    "R0300": "property",
    "R0400": "spread",
    "R0500": "concentration",
    "R0600": "currency",
}
SHOCK_ROWS = {
    "R0110": "interest_down",
    "R0120": "interest_up",
    "R0210": "equity_type_1",
    "R0250": "equity_type_2",
    "R0300": "property",
    "R0410": "spread",
    "R0412": "spread",
}
LIFE_ROWS = {
    "R0100": "mortality",
    "R0200": "longevity",
    "R0300": "disability",
    "R0400": "lapse",
    "R0410": "lapse_up",
    "R0420": "lapse_down",
    "R0430": "lapse_mass",
    "R0500": "expense",
    "R0600": "revision",
    "R0700": "catastrophe",
}
# The projection years of each row, from 0.
YEAR_ROWS = {f"R{10 * (year + 1):04d}": slice(year, year + 1) for year in range(30)}
YEAR_ROWS |= {"R0310": slice(30, 40), "R0320": slice(40, 50), "R0330": slice(50, TERM)}

LINES = {
    WITH_PROFIT: "With profit participation",
    UNIT_LINKED: "Index- and unit-linked",
    OTHER_LIFE: "Other life",
    HEALTH: "Health",
}
_FIRST_COLUMNS = {WITH_PROFIT: 0, UNIT_LINKED: 40, OTHER_LIFE: 80, HEALTH: 200}
_CASH_FLOWS = {
    11: "guaranteed benefits",
    15: "discretionary benefits",
    20: "expenses and other outgo",
    30: "premiums",
    40: "other income",
    45: "recoverable, after the adjustment",
}


def cash_flow_columns(line: str) -> dict[str, str]:
    first = _FIRST_COLUMNS[line]
    return {f"C{first + number:04d}": f"{LINES[line]}: {flow}" for number, flow in _CASH_FLOWS.items()}


def _years(years: slice) -> str:
    if years.stop == TERM:
        return f"Year {years.start + 1} and later"
    return f"Year {years.stop}" if years.stop == years.start + 1 else f"Years {years.start + 1} to {years.stop}"


class Template(NamedTuple):
    title: str
    rows: Mapping[str, str]
    columns: Mapping[str, str]


_UNDER_A_SHOCK = {
    "C0020": "Assets before the shock",
    "C0030": "Liabilities before the shock",
    "C0040": "Assets after the shock",
    "C0050": "Liabilities after the shock and after loss absorption",
    "C0060": "Net SCR",
    "C0070": "Liabilities after the shock, before loss absorption",
    "C0080": "Gross SCR",
}
TEMPLATES = {
    "S.12.01": Template(
        "Life technical provisions.",
        {
            "R0030": "Gross best estimate",
            "R0040": "Total recoverables, before the adjustment for default",
            "R0050": "Of which from ordinary reinsurance",
            "R0080": "Total recoverables, after the adjustment for default",
            "R0090": "Best estimate less recoverables",
            "R0100": "Risk margin",
            "R0200": "Technical provisions",
            "R0210": "Technical provisions less recoverables",
            "R0230": "Future guaranteed and discretionary benefits",
            "R0240": "Future guaranteed benefits",
            "R0250": "Future discretionary benefits",
            "R0260": "Future expenses and other outgo",
            "R0270": "Future premiums",
            "R0280": "Other income",
        },
        {
            "C0020": LINES[WITH_PROFIT],
            "C0030": LINES[UNIT_LINKED],
            "C0040": "Of which without options or guarantees",
            "C0050": "Of which with options or guarantees",
            "C0060": LINES[OTHER_LIFE],
            "C0070": "Of which without options or guarantees",
            "C0080": "Of which with options or guarantees",
            "C0150": "Total, but for health",
            "C0160": LINES[HEALTH],
            "C0170": "Of which without options or guarantees",
            "C0180": "Of which with options or guarantees",
            "C0210": "Total of health",
        },
    ),
    "S.13.01": Template(
        "Projection of future gross cash flows, expected and undiscounted.",
        {row: _years(years) for row, years in YEAR_ROWS.items()},
        {code: title for line in LINES for code, title in cash_flow_columns(line).items()}
        | {"C0290": "Total recoverable, after the adjustment"},
    ),
    "S.25.01": Template(
        "Solvency capital requirement, by the standard formula.",
        {
            "R0010": "Market risk",
            "R0020": "Counterparty default risk",
            "R0030": "Life underwriting risk",
            "R0040": "Health underwriting risk",
            "R0050": "Non-life underwriting risk",
            "R0060": "Diversification",
            "R0070": "Intangible asset risk",
            "R0100": "Basic SCR",
            "R0130": "Operational risk",
            "R0140": "Loss-absorbing capacity of technical provisions",
            "R0150": "Loss-absorbing capacity of deferred taxes",
            "R0200": "SCR without any capital add-on",
            "R0220": "SCR",
            "R0460": "Net future discretionary benefits",
        },
        {"C0030": "Net SCR", "C0040": "Gross SCR", "C0100": "Value"},
    ),
    "S.26.01": Template(
        "Market risk. Assets are those that a shock moves. Liabilities have the whole net best estimate, or none.",
        {
            "R0100": "Interest rate risk",
            "R0110": "Rates fall",
            "R0120": "Rates rise",
            "R0200": "Equity risk",
            "R0210": "Type 1 equities",
            "R0250": "Type 2 equities",
            "R0300": "Property risk",
            "R0400": "Spread risk",
            "R0410": "Bonds and loans",
            "R0412": "Of which other than qualifying infrastructure",
            "R0500": "Market risk concentrations",
            "R0600": "Currency risk",
            "R0610": "Foreign currencies rise",
            "R0620": "Foreign currencies fall",
            "R0700": "Diversification",
            "R0800": "Total market risk",
        },
        _UNDER_A_SHOCK,
    ),
    "S.26.03": Template(
        "Life underwriting risk. Liabilities are the whole best estimate, net of reinsurance.",
        {
            "R0100": "Mortality risk",
            "R0200": "Longevity risk",
            "R0300": "Disability and morbidity risk",
            "R0400": "Lapse risk",
            "R0410": "Lapse rates rise",
            "R0420": "Lapse rates fall",
            "R0430": "Mass lapse",
            "R0500": "Expense risk",
            "R0600": "Revision risk",
            "R0700": "Catastrophe risk",
            "R0800": "Diversification",
            "R0900": "Total life underwriting risk",
        },
        _UNDER_A_SHOCK,
    ),
    "S.28.01": Template(
        "Minimum capital requirement, for life business alone.",
        {
            "R0200": "Linear MCR for life obligations",
            "R0210": "With profit participation: guaranteed benefits",
            "R0220": "With profit participation: future discretionary benefits",
            "R0230": "Index- and unit-linked",
            "R0240": "Other life",
            "R0250": "Capital at risk",
            "R0300": "Linear MCR",
            "R0310": "SCR",
            "R0320": "MCR cap",
            "R0330": "MCR floor",
            "R0340": "Combined MCR",
            "R0350": "Absolute floor",
            "R0400": "MCR",
        },
        {"C0040": "Result", "C0050": "Net best estimate", "C0060": "Net capital at risk", "C0070": "Value"},
    ),
}
