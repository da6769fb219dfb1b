"""The coming year's pension cost by the projected unit credit method: service, interest and contributions."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from scenarios.base.settings import Floats
from scenarios.base.variables import dataset
from valuation.chances.survival import Life, Mortalities
from valuation.contracts.active import ActiveAnnuity, is_active
from valuation.engine.block import Wanted
from valuation.engine.cells import by_contract
from valuation.engine.market_first import PRICING
from valuation.engine.stages import Ref, Stages
from valuation.estimates.combining import error_of_mean
from valuation.kernels import kinds
from valuation.kernels.cash_flows import DEFLATED, FOR_ERROR, FOR_VALUE
from valuation.kernels.parts import NamedTerms
from valuation.model import Model
from valuation.portfolio.book import CONTRACT, Book

PENSIONS = [kinds.ADVANCE, kinds.ARREARS]


def _with_active_members(model: Model) -> frozenset[int]:
    return model.contracts_where(lambda contract, _: isinstance(contract, ActiveAnnuity))


def _their_written(model: Model, book: Book) -> Book:
    is_theirs = np.isin(book.codes[:, CONTRACT], list(_with_active_members(model)))
    return book[is_theirs & ~model.products.is_new_business(book.figures)]


def sum_service(model: Model, book: Book, scenarios: xr.Dataset, rows: range) -> Floats:
    """[for the value or its error, group]: today's value of the pensions that a year's service earns."""
    general = tuple(replace(projector, uniform=None) for projector in model.projectors)
    earning = replace(model, products=replace(model.products, has_years_service=True), projectors=general)
    sums = PRICING.value(PRICING.block(earning, scenarios, rows, _their_written(model, book)), Wanted(book=True)).book
    if not sums or sums.cash is None:
        return np.zeros((2, PRICING.groups(model)))
    return np.asarray(sums.cash[:, DEFLATED][:, PENSIONS].sum(axis=(1, 2)))


def sum_contributions(model: Model, book: Book) -> float:
    """In the next twelve months, on today's salaries and on mortality with no shocks."""
    members = _their_written(model, book)
    per_year = model.timeline.steps_per_year
    central = Mortalities(model.bases, None, None)
    steps = np.arange(per_year)
    found = 0.0
    for cell in by_contract(model, members).values():
        terms = NamedTerms(cell.projector.contract, cell.policies)
        keys, cohorts = np.unique(members.cohort_keys()[cell.positions], return_inverse=True)
        alive = np.array([central.of_life(Life(key), per_year).alive[:-1, 0] for key in keys.tolist()])[cohorts]
        leaving = np.nan_to_num(cell.policies.parameter_at(terms.places["leaving"], steps[None]))
        in_service = alive * (steps < terms["deferral"][:, None])
        in_service[:, 1:] *= np.cumprod(1 - leaving[:, :-1], axis=1)
        yearly = cell.policies.lives * is_active(terms) * terms["contribution"] * terms["salary"]
        found += float(yearly @ in_service.mean(axis=1))
    return found


@dataclass(frozen=True)
class ServiceSums:
    service: Floats
    contributions: float

    def figures(self, model: Model, cash: Floats) -> xr.Dataset:
        """`cash` is the whole book's. Interest is earned at the curve's forward rates, until a payment is made."""
        sums = {"service_cost": self.service}
        if model.curve:
            interest = 1 / model.curve.discount(np.minimum(model.timeline.times, 1)) - 1
            in_value = [kind for kind in kinds.IN_VALUE if kind < model.kinds]
            sums["interest_cost"] = np.einsum("uktg,t->ug", cash[:, DEFLATED][:, in_value], interest)
        rows = PRICING.rows(model)
        found = {"contributions": np.array(self.contributions), "contributions_error": np.array(0.0)}
        for name, by_group in sums.items():
            found[name] = by_group[FOR_VALUE].sum() / rows
            found[f"{name}_error"] = error_of_mean(by_group[FOR_ERROR], rows)
        return dataset(**found)


def lay_out_service(stages: Stages) -> Ref:
    """None for a book with no active members."""
    if not _with_active_members(stages.model):
        return None
    scenarios = stages.scenarios(PRICING)
    parts = [stages.over_book(sum_service, scenarios, rows, keep=True) for rows in stages.row_blocks(PRICING)]
    return stages.add(ServiceSums, stages.total(parts), stages.over_book(sum_contributions))
