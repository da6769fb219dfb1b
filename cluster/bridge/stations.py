"""The runs between the old one and the new. Each takes one more part of the new run file."""

import datetime
import json
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from cluster.execution.provenance import plain
from cluster.inputs.loading import LoadedRunFile
from cluster.inputs.run_file import RunFile
from cluster.inputs.stamps import sha256
from scenarios.base.faults import Findings, InputError
from scenarios.curves.curve import Curve
from scenarios.curves.curve_file import CurveFile
from scenarios.market.inflation import Inflation, Prices
from scenarios.market.quote_files import QuoteFiles
from scenarios.market.settings import Market
from scenarios.mortality.bases import BY_SEX
from scenarios.tables.dates import EPOCH, months_between
from valuation.accounts.ifrs17 import Ifrs17
from valuation.accounts.roll_forward import Figure, Rolled
from valuation.accounts.rolled_groups import GroupFigure, RolledGroups
from valuation.contracts.contract import whole_years
from valuation.methods.method import Method
from valuation.portfolio.settings import Portfolio
from valuation.stresses.sensitivities import Sensitivities

PAYMENTS: tuple[Figure, ...] = ("paid", "paid today")
ASSUMPTIONS = ("mortality", "contracts", "market", "method")


class _LaterMarket(Market):
    """Its curve is what the forward rates of an earlier date foresaw."""

    quoted_on: datetime.date
    years_later: float

    def load_curve(self, valuation_date: datetime.date | None, findings: Findings) -> Curve | None:
        curve = super().load_curve(self.quoted_on, findings)
        return curve.later(self.years_later) if curve else None


class _LaterInflation(Inflation):
    quoted_on: datetime.date
    years_later: float

    def load(self, valuation_date: datetime.date | None, findings: Findings) -> Prices:
        prices = super().load(self.quoted_on, findings)
        break_even = prices.break_even.later(self.years_later) if prices.break_even else None
        return prices._replace(break_even=break_even)


class _LaterCurve(CurveFile):
    quoted_on: datetime.date
    years_later: float

    def load(self, valuation_date: datetime.date | None, findings: Findings, label: str = "curve") -> Curve:
        return super().load(self.quoted_on, findings, label).later(self.years_later)


def hidden(figure: str, of: str = "") -> str:
    """The name of a valuation that only the bridge reads."""
    return f"\N{INVISIBLE SEPARATOR}{figure} {of}"


class Station(NamedTuple):
    step: str  # that leads to it
    run_file: LoadedRunFile
    key: str  # the same for runs that must give the same figures

    def on(self, step: str, portfolio: Portfolio) -> "Station":
        settings = self.run_file.settings.model_copy(update={"portfolio": portfolio})
        return Station(step, replace(self.run_file, settings=settings), step)


