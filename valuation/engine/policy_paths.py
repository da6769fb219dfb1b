"""One policy in a block of scenarios, with nothing summed: the cells of the cube that a run never visits."""

from collections.abc import Collection, Iterator, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from scenarios.base.settings import Array, Floats
from scenarios.sampling.gaussian import running_total
from valuation.chances.survival import Life
from valuation.contracts.legs import ALIVE, Status
from valuation.contracts.links import InFund, Link
from valuation.engine.block import death_keys, mortality_in
from valuation.engine.cells import LegCell, by_contract, legs_of
from valuation.engine.pools import AnyPath, follow
from valuation.engine.surrenders import market_chances
from valuation.kernels.cash_flows import DEFLATED, UNDISCOUNTED, chance_of, kinds_in, when_paid
from valuation.kernels.kinds import BY_STATE, DUE_AT_START, IN_VALUE, LIVES_IN
from valuation.kernels.parts import NamedTerms
from valuation.kernels.states.projector import StateProjector
from valuation.levels.fund.members import Standing
from valuation.levels.fund.path import FundPath
from valuation.levels.levels import Levels, price_index
from valuation.levels.scheme import PoolFlows
from valuation.model import Model
from valuation.portfolio.book import STEPS, Book


class Markets:
    """A block of scenarios under the pricing measure, from the start of a round of groups. Policies can share it."""

    def __init__(self, model: Model, scenarios: xr.Dataset, rows: range, pools: Mapping[str, PoolFlows]) -> None:
        self.model, self.rows, self._flows = model, rows, pools
        self.market = scenarios.isel(financial=slice(rows.start, rows.stop))
        self.mortalities = mortality_in(model, self.market)
        self.paths = model.kernel_paths(self.market)

    @cached_property
    def chances(self) -> Floats:
        """Under the market's own decrements: [in force or surrendered just before, time, financial, actuarial]."""
        return np.stack([np.array(both) for both in market_chances(self.model, self.market, self.rows)], axis=1)

    @cached_property
    def pools(self) -> dict[str, AnyPath]:
        return {name: follow(self.model, name, x, self.market, is_paired=False) for name, x in self._flows.items()}

    def levels(self, pool: str | None, link: Link, columns: Array) -> Floats:
        """[time, financial, actuarial]"""
        if pool:
            levels = self.pools[pool].levels(link)
        else:
            levels = Levels.at_each_time(
                link.levels(price_index(self.model.products.calendar, self.market, self.model.timeline))
            )
        return _in_columns(levels.values, columns)[levels.periods]


def _in_columns(values: Floats, columns: Array) -> Floats:
    return values if values.shape[-1] == 1 else values[..., columns]


class _Payment(NamedTuple):
    """Of one kind, in each step."""

    kind: int
    for_partner: bool
    paid: Floats  # [undiscounted or deflated, step, financial]
    chance: Floats  # [step, financial, actuarial], times any level of a pool


class InFundPaths(NamedTuple):
    """As of the fund's last anniversary. Each is [time, financial, actuarial]."""

    in_force: Floats  # the share that extra lapses have left
    bonuses: Floats  # for each life, that are locked in
    credited_rate: Floats
    terminal_bonus: Floats


