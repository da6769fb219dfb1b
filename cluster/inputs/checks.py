"""Reads and checks all that a run file names, and settles what the run will compute."""

from collections.abc import Callable, Iterable, Mapping
from copy import copy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from cluster.inputs.bundles import conflicts_of_bundles
from cluster.inputs.conflicts import (
    conflicts_of_book,
    conflicts_of_pools,
    conflicts_of_products,
    doubts_of_fund,
    lacking_history,
)
from cluster.inputs.first_grid import first_grid
from cluster.inputs.loading import LoadedRunFile
from cluster.inputs.reserves import conflicts_of_reserves, read_reserves, reserves_of
from cluster.inputs.run_file import Chunks, Grid, RunFile
from cluster.inputs.sizing import Randomness, sized_model
from scenarios.base.faults import Findings, listed, nearest, printable, quoted, suggestion
from scenarios.calibration.quotes import load_quotes
from scenarios.calibration.repricing import Quote, each_quote
from scenarios.curves.curve import Curve
from scenarios.market.inflation import Prices
from scenarios.market.source import Conflict, LoadedPaths
from scenarios.mortality.bases import load_bases
from scenarios.mortality.model import Context
from scenarios.tables import unused
from scenarios.tables.headers import column_key
from valuation.assets.pooled import FundHoldings
from valuation.assets.reading import Surroundings, read_assets
from valuation.contracts.links import Calendar
from valuation.contracts.states import WithStates
from valuation.engine.mortality_first import MortalityFirst
from valuation.estimates.estimator import is_linear
from valuation.estimates.formula import Formula, estimators_of
from valuation.kernels.rule_check import check_death_rates, check_proportion, check_rules
from valuation.methods.method import Method
from valuation.model import Model
from valuation.portfolio.products import Products
from valuation.portfolio.reader import BookReader
from valuation.portfolio.summary import BookSummary
from valuation.portfolio.tables import read_tables
from valuation.stresses.stress import Stress
from valuation.stresses.stressed import Stressed

Read = Callable[[BookReader], None]


@dataclass(frozen=True)
class Inputs:
    """All that the graph needs. The run file goes no further than this."""

    path: Path  # the run file's, for messages
    grid: Grid
    chunks: Chunks
    model: Model
    formulas: dict[str, Formula]  # by valuation
    stresses: dict[str, Stressed]
    has_durations: bool
    summary: BookSummary
    loaded_paths: LoadedPaths | None
    quotes: list[Quote]
    warnings: list[str]
    accepted: list[str]  # what would be warnings, but for the run file's accept
    sources: list[str]  # what was read from each file


class LoadedMarket(NamedTuple):
    curve: Curve | None
    prices: Prices
    paths: LoadedPaths | None


def load_market(settings: RunFile, findings: Findings) -> LoadedMarket:
    market = settings.market
    prices = Prices()
    paths = None
    curve = market.load_curve(settings.valuation_date, findings)
    if market.inflation:
        with findings.collecting():
            prices = market.inflation.load(settings.valuation_date, findings)
    with findings.collecting():
        paths = market.source.load(settings.needs, findings)
    return LoadedMarket(curve, prices, paths)


def read_inputs(run_file: LoadedRunFile, read: Read = BookReader.read, *, lists_all: bool = False) -> Inputs:
    """`read` goes through the policies. Raises `InputError` with every fault and open question.

    With `lists_all`, that names every policy that a table does not cover, and not only the first few.
    """
    checks = _Checks(run_file)
    with run_file.downloads.naming(), checks.findings.answered():
        return checks.inputs(read, run_file.downloads.named, lists_all)


