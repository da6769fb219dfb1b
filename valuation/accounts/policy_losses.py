"""What each life shock costs each policy, today and at the start of each later year."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from scenarios.base.settings import Array, Floats
from scenarios.mortality.model import with_other_q
from scenarios.sampling.groups import sum_by_group
from valuation.accounts.later_years import LaterMarkets, PathwiseLosses
from valuation.accounts.rules import LifeShocks
from valuation.chances.survival import Life, Mortalities
from valuation.contracts.contract import HEALTH
from valuation.engine.per_life import PerLife, Piece, scenarios_needed, terms_of_status
from valuation.estimates.combining import chance_of_loss
from valuation.kernels.kinds import DEATH_BENEFIT
from valuation.kernels.run_off import FIGURES, ONLY_WHERE_ADVERSE, SHOCKS, Insured, Moves, add_losses
from valuation.kernels.states.backward import Shocks
from valuation.kernels.states.projector import StateProjector
from valuation.model import Model
from valuation.portfolio.book import STEPS, Book

FLOATS_AT_ONCE = 1 << 22  # of policies' losses
VALUE = FIGURES.index("value")
DISABILITY, REVISION, OF_A_MODULE = range(len(FIGURES), len(FIGURES) + 3)  # these two follow the kernel's own figures
LAPSE_UP, LAPSE_DOWN, LAPSE_MASS = (FIGURES.index(f"lapse_{name}") for name in ("up", "down", "mass"))


class Batch(NamedTuple):
    """Of some policies."""

    positions: slice
    losses: Floats  # [policy, figure, year, group]
    at_risk: Floats  # [policy, group]
    by_scenario: Floats | None


def _survival(model: Model, keys: Array, steps: int, shocks: LifeShocks) -> Floats:
    """`Insured.survival`"""
    central = Mortalities(model.bases, None, None)
    per_year = model.timeline.steps_per_year
    lives = [Life(key) for key in keys.tolist()]
    hazards = np.array([central.of_life(life, steps).own[:, 0] for life in lives])
    has_entered = np.arange(steps) >= np.array([[life.cohort.wait] for life in lives])
    shocked = (
        hazards,
        with_other_q(hazards, per_year, factor=1 + shocks.mortality),
        with_other_q(hazards, per_year, factor=1 - shocks.longevity),
        with_other_q(hazards, per_year, added=np.where(has_entered, shocks.catastrophe, 0.0)),
    )
    return np.exp(-np.stack(shocked, axis=2))


def _keep_adverse(losses: Floats, markets: int, only_where_adverse: Array) -> None:
    """In [policy, shock, year, group], for the shocks that count only where they are."""
    totals = losses.sum(axis=3)
    groups = losses.shape[3]
    if groups == 1:
        losses[(totals < 0) & only_where_adverse[:, None]] = 0.0
        return
    # In place, since the array is large. The groups' deviations carry the error, so they count by the chance of a loss.
    shares = np.bincount(np.arange(markets) % groups) / markets
    losses -= totals[..., None] * shares
    errors = np.sqrt(np.einsum("psyg,psyg->psy", losses, losses) / (1 - shares @ shares))
    kept_of_deviations = np.where(only_where_adverse[:, None], chance_of_loss(totals, errors), 1.0)
    kept_totals = np.where(only_where_adverse[:, None], totals.clip(min=0), totals)
    losses *= kept_of_deviations[..., None]
    losses += kept_totals[..., None] * shares


def _cost_of_death_now(piece: Piece, insured: Insured, values: Floats) -> Floats:
    """If the insured persons died today, which a pensioner's partner is not. `values` are [policy, group]."""
    leg = piece.leg
    is_spared = np.array(leg.are_partners) & leg.cell.policies.shared.for_partner
    can_die_now = (insured.lives[:, :, 1] <= 0) & (insured.lives[:, :, 2] > 0)
    ends = (can_die_now & ~is_spared).any(axis=1)
    # The first step's benefit is paid at its end, when an account has earned a step's return.
    prices = piece.prices[1 if leg.cell.projector.by_scenario and leg.cell.projector.contract.follows_market() else 0]
    benefits = sum_by_group(piece.per_life[:, 0, DEATH_BENEFIT] * prices, values.shape[1])
    return ends[:, None] * (insured.counts[:, None] * benefits - values)


