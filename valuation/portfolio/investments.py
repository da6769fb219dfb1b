"""Which funds each policy is invested in."""

from typing import NamedTuple

import numpy as np

from scenarios.base.settings import Array, Floats
from valuation.kernels.arrays import HELD, REBALANCED
from valuation.portfolio.products import NO_FUND, Products
from valuation.portfolio.rows import Rows
from valuation.portfolio.vocabulary import BY_FUND


def fund_figures(names: set[str], funds: tuple[str, ...]) -> list[str]:
    """The figures that the book needs, given the columns and defaults that its files have."""
    if not any(f"{prefix}.{fund}" in names for prefix in BY_FUND for fund in funds):
        return []
    return [f"{prefix}.{fund}" for prefix in ("share", "fund_fee") for fund in funds]


class _ByFund(NamedTuple):
    """The columns by fund, each as [policy, fund], with NaN for an empty cell."""

    amounts: Floats
    weights: Floats
    fees: Floats

    @property
    def has_amounts(self) -> Array:
        return np.asarray(~np.isnan(self.amounts).all(axis=1))


def _by_fund(rows: Rows, invested: Array, funds: tuple[str, ...]) -> _ByFund:
    """Checks them, and sets the account of each policy that has amounts."""
    names = {prefix: tuple(f"{prefix}.{fund}" for fund in funds) for prefix in BY_FUND}
    for prefix, kind in BY_FUND.items():
        for name in set(names[prefix]).intersection(rows.values):
            rows.check(name, kind)
    found = _ByFund(*(np.stack([rows[name] for name in names[prefix]], axis=1) for prefix in BY_FUND))
    total = np.nansum(found.amounts, axis=1)
    weight = np.nansum(found.weights, axis=1)
    has_weights = invested & (weight > 0)
    what = "the funds' weights do not add up to 1"
    rows.refuse(names["fund"], has_weights & (abs(weight - 1) > 1e-3), what, "Correct them.")
    remedy = "Keep amounts for funds that are held, or weights for a mix that is rebalanced."
    rows.refuse(names["fund"], has_weights & (total > 0), "there are both amounts and weights by fund", remedy)
    disagrees = invested & found.has_amounts & (np.abs(rows.given("account") - total) > 1e-3 * total + 1)
    what = "{} is not the sum of the accounts by fund"
    rows.refuse(("account",), disagrees, what, "Correct it, or list it under ignore.")
    rows.values["account"] = np.where(found.has_amounts, total, rows.given("account"))
    return found


def _own_mixes(mix: Array, columns: _ByFund, products: Products) -> tuple[Array, Floats]:
    """A policy with amounts, weights or fees by fund cannot use a shared mix. It gives their shares too."""
    shared = np.array([*products.mixes, np.zeros(len(products.funds))])
    shares = shared[np.where(mix < 0, -1, mix)]
    pays_fund_fees = np.nansum(shares * columns.fees, axis=1) > 0
    mix = np.where((mix >= 0) & pays_fund_fees, REBALANCED, mix)
    for code, table in ((REBALANCED, columns.weights), (HELD, columns.amounts)):
        total = np.nansum(table, axis=1)
        mix[total > 0] = code
        shares[total > 0] = np.nan_to_num(table[total > 0]) / total[total > 0, None]
    return mix, shares


def investments(rows: Rows, contract: Array, in_force: Array, products: Products) -> tuple[Array, dict[str, Floats]]:
    """Each policy's mix, and its figures by fund. An account spread over funds also sets the account.

    Amounts by fund come first, then weights by fund, the column fund, the contract's fund and the default.
    """
    contracts = products.contracts.values()
    invested = in_force & np.array([each.has_own_fund for each in contracts])[contract]
    mix = products.contract_mixes[contract]
    mix = np.where(mix == NO_FUND, rows.defaults.get("fund", NO_FUND), mix)
    mix = np.where(np.isnan(rows.given("fund")), mix, rows.given("fund")).astype(np.int64)
    figures: dict[str, Floats] = {}
    if any(name.startswith("share.") for name in products.figures):
        columns = _by_fund(rows, invested, products.funds)
        mix, shares = _own_mixes(mix, columns, products)
        # An account that is empty in every fund, and gets no premiums, needs no fund.
        gets_premiums = (rows["premium"] > 0) | np.array([each.has_nonzero("premium") for each in contracts])[contract]
        mix[(mix == NO_FUND) & columns.has_amounts & ~gets_premiums] = 0
        for prefix, table in (("share", shares), ("fund_fee", columns.fees)):
            figures |= {f"{prefix}.{fund}": table[:, k] for k, fund in enumerate(products.funds)}
    rows.refuse(
        ("fund", "contract"),
        invested & (mix == NO_FUND),
        "the policy has no fund",
        "Set fund in its contract, or in a column.",
    )
    return np.where(invested, mix, 0), figures
