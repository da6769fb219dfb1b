"""The market's modules: what each shock does to the assets, less what it does to the best estimate."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from scenarios.base.faults import listed
from scenarios.base.settings import Floats
from scenarios.curves.curve import Curve
from scenarios.curves.smith_wilson import TERMS
from valuation.accounts.aggregation import at_least_0, replicas
from valuation.accounts.rules import Rules
from valuation.estimates.estimate import ValueShare
from valuation.model import Model
from valuation.portfolio.segment_files import Selections
from valuation.stresses.stress import Stress

DIRECTIONS = ("up", "down")
YEARS = np.arange(1.0, TERMS[-1] + 1)


def _spot_rates(curve: Curve, terms: Floats) -> Floats:
    return curve.discount(terms) ** (-1 / terms) - 1


def _raised(curve: Curve, by_year: Floats) -> Curve:
    """With these added to its annually compounded spot rates. Between whole years it keeps its own shape."""
    change = -YEARS * np.log1p(by_year / (1 + _spot_rates(curve, YEARS)))
    return Curve(TERMS, np.log(curve.discount(TERMS)) + np.interp(TERMS, np.append(0, YEARS), np.append(0, change)))


class Shock(NamedTuple):
    stress: Stress | None  # of the liabilities; None if it has nothing to move
    basic_curve: Curve  # for bonds


def rate_shock(model: Model, basic: Curve, rules: Rules, direction: str, published: Curve | None) -> Shock:
    """It moves the basic curve. The run's own moves by as many points, and so keeps any adjustment."""
    assert model.curve
    rates = _spot_rates(basic, YEARS)
    moves = (_spot_rates(published, YEARS) if published else rules.shocked(YEARS, rates, direction)) - rates
    terms = TERMS[1:]
    shifts = -np.log(_raised(model.curve, moves).discount(terms) / model.curve.discount(terms)) / terms
    return Shock(
        Stress.model_construct(rates=dict(zip(terms.tolist(), shifts.tolist(), strict=True))), _raised(basic, moves)
    )


def fund_shock(model: Model, basic: Curve, fund_class: str, fall: float) -> Shock:
    assert model.assets
    falls = {name: -fall for name, own in model.assets.classes.items() if own == fund_class}
    return Shock(Stress.model_construct(funds=falls) if falls else None, basic)


def check_classes(model: Model) -> None:
    assert model.assets
    if lacking := set(model.products.funds) - {*model.assets.classes, *model.source.bond_terms}:
        raise ValueError(
            f"the fund {listed(sorted(lacking))} has no class, which chooses its shock. "
            'Give it one, as in class = "equity_type_1", or "none" for a fund that takes no shock.'
        )


def by_size(best_estimates: Floats) -> Floats:
    """Each segment's part of something that is held for all of them."""
    sizes = np.maximum(best_estimates, 0) + 1e-12 * np.abs(best_estimates).sum() + 1e-300
    return sizes / sizes.sum()


def _shared_out(by_asset: Floats, backs: Selections, best_estimates: Floats) -> Floats:
    """By segment. Each asset's amount goes to those that it is held for, by their size."""
    sizes = by_size(best_estimates)
    per_size = np.bincount(backs.of_row, by_asset) / (backs.segments @ sizes)
    return np.asarray(sizes * (per_size @ backs.segments))


def asset_values(model: Model, unstressed: Curve, shock: Shock) -> Floats:
    """By asset, under the model's own stress and then this shock. Bonds keep their spreads over `unstressed`."""
    assert model.assets
    factors = model.products.fund_factor(np.eye(len(model.products.funds)))
    if shock.stress:
        factors = factors * (1 + np.array([*shock.stress.fund_moves(model).values()]))
    return model.assets.values(unstressed, shock.basic_curve, factors)


def market_charges(
    model: Model,
    unstressed: Curve,
    basic: Curve,
    shocks: Mapping[str, Shock],
    best: ValueShare,
    shocked: Mapping[str, ValueShare],
) -> dict[str, Floats]:
    """Each shock's loss of own funds, as [segment, replica]."""
    assert model.assets
    before = asset_values(model, unstressed, Shock(None, basic))
    found = {}
    for name, shock in shocks.items():
        on_assets = _shared_out(before - asset_values(model, unstressed, shock), model.assets.backs, best.value)
        found[name] = at_least_0(
            replicas(on_assets + shocked[name].value - best.value, shocked[name].noise - best.noise)
        )
    return found
