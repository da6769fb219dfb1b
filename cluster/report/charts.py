"""The report's pictures, as SVG or as matplotlib's figures. Their text stays text, and is never mathematics."""

import io
import warnings
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
import xarray as xr
from markupsafe import Markup
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator, PercentFormatter

from cluster.report.pools import FAN
from scenarios.base.faults import printable
from scenarios.base.settings import Floats
from scenarios.sampling.groups import GROUPS
from valuation.methods.description import Chart, Line

Z = 1.96
CEDED_COLOURS = {"ceded_premium": "C0", "ceded_benefit": "C3", "ceded_commission": "C7"}  # as the gross flows
BLUE, ORANGE = "#1f5f99", "#d9822b"
_STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "lifecube",
    "text.parse_math": False,
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "axes.formatter.useoffset": False,
}


class NotebookFigure(Figure):
    """A notebook shows it as it stands, with no need for pyplot."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=110)
        return image.getvalue()


class Drawing(NamedTuple):
    """A chart that is yet to be drawn."""

    draw: Callable[..., None]
    arguments: tuple[Any, ...]

    def figure(self) -> Figure:
        with mpl.rc_context(_STYLE):
            figure = NotebookFigure((7.4, 2.7), layout="constrained")
            self.draw(figure, *self.arguments)
        return figure

    def svg(self) -> Markup:
        text = io.StringIO()
        with mpl.rc_context(_STYLE), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # the browser's fonts draw the text
            self.figure().savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
        return Markup(text.getvalue()[text.getvalue().index("<svg") :])


def _chart(draw: Callable[..., None]) -> Callable[..., Drawing]:
    return wraps(draw)(lambda *arguments: Drawing(draw, arguments))


def _label(name: object) -> str:
    """The tables have it in full."""
    text = printable(str(name))
    return text if len(text) <= 32 else text[:31] + "…"


def _money(axis: Any) -> None:
    formatter = EngFormatter(sep="")
    formatter.ENG_PREFIXES = {0: "", 3: "k", 6: "m", 9: "bn", 12: "tn"}
    axis.set_major_formatter(formatter)
    axis.set_major_locator(MaxNLocator(5))


def _panels(figure: Figure, count: int) -> list[Any]:
    rows = -(-count // 3)
    columns = min(count, 3)
    figure.set_figheight(2.3 * rows)
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def _band(axes: Any, x: Floats, centre: Floats, error: Floats) -> None:
    axes.fill_between(x, centre - Z * error, centre + Z * error, color=BLUE, alpha=0.2, linewidth=0)
    axes.plot(x, centre, color=BLUE)


@_chart
def bars(figure: Figure, labels: Sequence[str], panels: dict[str, Line], on_one_scale: bool = False) -> None:
    """Each panel's figures by label, with their 95% intervals."""
    figure.set_figheight(0.8 + (0.26 if len(labels) < 12 else 0.17) * len(labels))
    everyone = np.atleast_1d(figure.subplots(1, len(panels), sharex=on_one_scale, sharey=True))
    for axes, colour, (title, (values, errors, _)) in zip(everyone, (BLUE, ORANGE), panels.items(), strict=False):
        axes.barh(range(len(labels)), values, 0.6, xerr=None if errors is None else Z * errors, color=colour, capsize=2)
        axes.axvline(0, color="black", linewidth=0.6)
        axes.set_title(_label(title))
        _money(axes.xaxis)
    everyone[0].set_yticks(range(len(labels)), [_label(label) for label in labels])
    everyone[0].invert_yaxis()


