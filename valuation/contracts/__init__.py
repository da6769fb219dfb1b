"""The contracts that a run file can name."""

from valuation.contracts.annuity import Annuity
from valuation.contracts.cliquet import Cliquet
from valuation.contracts.contract import Contract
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
}
