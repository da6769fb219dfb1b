"""Which funds each policy is invested in."""

import numpy as np

from scenarios.base.settings import Array, Floats
from valuation.portfolio.book import NO_FUND, Products
from valuation.portfolio.rows import Rows
from valuation.portfolio.vocabulary import BY_FUND
from valuation.projection.arrays import HELD, REBALANCED


def fund_figures(names: set[str], funds: tuple[str, ...]) -> list[str]:
    """The figures that the book needs, given the columns and defaults that its files have."""
    if not any(f"{prefix}.{fund}" in names for prefix in BY_FUND for fund in funds):
        return []
    return [f"{prefix}.{fund}" for prefix in ("share", "fund_fee") for fund in funds]


def investments(rows: Rows, contract: Array, in_force: Array, products: Products) -> tuple[Array, dict[str, Floats]]:
    """Each policy's mix, and its figures by fund. An account spread over funds also sets the account.

    Amounts by fund come first, then weights by fund, the column fund, the contract's fund and the default.
    """
    invested = in_force & np.array([c.follows_market() for c in products.contracts.values()])[contract]
    mix = products.contract_mixes[contract]
    mix = np.where(mix == NO_FUND, rows.defaults.get("fund", NO_FUND), mix)
    mix = np.where(np.isnan(rows.given("fund")), mix, rows.given("fund")).astype(np.int64)
    figures = {}
    if f"share.{next(iter(products.funds), '')}" in products.figures:
        names = {prefix: tuple(f"{prefix}.{fund}" for fund in products.funds) for prefix in BY_FUND}
        for prefix, kind in BY_FUND.items():
            for name in set(names[prefix]).intersection(rows.values):
                rows.check(name, kind)
        amounts, weights, fees = (np.stack([rows[name] for name in names[prefix]], axis=1) for prefix in BY_FUND)
        total, weight = np.nansum(amounts, axis=1), np.nansum(weights, axis=1)
        spread = ~np.isnan(amounts).all(axis=1)
        rows.refuse(
            names["fund"],
            invested & (weight > 0) & (abs(weight - 1) > 1e-3),
            "the funds' weights do not add up to 1",
            "Correct them.",
        )
        rows.refuse(
            names["fund"],
            invested & (weight > 0) & (total > 0),
            "there are both amounts and weights by fund",
            "Keep amounts for funds that are held, or weights for a mix that is rebalanced.",
        )
        apart = spread & (np.abs(rows.given("account") - total) > 1e-3 * total + 1)
        rows.refuse(
            ("account",),
            invested & apart,
            "{} is not the sum of the accounts by fund",
            "Correct it, or list it under ignore.",
        )
        rows.values["account"] = np.where(spread, total, rows.given("account"))

        shares = np.array([*products.mixes, np.zeros(len(products.funds))])[np.where(mix < 0, -1, mix)]
        mix = np.where((mix >= 0) & (np.nansum(shares * fees, axis=1) > 0), REBALANCED, mix)
        for code, table, size in ((REBALANCED, weights, weight), (HELD, amounts, total)):
            mix[size > 0] = code
            shares[size > 0] = np.nan_to_num(table[size > 0]) / size[size > 0, None]
        # An account that is empty in every fund, and gets no premiums, needs no fund.
        mix[
            (mix == NO_FUND)
            & spread
            & ~(rows["premium"] > 0)
            & np.array([not c.has_nonzero("premium") for c in products.contracts.values()])[contract]
        ] = 0
        figures = {
            f"{prefix}.{fund}": table[:, k]
            for prefix, table in (("share", shares), ("fund_fee", fees))
            for k, fund in enumerate(products.funds)
        }
    rows.refuse(
        ("fund", "contract"),
        invested & (mix == NO_FUND),
        "the policy has no fund",
        "Set fund in its contract, or in a column.",
    )
    return np.where(invested, mix, 0), figures
