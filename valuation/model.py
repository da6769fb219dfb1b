"""Everything that a worker needs to know about a run, apart from its policies and scenarios."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from scenarios.base.faults import quoted, suggestion
from scenarios.base.settings import Floats
from scenarios.base.timeline import Timeline
from scenarios.curves.curve import Curve
from scenarios.market.economy import Economy, Measure
from scenarios.market.settings import Market
from scenarios.mortality.bases import Basis
from scenarios.sampling.dependence import Dependence
from scenarios.sampling.random_numbers import Draws
from valuation.portfolio.book import Products
from valuation.projection.arrays import Paths
from valuation.projection.projector import Projector, market_paths
from valuation.projection.registers import WIDTH
from valuation.robust.shifts import Ambiguity, Shift


@dataclass(frozen=True)
class World:
    """One sample of joint scenarios. Worlds that draw the market first share their random numbers."""

    measure: Measure = Measure.PRICING
    actuarial_first: bool = False
    is_exact: bool = False  # no sample at all: its one row holds the expectation itself
    is_apart: bool = False  # nothing is projected in it: its operators make their own estimates
    ambiguity: Ambiguity | None = None  # untraded risks have the worst prices that this allows

    @property
    def name(self) -> str:
        if self.ambiguity:
            return "worst_" + "_".join(f"{figure!r}" for _, figure in self.ambiguity)
        return "exact" if self.is_exact else "actuarial_first" if self.actuarial_first else self.measure.value


@dataclass(frozen=True)
class Nesting:
    """How inner market scenarios are shared out when mortality is drawn first.

    There are `rows` × `slots` of them, and a policy meets one of each row: that of its slot. So a row is
    an independent estimate for the whole book, and the slots average out much of its noise.
    """

    rows: int
    slots: int
    spread: int  # slots that one cohort's policies are dealt to


@dataclass(frozen=True, eq=False)
class Model:
    seed: int
    timeline: Timeline
    financial: int
    actuarial: int  # 1 if neither mortality nor deaths are random
    market: Market
    curve: Curve | None
    dependence: Dependence
    bases: tuple[Basis, ...]
    products: Products
    projectors: tuple[Projector, ...]  # by contract
    used: tuple[frozenset[str], ...]  # by contract: the parameters that are not at our defaults throughout
    market_is_random: bool  # as far as this book can tell
    samples_deaths: bool
    nesting: Nesting
    is_quasi: bool  # markets that are drawn first follow Sobol points
    has_controls: bool  # and are weighted by control variates
    is_empty: bool = False  # no policy is in force
    shift: Shift | None = None
    stressed: frozenset[str] = frozenset()  # what a stress has changed, by its keys

    @property
    def economy(self) -> Economy:
        assert self.curve
        return Economy(self.market, self.curve, self.dependence, self.timeline)

    @property
    def mixes(self) -> Floats:
        return np.reshape(self.products.mixes, (len(self.products.mixes), len(self.products.funds)))

    @property
    def is_correlated(self) -> bool:
        return self.dependence.couples_mortality

    @property
    def has_random_trend(self) -> bool:
        return any(basis.is_random for basis in self.bases)

    def need_funds(self, names: Iterable[str]) -> None:
        for name in names:
            if name not in self.products.funds:
                raise ValueError(f"{quoted(name)} is not a fund. {suggestion(name, self.products.funds)}")

    def kernel_paths(self, market: xr.Dataset) -> Paths:
        """A block of market scenarios, as the kernels read it."""
        return market_paths(
            market["deflator"].values, market["fund_level"].values, self.mixes, self.timeline.steps_per_year
        )

    @property
    def shares_columns(self) -> bool:
        """Whether markets share their actuarial scenarios. If not, a row holds all of its own noise."""
        return self.actuarial > 1 and not (self.market.affine and self.market.affine.follows_market)

    def column_groups(self, world: World) -> int:
        return self.groups(world) if self.shares_columns and not world.is_exact else 1

    def world(self, measure: Measure) -> World:
        """The world of this measure, which is the pricing one wherever the two cannot differ."""
        differs = self.market.has_drifts and (measure == Measure.REAL or self.is_correlated)
        return World(measure if differs else Measure.PRICING)

    def draws(self, world: World | None = None) -> Draws:
        return Draws(self.seed, world.name) if world and world.actuarial_first else Draws(self.seed, "", self.is_quasi)

    def rows(self, world: World) -> int:
        """Of the world's matrix of present values."""
        return 1 if world.is_exact else self.nesting.rows if world.actuarial_first else self.financial

    def groups(self, world: World) -> int:
        """Independent groups of scenarios, whose spread gives the errors of policies and cash flows.

        Group g holds the financial and the actuarial scenarios whose number is g, modulo the groups.
        """
        most = min(WIDTH, self.rows(world), self.actuarial if self.shares_columns else WIDTH)
        return 1 << most.bit_length() - 1