class _Checks:
    """Each step reports all its faults, and the next relies on there being none."""

    def __init__(self, run_file: LoadedRunFile) -> None:
        self.path, self.settings, self.on_gpu = run_file.path, run_file.settings, run_file.on_gpu
        self.findings = Findings(run_file.settings.accept)

    def inputs(self, read: Read, named: Callable[[str], str], lists_all: bool) -> Inputs:
        settings, findings = self.settings, self.findings
        self._review_settings()
        curve, prices, loaded_paths = load_market(settings, findings)
        quotes = each_quote(load_quotes(settings.market.quotes, settings.market.source.fund_names, findings))
        context = Context(settings.grid.steps_per_year, settings.valuation_date, findings)
        bases = load_bases(settings.mortality, context)
        products = Products(
            settings.contracts,
            settings.market.source.fund_names,
            tables=read_tables(settings.contracts, context),
            calendar=Calendar.of(settings.valuation_date, prices.past),
        )
        for place, text in conflicts_of_products(products):
            findings.fault(f"{self.path}, {printable('.'.join(place))}: {text}")
        reserves = read_reserves(settings, bases, context)
        reader = BookReader(
            settings.portfolio,
            products,
            bases,
            settings.grid.steps_per_year,
            settings.valuation_date,
            str(self.path),
            findings,
            [name for model in settings.mortality.values() for name in model.policy_columns],
            reserves,
            lists_all=lists_all,
        )
        read(reader)
        self._check_horizon(loaded_paths, reader.summary)
        self._check_currency(reader)
        findings.refuse_faults()

        self._check_grid(reader.summary)
        model = sized_model(settings, curve, prices.break_even, bases, reader.book.products, reader.summary)
        self._check_contracts(model, reader.summary, prices)
        by_name = {each.basis.name: each.basis for each in reserves}
        model = replace(model, reserves=reserves_of(settings, by_name, reader.summary))
        self._refuse(conflicts_of_reserves(settings, model, reader.summary))
        self._check_quotes(model, quotes)
        context = replace(context, reach=reader.summary.reach / settings.grid.steps_per_year)
        model = replace(self._with_other_files(model, context), has_gpu=self.on_gpu)
        model = self._with_funds(model, reader.summary)
        self._check_curves(model, reader.summary, context.reach)
        if settings.grid.is_left_open and model.is_lognormal:
            model = self._on_first_grid(model, reader.summary)
        formulas = self._formulas(model)
        stresses = self._stresses(model, formulas, reader.summary)
        self._refuse(conflicts_of_bundles(model, formulas, stresses) if model.bundles else ())
        self._review_accepted(reader.book.vocabulary.names)
        return Inputs(
            path=self.path,
            grid=self.settings.grid,
            chunks=settings.chunks,
            model=model,
            formulas=formulas,
            stresses=stresses,
            has_durations=settings.sensitivities.duration,
            summary=reader.summary,
            loaded_paths=loaded_paths,
            quotes=quotes,
            warnings=list(map(named, findings.warnings)),
            accepted=list(map(named, findings.accepted)),
            sources=list(map(named, findings.sources)),
        )

    def _review_settings(self) -> None:
        for contract in self.settings.contracts.values():
            if type(contract) is not contract.shipped_kind():
                with self.findings.collecting():
                    check_rules(type(contract))
                    if isinstance(contract, WithStates) and contract.reads_mortality():
                        check_death_rates(contract)
        self.findings.refuse_faults()  # a contract's figures go by what it declares
        for key, figure in self.settings.unlikely_figures().items():
            text = f"{figure:g} is possible but unlikely. Check it: 4% is written 0.04."
            self.findings.warn(f"{self.path}, {printable(key)}: {text}", key)
        for label, contract in self.settings.contracts.items():
            for name, table in contract.tables().items():
                if table.times and column_key(table.times) == column_key(name):
                    text = "times names this parameter's own column, whose cells would win. Rename that column."
                    self.findings.fault(f"{self.path}, {printable(f'contracts.{label}.{name}')}: {text}")
        self._refuse(conflicts_of_pools(self.settings))  # the book is checked against the rules and the pools

    def _check_horizon(self, paths: LoadedPaths | None, summary: BookSummary) -> None:
        per_year = self.settings.grid.steps_per_year
        if paths and paths.steps < summary.horizon:
            self.findings.fault(
                f"{paths.place}: the scenarios end after {paths.steps / per_year:g} years, but the book runs for "
                f"{summary.horizon / per_year:g}. Use longer scenarios."
            )

    def _check_currency(self, reader: BookReader) -> None:
        """The reader has asked about a book in several."""
        own = self.settings.currency
        for column, currencies in reader.tally.currencies.items():
            if own and len(currencies) == 1 and own not in currencies:
                self.findings.ask(
                    f"{self.path}, currency: it is {own}, but the policies' column {quoted(column)} has "
                    f"{listed(currencies)}. Convert their amounts, or correct this key.",
                    unused.ACCEPT_AS + column,
                )

    def _check_grid(self, summary: BookSummary) -> None:
        randomness = Randomness.of(self.settings, summary)
        for place, text in randomness.warnings(self.settings.grid):
            self.findings.warn(f"{self.path}, {'.'.join(place)}: {text}")
        self._refuse(randomness.faults(self.settings.grid))

    def _refuse(self, conflicts: Iterable[Conflict]) -> None:
        """With any faults that were found before."""
        for place, text in conflicts:
            self.findings.fault(f"{self.path}, {printable('.'.join(place))}: {text}")
        self.findings.refuse_faults()

    def _check_quotes(self, model: Model, quotes: list[Quote]) -> None:
        if beyond := [quote.label for quote in quotes if quote.time(model.timeline) is None]:
            self.findings.warn(
                f"{self.path}, market.quotes: {len(beyond)} of {len(quotes)} expire between steps or after the book's "
                f"end, and are not priced again, such as {printable(beyond[0])}.",
                "market.quotes",
            )

    def _check_curves(self, model: Model, summary: BookSummary, reach: float) -> None:
        if model.curve and model.source.needs_curve:
            model.curve.ask_if_short(reach, "the book runs", self.findings, "market.curve")
        if model.curve and model.assets:
            longest = model.assets.bonds.times.max(initial=0)
            model.curve.ask_if_short(longest, "a bond runs", self.findings, "market.curve")
        follows_prices = any(totals.follows_prices for totals in summary.contracts.values())
        follows_prices |= any(pool.follows_prices for pool in model.pools.values())
        if model.break_even and follows_prices and model.is_lognormal:
            model.break_even.ask_if_short(reach, "the book runs", self.findings, "market.inflation.curve")

    def _check_contracts(self, model: Model, summary: BookSummary, prices: Prices) -> None:
        self._refuse(conflicts_of_book(model, summary))
        for contract, projector, used in zip(
            model.products.contracts.values(), model.projectors, model.used, strict=True
        ):
            with self.findings.collecting():
                if projector.by_scenario and type(contract) is not contract.shipped_kind():
                    check_rules(type(contract), by_scenario=True)
                if projector.splitter and not (contract.keeps_shipped_rule() or isinstance(contract, WithStates)):
                    check_proportion(contract, used)
        self.findings.refuse_faults()
        if text := lacking_history(summary, prices):
            if not prices.break_even:
                self._refuse([(("market", "inflation", "history"), text)])
            self.findings.ask(f"{self.path}, market.inflation.history: {text}", "market.inflation.history")

    def _with_other_files(self, model: Model, context: Context) -> Model:
        """Those of assets and of methods, which may name the book's segments."""
        settings = self.settings
        assets = None
        files_read = dict[str, Any]()
        if settings.assets:
            classes = {name: fund.fund_class for name, fund in settings.market.funds.items() if fund.fund_class}
            with self.findings.collecting():
                pools = [name for name, pool in settings.pools.items() if pool.sharing]
                surroundings = Surroundings(
                    model.products.funds, classes, model.segments, model.curve, model.today, settings.currency, pools
                )
                assets = read_assets(settings.assets, surroundings, self.findings)
        for method in settings.valuations.values():
            with self.findings.collecting():
                files_read |= method.read_files(model, context)
        self.findings.refuse_faults()
        return replace(model, assets=assets, files_read=files_read)

    def _with_funds(self, model: Model, summary: BookSummary) -> Model:
        """The holdings of its with-profit funds."""
        found = {}
        for name in (name for name, pool in model.pools.items() if pool.sharing):
            assert model.assets and model.curve
            found[name] = FundHoldings.of(model.assets, name, model.curve)
            for text in doubts_of_fund(name, found[name], model, summary):
                self.findings.ask(f"{self.path}, pools.{printable(name)}: {text}", f"pools.{name}")
        return replace(model, fund_holdings=found)

    def _on_first_grid(self, model: Model, summary: BookSummary) -> Model:
        """The choice depends on the valuations, so those are first laid out on the usual grid, with no warnings."""
        trial = copy(self)
        trial.findings = self.findings.blank()
        formulas = trial._formulas(model)
        grid = first_grid(self.settings.grid, model, summary, formulas, trial._stresses(model, formulas, summary))
        self.settings = self.settings.model_copy(update={"grid": grid})
        sized = sized_model(self.settings, model.curve, model.break_even, model.bases, model.products, summary)
        return replace(
            sized,
            **{name: getattr(model, name) for name in ("assets", "fund_holdings", "files_read", "has_gpu", "reserves")},
        )

    def _formulas(self, model: Model) -> dict[str, Formula]:
        formulas: dict[str, Formula] = {}
        for name, method in self.settings.valuations.items():
            place = f"{self.path}, valuations.{printable(name)}"
            try:
                formulas[name] = method.formula_among(model, formulas)
            except ValueError as error:
                self.findings.fault(f"{place}: {error}")
                continue
            for warning in formulas[name].warnings:
                self.findings.warn(f"{place}: {warning}", f"valuations.{name}")
            for question in formulas[name].questions:
                self.findings.ask(f"{place}: {question}", f"valuations.{name}")
        worlds = {each.world_needed for each in estimators_of(formulas.values())}
        if self.settings.grid.inner and MortalityFirst() not in worlds:
            text = "only two_step_actuarial with correlated mortality has inner scenarios. Remove it."
            self.findings.fault(f"{self.path}, grid.inner: {text}")
        self.findings.refuse_faults()
        return formulas

    def _stresses(self, model: Model, formulas: dict[str, Formula], summary: BookSummary) -> dict[str, Stressed]:
        stresses = {}
        for name, (key, stress) in self.settings.all_stresses.items():
            try:
                stressed = Stressed.of(stress, model, summary, formulas)
                followed = _followed(stress, stressed.model, self.settings.valuations, formulas)
            except ValueError as error:
                self.findings.fault(f"{self.path}, {key}: {error}")
                continue
            stresses[name] = replace(stressed, formulas=followed).rediscounting()
            if not stresses[name].contracts and name in self.settings.stresses:
                self.findings.warn(f"{self.path}, {key}: it touches no policy in force. Check that this is meant.")
        self.findings.refuse_faults()
        return stresses

    def _review_accepted(self, columns: Iterable[str]) -> None:
        """What depends on the policies comes and goes from night to night. Any other idle entry is likely a slip."""
        by_policy = {"mortality.table_end", "mortality.column", "market.curve.end", "market.inflation.curve.end"}
        by_policy |= {f"portfolio.{key}" for key in (*columns, "file", "filter")}
        by_policy |= {f"contracts.{name}" for name in self.settings.contracts}
        for key in self.settings.accept:
            if key not in self.findings.doubted | by_policy and not key.startswith(unused.ACCEPT_AS):
                close = nearest(key, self.findings.doubted)
                remedy = f"Did you mean {quoted(close)}?" if close else "Remove it."
                self.findings.warn(f"{self.path}, accept: no question or warning has the key {quoted(key)}. {remedy}")


def _followed(
    stress: Stress, model: Model, methods: Mapping[str, Method], formulas: dict[str, Formula]
) -> dict[str, Formula]:
    """Those of the stress's valuations. It changes no formula, but a valuation may be unable to follow it."""
    names = stress.valuations or tuple(formulas)
    if unknown := [name for name in names if name not in formulas]:
        raise ValueError(f"{quoted(unknown[0])} is not a valuation. {suggestion(unknown[0], formulas)}")
    needed = set(names)
    for name in reversed(list(methods)):
        if name in needed:
            needed.update(methods[name].builds_on)
            try:
                methods[name].formula_among(model, formulas)
            except ValueError as error:
                raise ValueError(
                    f"the valuation {quoted(name)} cannot follow it: {error} Or list the others under valuations."
                ) from None
    followed = {name: formulas[name] for name in names}
    if stress.only_where_adverse:
        if model.pools:
            raise ValueError("only_where_adverse: in a pool, one member's stress moves the others' values. Remove it.")
        for name, formula in followed.items():
            if not all(map(is_linear, estimators_of([formula]))):
                raise ValueError(
                    f"only_where_adverse needs each policy's own value, and {quoted(name)} gives only its share of "
                    "the book's. List the best estimates under valuations."
                )
    return followed
