"""How many scenarios a book needs computed, and so the `Model` that workers get."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from cluster.inputs.run_file import Grid, RunFile
from scenarios.base.timeline import Timeline
from scenarios.curves.curve import Curve
from scenarios.market.source import Conflict
from scenarios.mortality.bases import Basis
from scenarios.sampling.bundles import Bundles
from scenarios.sampling.groups import GROUPS
from valuation.engine.market_first import floats_of_market
from valuation.kernels.projector import Projector
from valuation.model import Model, Nesting, general_projectors
from valuation.portfolio.products import Products
from valuation.portfolio.summary import BookSummary

FEW_SCENARIOS = 100
WORTH_COMPILING = 2e9  # cells from which a kernel of its own repays a contract's few seconds of compilation
CELLS_OF_A_STEP = 64  # for a contract that is projected once, whose kernel is quicker to compile too
JOINT_PATHS = 2048  # for regressions, where the market is certain and so needs no scenarios of its own
CHEAP = 5e8  # cells that take well under a second
FLOATS_OF_BUNDLES = 1 << 25  # for the markets that a task holds at once


class Randomness(NamedTuple):
    """What is random, as far as this book can tell."""

    market: bool
    deaths: bool  # given the market
    columns_are_shared: bool  # every market meets the same actuarial scenarios

    @classmethod
    def of(cls, settings: RunFile, summary: BookSummary) -> "Randomness":
        source, decrements = settings.market.source, settings.market.source.decrements
        in_force = (contract for name, contract in settings.contracts.items() if summary.contracts[name].policies)
        funds_matter = settings.grid.financial > 1 or any(each.follows_market() or each.in_pool for each in in_force)
        return cls(
            market=settings.dependence.couples_mortality or source.is_random(funds_matter, settings.grid.financial),
            deaths=settings.needs.has_random_deaths or bool(decrements and decrements.are_random_given_market),
            columns_are_shared=not (decrements and decrements.follows_market),
        )

    def faults(self, grid: Grid) -> Iterator[Conflict]:
        text = "random, and one scenario gives no usable figure or error. Set it to 1024, say."
        if self.market and grid.financial == 1:
            yield ("grid", "financial"), f"the market is {text}"
        if self.deaths and grid.actuarial == 1:
            yield ("grid", "actuarial"), f"deaths are {text}"

    def warnings(self, grid: Grid) -> Iterator[Conflict]:
        for key, sets_errors in (("financial", self.market), ("actuarial", self.deaths and self.columns_are_shared)):
            if sets_errors and 1 < (count := getattr(grid, key)) < FEW_SCENARIOS:
                text = f"with only {count} scenarios, the standard errors are rough themselves."
                yield ("grid", key), f"{text} Use {FEW_SCENARIOS} or more."


def _financial(settings: RunFile, randomness: Randomness) -> int:
    if randomness.market:
        return settings.grid.scenarios_per_policy or settings.grid.financial
    if not randomness.deaths:
        return 1
    if any(method.needs_paths for method in settings.valuations.values()):
        return max(settings.grid.financial, JOINT_PATHS)
    return GROUPS  # a certain market still needs a row for each group of actuarial scenarios


def _projectors(products: Products, summary: BookSummary, financial: int) -> Iterator[Projector]:
    for (name, contract), general in zip(products.contracts.items(), general_projectors(products), strict=True):
        totals = summary.contracts[name]
        # Only defaults are compiled in, so that a kernel in the cache outlasts a change to the run file.
        uniform = frozenset(key for key in contract.parameters() if not contract.sets(key)) - totals.varied
        cells = totals.steps * (financial if general.by_scenario else CELLS_OF_A_STEP)
        yield replace(general, uniform=uniform) if cells > WORTH_COMPILING else general


def _nesting(grid: Grid, summary: BookSummary) -> Nesting:
    """Unless set, as many rows as twice the main projection's work allows, from 16 to the financial scenarios."""
    steps = max(summary.steps, 1)
    allowed_cells = max(2 * steps * grid.financial, CHEAP)
    cells_of_a_row = max(steps, 4 * summary.horizon) * grid.actuarial
    affordable = int(allowed_cells / cells_of_a_row) // 16 * 16
    rows = grid.inner or min(max(affordable, 16), grid.financial)
    slots = max(grid.financial // rows, 1)
    policies_per_cohort = summary.projected // max(len(summary.cohorts), 1)
    return Nesting(rows, slots, spread=min(max(policies_per_cohort // 64, 1), slots))


def sized_model(
    settings: RunFile,
    curve: Curve | None,
    break_even: Curve | None,
    bases: tuple[Basis, ...],
    products: Products,
    summary: BookSummary,
) -> Model:
    grid = settings.grid
    randomness = Randomness.of(settings, summary)
    financial = _financial(settings, randomness)
    used = [summary.contracts[name].varied | contract.unusual() for name, contract in products.contracts.items()]
    pools = {contract.in_pool for name, contract in products.contracts.items() if summary.contracts[name].policies}
    model = Model(
        seed=settings.seed,
        timeline=Timeline(grid.steps_per_year, max(summary.horizon, 1)),
        financial=financial,
        actuarial=grid.actuarial if randomness.deaths and summary.projected else 1,
        source=settings.market.source,
        curve=curve,
        break_even=break_even,
        dependence=settings.dependence,
        bases=bases,
        products=products,
        projectors=tuple(_projectors(products, summary, financial)),
        used=tuple(map(frozenset, used)),
        market_is_random=randomness.market,
        samples_deaths=settings.portfolio.deaths == "sampled",
        nesting=_nesting(grid, summary),
        is_quasi=settings.is_quasi and randomness.market,
        has_controls=grid.control_variates and randomness.market,
        uses_known_values=settings.uses_known_values and randomness.market,
        pools={name: settings.pools[name] for name in sorted(filter(None, pools))},
        keeps_policy_noise=any(method.keeps_policy_noise for method in settings.valuations.values()),
        today=settings.valuation_date,
        segments=summary.segments,
        is_empty=not summary.projected,
        with_legs=frozenset(name for name, totals in summary.contracts.items() if totals.with_legs),
        with_life_annuities=frozenset(name for name, totals in summary.contracts.items() if totals.buys_life_annuities),
        takes_new_business=settings.portfolio.new_business,
        with_written=frozenset(name for name, each in summary.contracts.items() if each.policies > each.new_business),
        with_new_business=frozenset(name for name, totals in summary.contracts.items() if totals.new_business),
    )
    if not (randomness.market and grid.bundles > 1):
        return model
    in_task = settings.chunks.financial or FLOATS_OF_BUNDLES // floats_of_market(model)
    return replace(model, bundles=Bundles(financial, grid.bundles, min(max(in_task // financial, 1), grid.bundles)))
