"""From what policies pay per life to what they are expected to pay."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from scenarios.base.settings import Array, Floats
from scenarios.sampling.groups import sum_by_group
from valuation.kernels import kinds
from valuation.kernels.kinds import ON_DYING, RECIPIENTS, TO_LIVING

# The first two axes of `BookSums.cash`. The second of them is also the first of `Outputs.paid`.
FOR_VALUE, FOR_ERROR = 0, -1  # where one set of weights stands for both, these are the same
UNDISCOUNTED, DEFLATED = 0, 1


@dataclass(frozen=True, eq=False)
class Due:
    """Expected payments, for the kinds that are paid. A stream's are [time, actuarial], before their level."""

    by_kind: dict[int, Floats]

    def __add__(self, other: "Due") -> "Due":
        kinds = sorted({*self.by_kind, *other.by_kind})
        return Due({kind: reduce(add, (x.by_kind[kind] for x in (self, other) if kind in x.by_kind)) for kind in kinds})

    def net_of_reinsurance(self) -> "Due":
        """With each ceded kind added to one of the insurer's own, that is paid at the same time."""
        return sum((Due({kinds.OFFSETS.get(kind, kind): values}) for kind, values in self.by_kind.items()), Due({}))

    def of(self, kinds: Collection[int]) -> Floats | None:
        """Their sum. None if nothing of these kinds is paid."""
        found = [values for kind, values in self.by_kind.items() if kind in kinds]
        return np.sum(found, axis=0) if found else None


def when_paid(kind: int | np.integer) -> slice:
    """The times at which each step's payment of this kind falls."""
    return np.s_[:-1] if RECIPIENTS[kind] == TO_LIVING else np.s_[1:]


def chance_of(kind: int | np.integer, alive: Floats, surrendered: Floats | None = None) -> Floats:
    """For each step, that of getting a payment of this kind.

    `surrendered` is the chance of an outside surrender in the step before, which `alive` is net of.
    """
    if RECIPIENTS[kind] == TO_LIVING:
        return alive[:-1]
    survived = alive[1:] if surrendered is None else alive[1:] + surrendered[1:]
    return alive[:-1] - survived if RECIPIENTS[kind] == ON_DYING else survived


def by_who_gets_it(paid: Floats, chosen: Collection[int] = kinds.IN_VALUE) -> Floats:
    """From [kind, …] to the sums of the chosen kinds: [at the step's start, on death or to survivors, …]."""
    found = np.zeros((3, *paid.shape[1:]))
    for kind in range(len(paid)):
        if kind in chosen:
            found[RECIPIENTS[kind]] += paid[kind]
    return found


def itemise_account(paid: Floats, fee_on_account: float | None) -> None:
    """In `Outputs.paid`, sets the benefits less what the guarantees add to them, and any fees that follow."""
    paid[:, kinds.ACCOUNT_ON_DEATH] = paid[:, kinds.DEATH] - paid[:, kinds.DEATH_COST]
    if fee_on_account is not None:
        paid[:, kinds.FEE] = fee_on_account * paid[:, kinds.ACCOUNT_ON_DEATH]
    to_survivors = paid[:, kinds.WITHDRAWAL : kinds.SURRENDER + 1].sum(axis=1)
    paid[:, kinds.ACCOUNT_TO_SURVIVORS] = to_survivors - paid[:, kinds.LIVING_COST]


def kinds_in(paid: Floats) -> Array:
    """Those that `Outputs.paid` has any of."""
    return np.flatnonzero(paid[UNDISCOUNTED].any(axis=(1, 2)))


def add_cash_flows(
    cash: Floats,
    paid: Floats,
    alive: Floats,
    surrendered: Floats | None = None,
    paid_on_surrender: Floats | None = None,
) -> None:
    """To cash [undiscounted or deflated, kind, time, group], from `Outputs.paid`.

    The last two are for outside surrenders.
    """
    cash, groups = cash[:, :, : len(alive)], cash.shape[-1]
    for kind in kinds_in(paid):
        cash[:, kind, when_paid(kind)] += sum_by_group(paid[:, kind] * chance_of(kind, alive, surrendered), groups)
    if surrendered is not None and paid_on_surrender is not None:
        for kind in kinds_in(paid_on_surrender):
            cash[:, kind, 1:] += sum_by_group(paid_on_surrender[:, kind] * surrendered[1:], groups)
