"""`lifecube calibrate`: a run's market, fitted to quotes, as a table for its run file."""

import os
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cluster.inputs.loading import LoadedRunFile, load_run_file
from cluster.inputs.run_file import RunFile
from scenarios.base.faults import Findings, InputError, printable, quoted
from scenarios.base.settings import Floats
from scenarios.base.timeline import Timeline
from scenarios.calibration.fitting import POOR, Fit, fit_by_expiry, fit_heston, fit_rates
from scenarios.calibration.quotes import Options, Quoted, load_quotes
from scenarios.calibration.repricing import Quote, each_quote
from scenarios.curves.curve import Curve
from scenarios.curves.quotes import by_term
from scenarios.market.funds import KINDS, fitted_volatilities
from scenarios.market.hull_white import HullWhite
from scenarios.market.lognormal import Lognormal
from scenarios.market.source import CERTAIN_RATES
from scenarios.sampling.dependence import RATES

STAND_IN = 4.321  # for a volatility that the run file does not have yet


class Calibration(NamedTuple):
    market: dict[str, Any]  # the run file's table, with the fitted keys
    quotes: list[Quote]
    volatilities: Floats  # the model's, for each


def _table(parent: Any, key: str) -> dict[str, Any]:
    """One that is no table is left for the run file's own checks."""
    found = parent.setdefault(key, {})
    return found if isinstance(found, dict) else {}


def load_for_calibration(path: str, files: dict[str, Path], dividend_yield: float | None = None) -> LoadedRunFile:
    """With these files of quotes, and stand-ins for any figures that are still to be fitted."""

    def amend(given: dict[str, Any]) -> None:
        market = _table(given, "market")
        quotes = _table(market, "quotes")
        for key, file in files.items():
            if not file.exists():
                raise InputError(f"--{key}: the file {quoted(file)} does not exist. Correct the path.")
            name = str(file.resolve()) if "://" in path else os.path.relpath(file, Path(path).parent)
            quotes[key] = (quotes[key] if isinstance(quotes.get(key), dict) else {}) | {"file": Path(name).as_posix()}
        if dividend_yield is not None:
            if not (options := quotes.get("options")):
                raise InputError("--dividend-yield: this is for options. Give --options, or remove it.")
            quotes["options"] = ({"file": options} if isinstance(options, str) else options) | {
                "dividend_yield": dividend_yield
            }
        if "swaptions" in quotes and not market.keys() & {"scenarios", "affine"}:
            market["hull_white"] = {"mean_reversion": 0.0, "volatility": 0.01}
        for fund in market.get("funds", {}).values() if isinstance(market.get("funds"), dict) else ():
            if isinstance(fund, dict) and not fund.keys() & set(KINDS):
                fund["volatility"] = STAND_IN

    return load_run_file(path, amend=amend)


@dataclass
class _Fitter:
    settings: RunFile
    curve: Curve
    findings: Findings
    rates: HullWhite

    def checked(self, place: str, fit: Fit, quoted: Floats) -> Fit:
        for name in fit.at_bounds:
            text = f"the fit stops at its bound, {fit.settings[name]:g}. Check the quotes, and use it with care."
            self.findings.warn(f"{place}.{name}: {text}")
        if (is_poor := np.abs(fit.volatilities - quoted) > POOR * quoted).any():
            self.findings.warn(
                f"{place}: the fit is poor. It misses {is_poor.sum()} of {len(quoted)} quotes by over {POOR:.0%} of "
                "their volatility. Check those, or keep only the quotes that are like the book's guarantees."
            )
        return fit

    def fund(self, name: str, quotes: Options, model: str | None) -> tuple[str, Fit]:
        """With its key in the run file."""
        fund = self.settings.market.funds[name]
        dependence = self.settings.dependence
        if fund.bond:
            raise ValueError("a bond fund moves with rates, and takes no options. Remove its quotes.")
        correlation = dependence.between(RATES, name) if RATES in dependence.drivers else 0.0
        has_skew = len(np.unique(quotes.expiry)) < len(quotes.expiry)
        if model == "heston" or (model is None and (has_skew or fund.heston)):
            return "heston", fit_heston(self.curve, self.rates, correlation, quotes)
        fit = fit_by_expiry(self.curve, quotes)
        fitted_volatilities(
            by_term(fit.settings), self.rates, correlation, Timeline(self.settings.grid.steps_per_year, 1)
        )
        return "volatility", fit

    def fits(self, quotes: Quoted, market: dict[str, Any], model: str | None) -> Iterator[Fit]:
        """Rates come first, since options depend on them. Each is put in `market`."""
        place = "market.hull_white"
        try:
            if quotes.swaptions:
                yield (fit := self.checked(place, fit_rates(self.curve, quotes.swaptions), quotes.swaptions.volatility))
                market["hull_white"] = fit.settings
                self.rates = HullWhite(**fit.settings)
            for name, options in quotes.options.items():
                place = f"market.funds.{printable(name)}"
                key, fit = self.fund(name, options, model)
                yield self.checked(f"{place}.{key}", fit, options.volatility)
                others = {other: value for other, value in market["funds"][name].items() if other not in KINDS}
                market["funds"][name] = others | {key: fit.settings}
        except ValueError as error:
            raise InputError(f"{place}: {error}") from None


def calibrate(run_file: LoadedRunFile, model: str | None, findings: Findings) -> Calibration:
    """`model` is "expiry" or "heston" for every fund. By default it is Heston's where the quotes have a skew."""
    settings, market = run_file.settings, run_file.settings.market
    if not isinstance(market.source, Lognormal):
        raise InputError(
            f"{run_file.path}, market: only our own rates and funds are fitted, not {market.source.title}."
        )
    curve = market.load_curve(settings.valuation_date, findings)
    quotes = load_quotes(market.quotes, list(market.funds), findings)
    findings.refuse_faults()
    if not (quotes.swaptions or quotes.options):
        raise InputError("there is nothing to fit to. Give --swaptions or --options.")
    if model and not quotes.options:
        raise InputError("--model: this is for funds. Give --options, or remove it.")
    for name, fund in market.funds.items():
        if fund.volatility == STAND_IN and name not in quotes.options:
            raise InputError(
                f"{run_file.path}, market.funds.{printable(name)}: it has no quotes. Give it a volatility."
            )
    assert curve
    table = tomllib.loads(run_file.text)["market"]
    fits = list(_Fitter(settings, curve, findings, market.hull_white or CERTAIN_RATES).fits(quotes, table, model))
    return Calibration(table, each_quote(quotes), np.concatenate([fit.volatilities for fit in fits]))
