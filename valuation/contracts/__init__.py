"""The contracts that a run file can name."""

from valuation.contracts.active import ActiveAnnuity
from valuation.contracts.annuity import Annuity
from valuation.contracts.cliquet import Cliquet
from valuation.contracts.contract import Contract
from valuation.contracts.multi_state import MultiState
from valuation.contracts.participating import Participating
from valuation.contracts.refunds import AnyTraditional, AnyUnitLinked
from valuation.contracts.traditional import Traditional
from valuation.contracts.unit_linked import UnitLinked
from valuation.contracts.universal_life import IndexedUniversalLife, UniversalLife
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
    "universal_life": UniversalLife,
    "participating": Participating,
}
# A run file is checked against these. Each then gives way to its `leanest` class.
WITH_ALL_KEYS = CONTRACTS | {
    "traditional": AnyTraditional,
    "annuity": ActiveAnnuity,
    "unit_linked": AnyUnitLinked,
    "universal_life": IndexedUniversalLife,
}
