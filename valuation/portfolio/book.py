"""Policies as numbers, ready to project."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from scenarios.mortality.model import Cohort
from scenarios.settings import Array, Floats
from valuation.contracts import Contract
from valuation.contracts.parameters import Parameter
from valuation.projection.arrays import Policies

# Ages and durations are in steps. `select` is the duration as the cohort sees it, `key` a hash of the
# identifier, and `row` the place in the user's order. A policy with no steps is not projected.
CODES = ("basis", "age", "select", "contract", "steps", "key", "duration", "mix", "row")
BASIS, AGE, SELECT, CONTRACT, STEPS, KEY, DURATION, MIX, ROW = range(len(CODES))
NO_FUND = -3


@dataclass(frozen=True)
class Products:
    """The run's contracts and funds, and the columns of figures that policies bring with them."""

    contracts: Mapping[str, Contract]
    funds: tuple[str, ...]
    figures: tuple[str, ...] = ("count",)

    @cached_property
    def names(self) -> list[str]:
        return list(self.contracts)

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        return {name: kind for contract in self.contracts.values() for name, kind in contract.parameters().items()}

    @cached_property
    def _weights(self) -> list[tuple[float, ...] | None]:
        given = (getattr(contract, "fund", None) for contract in self.contracts.values())
        return [weights and tuple(weights.get(fund, 0.0) for fund in self.funds) for weights in given]

    @cached_property
    def mixes(self) -> list[tuple[float, ...]]:
        """Weights that many policies share: each fund alone, then the contracts' own."""
        alone = [tuple(row) for row in np.eye(len(self.funds))]
        return list(dict.fromkeys([*alone, *filter(None, self._weights)]))

    @cached_property
    def contract_mixes(self) -> Array:
        return np.array([self.mixes.index(weights) if weights else NO_FUND for weights in self._weights])

    def policies(self, book: "Book", steps_per_year: int) -> Policies:
        """The kernel's view of policies that share a contract."""
        contract = self.contracts[self.names[book.codes[0, CONTRACT]]]
        given = np.full((len(book), len(contract.parameters())), np.nan)
        for k, (name, kind) in enumerate(contract.parameters().items()):
            if name in self.figures:
                given[:, k] = kind.in_steps(book.figures[:, self.figures.index(name)], steps_per_year)

        def by_fund(prefix: str) -> Floats:
            table = np.zeros((len(book), len(self.funds)))
            for k, fund in enumerate(self.funds):
                if (name := f"{prefix}.{fund}") in self.figures:
                    table[:, k] = np.nan_to_num(book.figures[:, self.figures.index(name)])
            return table

        steps, duration, mix = (book.codes[:, column].copy() for column in (STEPS, DURATION, MIX))
        kept = np.maximum(1 - by_fund("fund_fee") / steps_per_year, 0)
        standard = contract.per_step(steps_per_year)
        return Policies(given, standard, book.figures[:, 0].copy(), steps, duration, mix, by_fund("share"), kept)


@dataclass(frozen=True)
class Book:
    codes: Array  # [policy, code]
    figures: Floats  # [policy, figure]

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: slice | Array) -> "Book":
        return Book(self.codes[rows], self.figures[rows])

    @classmethod
    def joined(cls, parts: Sequence["Book"]) -> "Book":
        return cls(np.concatenate([part.codes for part in parts]), np.concatenate([part.figures for part in parts]))

    def in_projection_order(self) -> "Book":
        """The policies that are projected, by cohort and contract, in an order that ignores the file's."""
        rows = np.flatnonzero(self.codes[:, STEPS])
        contract, steps, key = (self.codes[rows, column] for column in (CONTRACT, STEPS, KEY))
        return self[rows[np.lexsort((key, contract << 20 | steps, self.cohort_keys()[rows]))]]

    def cohort_keys(self) -> Array:
        """One integer for each cohort, in the cohorts' order."""
        return self.codes[:, BASIS] << 40 | self.codes[:, AGE] << 20 | self.codes[:, SELECT] + 1


def cohort_of(key: int) -> Cohort:
    return Cohort(key >> 40, key >> 20 & 0xFFFFF, (key & 0xFFFFF) - 1)


def runs(values: Array) -> Iterator[slice]:
    """The stretches of equal neighbours."""
    edges = [0, *(np.flatnonzero(np.diff(values)) + 1).tolist(), len(values)]
    return (slice(*edge) for edge in zip(edges, edges[1:], strict=False) if len(values))  # noqa: RUF007
