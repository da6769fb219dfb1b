"""The best estimate in two parts: the units that policies hold today, and the rest."""

import numpy as np
import xarray as xr

from scenarios.base.settings import Floats
from scenarios.base.variables import dataset
from valuation.contracts.contract import UNIT_LINKED
from valuation.engine.cells import by_contract
from valuation.engine.stages import Ref, Stages
from valuation.model import Model
from valuation.portfolio.book import CONTRACT, Book


def _with_units(model: Model) -> frozenset[int]:
    return model.contracts_where(
        lambda each, _: each.solvency_line == UNIT_LINKED and each.has_own_fund and each.invests_money
    )


def sum_units(model: Model, book: Book) -> Floats:
    """[contract, segment]: what the accounts of written unit-linked policies hold today."""
    is_theirs = np.isin(book.codes[:, CONTRACT], list(_with_units(model)))
    book = book[is_theirs & ~model.products.is_new_business(book.figures)]
    segments = model.segments_of(book)
    found = np.zeros((len(model.projectors), max(len(model.segments), 1)))
    for contract, cell in by_contract(model, book).items():
        kind = cell.projector.contract
        accounts = cell.policies.lives * cell.policies.opening(list(kind.parameters()).index(kind.invested))
        found[contract] = np.bincount(segments[cell.positions], accounts, found.shape[1])
    return found


def lay_out_units(stages: Stages) -> Ref:
    """None for a book with no units."""
    return stages.over_book(sum_units) if _with_units(stages.model) else None


def unit_figures(units: Floats, figures: xr.Dataset) -> xr.Dataset:
    """From the result's other figures. Units are known, so the rest has the whole error of a best estimate."""
    found = {}
    for prefix, held in (("", units.sum()), ("contract_", units.sum(axis=1)), ("segment_", units.sum(axis=0))):
        if f"{prefix}best_estimate" in figures:
            found[f"{prefix}unit_value"] = held
            found[f"{prefix}non_unit_value"] = figures[f"{prefix}best_estimate"].values - held
            found[f"{prefix}non_unit_value_error"] = figures[f"{prefix}best_estimate_error"].values
    return dataset(**found)
