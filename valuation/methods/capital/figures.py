"""Capital and its allocation from the net asset value on each path, with their errors."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from scenarios.base.faults import InputError
from scenarios.base.settings import Floats
from scenarios.sampling.groups import GROUPS
from valuation.closed_forms.distributions import Distribution, standard_quantile
from valuation.estimates.estimate import PROBABILITIES, with_jackknife_errors
from valuation.estimates.lsmc import inverse
from valuation.estimates.quantiles import Ranking, WeightedRanking, error_of_mean
from valuation.methods.capital.aim import Aim
from valuation.methods.capital.proxy import NetAssets, Proxy

NEIGHBOURHOOD = 4  # in widths of a quantile's own weights: the paths that show how its parts move with it
Figures = dict[str, Any]


class Capital(NamedTuple):
    figures: Figures  # each beside its error
    by_path: Floats  # the influence on the capital of each path, or each group of paths
    by_fit: Floats  # that of each group through the regression, where that is apart
    bias: float


def _shares(net: NetAssets, weights: Floats) -> Figures:
    return {"scr_by_source": net.by_source @ weights, "scr_by_risk": net.by_risk @ weights}


def _pseudo_values(replicas: Sequence[Figures]) -> Floats:
    capitals = np.array([replica["scr"] for replica in replicas])
    return (GROUPS - 1) * (capitals.mean() - capitals)


class PathWeights:
    """How paths that may have been aimed at the tail stand for the real world."""

    def __init__(self, risks: Floats, aim: Aim | None) -> None:
        self.aim = aim
        paths = risks.shape[1]
        self.weights = aim.weights(risks) if aim else np.ones(paths)
        # Few paths are left for a mean, so it takes control variates: the risks, and the square of the aimed one.
        self._terms = np.ones((paths, 1))
        if aim:
            square = (aim.slopes @ risks) ** 2 - aim.slopes @ aim.shift
            self._terms = np.column_stack([self._terms, *risks, square])
        self._fit = inverse(self._terms.T * self.weights @ self._terms)[0] @ self._terms.T * self.weights
        self.for_mean = self._fit[0]

    def ranking(self, outcomes: Floats) -> Ranking | WeightedRanking:
        return WeightedRanking(outcomes, self.weights) if self.aim else Ranking(outcomes)

    def on_mean(self, values: Floats) -> Floats:
        """Each path's influence. Paths are the last axis."""
        return self.by_kind((values - values @ self._fit.T @ self._terms.T) * self.weights)

    def by_kind(self, influence: Floats) -> Floats:
        """How many paths are aimed is not random, so the gap between the two kinds is no noise."""
        kinds = np.split(influence, [self.aim.first] if self.aim else [], axis=-1)
        return np.concatenate([each - each.mean(axis=-1, keepdims=True) for each in kinds], axis=-1)


@dataclass(frozen=True)
class Simulated:
    """The mean less the paths' own quantile.

    An error has two independent parts. That of the paths comes from their influence on the quantile. That of the
    regression comes from a jackknife which fits it again, and keeps all the paths.
    """

    level: float
    paths: PathWeights

    def _figures(self, net: NetAssets) -> Figures:
        ranking = self.paths.ranking(net.total)
        tail = ranking.weights(1 - self.level)
        mean = self.paths.for_mean @ net.total
        quantile = tail @ net.total
        return {
            "scr": mean - quantile,
            "expected_net_assets": mean,
            "quantile": quantile,
            "net_assets": np.array([ranking.weights(probability) @ net.total for probability in PROBABILITIES]),
            **_shares(net, self.paths.for_mean - tail),
        }

    def _errors_of_parts(self, parts: Floats, total: Floats, ranking: Ranking | WeightedRanking) -> Floats:
        """Near the quantile a part is a multiple of the total, which moves with the quantile, plus noise of its own."""
        quantile = ranking.quantile(1 - self.level)
        near = ranking.weights(1 - self.level, NEIGHBOURHOOD)
        total_moves = total - near @ total
        part_moves = parts - (parts @ near)[:, None]
        multiples = (part_moves * total_moves) @ near / (near @ total_moves**2 or np.inf)
        own_variance = (part_moves - np.outer(multiples, total_moves)) ** 2 @ near
        influence = self.paths.on_mean(parts) - np.outer(multiples, self.paths.by_kind(quantile.influence))
        return np.sqrt(error_of_mean(influence) ** 2 + own_variance * np.sum(quantile.weights**2))

    def capital(self, proxy: Proxy) -> Capital:
        net = proxy.net_assets()
        replicas = [self._figures(proxy.net_assets(without=group)) for group in range(GROUPS)]
        figures = with_jackknife_errors(self._figures(net), replicas)
        ranking = self.paths.ranking(net.total)
        on_mean = self.paths.on_mean(net.total)
        on_quantile, *on_others = (
            self.paths.by_kind(ranking.quantile(each).influence) for each in (1 - self.level, *PROBABILITIES)
        )
        on_capital = on_mean - on_quantile
        from_paths: Figures = {
            "scr": error_of_mean(on_capital),
            "expected_net_assets": error_of_mean(on_mean),
            "quantile": error_of_mean(on_quantile),
            "net_assets": error_of_mean(np.array(on_others)),
            "scr_by_source": self._errors_of_parts(net.by_source, net.total, ranking),
            "scr_by_risk": self._errors_of_parts(net.by_risk, net.total, ranking),
        }
        for name, error in from_paths.items():
            figures[f"{name}_error"] = np.hypot(figures[f"{name}_error"], error)
        return Capital(figures, on_capital, _pseudo_values(replicas), np.nan)


@dataclass(frozen=True)
class FromMoments:
    """The quantile of a distribution with the paths' moments. It is smooth in them, so a plain jackknife serves."""

    level: float
    distribution: Distribution

    def _figures(self, net: NetAssets) -> Figures:
        mean = net.total.mean()
        spread = net.total.std()
        if spread <= 1e-12 * abs(mean):
            return {"scr": 0.0, "expected_net_assets": mean, "quantile": mean, **_shares(net, 0 * net.total)}
        standardised = (net.total - mean) / spread
        skewness = np.mean(standardised**3)
        excess_kurtosis = np.mean(standardised**4) - 3
        try:
            deviations = -standard_quantile(self.distribution, 1 - self.level, skewness, excess_kurtosis)
        except ValueError as error:
            raise InputError(f"the distribution of an scr valuation: {error}") from None
        by_covariance = deviations * standardised / len(standardised)
        capital = deviations * spread
        return {"scr": capital, "expected_net_assets": mean, "quantile": mean - capital, **_shares(net, by_covariance)}

    def capital(self, proxy: Proxy) -> Capital:
        groups = np.arange(proxy.paths) % GROUPS
        replicas = [self._figures(proxy.net_assets(without=group).on(groups != group)) for group in range(GROUPS)]
        figures = with_jackknife_errors(self._figures(proxy.net_assets()), replicas)
        simulated = Simulated(self.level, PathWeights(proxy.summary.risks, None)).capital(proxy).figures
        figures |= {name: simulated[name] for name in ("net_assets", "net_assets_error")}
        bias = (GROUPS - 1) * (np.mean([replica["scr"] for replica in replicas]) - figures["scr"])
        return Capital(figures, _pseudo_values(replicas), np.zeros(GROUPS), bias)
