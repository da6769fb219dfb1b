"""Correlation of the Brownian drivers of rates, funds, inflation and mortality."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scenarios.base.faults import quoted, suggestion
from scenarios.base.settings import Floats, problem, refusal

RATES, INFLATION, REAL_RATES, MORTALITY = "rates", "inflation", "real_rates", "mortality"
_ROUNDING = 1e-10
_NEEDS = {
    RATES: "rates are not random. Add market.hull_white, or remove this correlation.",
    INFLATION: "there is no price index. Add market.inflation, or remove this correlation.",
    REAL_RATES: "real rates are not random. Add market.inflation.real_rates, or remove this correlation.",
    MORTALITY: "mortality is not random. Use a model with a volatility, or remove this correlation.",
}


@dataclass(frozen=True, eq=False)
class Dependence:
    """A correlation matrix whose last driver is mortality."""

    drivers: tuple[str, ...]
    matrix: Floats

    @classmethod
    def of_pairs(
        cls, market: Sequence[str], mortality_is_random: bool, pairs: Mapping[str, Mapping[str, float]]
    ) -> "Dependence":
        drivers = (*market, MORTALITY)
        usable = drivers if mortality_is_random else drivers[:-1]
        matrix = np.eye(len(drivers))
        problems = []
        for one, others in pairs.items():
            for other, correlation in others.items():
                place = ("correlation", one, other)
                if unknown := [name for name in (one, other) if name not in usable]:
                    text = f"{quoted(unknown[0])} is not a fund, rates or mortality, or it is a bond fund. "
                    text += suggestion(unknown[0], usable)
                    problems.append(problem(place, _NEEDS.get(unknown[0], text)))
                elif correlation != (1 if one == other else pairs.get(other, {}).get(one, correlation)):
                    problems.append(problem(place, "this pair has another correlation already. Remove one."))
                else:
                    i = drivers.index(one)
                    j = drivers.index(other)
                    matrix[i, j] = matrix[j, i] = correlation
        values, vectors = np.linalg.eigh(matrix)
        if values[0] < -_ROUNDING and not problems:
            involved = ", ".join(name for name, part in zip(drivers, vectors[:, 0], strict=True) if abs(part) > 0.1)
            text = (
                f"the matrix is not positive semi-definite (its least eigenvalue is {values[0]:.3g}). "
                f"Weaken the correlations between {involved}; pairs that are not given count as 0."
            )
            problems.append(problem(("correlation",), text))
        if problems:
            raise refusal(*problems)
        return cls(drivers, matrix)

    @cached_property
    def factor(self) -> Floats:
        """Lower triangular L with L Lᵀ = matrix. Unlike a plain Cholesky factor, it allows a singular one."""
        lower = np.zeros_like(self.matrix)
        for k in range(len(lower)):
            rest = self.matrix[k:, k] - lower[k:, :k] @ lower[k, :k]
            if rest[0] > _ROUNDING:
                lower[k:, k] = rest / np.sqrt(rest[0])
        return lower

    def between(self, one: str, other: str) -> float:
        return float(self.matrix[self.drivers.index(one), self.drivers.index(other)])

    @property
    def with_mortality(self) -> Floats:
        """Each market driver's correlation with mortality."""
        return self.matrix[-1, :-1]

    @property
    def couples_mortality(self) -> bool:
        return bool(self.with_mortality.any())

    @property
    def explaining(self) -> Floats:
        """The regression of mortality's driver on the market's."""
        return np.linalg.pinv(self.matrix[:-1, :-1], rcond=_ROUNDING, hermitian=True) @ self.with_mortality

    @property
    def unexplained(self) -> float:
        """The standard deviation of mortality's driver, given the market's."""
        return float(self.factor[-1, -1])
