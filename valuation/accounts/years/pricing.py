"""The premium at which each policy meets a target: a value, a margin or a rate of return."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
import xarray as xr

from scenarios.base.settings import Array, Floats
from scenarios.sampling.groups import GROUPS
from valuation.accounts.aggregation import means, noise_of
from valuation.accounts.years.following import Following
from valuation.accounts.years.profit import Profit
from valuation.accounts.years.run_off import why_not_by_year
from valuation.accounts.years.steps import Figures, Reader, Steps, at_each_time
from valuation.contracts import Contract
from valuation.engine.cells import by_contract
from valuation.engine.market_first import PRICING
from valuation.engine.per_life import PoolLevels, in_memory, lay_out_pool_levels
from valuation.engine.stages import Ref, Stages
from valuation.estimates.estimate import Estimate, ValueShare
from valuation.estimates.estimator import Estimator
from valuation.estimates.formula import Formula
from valuation.kernels import years
from valuation.methods.method import Method
from valuation.model import Model
from valuation.portfolio.book import CONTRACT, Book

MOST_TRIALS = 40
CLOSE = 1e-10  # of a premium
NOT_FOUND = -1.0  # in place of one


@dataclass(frozen=True)
class Shortfall(Reader):
    """What a policy lacks of its target, but for any amount that is asked for."""

    test: Profit | None  # None for the best estimate, of which less is better
    margin: float = 0.0

    def reserve_names(self, model: Model) -> tuple[str, ...]:
        return self.test.reserve_names(model) if self.test else ()

    @property
    def fund_rate(self) -> float | None:
        return self.test.fund_rate if self.test else None

    def read(self, steps: Steps) -> Figures:
        if not self.test:
            return Figures({"shortfall": steps.best_estimate[:, 0]}, {})
        wanted = self.margin * at_each_time(steps.total(years.PREMIUM)) - self.test.released(steps).distributable
        return Figures({"shortfall": np.sum(wanted * self.test.discounts(steps), axis=1)}, {})


def premiums_of(contract: Contract) -> list[str]:
    """The parameters that are set. With states, all that pay have the same premium."""
    return [name for name in contract.parameters() if contract.role_of(name) == "premium"]


def _secants(shortfall: Callable[[Floats, Array], Floats], first: Floats) -> ValueShare:
    """`shortfall` gives [policy, replica] for some of them. It is nearly linear, so few trials are needed."""
    found = ValueShare(np.full(len(first), NOT_FOUND), np.zeros((len(first), GROUPS)))
    rows, earlier, premiums = np.arange(len(first)), first, 1.5 * first
    at_earlier = shortfall(earlier, rows)[:, 0]
    for _ in range(MOST_TRIALS):
        at_these = shortfall(premiums, rows)
        slopes = (at_these[:, 0] - at_earlier) / (premiums - earlier)
        with np.errstate(divide="ignore", invalid="ignore"):
            roots = premiums - at_these[:, 0] / slopes
            is_found = np.abs(roots - premiums) <= CLOSE * premiums
            found.value[rows[is_found]] = roots[is_found]
            found.noise[rows[is_found]] = noise_of(at_these)[is_found] / -slopes[is_found, None]
        goes_on = ~is_found & np.isfinite(roots) & (premiums > CLOSE * first[rows]) & (premiums < first[rows] / CLOSE)
        rows, earlier, at_earlier = rows[goes_on], premiums[goes_on], at_these[goes_on, 0]
        premiums = np.maximum(roots[goes_on], earlier / 16)
        if not len(rows):
            break
    return found


class Premiums(Method, Estimator):
    """No run file can name this. Its policies' values are their premiums, and 0 for one that is not priced."""

    contracts: tuple[str, ...]
    test: Profit | None
    aim: Literal["value", "margin"]
    target: float

    @property
    def random_numbers(self) -> str | None:
        return None

    def formula(self, model: Model) -> Formula:
        if why := why_not_by_year(model):
            raise ValueError(why)
        return Formula(value={self: 1.0}, best_estimate=None)

    def stages(self, stages: Stages) -> Ref:
        return stages.add(self.estimate_premiums, stages.scenarios(PRICING), stages.once(lay_out_pool_levels))

    def estimate_premiums(self, scenarios: xr.Dataset, pools: PoolLevels) -> Estimate:
        return Estimate(0.0, policy_values=partial(self.premiums, scenarios, pools))

    def _with_premiums(self, model: Model) -> tuple[Model, list[int]]:
        """Each policy then has its own, in these places among its figures."""
        products = model.products
        names = list(dict.fromkeys(x for label in self.contracts for x in premiums_of(products.contracts[label])))
        figures = tuple(dict.fromkeys((*products.figures, *names)))
        projectors = (replace(each, uniform=each.uniform and each.uniform - set(names)) for each in model.projectors)
        products = replace(products, figures=figures)
        return replace(model, products=products, projectors=tuple(projectors)), list(map(figures.index, names))

    def _first_trial(self, model: Model, book: Book) -> Floats:
        """Its own premium or, if it has none, a hundredth of its largest amount."""
        found = np.zeros(len(book))
        for position, cell in by_contract(model, book).items():
            contract = model.products.contracts[model.products.names[position]]
            terms, kinds = np.nan_to_num(cell.policies.opening_terms()), contract.parameters()
            own = terms[:, list(kinds).index(premiums_of(contract)[0])]
            largest = terms[:, [kind.money for kind in kinds.values()]].max(axis=1)
            found[cell.positions] = np.where(own > 0, own, np.maximum(largest, 1.0) / 100)
        return found

    def premiums(self, scenarios: xr.Dataset, pools: PoolLevels, model: Model, whole: Book) -> ValueShare:
        chosen = np.flatnonzero(
            np.isin(whole.codes[:, CONTRACT], list(map(model.products.names.index, self.contracts)))
        )
        book = whole[chosen]
        priced, places = self._with_premiums(model)
        reader = Shortfall(self.test, self.target if self.aim == "margin" else 0.0)
        following = Following(priced, [reader], in_memory(model, scenarios), pools)
        amount = 0.0 if self.aim == "margin" else self.target if self.test else -self.target

        def shortfall(premiums: Floats, rows: Array) -> Floats:
            """For each life."""
            figures = np.full((len(rows), len(priced.products.figures)), np.nan)
            figures[:, : book.figures.shape[1]] = book.figures[rows]
            figures[:, places], figures[:, 0] = premiums[:, None], 1.0
            read = following(Book(book.codes[rows], figures), np.arange(len(rows)), len(rows))
            return means(read.sums[reader.key("shortfall")], priced) + amount

        found = ValueShare(np.zeros(len(whole)), np.zeros((len(whole), GROUPS)))
        if len(book):
            found.value[chosen], found.noise[chosen] = _secants(shortfall, self._first_trial(model, book))
        return found
