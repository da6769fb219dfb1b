"""Combining charges. Each is held as its segments' parts, [segment, …, replica], which add up to it.

Replica 0 is the figure. Each other has one group's noise added, so any formula carries its errors along.
"""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from scenarios.base.faults import quoted, suggestion
from scenarios.base.settings import Floats
from scenarios.base.variables import dataset
from scenarios.curves.curve import Curve
from valuation.accounts.policy_losses import DISABILITY, OF_A_MODULE, REVISION
from valuation.accounts.rules import CORRELATIONS, Pairs
from valuation.engine.per_life import scenarios_needed
from valuation.estimates.combining import group_noise
from valuation.estimates.estimate import Estimate, ValueShare, as_influence
from valuation.kernels.run_off import SHOCKS
from valuation.model import Model

LAPSES = ("lapse_up", "lapse_down", "lapse_mass")
OF_HEALTH = "health_"  # before the names of that module's charges


def replicas(value: Floats, noise: Floats) -> Floats:
    return np.concatenate([value[..., None], value[..., None] + noise], axis=-1)


def noise_of(figures: Floats) -> Floats:
    return figures[..., 1:] - figures[..., :1]


def with_errors(**figures: Floats) -> dict[str, Floats]:
    found = {}
    for name, values in figures.items():
        found[name] = values[..., 0]
        found[f"{name}_error"] = np.linalg.norm(noise_of(values), axis=-1)
    return found


def estimate_of(parts: Floats, model: Model, **details: object) -> Estimate:
    """From [segment, replica]."""
    total = parts.sum(axis=0)
    segments = {"segment": np.array(model.segments.labels, object)} if model.segments else {}
    return Estimate(
        float(total[0]),
        by_financial=as_influence(noise_of(total)),
        details=dataset(**segments, **details),
        by_segment=ValueShare(parts[:, 0], noise_of(parts)),
    )


def members(module: str) -> list[str]:
    pairs = CORRELATIONS[module]
    return list(dict.fromkeys([*pairs, *(name for others in pairs.values() for name in others)]))


def correlation_matrix(module: str, *changes: Pairs) -> Floats:
    """In the order of its `members`. Later changes win."""
    names = members(module)
    found = np.eye(len(names))
    for pairs in (CORRELATIONS[module], *changes):
        for one, others in pairs.items():
            for other in others.keys() & names if one in names else ():
                places = names.index(one), names.index(other)
                found[places] = found[places[::-1]] = others[other]
    return found


def check_correlations(changes: Pairs) -> None:
    known = [name for module in CORRELATIONS for name in members(module)]
    for one, other in ((one, other) for one, others in changes.items() for other in others):
        for name in {one, other}.difference(known):
            raise ValueError(f"{quoted(name)} is not a module. {suggestion(name, known)}")
        if one == other or not any({one, other} <= set(members(module)) for module in CORRELATIONS):
            raise ValueError(f"{one} and {other} are not two parts of one module, and have no correlation. Remove it.")
        if changes.get(other, {}).get(one, changes[one][other]) != changes[one][other]:
            raise ValueError(f"{one} and {other} have two correlations. Keep one.")
    for module in CORRELATIONS:
        if np.linalg.eigvalsh(correlation_matrix(module, changes)).min() < -1e-12:
            raise ValueError(f"those of the module {module} cannot all hold at once. Make some smaller.")


def at_least_0(parts: Floats) -> Floats:
    return np.where(parts.sum(axis=0) > 0, parts, 0.0)


def largest(charges: Sequence[Floats], by: Sequence[Floats] = ()) -> Floats:
    """The first wins a tie. `by` are other charges, that decide in their place."""
    return np.choose(np.argmax([parts.sum(axis=0) for parts in by or charges], axis=0), charges)


def by_size(best_estimates: Floats) -> Floats:
    """Each part's share of something that is held for all of them."""
    sizes = np.maximum(best_estimates, 0) + 1e-12 * np.abs(best_estimates).sum() + 1e-300
    return sizes / sizes.sum()


class Modules(NamedTuple):
    """Charges by name, before and after what the future discretionary benefits absorb."""

    gross: dict[str, Floats]
    net: dict[str, Floats]

    def ranks(self) -> dict[str, Floats]:
        """For choosing between shocks. The net charges decide, and the gross ones where those are equal."""
        return {name: self.net[name] + 1e-9 * gross for name, gross in self.gross.items()}


def combined(module: str, charges: Mapping[str, Floats], correlations: Floats, *, alone: bool = False) -> Floats:
    """√(Σ ρ a b), shared out by Euler's rule. With `alone`, each segment has its own instead, which do not add up."""
    given = [(k, charges[name]) for k, name in enumerate(members(module)) if name in charges]
    products = sum(
        correlations[j, k] * one * (other if alone else other.sum(axis=0))
        for (j, one), (k, other) in product(given, given)
    )
    whole = np.sqrt(np.maximum(products if alone else np.sum(products, axis=0), 0))
    return whole if alone else products / np.where(whole > 0, whole, np.inf)


def means(sums: Floats, model: Model) -> Floats:
    """From sums by group of markets, to replicas."""
    markets = scenarios_needed(model)
    return replicas(sums.sum(axis=-1) / markets, group_noise(sums, markets))


def in_money_of_year(sums: Floats, model: Model, curve: Curve) -> Floats:
    """From [..., year, group] at today's prices on this curve."""
    return means(sums, model) / curve.discount(np.arange(float(sums.shape[-2])))[:, None]


def lapses_in(charges: Mapping[str, Floats]) -> dict[str, list[str]]:
    """The lapse charge of each module that is among them, with the shocks of which it is the largest."""
    prefixes = (prefix for prefix in ("", OF_HEALTH) if prefix + LAPSES[0] in charges)
    return {f"{prefix}lapse": [prefix + name for name in LAPSES] for prefix in prefixes}


def as_charges(losses: Mapping[str, Floats]) -> dict[str, Floats]:
    """From the life shocks' losses."""
    charges = {name: at_least_0(parts) for name, parts in losses.items()}
    return charges | {lapse: largest([charges[name] for name in shocks]) for lapse, shocks in lapses_in(losses).items()}


def life_charges(sums: Floats, model: Model, curve: Curve) -> dict[str, Floats]:
    """From `Losses.by_segment` on this curve: each shock's as [segment, year, replica], in money of that year."""
    losses = in_money_of_year(sums, model, curve)
    figures = {name: position for position, name in enumerate(SHOCKS)}
    if model.has_disability:
        figures["disability"] = DISABILITY
    if model.contracts_with_revision:
        figures["revision"] = REVISION
    if sums.shape[1] > OF_A_MODULE:  # Article 160 has catastrophes of its own
        figures |= {OF_HEALTH + name: OF_A_MODULE + k for name, k in figures.items() if name != "catastrophe"}
    return as_charges({name: losses[:, position] for name, position in figures.items()})
