"""Premium dates, clawback, reinsurance and new business that a contract cannot obey, or that seem not meant."""

from collections.abc import Mapping

import numpy as np

from scenarios.base import limits
from scenarios.base.settings import Array, Floats
from valuation.contracts import Contract
from valuation.contracts.shared_terms import EACH_STEP, ORIGINAL_TERMS
from valuation.kernels.arrays import HELD
from valuation.portfolio.rows import Rows


def check_costs(rows: Rows, contract: Contract, terms: Mapping[str, Floats], chosen: Array) -> None:
    """`terms` are those of the chosen rows."""
    plain = Contract(type="")
    owner = f"a contract of type {contract.type}"
    shared = {
        name: plain.figures(name) if name in contract.left_to_rule() else terms[name] for name in plain.parameters()
    }

    def where(is_so: Array) -> Array:
        return rows.among(chosen[np.broadcast_to(is_so, len(chosen))])

    has_premium_dates = (shared["premium_frequency"] != EACH_STEP) | (shared["premium_term"] < limits.TERM)
    pays_evenly = not (contract.declared("times_its_premiums") or contract.keeps_shipped_rule())
    if has_premium_dates.any() and pays_evenly and contract.state_size():
        rows.refuse(
            (),
            where(has_premium_dates),
            f"the rule of {owner} has a state, which may rest on premiums in every step, so it cannot take "
            "premium_frequency or premium_term",
            "In its step, multiply the yearly premium by clock.premium_due, and add times_its_premiums = True.",
        )
    if "premium" in terms:
        is_paid_up = (shared["premium_term"] == 0) & (terms["premium"] > 0)
        remedy = "For premiums throughout, leave it empty."
        rows.ask((), where(is_paid_up), "its premium_term is 0, so no premium is due", remedy, "portfolio.premium_term")
    else:
        what = f"{owner} has no parameter premium, from which to find the commission to claw back"
        rows.refuse((), where(shared["clawback"] > 0), what, "Remove clawback.")
        what = f"{owner} has no parameter premium, of which initial_commission is a share"
        rows.refuse((), where(shared["initial_commission"] > 0), what, "Remove initial_commission.")
    if not contract.has_nonzero("commission"):
        what = "it has a clawback but no commission, so nothing comes back"
        lacks_commission = where((shared["clawback"] > 0) & (shared["commission"] + shared["initial_commission"] == 0))
        rows.ask((), lacks_commission, what, "Give its commission.", "portfolio.clawback")

    has_retention = shared["reinsurance.retention"] > 0
    if "death_benefit" not in terms:
        what = f"{owner} has no death_benefit to set against a retention"
        rows.refuse((), where(has_retention), what, "Remove reinsurance.retention, for a quota share.")
    if not (contract.sets("reinsurance.share") or contract.has_nonzero("reinsurance.share")):
        has_treaty = (
            has_retention
            | (shared["reinsurance.commission"] > 0)
            | (shared["reinsurance.risk_premium"] != ORIGINAL_TERMS)
        )
        lacks_share = where(has_treaty) & np.isnan(rows["reinsurance.share"])
        rows.refuse((), lacks_share, "its reinsurance has no share", "Give it. A surplus treaty often has share = 1.")


def check_new_business(
    rows: Rows, contract: Contract, terms: Mapping[str, Floats], chosen: Array, is_new: Array, mix: Array
) -> None:
    """`is_new` and `mix` are for all the rows."""
    is_its = is_new & rows.among(chosen)
    what = "new business holds no funds yet, so it can have no account by fund"
    rows.refuse((), is_its & (mix == HELD), what, "Give weights by fund.")
    if "account" in terms:
        rows.ask(
            (),
            is_its & rows.among(chosen[terms["account"] > 0]),
            "new business enters with an account, whose single premium is not among the cash flows",
            "Give that as premium, with premium_frequency = 1 and premium_term = 1.",
            "portfolio.account",
        )
