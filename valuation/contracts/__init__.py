"""The contracts that a run file can name."""

from valuation.contracts.active import ActiveAnnuity
from valuation.contracts.annuity import Annuity
from valuation.contracts.cliquet import Cliquet
from valuation.contracts.contract import Contract
from valuation.contracts.multi_state import MultiState
from valuation.contracts.paid_up import PaidUpTraditional, PaidUpUnitLinked
from valuation.contracts.traditional import Traditional
from valuation.contracts.unit_linked import UnitLinked
from valuation.contracts.variable_annuity import VariableAnnuity
from valuation.contracts.with_profit import WithProfit

CONTRACTS: dict[str, type[Contract]] = {
    "traditional": Traditional,
    "annuity": Annuity,
    "unit_linked": UnitLinked,
    "with_profit": WithProfit,
    "cliquet": Cliquet,
    "variable_annuity": VariableAnnuity,
    "multi_state": MultiState,
}
# A run file is checked against these. Each then gives way to its `leanest` class.
WITH_ALL_KEYS = CONTRACTS | {
    "traditional": PaidUpTraditional,
    "annuity": ActiveAnnuity,
    "unit_linked": PaidUpUnitLinked,
}
