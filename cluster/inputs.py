"""Reads and checks all that a run file names, and settles what the run will compute."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from cluster.loading import LoadedRunFile
from cluster.run_file import RunFile
from scenarios.base.faults import Findings, nearest, printable, quoted, suggestion
from scenarios.base.timeline import Timeline
from scenarios.curves.curve import Curve
from scenarios.market.outside import OutsidePaths
from scenarios.mortality.bases import Basis, load_bases
from scenarios.mortality.model import Context
from valuation.methods.method import Recipe
from valuation.model import Model, Nesting
from valuation.portfolio.book import Products
from valuation.portfolio.reader import BookReader, Part
from valuation.portfolio.summary import BookSummary
from valuation.projection.projector import Projector
from valuation.projection.registers import WIDTH
from valuation.projection.rule_check import check_rules
from valuation.stresses import Stress, Stressed

FEW_SCENARIOS = 100
WORTH_COMPILING = 2e9  # cells from which a kernel of its own repays a contract's few seconds of compilation
JOINT_PATHS = 2048  # for regressions, where the market is certain and so needs no scenarios of its own
CHEAP = 5e8  # cells that take well under a second
Keeper = Callable[[Products, Iterable[Part]], None]


@dataclass(frozen=True)
class Inputs:
    run_file: LoadedRunFile
    model: Model
    recipes: dict[str, Recipe]
    stresses: dict[str, Stressed]
    summary: BookSummary
    outside: OutsidePaths | None
    warnings: list[str]
    accepted: list[str]  # what would be warnings, but for the run file's accept
    sources: list[str]  # what was read from each file


def load_market(settings: RunFile, findings: Findings) -> tuple[Curve | None, OutsidePaths | None]:
    market, grid = settings.market, settings.grid
    curve, outside = None if market.rate is None else Curve.flat(market.rate), None
    with findings.collecting():
        if market.curve:
            curve = market.curve.load(settings.valuation_date, findings)
    with findings.collecting():
        if market.scenarios:
            outside = market.scenarios.load(
                grid.steps_per_year, grid.financial, grid.max_financial, settings.valuation_date, findings
            )
    return curve, outside


def read_inputs(run_file: LoadedRunFile, keep: Keeper | None = None) -> Inputs:
    """`keep` receives the policies as they are read. Raises `InputError` with every fault found."""
    with run_file.downloads.naming():
        return _read(run_file, keep)


def _read(run_file: LoadedRunFile, keep: Keeper | None) -> Inputs:
    path, findings = run_file.path, Findings(run_file.settings.accept)
    settings, per_year = run_file.settings, run_file.settings.grid.steps_per_year
    for key, figure in settings.unlikely_figures().items():
        findings.warn(
            f"{path}, {printable(key)}: {figure:g} is possible but unlikely. Check it: 4% is written 0.04.", key
        )
    for contract in settings.contracts.values():
        if type(contract) is not contract.shipped_kind():
            with findings.collecting():
                check_rules(type(contract))
    curve, outside = load_market(settings, findings)
    bases = load_bases(settings.mortality, Context(per_year, settings.valuation_date, findings))
    products = Products(settings.contracts, settings.market.fund_names)
    reader = BookReader(settings.portfolio, products, bases, per_year, settings.valuation_date, str(path), findings)
    parts = (part for part in reader.parts() if not findings.faults)
    if keep:
        keep(reader.products, parts)
    for _ in parts:
        pass
    summary = reader.summary
    if outside and outside.steps < summary.horizon:
        findings.fault(
            f"{outside.place}: the scenarios end after {outside.steps / per_year:g} years, but the book runs for "
            f"{summary.horizon / per_year:g}. Use longer scenarios."
        )
    findings.refuse_faults()

    model = _model(run_file, curve, bases, reader.products, summary, findings)
    findings.refuse_faults()
    recipes: dict[str, Recipe] = {}
    for name, method in settings.valuations.items():
        place = f"{path}, valuations.{printable(name)}"
        try:
            recipes[name] = method.recipe_among(model, recipes)
            for warning in recipes[name].warnings:
                findings.warn(f"{place}: {warning}", f"valuations.{name}")
        except ValueError as error:
            findings.fault(f"{place}: {error}")
    if settings.grid.inner and not any(
        key.world.actuarial_first for recipe in recipes.values() for key in recipe.value
    ):
        findings.fault(
            f"{path}, grid.inner: only two_step_actuarial with correlated mortality has inner scenarios. Remove it."
        )
    findings.refuse_faults()
    stresses = {}
    for name, (key, stress) in settings.all_stresses.items():
        try:
            stresses[name] = _stressed(stress, settings, model, recipes, summary)
        except ValueError as error:
            findings.fault(f"{path}, {key}: {error}")
        else:
            if not stresses[name].contracts and name in settings.stresses:
                findings.warn(f"{path}, {key}: it touches no policy in force. Check that this is meant.")
    findings.refuse_faults()
    _review_accepted(run_file, reader.vocabulary.names, findings)
    warnings, accepted, sources = (
        [run_file.downloads.named(text) for text in texts]
        for texts in (findings.warnings, findings.accepted, findings.sources)
    )
    return Inputs(run_file, model, recipes, stresses, summary, outside, warnings, accepted, sources)


def _review_accepted(run_file: LoadedRunFile, columns: Iterable[str], findings: Findings) -> None:
    """What depends on the policies comes and goes from night to night. Any other idle entry is likely a slip."""
    by_policy = {"mortality.table_end", "mortality.column", *(f"portfolio.{column}" for column in columns)}
    for key in run_file.settings.accept:
        if key not in findings.doubted | by_policy:
            close = nearest(key, findings.doubted)
            remedy = f"Did you mean {quoted(close)}?" if close else "Remove it."
            findings.warn(f"{run_file.path}, accept: no warning has the key {quoted(key)}. {remedy}")


def _stressed(
    stress: Stress, settings: RunFile, model: Model, recipes: dict[str, Recipe], summary: BookSummary
) -> Stressed:
    """A stress changes no valuation's recipe. But a valuation may be unable to follow it."""
    stressed, names = stress.applied(model), stress.valuations or tuple(recipes)
    if unknown := [name for name in names if name not in recipes]:
        raise ValueError(f"{quoted(unknown[0])} is not a valuation. {suggestion(unknown[0], recipes)}")
    needed = set(names)
    for name, method in reversed(settings.valuations.items()):
        if name in needed:
            needed.update(method.builds_on)
            try:
                method.recipe_among(stressed, recipes)
            except ValueError as error:
                raise ValueError(
                    f"the valuation {quoted(name)} cannot follow it: {error} Or list the others under valuations."
                ) from None
    return Stressed(stress, stressed, {name: recipes[name] for name in names}, stress.touched(model, summary))


