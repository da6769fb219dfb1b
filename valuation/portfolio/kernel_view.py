"""From a stretch of the book to the arrays that the kernels read, with any stress applied."""

from typing import NamedTuple

import numpy as np

from scenarios.assumptions.table import AssumptionTable
from scenarios.base import limits
from scenarios.base.settings import Array, Floats
from valuation.contracts import dates
from valuation.contracts.active import is_active
from valuation.contracts.annuity import ARREARS, Annuity
from valuation.contracts.contract import WITH_PROFIT
from valuation.contracts.paid_up import AT_ONCE, MayBePaidUp
from valuation.contracts.parameters import ABSENT, nearest_step
from valuation.contracts.states import InStates
from valuation.kernels.arrays import HELD
from valuation.kernels.parts import NamedTerms
from valuation.kernels.states.layout import Layout, layout_of
from valuation.kernels.terms import OWN_FIGURE, TIME_VALUES, Policies, PremiumPlaces, Shared, first_calendar_year
from valuation.portfolio.ages import on_whole_months
from valuation.portfolio.book import AGE, CONTRACT, DURATION, MIX, STEPS, Book
from valuation.portfolio.products import (
    MONTHS_TO_PAYMENTS,
    POLICY_MONTHS,
    YEARS_IN_FORCE,
    Change,
    Products,
    combination_figure,
    factor_figure,
)


class _TimeTable(NamedTuple):
    """As these policies need it."""

    parameter: int
    table: AssumptionTable
    figures: Floats  # as `AssumptionTable.every_figure` but by row, and as the rule sees them
    rows: Floats  # each policy's; NaN where it has a figure of its own
    factors: Floats

    def offsets(self) -> Array:
        """See `Shared.offsets`."""
        values = np.arange(TIME_VALUES) + np.array([[0], [0], [first_calendar_year(self.table.today)]])
        bands = [key.positions(each) for key, each in zip(self.table.time_keys, values, strict=True)]
        *_, ages, years = self.figures.shape
        return np.array(bands) * np.array([[ages * years], [years], [1]])


