"""What bonds lose when spreads widen, and what too much of one name costs: Articles 176 to 187."""

from collections.abc import Sequence

import numpy as np

from scenarios.base.settings import Array, Floats
from scenarios.market.credit import UNRATED, credit_step
from valuation.accounts.solvency.factors import CONCENTRATIONS, LOWEST_COVERED_STEP, SPREADS, STEP_IF_UNRATED
from valuation.assets.exposures import COVERED, GOVERNMENT, ISSUER_TYPES, NOT_GIVEN, OTHER_GOVERNMENT
from valuation.assets.holdings import BOND, FUND, Holdings
from valuation.assets.look_through import FundPart


def has_credit_risk(assets: Holdings) -> Array:
    """By asset: the bonds that Article 180(2) does not exempt."""
    return (assets.kinds == BOND) & (assets.exposures.issuer_types != GOVERNMENT)


def spread_falls(assets: Holdings, bond_durations: Floats) -> Floats:
    """By asset, as a share of its value."""
    exposures = assets.exposures
    found = np.zeros(len(bond_durations))
    for issuer_type, by_step in SPREADS.items():
        is_of_type = (assets.kinds == BOND) & (exposures.issuer_types == ISSUER_TYPES.index(issuer_type))
        for step, factors in enumerate(by_step):
            chosen = is_of_type & (exposures.steps == step)
            found[chosen] = factors.fall(bond_durations[chosen])
    return found


def spread_fall_of_fund(parts: Sequence[FundPart]) -> float:
    found = 0.0
    for part in parts:
        if part.is_bond and part.issuer_type in SPREADS:
            step = credit_step(part.rating)
            assert step is not None
            found += part.share * float(SPREADS[part.issuer_type][step].fall(np.array(part.duration)))
    return found


def _kinds_of_exposure(assets: Holdings, funds: Sequence[str]) -> dict[str, Array]:
    """Which assets are of each kind in `CONCENTRATIONS`. A fund with no issuer is taken as well spread."""
    exposures = assets.exposures
    is_named = has_credit_risk(assets) | ((assets.kinds == FUND) & (exposures.issuers != NOT_GIVEN))
    holds_property = [{part.part_class for part in assets.parts.get(name, ())} == {"property"} for name in funds]
    is_bond = assets.kinds == BOND
    special = {
        "covered": is_bond & (exposures.issuer_types == COVERED) & (exposures.steps <= LOWEST_COVERED_STEP),
        "other_government": is_bond & (exposures.issuer_types == OTHER_GOVERNMENT),
        "property": is_named & assets.in_funds[:, np.array(holds_property, bool)].any(axis=1),
    }
    return special | {"corporate": is_named & ~np.any(list(special.values()), axis=0)}


def concentration_base(assets: Holdings, values: Floats, units: float) -> float:
    """Article 184(2): without what the counterparty module covers, and without the policyholders' `units`."""
    in_spread_funds = values[(assets.kinds == FUND) & (assets.exposures.issuers == NOT_GIVEN)].sum()
    return float(values[np.isin(assets.kinds, (BOND, FUND))].sum() - np.clip(in_spread_funds, 0, units))


def concentration_by_asset(assets: Holdings, funds: Sequence[str], values: Floats, base: float) -> Floats:
    """Euler's parts of √(Σ charge²), over single names."""
    exposures = assets.exposures
    steps = np.where(np.isin(exposures.steps, (UNRATED, NOT_GIVEN)), STEP_IF_UNRATED, exposures.steps)
    squares = np.zeros(len(values))
    for kind, is_of_kind in _kinds_of_exposure(assets, funds).items():
        names, held = exposures.issuers[is_of_kind], values[is_of_kind]
        exposed = np.bincount(names, held)
        per_amount = 1 / np.where(exposed > 0, exposed, np.inf)
        average_steps = np.bincount(names, held * steps[is_of_kind]) * per_amount
        rounded_up = np.ceil(average_steps - 1e-9).astype(int)
        thresholds, falls = (np.take(by_step, rounded_up, mode="clip") for by_step in CONCENTRATIONS[kind])
        charges = falls * np.maximum(exposed - thresholds * base, 0)
        squares[is_of_kind] = held * (charges**2 * per_amount)[names]
    return squares / np.sqrt(squares.sum()) if squares.any() else squares
