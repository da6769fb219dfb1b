"""A block of policies priced by the affine transform, with no simulation."""

from collections.abc import Sequence

import numpy as np

from scenarios.base.limits import LAST_AGE
from scenarios.base.settings import Array, Floats
from scenarios.market.affine.model import Affine
from scenarios.market.affine.transform import ENDINGS, Exponent, fund_moments
from scenarios.sampling.gaussian import running_total
from valuation.affine.fourier import FARTHEST, expected_minimum, nodes_for
from valuation.affine.simulated import AffineBlock
from valuation.contracts.contract import Guaranteed
from valuation.cube import Pair, Run, Sums
from valuation.portfolio.book import CONTRACT, cohort_of, runs
from valuation.projection.arrays import DEATH, EXPENSE, KINDS, MATURITY, PREMIUM, SURRENDER, Policies
from valuation.projection.projector import market_paths, pad

CELLS_AT_ONCE = 1 << 20


class ByStep:
    """Each parameter as [policy, step], as the rule sees it."""

    def __init__(self, policies: Policies, names: list[str], steps: int, per_year: int) -> None:
        self._policies, self._names = policies, [name.replace(".", "_") for name in names]
        self._years = np.minimum(
            (policies.duration[:, None] + np.arange(steps)) // per_year, len(policies.standard) - 1
        )

    def __getattr__(self, name: str) -> Floats:
        k = self._names.index(name)
        given = self._policies.given[:, [k]]
        return np.where(np.isnan(given), self._policies.standard[self._years, k], given)


def _before(factors: Floats) -> Floats:
    """The product of the factors before each step."""
    return np.insert(factors[:, :-1], 0, 1.0, axis=1).cumprod(axis=1, dtype=float)


class TransformBlock(AffineBlock):
    def takes(self, run: Run) -> bool:
        """Contracts that ignore the market need only the exact chances of being in force."""
        return not run.projector.contract.follows_market()

    def project(self, mean: Pair | None, pairs: Sequence[Pair]) -> Sums:
        model, timeline = self.model, self.model.timeline
        assert model.market.affine and model.curve
        moments, discount = fund_moments(model.market.affine, timeline.steps), model.curve.discount(timeline.times)
        chances = np.einsum("ett->et", moments[..., 1:])
        both = np.array([np.append(1, chances[2]), np.append(0, chances[1] - chances[2])])
        paths = market_paths(discount[:, None], np.ones((1, len(discount), 1)), model.mixes, timeline.steps_per_year)
        lanes, _, by_lane = self.apply(paths, pad(np.repeat(both[:, None, :, None], 2, axis=1)), 1, True)
        values, cash = lanes[:, 0, 0], by_lane[0, ..., 0]

        size = max(CELLS_AT_ONCE // timeline.steps, 1)
        for positions, policies in self.by_contract.values():
            contract = model.products.contracts[model.products.names[self.book.codes[positions[0], CONTRACT]]]
            for first in range(0, len(positions) * contract.follows_market(), size):
                rows = slice(first, first + size)
                terms = ByStep(
                    policies.rows(rows), list(contract.parameters()), timeline.steps, timeline.steps_per_year
                )
                legs = self._legs(
                    policies.rows(rows), positions[rows], terms, contract.guaranteed(terms), moments, discount
                )
                for kind, leg in legs.items():
                    values[positions[rows]] += leg.sum(axis=1)
                    late = int(kind not in (PREMIUM, EXPENSE))
                    cash[1, kind, late : timeline.steps + late] += leg.sum(axis=0)
        totals = np.full((1, model.actuarial), values.sum())
        return Sums(
            totals,
            np.broadcast_to(cash[..., None], (2, 2, KINDS, len(discount), 1)),
            values[:, None],
            values[:, None, None],
        )

    def _alive(self, positions: Array) -> Floats:
        """Under the policies' own bases: [policy, time]."""
        keys, alive = self.book.cohort_keys()[positions], np.zeros((len(positions), self.model.timeline.steps + 1))
        for run in runs(keys):
            cohort = cohort_of(int(keys[run.start]))
            steps = min(self.model.timeline.steps, LAST_AGE * self.model.timeline.steps_per_year - cohort.age)
            alive[run, : steps + 1] = np.nan_to_num(
                np.exp(-running_total(self.model.bases[cohort.basis].law.closed_baseline(cohort, steps)))
            )
        return alive

    def _legs(
        self, policies: Policies, positions: Array, terms: ByStep, form: Guaranteed, moments: Floats, discount: Floats
    ) -> dict[int, Floats]:
        """Each kind of payment's value today, as [policy, step]."""
        timeline, affine, steps = self.model.timeline, self.model.market.affine, np.arange(self.model.timeline.steps)
        assert affine
        last, alive = steps == policies.steps[:, None] - 1, self._alive(positions)
        held = policies.lives[:, None] * _before(1 - terms.lapse) * (steps < policies.steps[:, None])
        chances = np.einsum("ett->et", moments[..., 1:])
        opening = held * alive[:, :-1] * chances[0] * discount[:-1]
        prices = _before(np.where((steps + 1) % timeline.steps_per_year == 0, 1 + terms.expense_inflation, 1.0))

        kept = form.kept
        units = form.premium * timeline.length * discount[:-1] / np.maximum(_before(kept), 1e-300)
        units[:, 0] += form.account
        accounts = [_before(kept) * kept * (units @ np.tril(by_ending[:, :-1]).T) for by_ending in moments]
        floors = [floor * discount[1:] for floor in (form.death_guarantee, form.maturity_guarantee * last)]
        size = form.account[:, None] * _before(kept) * kept
        dying = [_larger(affine, k, form.death_multiple, size, accounts[k], floors[0], chances[k]) for k in (0, 1)]
        maturing = _larger(affine, 1, np.ones_like(size), size, accounts[1], floors[1], chances[1])
        return {
            PREMIUM: -opening * form.premium * timeline.length,
            EXPENSE: opening * terms.expense * prices * timeline.length,
            DEATH: held * (alive[:, :-1] * dying[0] - alive[:, 1:] * dying[1]),
            SURRENDER: held
            * ~last
            * alive[:, 1:]
            * form.surrender_share
            * (accounts[1] - (1 - terms.lapse) * accounts[2]),
            MATURITY: held * last * alive[:, 1:] * maturing,
        }


def _larger(
    model: Affine, ending: int, multiple: Floats, size: Floats, account: Floats, floor: Floats, chance: Floats
) -> Floats:
    """E[ in force × max(multiple × account, floor) ]. With a floor, the account is `size` × the fund."""
    linear, certain = multiple * account, floor * chance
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