def _market_is_random(settings: RunFile, summary: BookSummary) -> bool:
    market = settings.market
    if (
        market.scenarios
        or market.affine
        or settings.dependence.couples_mortality
        or (market.hull_white and market.hull_white.volatility)
    ):
        return True
    invested = any(summary.contracts[name].policies for name, c in settings.contracts.items() if c.follows_market())
    return any(fund.volatility for fund in market.funds.values()) and (invested or settings.grid.financial > 1)


def _projectors(settings: RunFile, summary: BookSummary, financial: int) -> Iterable[Projector]:
    for name, contract in settings.contracts.items():
        totals = summary.contracts[name]
        # Only defaults are compiled in, so that a kernel in the cache outlasts a change to the run file.
        uniform = frozenset(key for key in contract.parameters() if not contract.sets(key)) - totals.varied
        yield Projector(type(contract), uniform if totals.steps * financial > WORTH_COMPILING else None)


def _nesting(settings: RunFile, summary: BookSummary) -> Nesting:
    """Unless set, as many rows as twice the main projection's work allows, from 16 to the financial scenarios."""
    grid, steps = settings.grid, max(summary.steps, 1)
    affordable = int(max(2 * steps * grid.financial, CHEAP) / (max(steps, 4 * summary.horizon) * grid.actuarial))
    rows = grid.inner or min(max(affordable // 16 * 16, 16), grid.financial)
    slots = max(grid.financial // rows, 1)
    return Nesting(rows, slots, min(max(summary.projected // (64 * len(summary.cohorts) or 1), 1), slots))


def _model(
    run_file: LoadedRunFile,
    curve: Curve | None,
    bases: tuple[Basis, ...],
    products: Products,
    summary: BookSummary,
    findings: Findings,
) -> Model:
    settings, grid = run_file.settings, run_file.settings.grid
    sampled, affine = settings.portfolio.deaths == "sampled", settings.market.affine
    is_random = {
        "financial": _market_is_random(settings, summary),
        "actuarial": sampled or bool(affine and affine.actuarial) or any(b.is_random for b in bases),
    }
    for key, subject in (("financial", "the market is"), ("actuarial", "deaths are")):
        count, place = getattr(grid, key), f"{run_file.path}, grid.{key}"
        if is_random[key] and count == 1:
            findings.fault(
                f"{place}: {subject} random, and one scenario gives no usable figure or error. Set it to 1024, say."
            )
        elif is_random[key] and count < FEW_SCENARIOS and not (key == "actuarial" and affine and affine.follows_market):
            findings.warn(
                f"{place}: with only {count} scenarios, the standard errors are rough themselves. Use "
                f"{FEW_SCENARIOS} or more."
            )
    actuarial = grid.actuarial if is_random["actuarial"] else 1
    # A certain market still needs a row for each group of actuarial scenarios.
    financial = grid.financial if is_random["financial"] else WIDTH if actuarial > 1 else 1
    if actuarial > 1 and not is_random["financial"] and any(v.needs_paths for v in settings.valuations.values()):
        financial = max(grid.financial, JOINT_PATHS)
    if not summary.projected:
        actuarial = 1
    return Model(
        seed=settings.seed,
        timeline=Timeline(grid.steps_per_year, max(summary.horizon, 1)),
        financial=financial,
        actuarial=actuarial,
        market=settings.market,
        curve=curve,
        dependence=settings.dependence,
        bases=bases,
        products=products,
        projectors=tuple(_projectors(settings, summary, financial)),
        used=tuple(
            frozenset(summary.contracts[name].varied | each.unusual()) for name, each in settings.contracts.items()
        ),
        market_is_random=is_random["financial"],
        samples_deaths=sampled,
        nesting=_nesting(settings, summary),
        is_quasi=settings.is_quasi and is_random["financial"],
        is_empty=not summary.projected,
        has_controls=grid.control_variates and is_random["financial"],
    )