@_chart
def waterfall(figure: Figure, title: str, steps: Sequence[str], changes: Line) -> None:
    """The first and the last are levels. The axis need not start from 0, so those are drawn as marks."""
    axes = figure.subplots()
    opening, *moves, closing = changes.values
    axes.use_sticky_edges = False  # or the axis would end at a bar's foot, and cut off a mark
    levels = opening + np.cumsum([0.0, *moves])
    places = np.arange(1, len(steps) - 1)
    errors = None if changes.standard_errors is None else Z * changes.standard_errors[1:-1]
    colours = [ORANGE if move > 0 else BLUE for move in moves]
    axes.bar(places, moves, 0.7, bottom=levels[:-1], color=colours, yerr=errors)
    axes.hlines(levels, np.append(0, places), np.append(places, len(steps) - 1), color="grey", linewidth=0.6)
    axes.plot([0, len(steps) - 1], [opening, closing], "D", color="black")
    axes.set_xticks(range(len(steps)), [step.replace(" ", "\n") for step in steps], fontsize=8)
    axes.set_title(_label(title))
    _money(axes.yaxis)


@_chart
def run_off(figure: Figure, yearly: xr.DataArray) -> None:
    axes = figure.subplots()
    ends = np.zeros((2, yearly.sizes["projection_year"]))
    years = yearly["projection_year"].values
    for k, flow in enumerate(yearly["flow"].values):
        if (values := yearly.values[k]).any():
            side = int(values.sum() < 0)
            style = {"color": CEDED_COLOURS[flow], "alpha": 0.45} if flow in CEDED_COLOURS else {"color": f"C{k}"}
            axes.bar(years, values, 0.85, bottom=ends[side].copy(), label=flow.replace("_", " "), **style)
            ends[side] += values
    axes.set_xlabel("projection year")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if ends.any():
        figure.legend(loc="outside right upper")
    _money(axes.yaxis)


@_chart
def distributions(figure: Figure, samples: dict[str, Floats]) -> None:
    for axes, (title, values) in zip(_panels(figure, len(samples)), samples.items(), strict=True):
        axes.hist(values, 40, range=np.quantile(values, [0.0005, 0.9995]), color=BLUE, histtype="stepfilled")
        axes.axvline(values.mean(), color=ORANGE)
        axes.set(title=title, yticks=[])
        axes.spines["left"].set_visible(False)
        _money(axes.xaxis)
        axes.xaxis.set_major_locator(MaxNLocator(3))


def _fan(axes: Any, title: str, times: Floats, quantiles: Floats) -> None:
    """The quantiles are those of `FAN`."""
    for k in (0, 1):
        axes.fill_between(times, quantiles[k], quantiles[-1 - k], color=BLUE, alpha=0.2, linewidth=0)
    axes.plot(times, quantiles[2], color=BLUE)
    axes.set(title=_label(title), xlabel="years")


@_chart
def fans(figure: Figure, times: Floats, series: dict[str, Floats]) -> None:
    for axes, (title, paths) in zip(_panels(figure, len(series)), series.items(), strict=True):
        _fan(axes, title, times, np.quantile(paths, FAN, axis=1))


@_chart
def outlook(figure: Figure, pool: xr.Dataset) -> None:
    """One pool's variables, at the probabilities of `FAN`."""
    years = pool["year"].values
    has_cuts = bool(pool["chance_of_cut"].values.any())
    panels = _panels(figure, 3 if has_cuts else 2)
    _fan(panels[0], "Funding ratio", years, pool["funding_ratio"].values.T)
    panels[0].axhline(1, color=ORANGE, linewidth=0.8)
    panels[0].set_ylim(top=min(panels[0].get_ylim()[1], 2 * max(pool["funding_ratio"].values[0].max(), 1.25)))
    _fan(panels[1], "Level of benefits", years, pool["pension_level"].values.T)
    if has_cuts:
        _band(panels[2], years, pool["chance_of_cut"].values, pool["chance_of_cut_error"].values)
        panels[2].set(title="Chance of a cut in the year", xlabel="years")
    for axes in panels:
        axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))


