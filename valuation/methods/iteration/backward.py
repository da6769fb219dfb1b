"""The backward iteration: one regression a year, as sums of small matrices over blocks of paths.

A time-consistent value is the best estimate plus the expected sum of one-year loadings, each taken on the best
estimate plus the loadings after it. A slice's regression fits the best estimate's sensitivities and those
later loadings. It is run once without each group of paths, and once on all. A group is valued by the fit that
never saw it, and the fits' spread is a jackknife of the whole iteration.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scenarios.base.settings import Floats
from scenarios.sampling.groups import GROUPS
from valuation.estimates.lsmc import design, inverse
from valuation.methods.iteration.one_year import Surprise
from valuation.methods.iteration.random_deaths import Deaths
from valuation.methods.iteration.states import ALIVE, INDEX, Scaling, Slice, share
from valuation.principles import CostOfCapital, StandardDeviation, Variance

FITS = GROUPS + 1  # the last is on all paths
TARGETS = ["slope", "late_slope", "curvature", "deaths", "later_loadings"]
OneYearPrinciple = StandardDeviation | Variance | CostOfCapital
_SEES = ~np.eye(FITS, GROUPS, dtype=bool)  # [fit, group]


class Year(NamedTuple):
    """A slice on a block of paths whose first is a multiple of `GROUPS`."""

    slice: Slice
    deaths: Deaths | None
    scaling: Scaling


@dataclass(frozen=True, eq=False)
class Moments:
    """Sums by group, with paths weighted by their unit. Blocks add up."""

    gram: Floats  # [group, term, term]
    products: Floats  # [group, term, target, fit]
    squares: Floats  # [group, target, fit]

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(self.gram + other.gram, self.products + other.products, self.squares + other.squares)


class Fit(NamedTuple):
    coefficients: Floats  # [term, target, fit], per unit
    r_squared: Floats  # by target: out of sample, against a constant multiple of the unit
    condition_number: float


def by_group(values: Floats) -> Floats:
    """From paths in the first axis to [group, its paths, ...], filled up with zeros."""
    filled = np.concatenate([values, np.zeros((-len(values) % GROUPS, *values.shape[1:]))])
    return filled.reshape(-1, GROUPS, *values.shape[1:]).swapaxes(0, 1)


def solve(moments: Moments) -> Fit:
    inverses, conditions = inverse(np.einsum("fg,gij->fij", _SEES, moments.gram))
    coefficients = np.einsum("fij,jtf->itf", inverses, np.einsum("fg,gjtf->jtf", _SEES, moments.products))
    return Fit(coefficients, _r_squared(moments, coefficients[..., :GROUPS]), float(conditions[-1]))


def _r_squared(moments: Moments, coefficients: Floats) -> Floats:
    """Each group is met by the fit that never saw it."""
    groups = np.arange(GROUPS)
    products = moments.products[groups, :, :, groups]
    squares = moments.squares[groups, :, groups].sum(axis=0)
    with_fit = np.einsum("itg,git->t", coefficients, products)
    fit_squares = np.einsum("itg,gij,jtg->t", coefficients, moments.gram, coefficients)
    errors = squares - 2 * with_fit + fit_squares
    spread = squares - share(products[:, 0].sum(axis=0) ** 2, moments.gram[:, 0, 0].sum())
    return np.where(spread > 1e-9 * squares, 1 - share(errors, spread), 1.0)


@dataclass(frozen=True)
class Iteration:
    principle: OneYearPrinciple
    degree: int
    is_consistent: bool  # else EIOPA's: loadings on the best estimate alone, from mortality's central path
    own_shock: float  # the part of the index's shock that the market does not explain

    def moments(self, year: Year, later: Floats | None) -> Moments:
        """`later` is each fit's sum of the loadings after this year, as [path, fit]."""
        now = year.slice
        x = by_group(design(year.scaling(now.raw), self.degree))
        deaths = year.deaths.deviation if year.deaths else np.zeros_like(now.unit)
        sensitivities = [now.slope, now.late_slope, now.curvature, deaths]
        y = by_group(np.column_stack([*sensitivities, np.zeros((len(now.unit), FITS)) if later is None else later]))
        unit = by_group(now.unit)[..., None]
        # [target, fit]: the column of y. All fits share the sensitivities, and each has its own later loadings.
        columns = np.array([[k] * FITS for k in range(len(sensitivities))] + [len(sensitivities) + np.arange(FITS)])
        across = x.swapaxes(1, 2)
        return Moments(across @ (x * unit), (across @ y)[..., columns], share(y**2, unit).sum(axis=1)[:, columns])

    def risk(self, surprise: Surprise) -> Floats:
        """What the principle's parameter multiplies."""
        if isinstance(self.principle, CostOfCapital):
            return surprise.capital(self.principle.level)
        return np.sqrt(surprise.variance) if isinstance(self.principle, StandardDeviation) else surprise.variance / 2

    @property
    def parameter(self) -> float:
        if isinstance(self.principle, CostOfCapital):
            return self.principle.rate
        return self.principle.beta if isinstance(self.principle, StandardDeviation) else self.principle.alpha

    def evaluate(self, year: Year, fit: Fit) -> tuple[Floats, Floats]:
        """The year's risk, and the sum of its loading and those after it: each as [path, fit]."""
        now = year.slice

        def fitted(target: int | slice, index: Floats, alive: Floats) -> Floats:
            raw = np.vstack([now.raw[:INDEX], index, alive])
            x = design(year.scaling(raw), self.degree) * now.unit[:, None]
            return np.tensordot(x, fit.coefficients[:, target], 1)

        index, alive = now.raw[INDEX:] if self.is_consistent else (now.central_index, now.central_alive)
        slope, late_slope, curvature, deaths, later = fitted(slice(None), index, alive).swapaxes(0, 1)
        lives = (now.pool * (now.intensity if self.is_consistent else now.central_intensity))[:, None]
        deaths = np.maximum(deaths, 0) * np.sqrt(lives)
        if self.is_consistent and fit.coefficients[:, -1].any():  # the later loadings move with the shock too
            up, down = (
                fitted(-1, index + step * self.own_shock, alive + step * now.alive_slope) for step in (0.25, -0.25)
            )
            slope = slope + (up - down) / 0.5
            if year.deaths:  # a death also releases its share of the later loadings
                more = np.maximum(now.raw[ALIVE], now.one_life - 1)
                whole = fitted(-1, index, more)
                fewer = fitted(-1, index, more - now.one_life)
                released = _released(whole, fewer, share(now.one_life, 1 + more)) * now.pool_deviation[:, None]
                agreement = np.clip(year.deaths.agreement, -1, 1)[:, None]
                deaths = np.sqrt(np.maximum(deaths**2 + 2 * agreement * deaths * released + released**2, 0))
        skewness = share(year.deaths.skewness[:, None], np.sqrt(lives)) if year.deaths else np.zeros_like(lives)
        risk = self.risk(Surprise(slope, late_slope, curvature, deaths, skewness, now.elasticity[:, None]))
        return risk, self.parameter * risk + later


def _released(whole: Floats, fewer: Floats, one_life: Floats) -> Floats:
    """What a death takes off the later loadings, from their fitted values with and without that life.

    Few paths have few lives, so there the fit can be wild. But loadings grow as a power of the lives from about a half
    to two, which bounds it, and a pool's last life releases them all.
    """
    left = np.clip(1 - one_life, 0, 1)[:, None]
    whole = np.maximum(whole, 0)
    return np.clip(whole - fewer, whole * (1 - left**0.25), whole * (1 - left**2))


def jackknife(sums: Floats, paths: int) -> tuple[Floats, Floats, Floats]:
    """From sums [..., group, fit]: the mean out of sample, each group's pseudo-value, and the bias."""
    counts = np.bincount(np.arange(paths) % GROUPS)
    unseen = np.einsum("...gg->...", sums[..., :GROUPS]) / paths
    seen = np.einsum("...gf,fg->...f", sums, _SEES) / (_SEES @ counts)
    moves = (GROUPS - 1) * (seen[..., :GROUPS].mean(axis=-1, keepdims=True) - seen[..., :GROUPS])
    return unseen, unseen[..., None] + moves, (GROUPS - 1) * (seen[..., :GROUPS].mean(axis=-1) - seen[..., GROUPS])
