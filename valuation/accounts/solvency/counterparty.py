"""The default of banks, debtors and reinsurers: Articles 42 and 189 to 202."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from scenarios.base.settings import Array, Floats
from scenarios.market.credit import UNRATED, credit_step, single_name
from valuation.accounts.solvency import factors
from valuation.assets.exposures import GOVERNMENT
from valuation.assets.holdings import CASH, OVERDUE, RECEIVABLE, Holdings
from valuation.model import Model


class Debtors(NamedTuple):
    """Type 1 exposures. Several may have one name."""

    names: Sequence[str]
    chances: Floats  # of default within a year
    losses: Floats  # [exposure, …]: given default

    def and_also(self, others: "Debtors") -> "Debtors":
        chances = np.append(self.chances, others.chances)
        return Debtors([*self.names, *others.names], chances, np.concatenate([self.losses, others.losses]))

    def by_name(self) -> tuple[Floats, Floats]:
        """Article 199(1): a name's chance of default is the average by loss."""
        _, names = np.unique(np.array(self.names, object), return_inverse=True)
        losses = np.zeros((len(set(self.names)), *self.losses.shape[1:]))
        np.add.at(losses, names, self.losses)
        weights = self.losses.reshape(len(names), -1)[:, 0] + 1e-100
        return np.bincount(names, weights * self.chances) / np.bincount(names, weights), losses


def type_1_charge(debtors: Debtors) -> Floats:
    """Articles 200 and 201."""
    if not debtors.names:
        return np.zeros(debtors.losses.shape[1:])
    chances, losses = debtors.by_name()
    variances = chances * (1 - chances)
    apart = factors.BETWEEN_CLASSES * np.add.outer(chances, chances) - np.outer(chances, chances)
    between = np.sum(losses * np.tensordot(np.outer(variances, variances) / apart, losses, 1), axis=0)
    multiple, bound = factors.WITHIN_CLASS
    within = np.tensordot(multiple * variances / (bound - chances), losses**2, 1)

    deviation, total = np.sqrt(between + within), losses.sum(axis=0)
    is_in_band = [deviation <= share * total for share in factors.DEVIATIONS_CHARGED]
    return np.select(is_in_band, [times * deviation for times in factors.DEVIATIONS_CHARGED.values()], total)


def type_2_charge(assets: Holdings) -> float:
    """Article 202."""
    receivable, overdue = (assets.fixed[assets.kinds == kind].clip(min=0).sum() for kind in (RECEIVABLE, OVERDUE))
    return float(factors.OF_RECEIVABLES * receivable + factors.OF_OVERDUE * overdue)


def both_types(type_1: Floats, type_2: Floats | float) -> Floats:
    """Article 189(1)."""
    return np.sqrt(type_1**2 + 2 * factors.BETWEEN_TYPES * type_1 * type_2 + type_2**2)


def is_at_a_bank(assets: Holdings) -> Array:
    """By asset. Cash at a central bank cannot be lost, by Article 199(8)."""
    return (assets.kinds == CASH) & (assets.fixed > 0) & (assets.exposures.issuer_types != GOVERNMENT)


def banks(assets: Holdings, replicas: int) -> Debtors:
    """Article 192(6): all cash is lost with its bank."""
    exposures, accounts = assets.exposures, np.flatnonzero(is_at_a_bank(assets))
    names = [exposures.issuer_names[issuer] for issuer in exposures.issuers[accounts]]
    chances = np.take([*factors.DEFAULT_CHANCES, factors.UNRATED_BANK], exposures.steps[accounts])
    return Debtors(names, chances, np.repeat(assets.fixed[accounts, None], replicas, axis=1))


class Reinsurers(NamedTuple):
    """Those that treaties name and rate."""

    names: Sequence[str]
    chances: Floats
    contracts: Array  # [reinsurer, contract]: whether it is that one's

    @classmethod
    def of(cls, model: Model) -> Self:
        steps: dict[str, int] = {}
        of_contract = [""] * len(model.projectors)
        for position, contract in enumerate(model.products.contracts.values()):
            treaty = contract.reinsurance
            if model.is_net and position in model.reinsured_contracts and treaty.reinsurer and treaty.rating:
                of_contract[position] = single_name(treaty.reinsurer)
                step = credit_step(treaty.rating)
                steps[of_contract[position]] = UNRATED if step is None else step
        chances = np.take([*factors.DEFAULT_CHANCES, factors.UNRATED_REINSURER], np.array([*steps.values()], int))
        contracts = np.array([[name == each for each in of_contract] for name in steps], bool)
        return cls(list(steps), chances, contracts.reshape(len(steps), len(of_contract)))

    def totals(self, by_contract: Floats) -> Floats:
        return np.tensordot(self.contracts, by_contract, 1)

    def as_debtors(self, recoverables: Floats, mitigation: Floats) -> Debtors:
        """Article 192(2), with no collateral. Both are [reinsurer, …]."""
        at_stake = recoverables + factors.OF_MITIGATION * np.maximum(mitigation, 0)
        return Debtors(self.names, self.chances, np.maximum(factors.LOST_WITH_REINSURER * at_stake, 0))

    def expected_losses(self, recoveries: Floats) -> Floats:
        """Article 42: the share of each year's recoveries that is expected to be lost, as [contract, year, replica].

        `recoveries` have that shape, at today's prices. A default costs only while the reinsurer owes on balance.
        """
        still_to_come = np.cumsum(self.totals(recoveries)[:, ::-1], axis=1)[:, ::-1]
        years = np.arange(recoveries.shape[1])
        defaults_then = self.chances[:, None] * (1 - self.chances[:, None]) ** years
        has_defaulted = np.cumsum(defaults_then[..., None] * (still_to_come > 0), axis=1)
        return factors.LOST_WITH_REINSURER * np.tensordot(self.contracts.T, has_defaulted, 1)