class KernelView:
    """Of policies that share a contract. `lapse_force` multiplies the force of lapse."""

    def __init__(
        self, products: Products, book: Book, steps_per_year: int, *, lapse_force: float = 1.0, is_net: bool = False
    ) -> None:
        self.products, self.book, self.per_year = products, book, steps_per_year
        self.lapse_force, self.is_net = lapse_force, is_net
        label = products.names[book.codes[0, CONTRACT]]
        self.contract = products.contracts[label]
        self.tables = products.tables.get(label, {})
        self.names = list(self.contract.parameters())
        self.costs = products.costs[label]

    def _figure(self, name: str) -> Floats:
        if name not in self.products.figures:
            return np.full(len(self.book), np.nan)
        return self.book.figures[:, self.products.figures.index(name)]

    def _change(self, name: str) -> Change | None:
        is_discretionary = self.contract.solvency_line == WITH_PROFIT and name in self.contract.discretionary_parameters
        if is_discretionary and self.products.only_guaranteed:
            return Change(factor=0.0)
        shared = (
            None if name in self.contract.left_to_rule() else self.products.changes.get(self.contract.role_of(name))
        )
        own = self.products.changes_by_name.get(name)
        return shared.then(own) if shared and own else shared or own

    def _as_rule_sees(self, name: str, figures: Floats) -> Floats:
        kind = self.contract.parameters()[name]
        if change := self._change(name):
            is_absent = figures == kind.if_absent if kind.if_absent else False
            with np.errstate(invalid="ignore"):
                figures = np.where(is_absent, figures, np.clip(change.of(figures), kind.low, kind.high))
        if name == "paid_up" and self.products.is_paid_up_today and isinstance(self.contract, MayBePaidUp):
            return np.where(np.isnan(figures), np.nan, AT_ONCE)
        if name == "mass_lapse":
            usual = self.products.mass_lapse if self.contract.may_be_given_up else 0.0
            return np.where(figures == ABSENT, usual, figures)
        figures = kind.in_steps(figures, self.per_year)
        if self.contract.role_of(name) == "lapse" and self.lapse_force != 1:
            return 1 - (1 - figures) ** self.lapse_force
        return figures

    def _standard(self) -> Floats:
        columns = [self._as_rule_sees(name, self.contract.figures(name)) for name in self.names]
        standard = np.empty((max(map(len, columns)), len(columns)))
        for position, column in enumerate(columns):
            standard[: len(column), position] = column
            standard[len(column) :, position] = column[-1]
        return standard

    def _in_table(self, name: str) -> tuple[Floats, Floats]:
        """Each policy's combination, which is NaN if it has a figure of its own, and its factor."""
        combinations = self._figure(combination_figure(name))
        return combinations, self._figure(factor_figure(name)) if self.tables[name].times else np.ones(len(self.book))

    def _own_figures(self, name: str) -> Floats:
        """Its cell or else, if that stays the same through time, its table's figure."""
        own = self._figure(name)
        if name not in self.tables or self.tables[name].runs_with_time:
            return own
        combinations, factors = self._in_table(name)
        from_table = self.tables[name].figures.ravel()[np.nan_to_num(combinations).astype(int)] * factors
        return np.where(np.isnan(own), from_table, own)

    def _given(self) -> Floats:
        given = np.full((len(self.book), len(self.names)), np.nan)
        for position, name in enumerate(self.names):
            if name in self.products.figures or name in self.tables:
                given[:, position] = self._as_rule_sees(name, self._own_figures(name))
        return given

    def _time_table(self, name: str) -> _TimeTable:
        table = self.tables[name]
        rows, factors = self._in_table(name)
        figures = table.every_figure
        kind = self.contract.parameters()[name]
        is_clipped_or_shifted = self._change(name) and not kind.money
        is_linear = not (kind.per_step or is_clipped_or_shifted)
        if table.times and not is_linear:  # so the factor must come first, and each different one needs a row
            pairs, which = np.unique(np.nan_to_num([rows, factors]), axis=1, return_inverse=True)
            figures = figures[pairs[0].astype(int)] * pairs[1, :, None, None, None, None]
            rows = np.where(np.isnan(rows), np.nan, which)
            factors = np.ones(len(rows))
        with np.errstate(invalid="ignore"):  # in bands that no policy reaches
            return _TimeTable(self.names.index(name), table, self._as_rule_sees(name, figures), rows, factors)

    def _shared(self, tables: list[_TimeTable]) -> Shared:
        standard = self._standard()
        years, ages, calendar = (
            [bound for each in tables for bound in each.table.time_keys[k].bounds] for k in range(3)
        )
        return Shared(
            standard=standard,
            tabled=np.array([each.parameter for each in tables], np.int64),
            figures=np.concatenate([np.zeros(0), *(each.figures.ravel() for each in tables)]),
            offsets=np.array([each.offsets() for each in tables], np.int64).reshape(-1, 3, TIME_VALUES),
            last_policy_year=int(min(max([len(standard), *years]), TIME_VALUES)),
            by_age=bool(ages),
            by_calendar=bool(calendar),
            today=max((each.table.today for each in tables), default=0.0),
            steps_per_year=self.per_year,
            expense_factor=self.products.changes.get("expense", Change()).factor,
            is_net=self.is_net,
            premium_places=self._premium_places(),
            inflation_shift=self.products.changes.get("expense_inflation", Change()).shift,
            states=self._layout(tables),
        )

    def _layout(self, tables: list[_TimeTable]) -> Layout | int:
        if not isinstance(self.contract, InStates):
            return 0
        by_name = {self.names[each.parameter]: each.table for each in tables}
        return layout_of(self.contract, by_name, self.per_year, self.products.state_names)

    def _premium_places(self) -> PremiumPlaces:
        """A rule that applies one of these itself has its own idea of when."""
        names = (
            "premium_frequency",
            "premium",
            self.contract.declared("premium_rises_by"),
            "commission",
            "reinsurance.commission",
        )
        if "premium_frequency" not in self.costs or not self.contract.left_to_rule().isdisjoint(names):
            return PremiumPlaces()
        return PremiumPlaces(*(self.names.index(name) if name in self.names else -1 for name in names))

    def _opening(self, name: str) -> Floats:
        """One that does not run with time, as the run file gives it."""
        own = self._own_figures(name)
        return np.where(np.isnan(own), self.contract.figures(name)[0], own)

    def _dates(self, duration: Array, steps: Array) -> Floats:
        """A result of release 0.1.0 has none but its steps."""
        premium_years = np.inf if "premium_term" in self.contract.left_to_rule() else self._opening("premium_term")
        found = np.zeros((len(self.book), len(dates.COLUMNS)), order="F")  # while it is filled by column
        if POLICY_MONTHS in self.products.figures:
            found[:, dates.ELAPSED] = 12 * self._figure(YEARS_IN_FORCE)
            found[:, dates.MATURES] = self._figure(POLICY_MONTHS)
            premium_months = on_whole_months(12 * np.minimum(premium_years, limits.TERM))
        else:
            found[:, dates.ELAPSED] = 12 * duration / self.per_year
            found[:, dates.MATURES] = 12 * (duration + steps) / self.per_year
            premium_months = 12 * nearest_step(np.asarray(premium_years), self.per_year) / self.per_year
        found[:, dates.PREMIUMS_END] = np.minimum(found[:, dates.MATURES], premium_months)
        if isinstance(self.contract, Annuity):
            found[:, dates.PAYMENTS_FROM] = self._figure(MONTHS_TO_PAYMENTS)
            found[:, dates.PAYMENT_FREQUENCY] = self._opening("payment_frequency")
            found[:, dates.IN_ARREARS] = self._opening("timing") == ARREARS
        dates.set_anniversaries(found, duration, steps, self.per_year)
        return np.ascontiguousarray(found)

    def _by_fund(self, prefix: str) -> Floats:
        table = np.zeros((len(self.book), len(self.products.funds)))
        for position, fund in enumerate(self.products.funds):
            if (name := f"{prefix}.{fund}") in self.products.figures:
                table[:, position] = np.nan_to_num(self._figure(name))
        return table

    def policies(self) -> Policies:
        size = len(self.book)
        tables = [self._time_table(name) for name, table in self.tables.items() if table.runs_with_time]
        starts = np.empty((size, len(tables)), np.int64)
        factors = np.empty((size, len(tables)))
        first = 0
        for position, each in enumerate(tables):
            starts[:, position] = np.where(np.isnan(each.rows), OWN_FIGURE, first + each.rows * each.figures[0].size)
            factors[:, position] = each.factors
            first += each.figures.size
        steps, age, duration, mix = (self.book.codes[:, column].copy() for column in (STEPS, AGE, DURATION, MIX))
        found = Policies(
            shared=self._shared(tables),
            given=self._given(),
            table_starts=starts,
            table_factors=factors,
            lives=self.book.figures[:, 0].copy(),
            steps=steps,
            term=steps,
            age=age,
            duration=duration,
            dates=self._dates(duration, steps),
            is_entering=self._figure(YEARS_IN_FORCE) <= 0,
            first_premium=np.zeros(size),
            first_commission=np.zeros(size),
            surplus=np.ones(size),
            mix=mix,
            holdings=self._by_fund("share"),
            kept=np.maximum(1 - self._by_fund("fund_fee") / self.per_year, 0),
            cohort=np.zeros(size, np.int64),
            reserves_at=np.zeros(size, np.int64),
            first_market=np.zeros(size, np.int64),
        )
        if self.contract.premium_parameter and not self.costs.isdisjoint(("clawback", "initial_commission")):
            self._set_first_year(found, self.contract.premium_parameter)
        if self.products.has_years_service:
            self._pay_years_service(found)
        if "reinsurance" in self.costs and "death_benefit" in self.names:
            found.surplus[:] = self._surplus(found)
        if self.products.fund_moves and self.contract.invested and not self.contract.in_pool:
            self._move_funds(found)
        return found

    def _set_first_year(self, policies: Policies, premium: str) -> None:
        """Its premium and commission. Where no table covers the time of entry, the policy is past its clawback."""
        entry = -policies.duration[:, None]
        wanted = {"commission": "commission", "premium": premium, "premium_growth": "premium_growth"}
        terms = {
            role: policies.parameter_at(self.names.index(name), entry)[:, 0]
            for role, name in wanted.items()
            if name in self.names
        }
        years = (np.maximum(policies.dates[:, dates.ELAPSED], 0) + dates.INSTANT) // 12
        policies.first_premium[:] = np.nan_to_num(self.contract.first_premium(terms, years))
        policies.first_commission[:] = np.nan_to_num(terms["commission"]) * policies.first_premium

    def _pay_years_service(self, policies: Policies) -> None:
        terms = NamedTerms(self.contract, policies)
        payment = self.names.index("payment")
        policies.given[:, payment] = is_active(terms) * terms["accrual"] * terms["salary"]
        policies.table_starts[:, policies.shared.tabled == payment] = OWN_FIGURE

    def _surplus(self, policies: Policies) -> Floats:
        retention, benefit = (policies.opening(self.names.index(x)) for x in ("reinsurance.retention", "death_benefit"))
        return np.where(retention > 0, 1 - retention / np.maximum(benefit, np.maximum(retention, 1e-300)), 1.0)

    def _move_funds(self, policies: Policies) -> None:
        """New business has invested nothing yet."""
        products = self.products
        invested = self.names.index(self.contract.invested)
        weights = np.where(policies.mix[:, None] < 0, policies.holdings, np.array(products.mixes)[policies.mix.clip(0)])
        factor = np.where(products.is_new_business(self.book.figures), 1.0, products.fund_factor(weights))
        policies.given[:, invested] = policies.opening(invested) * factor
        drifts = (policies.mix == HELD) & (factor > 0)
        policies.holdings[drifts] *= (1 + np.array(products.fund_moves)) / factor[drifts, None]