@_chart
def fund_outlook(figure: Figure, pool: xr.Dataset) -> None:
    """The same for a with-profit fund."""
    titles = {"credited_rate": "Credited rate", "profit_reserve": "Reserve for profit sharing"}
    for axes, (name, title) in zip(_panels(figure, len(titles)), titles.items(), strict=True):
        quantiles = pool[name].values.T
        _fan(axes, title, pool["year"].values, quantiles)
        known = quantiles[:, np.isfinite(quantiles[0])]
        if known.size:  # its last years may be far off the scale
            axes.set_ylim(min(known.min(), 0), min(1.05 * known.max(), 3 * np.median(known[-1])) + 0.001)
        axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))


@_chart
def martingales(figure: Figure, result: xr.Dataset) -> None:
    names, ratios, errors = (result[name].values for name in ("martingale", "martingale_ratio", "martingale_error"))
    for axes, name, ratio, error in zip(_panels(figure, len(names)), names, ratios, errors, strict=True):
        _band(axes, result["time"].values, ratio, error)
        axes.axhline(1, color=ORANGE, linewidth=0.8)
        axes.set(title=_label(name), xlabel="years")
        if np.ptp(ratio) < 1e-9:
            axes.set_ylim(0.99, 1.01)


@_chart
def convergence(figure: Figure, means: dict[str, Floats]) -> None:
    """Running means, with errors from the spread of 32 groups, which holds for Sobol points too."""
    for axes, (title, values) in zip(_panels(figure, len(means)), means.items(), strict=True):
        rounds = len(values) // GROUPS
        groups = np.cumsum(values[: rounds * GROUPS].reshape(rounds, GROUPS), axis=0)
        counts = np.unique(np.geomspace(1, rounds, 60).round().astype(int))
        running = groups[counts - 1] / counts[:, None]
        _band(axes, counts * GROUPS, running.mean(axis=1), running.std(axis=1, ddof=1) / np.sqrt(GROUPS))
        axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter("{x:,.0f}")
        axes.set_xlabel(f"{title} scenarios")
        _money(axes.yaxis)


@_chart
def described(figure: Figure, chart: Chart) -> None:
    """One that a method asks for."""
    for axes, panel in zip(_panels(figure, len(chart.panels)), chart.panels, strict=True):
        for values, errors, label in panel.lines:
            if errors is None:
                axes.plot(panel.x, values, label=label, linewidth=1)
            elif label:
                (drawn,) = axes.plot(panel.x, values, label=_label(label))
                edges = values - Z * errors, values + Z * errors
                axes.fill_between(panel.x, *edges, color=drawn.get_color(), alpha=0.2, linewidth=0)
            else:
                _band(axes, panel.x, values, errors)
        axes.set(title=panel.title, xlabel=panel.x_label)
        if panel.is_money:
            _money(axes.yaxis)
        if panel.x_is_share:
            axes.xaxis.set_major_formatter(PercentFormatter(1))
    if any(line.label for panel in chart.panels for line in panel.lines):
        figure.legend(loc="outside lower center", ncols=6)
    figure.set_figheight(figure.get_figheight() + 0.35)


@_chart
def repriced(figure: Figure, by_title: dict[str, xr.Dataset]) -> None:
    """Each quote's volatility, and that on the paths with its 95% interval. They go by expiry."""
    for axes, (title, quotes) in zip(_panels(figure, len(by_title)), by_title.items(), strict=True):
        places = np.arange(quotes.sizes["quote"])
        errors = Z * quotes["repriced_volatility_error"].values
        axes.errorbar(places, quotes["repriced_volatility"].values, errors, fmt=".", color=BLUE, linewidth=1)
        axes.plot(places, quotes["quoted_volatility"].values, "_", color=ORANGE, markersize=7)
        expiries, starts = np.unique(quotes["quote_expiry"].values, return_index=True)
        axes.set(title=_label(title), xlabel="expiry, in years")
        axes.set_xticks(starts, [f"{expiry:.3g}" for expiry in expiries])
