"""A holding's whole nominal and market value, where the file gives units or a price."""

from collections.abc import Mapping

import numpy as np

from scenarios.base.settings import Array, Floats
from valuation.assets.columns import AssetColumns
from valuation.assets.holdings import coupons_to_come

PAR = 100  # the price of a bond with no units, when it is worth its nominal
AGREEMENT = 0.1  # between a value and a price, which may differ by accrued interest
HOW_PRICES_ARE_READ = (
    f"A price is for one of the units or, with no units, for {PAR} of the nominal. "
    "The column nominal is the whole holding's, and unit_nominal that of one unit."
)


def whole_nominals(columns: AssetColumns, numbers: Mapping[str, Floats]) -> Floats:
    of_units = numbers["units"] * numbers["unit_nominal"]
    lacks_units = ~np.isnan(numbers["unit_nominal"]) & np.isnan(numbers["units"]) & np.isnan(numbers["nominal"])
    columns.refuse("unit_nominal", lacks_units, "the bond has no units", "Give those, or its whole nominal.")
    disagrees = np.abs(numbers["nominal"] - of_units) > 1e-4 * np.abs(of_units)
    columns.refuse("nominal", disagrees, "{} is not units times unit_nominal", "Correct the row, or empty this cell.")
    return np.where(np.isnan(numbers["nominal"]), of_units, numbers["nominal"])


def _is_in_percent(columns: AssetColumns) -> Array:
    """A price of 98.5% has been read as 0.985."""
    batch = columns.batch
    if (column := columns.places["price"]) is None:
        return np.zeros(len(batch), bool)
    texts, which = batch.cells[column].distinct()
    return np.array(["%" in text + batch.origin.header[column] for text in texts], bool)[which]


def _accrued_interest(numbers: Mapping[str, Floats]) -> Floats:
    periods_left = numbers["term"] * numbers["frequency"]
    elapsed = np.maximum(coupons_to_come(numbers["term"], numbers["frequency"]) - periods_left, 0)
    return np.nan_to_num(numbers["nominal"] * numbers["coupon"] / numbers["frequency"] * elapsed)


def whole_values(columns: AssetColumns, numbers: Mapping[str, Floats]) -> Floats:
    """With accrued interest. `numbers` has whole nominals, and a term and a frequency for each bond."""
    units, price, value = numbers["units"], numbers["price"], numbers["value"]
    in_percent = _is_in_percent(columns)
    of_nominal = numbers["nominal"] * np.where(in_percent, price, price / PAR)
    at_price = np.where(np.isnan(units) | in_percent, of_nominal, units * price)

    is_priced = np.isnan(value) & ~np.isnan(price)
    columns.refuse("price", is_priced & np.isnan(at_price), "the asset has no units", "Give those, or its whole value.")
    columns.ask(
        "price",
        np.abs(at_price - value) > AGREEMENT * np.abs(value),
        "{} disagrees with the asset's value",
        "The value counts first, and is that of the whole holding. Correct the row, or list a column under ignore.",
    )
    columns.ask(
        "units",
        (units != 1) & ~np.isnan(units) & np.isnan(price) & np.isnan(numbers["unit_nominal"]),
        "there are {} units, but no price or unit_nominal for one of them",
        "Give those. If nominal and value are the whole holding's, list this column under ignore.",
    )

    accrued = np.where(is_priced, _accrued_interest(numbers), 0.0)
    if columns.source.prices is None and (column := columns.places["price"]) is not None:
        remedy = 'Set prices = "clean" under [assets] if it does not, or "dirty" if it does.'
        is_in_doubt = np.abs(accrued) > 1e-6 * np.abs(at_price)
        columns.batch.ask(column, is_in_doubt, "{} may or may not include accrued interest", remedy, None)
    return np.where(is_priced, at_price + accrued * (columns.source.prices == "clean"), value)