class BridgeRuns:
    def __init__(self, old: LoadedRunFile, new: LoadedRunFile) -> None:
        self.old, self.new = old, new
        before, after = old.settings.valuation_date, new.settings.valuation_date
        if (before is None) != (after is None) or (before and after and after < before):
            raise InputError(
                f"{new.path}: its valuation_date is {after or 'not set'}, and that of {old.path} "
                f"{before or 'not set'}. Give both one, and name the earlier first."
            )
        days = [float((date - EPOCH).days) if date else 0.0 for date in (before, after)]
        self.years = float(months_between(np.array(days[:1]), days[1])[0]) / 12 if before != after else 0.0
        self.steps = round(self.years * old.settings.grid.steps_per_year)
        self.valuations = [name for name in new.settings.valuations if name in old.settings.valuations]
        if not self.valuations:
            raise InputError(f"{old.path} and {new.path} have no valuation of the same name. Rename one.")
        both = {name: (old.settings.valuations[name], new.settings.valuations[name]) for name in self.valuations}
        groups = {name: (x, y) for name, (x, y) in both.items() if isinstance(x, Ifrs17) and isinstance(y, Ifrs17)}
        self.with_groups = list(groups)
        has_same_groups = old.settings.portfolio.segments == new.settings.portfolio.segments
        self.with_locked_in = [
            name for name, (x, y) in groups.items() if x.locked_in and y.locked_in and has_same_groups
        ]
        self._hashes = {str(path): sha256(path) for path in (*old.files, *new.files)}

    def _moved_on(self) -> dict[str, Any]:
        """The old assumptions at the new date, with whatever only the new book needs."""
        old, new = self.old.settings, self.new.settings
        market = old.market
        if self.years:
            inflation = market.inflation
            if inflation:
                history = new.market.inflation.history if new.market.inflation else inflation.history
                inflation = _LaterInflation.model_construct(
                    None, **dict(inflation) | {"history": history}, quoted_on=old.valuation_date, years_later=self.years
                )
            market = _LaterMarket.model_construct(
                None, **dict(market) | {"inflation": inflation}, quoted_on=old.valuation_date, years_later=self.years
            )
        if market.source.drivers is not None:
            market = market.model_copy(update={"funds": new.market.funds | market.funds})
        break_even = old.market.inflation and old.market.inflation.load(old.valuation_date, Findings()).break_even
        prices = 1 / float(break_even.discount(np.array(whole_years(self.years)))) if break_even else 1.0
        named_bases = {name: model for name, model in new.mortality.items() if name not in BY_SEX.values()}
        pools = {name: pool.with_balances_of(new.pools.get(name, pool)) for name, pool in old.pools.items()}
        return {
            "valuation_date": new.valuation_date,
            "currency": old.currency or new.currency,
            "accept": tuple(dict.fromkeys((*new.accept, *old.accept))),
            "portfolio": new.portfolio.model_copy(update={"deaths": old.portfolio.deaths}),
            "assets": old.assets and (new.assets or old.assets),
            "market": market,
            "mortality": named_bases | {name: model.later(self.years) for name, model in old.mortality.items()},
            "contracts": new.contracts | {name: each.later(self.years, prices) for name, each in old.contracts.items()},
            "pools": new.pools | pools,
            "reserves": new.reserves | {name: each.later(self.years) for name, each in old.reserves.items()},
            "valuations": {name: self._later_method(name, method) for name, method in old.valuations.items()},
        }

    def _later_method(self, name: str, method: Method) -> Method:
        """New groups have their locked-in rates only in the new file."""
        if name in self.with_locked_in:
            method = method.model_copy(update={"locked_in": dict(self.new.settings.valuations[name])["locked_in"]})
        quoted_on = self.old.settings.valuation_date
        if self.years and method.discount_curve:
            later = {"quoted_on": quoted_on, "years_later": self.years}
            curve = _LaterCurve.model_construct(None, **dict(method.discount_curve) | later)
            method = method.model_copy(update={"discount_curve": curve})
        return method.as_of(quoted_on)

    def _on_new_curves(self, methods: dict[str, Method]) -> dict[str, Method]:
        """A valuation's own curve is a part of the market."""
        new = self.new.settings.valuations
        curves = {name: new.get(name, method).discount_curve for name, method in methods.items()}
        return {name: method.model_copy(update={"discount_curve": curves[name]}) for name, method in methods.items()}

    def _of_groups(self, settings: RunFile, steps: int) -> dict[str, Method]:
        """The IFRS 17 figures that are expected after so many steps."""
        found: dict[str, Method] = {}
        for name in self.with_groups:
            method = settings.valuations[name]
            assert isinstance(method, Ifrs17)
            figures: list[GroupFigure] = ["paid", "adjustment", "present value"] if steps else ["adjustment"]
            if name in self.with_locked_in:
                figures.append("locked-in present value")
            else:
                method = method.for_its_value()
            found |= {hidden(f"{x} after {steps}", name): RolledGroups.of_method(method, steps, x) for x in figures}
        return found

    def _station(self, step: str, settings: RunFile, rolled: Mapping[str, Method]) -> Station:
        if conflicts := settings.conflicts():
            raise InputError(*(f"{'.'.join(place)}: {text}" for place, text in conflicts), self.unreachable(step))
        bare = settings.model_copy(
            update={"stresses": {}, "sensitivities": Sensitivities(), "plugins": (), "run_off": False}
        )
        bare = bare.model_copy(update={"market": bare.market.model_copy(update={"quotes": QuoteFiles()})})
        bare = bare.model_copy(
            update={"valuations": {name: each.as_of(bare.valuation_date) for name, each in bare.valuations.items()}}
        )
        kinds = sorted(f"{type(each).__module__}.{name}" for name, each in bare.contracts.items())
        key = json.dumps([plain(bare, lambda name: self._hashes.get(name, name)), kinds], sort_keys=True)
        valuations = {name: method.for_its_value() for name, method in bare.valuations.items()}
        valuations |= {**rolled, **self._of_groups(bare, 0)}
        located = {f"old {name}": path for name, path in self.old.located.items()} | self.new.located
        plugins = list({plugin.digest: plugin for plugin in (*self.old.plugins, *self.new.plugins)}.values())
        bare = bare.model_copy(update={"valuations": valuations})
        return Station(
            step,
            replace(self.old if step == "opening" else self.new, settings=bare, located=located, plugins=plugins),
            key,
        )

    def unreachable(self, step: str) -> str:
        return (
            f"The bridge needs the book of {self.new.path} on some assumptions of {self.old.path}, for its step "
            f"{step}. Bridge in two parts, through a run file that both can be read with."
        )

    def stations(self) -> Iterator[Station]:
        """The old book is put in the new one's segments."""
        old, new = self.old.settings, self.new.settings
        rolled: dict[str, Method] = {}
        if self.steps:
            rolled[hidden("lives")] = Rolled(method="rolled", steps=0, figure="lives")
            rolled[hidden("left")] = Rolled(method="rolled", steps=self.steps, figure="lives")
            for name, figure in product(self.valuations, PAYMENTS):
                rolled[hidden(figure, name)] = Rolled(method="rolled", steps=self.steps, figure=figure, of=name)
            rolled |= self._of_groups(old, self.steps)
        settings = old.model_copy(
            update={"portfolio": old.portfolio.model_copy(update={"segments": new.portfolio.segments})}
        )
        yield self._station("opening", settings, rolled)

        settings = settings.model_copy(update=self._moved_on())
        yield self._station("new_business", settings, {})
        parts = {
            "mortality": ["mortality"],
            "contracts": ["contracts", "pools", "reserves"],
            "market": ["market", "correlation"],
        }
        for step, keys in parts.items():
            settings = settings.model_copy(update={key: getattr(new, key) for key in keys})
            if step == "market":
                settings = settings.model_copy(update={"valuations": self._on_new_curves(settings.valuations)})
            if not settings.has_random_trend:
                settings = settings.model_copy(update={"correlation": _without_mortality(settings.correlation)})
            yield self._station(step, settings, {})
        yield self._station("method", new, {})


def _without_mortality(pairs: dict[str, dict[str, float]]) -> dict[str, dict[str, float]]:
    kept = {
        one: {other: x for other, x in others.items() if "mortality" not in (one, other)}
        for one, others in pairs.items()
    }
    return {one: others for one, others in kept.items() if others}
