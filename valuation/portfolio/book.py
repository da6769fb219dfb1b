"""Policies as numbers, ready to project."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from scenarios.base.settings import Array, Floats
from scenarios.mortality.model import Cohort
from valuation.contracts import Contract
from valuation.contracts.parameters import Parameter
from valuation.projection.arrays import HELD, Policies

# Ages and durations are in steps. `select` is the duration as the cohort sees it, `key` a hash of the
# identifier, and `row` the place in the user's order. A policy with no steps is not projected.
CODES = ("basis", "age", "select", "contract", "steps", "key", "duration", "mix", "row")
BASIS, AGE, SELECT, CONTRACT, STEPS, KEY, DURATION, MIX, ROW = range(len(CODES))
NO_FUND = -3


class Change(NamedTuple):
    """What a stress does to a parameter, in the run file's own units."""

    factor: float = 1.0
    shift: float = 0.0


@dataclass(frozen=True)
class Products:
    """The run's contracts and funds, and the columns of figures that policies bring with them."""

    contracts: Mapping[str, Contract]
    funds: tuple[str, ...]
    figures: tuple[str, ...] = ("count",)
    changes: Mapping[str, Change] = field(default_factory=dict)  # these two are a stress's
    fund_moves: tuple[float, ...] = ()  # relative, by fund

    @cached_property
    def names(self) -> list[str]:
        return list(self.contracts)

    @cached_property
    def parameter_names(self) -> list[str]:
        """Those of any contract. A name may mean one thing to one contract, and another to the next."""
        return list(dict.fromkeys(name for contract in self.contracts.values() for name in contract.parameters()))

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

    def funds_in(self, mixes: Array) -> set[int]:
        """The positions of those that policies with these mixes may hold."""
        if np.any(mixes < 0):
            return set(range(len(self.funds)))
        return {int(fund) for mix in np.unique(mixes) for fund in np.flatnonzero(self.mixes[mix])}

    def _changed(self, name: str, kind: Parameter, figures: Floats) -> Floats:
        if not (change := self.changes.get(name)):
            return figures
        return np.clip(figures * change.factor + change.shift, kind.low, kind.high)

    def fund_factor(self, weights: Floats) -> Floats:
        """What a stress makes of 1 invested in the funds with these weights, which are the last axis."""
        return 1 + weights @ (self.fund_moves or np.zeros(len(self.funds)))

    def _with_fund_moves(self, policies: Policies, column: int) -> Policies:
        weights = np.where(policies.mix[:, None] < 0, policies.holdings, np.array(self.mixes)[policies.mix.clip(0)])
        factor = self.fund_factor(weights)
        policies.given[:, column] = policies.first_year()[:, column] * factor
        drifts = (policies.mix == HELD) & (factor > 0)
        policies.holdings[drifts] *= (1 + np.array(self.fund_moves)) / factor[drifts, None]
        return policies

    def policies(self, book: "Book", steps_per_year: int) -> Policies:
        """The kernel's view of policies that share a contract."""
        contract = self.contracts[self.names[book.codes[0, CONTRACT]]]
        given = np.full((len(book), len(contract.parameters())), np.nan)
        for k, (name, kind) in enumerate(contract.parameters().items()):
            if name in self.figures:
                own = self._changed(name, kind, book.figures[:, self.figures.index(name)])
                given[:, k] = kind.in_steps(own, steps_per_year)

        def by_fund(prefix: str) -> Floats:
            table = np.zeros((len(book), len(self.funds)))
            for k, fund in enumerate(self.funds):
                if (name := f"{prefix}.{fund}") in self.figures:
                    table[:, k] = np.nan_to_num(book.figures[:, self.figures.index(name)])
            return table

        steps, duration, mix = (book.codes[:, column].copy() for column in (STEPS, DURATION, MIX))
        kept = np.maximum(1 - by_fund("fund_fee") / steps_per_year, 0)
        standard = contract.per_step(steps_per_year, self._changed)
        found = Policies(given, standard, book.figures[:, 0].copy(), steps, duration, mix, by_fund("share"), kept)
        if self.fund_moves and contract.invested:
            return self._with_fund_moves(found, list(contract.parameters()).index(contract.invested))
        return found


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
        """By cohort and contract, in an order that ignores the file's. Those that are not projected come last."""
        contract, steps, key = (self.codes[:, column] for column in (CONTRACT, STEPS, KEY))
        cohorts = np.where(steps > 0, self.cohort_keys(), np.iinfo(np.int64).max)
        return self[np.lexsort((key, contract << 20 | steps, cohorts))]

    def cohort_keys(self) -> Array:
        """One integer for each cohort, in the cohorts' order."""
        return self.codes[:, BASIS] << 40 | self.codes[:, AGE] << 20 | self.codes[:, SELECT] + 1


def cohort_of(key: int) -> Cohort:
    return Cohort(key >> 40, key >> 20 & 0xFFFFF, (key & 0xFFFFF) - 1)


def stretches(values: Array) -> Iterator[slice]:
    """The stretches of equal neighbours."""
    edges = [0, *(np.flatnonzero(np.diff(values)) + 1).tolist(), len(values)]
    return (slice(*edge) for edge in zip(edges, edges[1:], strict=False) if len(values))  # noqa: RUF007