class PolicyPaths:
    """Times run to the policy's own end. An axis has length 1 where nothing depends on it."""

    def __init__(self, markets: Markets, policy: Book) -> None:
        self.markets = markets
        self.size = len(markets.rows)
        self.steps = int(policy.codes[0, STEPS])
        (self._cell,) = by_contract(markets.model, policy).values()
        self._legs = list(legs_of(markets.model, policy, self._cell))
        self._keys = death_keys(policy, markets.model.draws)
        self._projector = self._cell.projector
        self.contract, splitter = self._projector.contract, self._projector.splitter
        self._pool = splitter.contract.in_pool if splitter else None

    @property
    def count(self) -> float:
        return float(self._cell.policies.lives[0])

    @property
    def kinds_of_lives(self) -> dict[str, int]:
        """By state, if it has any: the kind of payment that counts the lives in it."""
        if not isinstance(self._projector, StateProjector):
            return {}
        firsts = self._cell.policies.shared.states.kinds.tolist()
        return {name: first + LIVES_IN for name, first in zip(self._projector.terms.all_states, firsts, strict=True)}

    @property
    def kinds_of_outputs(self) -> dict[str, int]:
        return dict(zip(self.contract.output_names, self._projector.output_kinds, strict=True))

    # What it pays to those who get it.

    def _paid_by(self, leg: LegCell) -> Iterator[tuple[Floats, Link | None]]:
        """`Outputs.paid`, in parts that each have a link if the policy is in a pool."""
        projector, paths = self._projector, self.markets.paths
        if not (self._pool and projector.splitter):
            yield projector(leg.cell.policies, paths, self.steps, paid_by="scenario").paid[..., : self.size], None
            return
        deflator = paths.deflator[: self.steps + 1, : self.size]
        discount = np.array(
            [deflator[:-1] if kind in DUE_AT_START else deflator[1:] for kind in range(projector.kinds)]
        )
        for link, _, policies in projector.splitter.parts(leg.cell.policies):
            paid = projector.total_paid(policies, self.steps)[..., None]
            yield np.stack(np.broadcast_arrays(paid, paid * discount)), link

    @cached_property
    def _paid(self) -> list[list[tuple[Floats, Link | None]]]:
        """By leg."""
        return [list(self._paid_by(leg)) for leg in self._legs]

    @property
    def gross(self) -> float:
        """The mean size of all its deflated payments, were each one certain. Rounding is relative to this."""
        return float(sum(np.abs(paid[DEFLATED]).sum() for of_leg in self._paid for paid, _ in of_leg) / self.size)

    def _benefit_link(self) -> Link | None:
        if not (splitter := self._projector.splitter):
            return None
        links = splitter.contract.benefit_links(NamedTerms(splitter.contract, self._cell.policies), splitter.calendar)
        return next((link for link, _ in links), None)

    def level(self, columns: Array) -> Floats | None:
        """That of its benefits from each time on, as [time, financial, actuarial]. None if they have no link."""
        if not (link := self._benefit_link()):
            return None
        levels = self.markets.levels(self._pool, link, columns)
        return levels.take(np.arange(self.steps + 1) + link.in_arrears, axis=0, mode="clip")

    def funding_ratio(self, columns: Array) -> Floats | None:
        """That of its pool at the last review, in the same form."""
        if not self._pool:
            return None
        reviews = self.markets.pools[self._pool].reviews
        ratios = np.array(np.broadcast_arrays(*(_in_columns(each.ratio, columns) for each in reviews.values())))
        return ratios[np.searchsorted(list(reviews), np.arange(self.steps + 1), "right") - 1]

    def history(self, columns: Array) -> Floats:
        """[time, part, financial]: the share that has not lapsed, and then each part of the contract's state."""
        policies = self._cell.policies
        level = self.level(columns) if self.contract.linked_benefit else None
        if level is not None:
            policies = NamedTerms(self.contract, policies).without(self.contract.left_to_links, np.zeros(1, int))
        found = self._projector.history(policies, self.markets.paths, self.steps)[..., : self.size]
        found[:, 0] /= policies.lives[0]
        if level is not None:
            found[:, 1] *= level.mean(axis=2)
        if in_fund := self.in_fund(columns):
            found[:, 0] *= in_fund.in_force.mean(axis=2)
            found[:, 1] += in_fund.bonuses.mean(axis=2)
        return found

    def in_fund(self, columns: Array) -> InFundPaths | None:
        """None unless it is in a with-profit fund."""
        path = self.markets.pools[self._pool] if self._pool else None
        if not (isinstance(path, FundPath) and (splitter := self._projector.splitter)):
            return None
        rate = float(NamedTerms(self.contract, self._cell.policies)["guaranteed_rate"][0])
        parts = [
            (Standing(link), NamedTerms(self.contract, policies)["account"][0])
            for link, _, policies in splitter.parts(self._cell.policies)
            if isinstance(link, InFund)
        ]
        by_year = []
        for declared in path.declarations:
            for standing, _ in parts if declared.year else ():
                standing.add_interest(declared.year)
                standing.add_bonus(declared.rate)
                standing.close_year(declared)
            bonuses = sum(units * (x.account - x.guaranteed) for x, units in parts if not x.link.pays_extra_lapses)
            figures = parts[0][0].in_force, bonuses, np.maximum(declared.rate, rate), declared.terminal_bonus
            shape = self.size, len(columns)
            by_year.append([np.broadcast_to(_in_columns(np.atleast_2d(each), columns), shape) for each in figures])
        years = np.arange(self.steps + 1) // self.markets.model.timeline.steps_per_year
        return InFundPaths(*np.array(by_year)[years].swapaxes(0, 1))

    # Who gets it.

    def _cumulative_hazard(self, life: Life, columns: Array) -> Floats:
        terms = self.markets.mortalities.of_life(life, self.steps).hazard_terms()
        hazards = [_in_columns(own, columns)[:, None] * market[:, : self.size, None] for own, market in terms]
        return running_total(np.sum(np.broadcast_arrays(*hazards), axis=0))

    def _chance(self, leg: LegCell, columns: Array) -> Floats:
        """Of its status, given that there is a partner."""
        model = self.markets.model
        if not model.samples_deaths:
            x, y = (np.exp(-self._cumulative_hazard(life, columns)) for life in leg.pair)
            return leg.status.chance(x, y)
        # A life's draws go by the scenario's number, so all are needed.
        every = np.arange(model.actuarial)
        x, y = (self._cumulative_hazard(life, every) + 0 * every for life in leg.pair)
        by_market = zip(*(each.swapaxes(0, 1) for each in np.broadcast_arrays(x, y)), strict=True)
        shares = [leg.sampled(self._keys, first.copy(), second.copy())[0] for first, second in by_market]
        return np.stack(shares, axis=1)[..., columns]

    def _with_market(self, alive: Floats, columns: Array) -> tuple[Floats, Floats | None]:
        """The chance of being in force and, in a market that has them, of an outside surrender just before."""
        if not self.markets.model.source.decrements:
            return alive, None
        in_force, surrendered = self.markets.chances[:, : self.steps + 1][..., columns] * alive
        return in_force, surrendered

    def survival(self, columns: Array) -> Floats:
        """The chance of being in force but for lapses, as [time, financial, actuarial]. A pension's is the member's.

        With states it is that of the basis alone.
        """
        return self._with_market(self._chance(self._legs[0], columns), columns)[0]

    def each_life(self, columns: Array) -> tuple[Floats, Floats] | None:
        """The same for each of two lives. A partner's includes the chance that there is one."""
        if not (leg := next((leg for leg in self._legs if leg.are_partners[1]), None)):
            return None
        first, second = (self._chance(leg._replace(status=each), columns) for each in (ALIVE, Status(second=1.0)))
        return first, second * leg.probability[0]

    # The two together.

    def _payments(self, columns: Array) -> Iterator[_Payment]:
        for leg, parts in zip(self._legs, self._paid, strict=True):
            alive, surrendered = self._with_market(self._chance(leg, columns), columns)
            for_partner = leg.cell.policies.shared.for_partner
            for paid, link in parts:
                level = np.ones(self.steps + 1)[:, None, None]
                if link:
                    level = self.markets.levels(self._pool, link, columns)[: self.steps + 1]
                for kind in kinds_in(paid).tolist():
                    chance = chance_of(kind, alive, surrendered) * level[when_paid(kind)]
                    yield _Payment(kind, for_partner, paid[:, kind], chance)
            if surrendered is not None:
                outside = self._projector.of_outside_surrenders
                paid = outside(leg.cell.policies, self.markets.paths, self.steps, paid_by="scenario").paid
                for kind in kinds_in(paid).tolist():
                    yield _Payment(kind, for_partner, paid[:, kind, :, : self.size], surrendered[1:])

    def net_cash_flow(self, columns: Array, kinds: Collection[int] = IN_VALUE) -> Floats:
        """[time, financial, actuarial], undiscounted."""
        found = np.zeros((self.steps + 1, self.size, len(columns)))
        for kind, _, paid, chance in self._payments(columns):
            if kind in kinds:
                found[when_paid(kind)] += paid[UNDISCOUNTED, ..., None] * chance
        return found

    def mean_flows(self, columns: Array) -> Floats:
        """Over these scenarios: [not a partner's or a partner's, undiscounted or deflated, kind, time, financial]."""
        flows = np.zeros((2, 2, max(self._projector.kinds, BY_STATE.start), self.steps + 1, self.size))
        for kind, for_partner, paid, chance in self._payments(columns):
            flows[int(for_partner), :, kind, when_paid(kind)] += paid * chance.mean(axis=2)
        return flows
