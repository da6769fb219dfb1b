"""The columns that a run can use: those of any policy, and each contract's parameters."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from scenarios.assumptions.keys import DATES
from scenarios.base import limits
from scenarios.base.faults import quoted, suggestion
from scenarios.base.settings import Floats
from scenarios.tables.batch import lookup
from scenarios.tables.cells import as_text
from scenarios.tables.headers import column_key
from scenarios.tables.sexes import SEXES
from valuation.contracts.parameters import Parameter
from valuation.portfolio.products import Products

Words = Mapping[str, int]  # the code of each

NUMBERS = {
    "age": Parameter(high=200),
    "entry_age": Parameter(high=limits.LAST_AGE),
    "count": Parameter(high=1e12),
    "term": Parameter(low=-limits.TERM, high=limits.TERM),
    "policy_term": Parameter(high=limits.TERM),
    "months_in_force": Parameter(low=-12 * limits.TERM, high=12 * limits.TERM),
}
BASES = ("basis", "partner_basis")
_DATE_NEEDS = {"partner_birth_date": "partner_age_gap", "retirement_date": "retirement_age"}  # of some contract
BY_FUND = {
    "account": Parameter(money=True),
    "fund": Parameter(high=1),
    "fund_fee": Parameter(high=100, usual=0.1),
}


def _code(value: Any, words: Words) -> float:
    if (code := lookup(words)(as_text(value))) is None:
        raise ValueError(f"{quoted(value)} is unknown. {suggestion(value, words)}")
    return code


def _figure(value: Any, kind: Parameter) -> float:
    return _code(value, kind.words) if kind.words else float(kind.validate(value))


@dataclass(frozen=True)
class Vocabulary:
    numbers: dict[str, Parameter]
    words: dict[str, Words]
    products: Products
    free_keys: tuple[str, ...] = ()  # the user's own columns that tables go by

    @classmethod
    def of(cls, products: Products, bases: list[str], table_keys: Iterable[str]) -> "Vocabulary":
        numbers = dict(NUMBERS)
        named = {"contract": products.names, "basis": bases}
        if any(contract.has_own_fund for contract in products.contracts.values()):
            named["fund"] = list(products.funds)
            numbers |= {f"{prefix}.{fund}": kind for prefix, kind in BY_FUND.items() for fund in products.funds}
        words: dict[str, Words] = {ours: {name: k for k, name in enumerate(names)} for ours, names in named.items()}
        words["sex"] = SEXES
        if "partner_age_gap" in products.parameter_names:
            numbers["partner_age"] = NUMBERS["age"]
            words |= {"partner_basis": words["basis"], "partner_sex": SEXES}
        found = cls(numbers, words, products)
        for name in table_keys:
            if found.ours(name) not in found.names:
                found = replace(found, free_keys=(*found.free_keys, name))
        return found

    @property
    def names(self) -> list[str]:
        parameters = self.products.parameter_names
        dates = [name for name in DATES if name not in _DATE_NEEDS or _DATE_NEEDS[name] in parameters]
        known = ["policy", *self.words, *self.numbers, *parameters, *dates]
        return list(dict.fromkeys([*known, *self.free_keys]))

    def ours(self, name: str) -> str:
        """A table's key, as it is spelt among `names`."""
        return next((ours for ours in self.names if column_key(ours) == column_key(name)), name)

    def kinds(self, ours: str) -> dict[int, Parameter]:
        """What each contract that has such a parameter means by it, by the contract's position."""
        contracts = enumerate(self.products.contracts.values())
        return {code: contract.parameters()[ours] for code, contract in contracts if ours in contract.parameters()}

    def is_number(self, ours: str) -> bool:
        if kinds := self.kinds(ours):
            return not any(kind.words for kind in kinds.values())
        return ours in self.numbers

    def is_date(self, ours: str) -> bool:
        return ours in DATES and not self.kinds(ours)

    def check_value(self, ours: str, value: Any) -> None:
        """One that the run file puts in some cells. Each cell is checked again, against its own contract."""
        faults = []
        for kind in self.kinds(ours).values():
            try:
                _figure(value, kind)
                return
            except ValueError as error:
                faults.append(error)
        if faults:
            raise faults[0]
        self.default(ours, value)

    def default(self, ours: str, value: Any) -> float | Floats:
        """As a column of ours would hold it. That of a parameter is by contract, and NaN where one sets its own."""
        if kinds := self.kinds(ours):
            self.check_value(ours, value)
            contracts = list(self.products.contracts.values())
            found = np.full(len(contracts), np.nan)
            for code, kind in kinds.items():
                if not contracts[code].sets(ours):
                    found[code] = _figure(value, kind)
            return found
        if ours in self.numbers:
            return _figure(value, self.numbers[ours])
        if ours in self.words:
            return _code(value, self.words[ours])
        if ours in self.free_keys:
            return np.nan  # it stays text
        raise ValueError("this column cannot be set here. Put it in the file.")