class PolicyLosses:
    """Of a book's `policies`, with noise in so many groups."""

    def __init__(self, book: Book, policies: PerLife, shocks: LifeShocks, groups: int) -> None:
        self.model, self.book, self.policies, self.shocks, self.groups = policies.model, book, policies, shocks, groups
        self._markets = scenarios_needed(self.model)
        self._keys = policies.cohort_keys
        steps = int(book.codes[:, STEPS].max())
        self._survival = _survival(self.model, self._keys, steps, shocks)
        self._years = -(-steps // self.model.timeline.steps_per_year)

    def _ranges(self) -> Iterator[range]:
        at_once = max(FLOATS_AT_ONCE // (len(FIGURES) * self._years * max(self.groups, self.policies.follows)), 1)
        return (range(first, min(first + at_once, len(self.book))) for first in range(0, len(self.book), at_once))

    def _in_one_state(self, positions: range, pathwise: PathwiseLosses | None) -> tuple[Floats, Floats]:
        """The losses and the capital at risk, of the policies that have no states."""
        per_year = self.model.timeline.steps_per_year
        moves = Moves(*(getattr(self.shocks, name) for name in Moves._fields))
        losses = np.zeros((len(positions), len(FIGURES), self._years, self.groups))
        at_risk = np.zeros((len(positions), self.groups))
        for piece in self.policies.pieces(positions, with_states=False):
            own, rows = piece.leg.cell.policies, piece.leg.cell.positions - positions.start
            terms = []
            for multiple, lives in terms_of_status(piece.leg):
                lives[:, :, 0] = np.searchsorted(self._keys, lives[:, :, 0])
                terms.append(Insured(multiple * own.lives, own.steps, lives, self._survival, per_year))
            for insured in terms if piece.prices.any() else ():
                before = losses[rows, VALUE, 0]
                add_losses(piece.per_life, insured, piece.prices, moves, rows, losses)
                at_risk[rows] += _cost_of_death_now(piece, insured, losses[rows, VALUE, 0] - before)
            if pathwise and piece.followed:
                pathwise.add(piece, terms, moves, rows)
        return losses, at_risk

    def _with_states(self, positions: range, losses: Floats, at_risk: Floats) -> Floats:
        """Adds those of the other policies. It gives the losses again, with disability among their figures."""
        losses = np.pad(losses, [(0, 0), (0, 1), (0, 0), (0, 0)])
        by_event = np.zeros((len(positions), 1 + len(self.model.products.state_names), self.groups))
        for cell, prices in self.policies.in_states(positions):
            assert isinstance(cell.projector, StateProjector)
            sizes = (getattr(self.shocks, name) for name in Shocks._fields[:-1])
            shocks = Shocks(*sizes, is_health=cell.projector.terms.solvency_line == HEALTH)  # type: ignore[misc]
            rows = cell.positions - positions.start
            for group, of_group in enumerate(sum_by_group(prices, self.groups).T):
                found = cell.projector.run_off(cell.policies, shocks, of_group.copy())
                losses[rows, :, : found.losses.shape[2], group] += found.losses
                by_event[rows, : found.at_risk.shape[1], group] += found.at_risk
        at_risk += by_event[np.arange(len(by_event)), by_event.sum(axis=2).argmax(axis=1)]
        return losses

    def values_today(self) -> Floats:
        """[policy, group], for contracts that have no states."""
        return np.concatenate([self._in_one_state(each, None)[0][:, VALUE, 0] for each in self._ranges()])

    def _add_paid_up(self, losses: Floats, paid_up: Floats) -> None:
        """A mass lapse takes the worse of surrender and this. Each runs off with the policy's other losses."""
        paid_up[:, -1] -= losses[:, LAPSE_MASS, 0]
        _keep_adverse(paid_up[:, :, None], self._markets, np.ones(3, bool))
        others = losses[:, : len(SHOCKS)].sum(axis=3).clip(min=0).sum(axis=1)
        run_off = np.where(others[:, :1] > 0, others / np.maximum(others[:, :1], 1e-300), np.arange(self._years) == 0)
        losses[:, [LAPSE_UP, LAPSE_DOWN, LAPSE_MASS]] += paid_up[:, :, None] * run_off[:, None, :, None]

    def batches(self, paid_up: Floats | None) -> Iterator[Batch]:
        """`paid_up` is [policy, more of it, less of it or in a mass lapse, group]: what that would cost today."""
        markets = LaterMarkets.of(self.policies) if self.policies.follows else None
        for positions in self._ranges():
            rows = slice(positions.start, positions.stop)
            pathwise = PathwiseLosses(self.model, self.book[rows], markets) if markets else None
            losses, at_risk = self._in_one_state(positions, pathwise)
            if self.model.products.state_names:
                losses = self._with_states(positions, losses, at_risk)
            only_where_adverse = np.append(ONLY_WHERE_ADVERSE, False)[: losses.shape[1]]
            _keep_adverse(at_risk[:, None, None], self._markets, np.array([True]))
            _keep_adverse(losses[:, :, :1] if pathwise else losses, self._markets, only_where_adverse)
            by_scenario = pathwise.choose(losses) if pathwise else None
            if paid_up is not None:
                self._add_paid_up(losses, paid_up[rows])
            yield Batch(rows, losses, at_risk, by_scenario)
