"""A basis as the kernel of a contract with states needs it, to set each state's own mortality against."""

from dataclasses import replace

import numpy as np

from scenarios.base.settings import Array, Floats
from scenarios.mortality.bases import Basis
from scenarios.mortality.model import CatastrophicLaw, Law, StressedLaw
from valuation.chances.survival import Life, Mortalities
from valuation.kernels.states.layout import ALIVE, HAZARD, RANDOM_FALL, SPARED_BY_CATASTROPHE, SURVIVAL

DEVIATIONS = 1.645  # by which the force falls on one path in twenty
PATHS = 32  # from which that is estimated


def _without_catastrophe(law: Law) -> Law:
    if isinstance(law, CatastrophicLaw):
        return _without_catastrophe(law.law)
    if isinstance(law, StressedLaw) and (calm := _without_catastrophe(law.law)) is not law.law:
        return replace(law, law=calm)
    return law


def stress_on_force(law: Law) -> float:
    """The factor by which stresses have multiplied it."""
    if not isinstance(law, CatastrophicLaw | StressedLaw):
        return 1.0
    return stress_on_force(law.law) * (law.factor if isinstance(law, StressedLaw) else 1.0)


def basis_by_step(bases: tuple[Basis, ...], keys: Array, steps: int, scale: float, shocks: Floats | None) -> Floats:
    """`Layout.basis`, for these cohorts. The `shocks` are a sample, if mortality is random."""
    lives = [Life(key) for key in keys.tolist()]

    def hazards(of_bases: tuple[Basis, ...]) -> Floats:
        central = Mortalities(of_bases, None, None, scale)
        return np.array([central.of_life(life, steps).own[:, 0] for life in lives])

    calm_bases = tuple(replace(basis, law=_without_catastrophe(basis.law)) for basis in bases)
    has_catastrophe = any(calm.law is not basis.law for calm, basis in zip(calm_bases, bases, strict=True))
    hazard = hazards(bases)
    calm = hazards(calm_bases) if has_catastrophe else hazard
    found = np.zeros((len(lives), steps, 5))
    found[..., SURVIVAL] = np.exp(-hazard)
    found[:, 0, ALIVE] = 1.0
    found[:, 1:, ALIVE] = np.cumprod(found[:, :-1, SURVIVAL], axis=1)
    is_finite = np.isfinite(hazard)
    found[..., HAZARD] = np.where(is_finite, calm, 0.0)
    found[..., SPARED_BY_CATASTROPHE] = np.exp(found[..., HAZARD] - hazard)
    if shocks is not None:
        on_paths = Mortalities(bases, shocks, None, scale)
        for row, life, is_open in zip(found, lives, is_finite, strict=True):
            row[is_open, RANDOM_FALL] = DEVIATIONS * on_paths.of_life(life, steps).own[is_open].std(axis=1)
    return found
