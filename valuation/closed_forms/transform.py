"""A block of policies priced by the affine transform, with no simulation."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scenarios.base.limits import LAST_AGE
from scenarios.base.settings import Array, Floats
from scenarios.market.affine.model import AffineModel
from scenarios.market.affine.transform import ENDINGS, Exponent, fund_moments
from scenarios.sampling.gaussian import running_total
from valuation.closed_forms.fourier import FARTHEST, expected_minimum, nodes_for
from valuation.engine.cells import Cell, by_contract
from valuation.engine.sums import BlockSums, BookSums, PolicySums
from valuation.engine.surrenders import apply_chances
from valuation.kernels.cash_flows import DEFLATED, FOR_VALUE
from valuation.kernels.kinds import DEATH, EXPENSE, MATURITY, PREMIUM, SURRENDER
from valuation.kernels.padding import market_paths, pad
from valuation.kernels.terms import Policies
from valuation.model import Model
from valuation.portfolio.book import CONTRACT, Book, cohort_of, stretches

CELLS_AT_ONCE = 1 << 20


class ByStep:
    """Each parameter as [policy, step], as the rule sees it."""

    def __init__(self, policies: Policies, names: list[str], steps: int) -> None:
        self._policies = policies
        self._names = [name.replace(".", "_") for name in names]
        self._steps = np.minimum(np.arange(steps), policies.steps[:, None] - 1)  # a table need cover no more

    def __getattr__(self, name: str) -> Floats:
        return self._policies.parameter_at(self._names.index(name), self._steps)


def _before(factors: Floats) -> Floats:
    """The product of the factors before each step."""
    return np.insert(factors[:, :-1], 0, 1.0, axis=1).cumprod(axis=1, dtype=float)


@dataclass(frozen=True, eq=False)
class ByTransform:
    """A block of policies, valued exactly."""

    model: Model
    book: Book

    @property
    def _affine(self) -> AffineModel:
        assert isinstance(self.model.source, AffineModel)
        return self.model.source

    @cached_property
    def _discount(self) -> Floats:
        assert self.model.curve
        return self.model.curve.discount(self.model.timeline.times)

    @cached_property
    def _moments(self) -> Floats:
        return fund_moments(self._affine, self.model.timeline.steps)

    @property
    def _chances(self) -> Floats:
        """[ending, step]: of being in force at the step's start, after its deaths, and after its surrenders."""
        return np.einsum("ett->et", self._moments[..., 1:])

    def sums(self, *, with_policies: bool) -> BlockSums:
        steps = self.model.timeline.steps
        values, cash = self._ignoring_the_market()
        for cell in by_contract(self.model, self.book).values():
            if not cell.projector.by_scenario:
                continue
            for batch in cell.batches(max(CELLS_AT_ONCE // steps, 1)):
                for kind, leg in self._legs(batch).items():
                    values[batch.positions] += leg.sum(axis=1)
                    first = 0 if kind in (PREMIUM, EXPENSE) else 1  # the others are paid at a step's end
                    cash[DEFLATED, kind, first : first + steps] += leg.sum(axis=0)
        present_value = np.full((1, self.model.actuarial), values.sum())
        book = BookSums(present_value, np.broadcast_to(cash[..., None], (2, *cash.shape, 1)))
        return BlockSums(book, PolicySums(values[:, None], values[:, None, None]) if with_policies else None)

    def _ignoring_the_market(self) -> tuple[Floats, Floats]:
        """Their values by policy, and their cash [undiscounted or deflated, kind, time], in one certain scenario."""
        _, after_deaths, after_surrenders = self._chances
        in_force = np.append(1, after_surrenders)
        surrendered = np.append(0, after_deaths - after_surrenders)
        chances = pad(np.array([in_force, surrendered])[:, None, :, None])
        level = np.ones((1, len(self._discount), 1))
        paths = market_paths(self._discount[:, None], level, self.model.mixes, self.model.timeline.steps_per_year)
        is_certain = np.array([not each.by_scenario for each in self.model.projectors])[self.book.codes[:, CONTRACT]]
        applied = apply_chances(self.model, self.book[is_certain], paths, chances, chances)
        values = np.zeros(len(self.book))
        values[is_certain] = applied.values[:, 0, 0]
        return values, applied.cash[FOR_VALUE, ..., 0]

    def _alive(self, positions: Array) -> Floats:
        """Under the policies' own bases: [policy, time]."""
        timeline = self.model.timeline
        keys = self.book.cohort_keys()[positions]
        alive = np.zeros((len(positions), timeline.steps + 1))
        for members in stretches(keys):
            cohort = cohort_of(int(keys[members.start]))
            steps = min(timeline.steps, LAST_AGE * timeline.steps_per_year - cohort.age)
            hazards = self.model.bases[cohort.basis].law.closed_baseline(cohort, steps)
            alive[members, : steps + 1] = np.nan_to_num(np.exp(-running_total(hazards)))
        return alive

    def _legs(self, cell: Cell) -> dict[int, Floats]:
        """Each kind of payment's value today, as [policy, step]."""
        timeline, policies, contract = self.model.timeline, cell.policies, cell.projector.contract
        discount = self._discount
        chances = self._chances
        steps = np.arange(timeline.steps)
        terms = ByStep(policies, list(contract.parameters()), timeline.steps)
        form = contract.guaranteed(terms)

        is_running = steps < policies.steps[:, None]
        is_last = steps == policies.steps[:, None] - 1
        not_lapsed = policies.lives[:, None] * _before(1 - terms.lapse) * is_running
        alive = self._alive(cell.positions)
        opening = not_lapsed * alive[:, :-1] * chances[0] * discount[:-1]
        ends_year = (steps + 1) % timeline.steps_per_year == 0
        inflation = _before(np.where(ends_year, 1 + terms.expense_inflation, 1.0))

        # The account's expected value at each step's end, on each ending, from the units that each premium buys.
        left_by_fees = _before(form.kept) * form.kept
        units = form.premium * timeline.length * discount[:-1] / np.maximum(_before(form.kept), 1e-300)
        units[:, 0] += form.account
        accounts = [left_by_fees * (units @ np.tril(moments[:, :-1]).T) for moments in self._moments]
        size = form.account[:, None] * _before(form.kept) * form.kept

        def benefit(ending: int, multiple: Floats, guarantee: Floats) -> Floats:
            floor = guarantee * discount[1:]
            return _larger(self._affine, ending, multiple, size, accounts[ending], floor, chances[ending])

        before_deaths, after_deaths = (benefit(ending, form.death_multiple, form.death_guarantee) for ending in (0, 1))
        surrendered = form.surrender_share * (accounts[1] - (1 - terms.lapse) * accounts[2])
        matured = benefit(1, np.ones_like(size), form.maturity_guarantee * is_last)
        return {
            PREMIUM: -opening * form.premium * timeline.length,
            EXPENSE: opening * terms.expense * inflation * timeline.length,
            DEATH: not_lapsed * (alive[:, :-1] * before_deaths - alive[:, 1:] * after_deaths),
            SURRENDER: not_lapsed * ~is_last * alive[:, 1:] * surrendered,
            MATURITY: not_lapsed * is_last * alive[:, 1:] * matured,
        }


def _larger(
    model: AffineModel, ending: int, multiple: Floats, size: Floats, account: Floats, floor: Floats, chance: Floats
) -> Floats:
    """E[ in force × max(multiple × account, floor) ]. With a floor, the account is `size` × the fund."""
    linear = multiple * account
    certain = floor * chance
    found = np.maximum(linear, certain)
    with np.errstate(divide="ignore", invalid="ignore"):
        log_strikes = np.log(floor / (multiple * size))
    if (optional := np.abs(log_strikes) < FARTHEST).any():
        nodes = nodes_for(model)
        exponent = Exponent(model).earlier(nodes, **ENDINGS[ending])
        for step in range(np.flatnonzero(optional.any(axis=0))[-1] + 1):
            if (rows := optional[:, step]).any():
                least = (multiple * size)[rows, step] * expected_minimum(exponent.today, log_strikes[rows, step])
                found[rows, step] = linear[rows, step] + certain[rows, step] - least
            exponent = exponent.earlier(nodes)
    return found
