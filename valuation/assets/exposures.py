"""Who owes each asset, how that debtor is rated, and the currency that the asset is exposed to."""

from dataclasses import dataclass
from typing import get_args

import numpy as np

from scenarios.base.faults import counted, listed, suggestion
from scenarios.base.settings import Array
from scenarios.market.credit import CURRENCY_REMEDY, RATING_REMEDY, credit_step, currency_code, single_name
from scenarios.tables.batch import lookup
from valuation.assets.columns import AssetColumns
from valuation.assets.look_through import IssuerType

ISSUER_TYPES = get_args(IssuerType)
CORPORATE, GOVERNMENT, OTHER_GOVERNMENT, COVERED = range(len(ISSUER_TYPES))
NOT_GIVEN = -1


@dataclass(frozen=True, eq=False)
class Exposures:
    """Arrays are by asset."""

    file: str  # these two are for messages
    rows: Array
    steps: Array  # of credit quality, UNRATED or NOT_GIVEN
    issuers: Array  # a position in the next, or NOT_GIVEN
    issuer_names: tuple[str, ...]
    issuer_types: Array
    currencies: Array  # a position in the next, or NOT_GIVEN for the run's own
    foreign_currencies: tuple[str, ...]

    def lacking(self, column: str, is_needed: Array) -> str:
        """Where an asset needs a rating or an issuer and has none. Empty if there is no such place."""
        given = self.steps if column == "rating" else self.issuers
        rows = self.rows[is_needed & (given == NOT_GIVEN)]
        if not len(rows):
            return ""
        others = f" and {counted(len(rows) - 1, 'more row')}" if len(rows) > 1 else ""
        return f"{self.file} has no {column} in row {rows[0]}{others}"


def read_exposures(columns: AssetColumns, run_currency: str | None) -> Exposures:
    batch, places = columns.batch, columns.places
    issuers: dict[str, int] = {}
    currencies: dict[str, int] = {}

    def issuer(text: str) -> int:
        return issuers.setdefault(single_name(text), len(issuers))

    def currency(text: str) -> int | None:
        code = currency_code(text)
        return None if code is None else currencies.setdefault(code, len(currencies))

    known_types = lookup({name: code for code, name in enumerate(ISSUER_TYPES)})
    steps = columns.codes("rating", credit_step, lambda _: RATING_REMEDY)
    of_issuer = columns.codes("issuer", issuer, lambda _: "")
    types = columns.codes("issuer_type", known_types, lambda text: suggestion(text, ISSUER_TYPES))
    of_currency = columns.codes("currency", currency, lambda _: CURRENCY_REMEDY)

    is_mixed = len(currencies) > 1 or (currencies and np.any(of_currency == NOT_GIVEN))
    if is_mixed and not run_currency:
        batch.origin.findings.ask(
            f"{batch.origin.label}, column {batch.origin.header[places['currency'] or 0]}: assets are exposed to "
            f"{listed(sorted(currencies))}, and the run file does not say which currency is its own. Convert all "
            'amounts to that one, and name it at the top of the run file, as in currency = "EUR".',
            None,
        )
    foreign = sorted(currencies.keys() - {run_currency}) if run_currency else []
    exposed_to = np.full(len(batch), NOT_GIVEN)
    for position, code in enumerate(foreign):
        exposed_to[of_currency == currencies[code]] = position
    return Exposures(
        file=batch.origin.label,
        rows=batch.rows,
        steps=steps,
        issuers=of_issuer,
        issuer_names=tuple(issuers),
        issuer_types=np.maximum(types, CORPORATE),
        currencies=exposed_to,
        foreign_currencies=tuple(foreign),
    )
