"""What each module needs to know. One that applies and lacks it stops the run, unless its charge is entered."""

from collections.abc import Iterator

from scenarios.base.faults import listed, printable, quoted
from scenarios.curves.smoothing_point import LiquidRates
from scenarios.market.credit import credit_step, single_name
from valuation.accounts.rules import EARLIEST_SMOOTHING_POINT, SMOOTHING_POINT_OF_EURO, LifeShocks
from valuation.accounts.solvency.counterparty import is_at_a_bank
from valuation.accounts.solvency.credit import has_credit_risk
from valuation.accounts.solvency.keys import LIFE_CHARGES, FormulaKeys
from valuation.accounts.solvency.market import MarketRisk
from valuation.assets.holdings import Holdings
from valuation.contracts.contract import UNIT_LINKED
from valuation.methods.method import lacking_assets_of_pools
from valuation.model import Model

KEYS_OF_POSITION = (
    "symmetric_adjustment",
    "shocked_curves",
    "earned_premiums",
    "unit_linked",
    "deferred_taxes",
    "least_mcr",
)
GOVERNMENTS = 'Give a bond that Article 180(2) exempts the issuer_type "government".'


def _or_enter(module: str) -> str:
    return f"Or enter the charge, as in charges = {{ {module} = 250000 }}."


def _of_credit(keys: FormulaKeys, model: Model, assets: Holdings) -> Iterator[str]:
    lacking, bonds, cash = assets.exposures.lacking, has_credit_risk(assets), is_at_a_bank(assets)
    needed = {
        "spread": ("each bond's", bonds, ["rating"]),
        "concentration": ("each bond's", bonds, ["issuer", "rating"]),
        "counterparty": ("each bank's", cash, ["issuer", "rating"]),
    }
    for module, (whose, is_needed, columns) in needed.items():
        places = list(filter(None, (lacking(column, is_needed) for column in columns)))
        if places and keys.works_out(module):
            remedy = 'Fill that in, with "unrated" for no rating.' + f" {GOVERNMENTS}" * (module != "counterparty")
            yield f"{module} risk needs {whose} {' and '.join(columns)}, and {places[0]}. {remedy} {_or_enter(module)}"
    if keys.works_out("spread") and (funds := model.source.bond_terms.keys() - assets.parts.keys()):
        yield (
            f"spread risk needs the ratings of the bond fund {listed(sorted(funds))}. Give those under "
            f'assets.look_through, or give it class = "none" if its bonds are exempt. {_or_enter("spread")}'
        )


def _of_treaties(keys: FormulaKeys, model: Model) -> Iterator[str]:
    steps: dict[str, int | None] = {}
    for name in (model.products.names[position] for position in sorted(model.reinsured_contracts)):
        treaty = model.products.contracts[name].reinsurance
        if treaty.reinsurer and treaty.rating:
            if steps.setdefault(single_name(treaty.reinsurer), credit_step(treaty.rating)) != credit_step(
                treaty.rating
            ):
                yield f"the reinsurer {quoted(treaty.reinsurer)} has two ratings. Give its treaties the same one."
        elif keys.works_out("counterparty") or treaty.reinsurer or treaty.rating:
            yield (
                f"counterparty risk needs each treaty's reinsurer and rating. Add both to contracts.{printable(name)}."
                f'reinsurance, as in reinsurer = "North Re", rating = "AA-". {_or_enter("counterparty")}'
            )


def _of_operations(keys: FormulaKeys, model: Model) -> Iterator[str]:
    if not keys.works_out("operational"):
        return
    premiums = "earned_premiums = { last_year = 5.0e6, year_before = 4.5e6 }"
    if not keys.earned_premiums:
        yield f"operational risk needs the premiums of the last two years, as in {premiums}. {_or_enter('operational')}"
    if not keys.unit_linked and model.contracts_where(lambda contract, _: contract.solvency_line == UNIT_LINKED):
        yield (
            "operational risk needs the unit-linked business's part of the premiums, and its last year's expenses, as "
            f"in unit_linked = {{ {premiums}, expenses = 90000 }}. {_or_enter('operational')}"
        )


def _of_position(keys: FormulaKeys, model: Model, assets: Holdings) -> Iterator[str]:
    if lacking := set(model.products.funds) - {*assets.parts, *model.source.bond_terms}:
        yield (
            f"the fund {listed(sorted(lacking))} has no class, which chooses its shock. Give it one, as in "
            'class = "equity_type_1", or "none" for a fund that takes no shock. Or list its parts under '
            "assets.look_through."
        )
    for position in sorted(model.contracts_where(lambda contract, _: contract.solvency_line is None)):
        yield (
            f"the MCR needs the line of business of the contract {quoted(model.products.names[position])}. "
            'Give it line_of_business = "with_profit", "unit_linked" or "other".'
        )
    if keys.least_mcr is None and assets.currency not in (None, "EUR"):
        yield f"the MCR's absolute floor is 4 million euros. Give it in {assets.currency}, as least_mcr."
    if keys.shocked_curves and "rates" in model.stressed:
        yield "its shocked_curves are those of today's rates, and not of the stressed ones."
    if abs(keys.symmetric_adjustment or 0) > (most := keys.rules_for(model).largest_adjustment):
        yield f"under these rules, symmetric_adjustment lies within ±{most:g}. Correct it."
    for key in () if keys.works_out("currency") else keys.shocks.model_fields_set & {"currency", "pegged_currencies"}:
        yield f"shocks.{key} is for currency risk, which is entered under charges too. Keep one of the two."
    yield from _of_credit(keys, model, assets)
    yield from _of_treaties(keys, model) if keys.is_net(model) else ()
    yield from _of_operations(keys, model)


def _of_health(keys: FormulaKeys, model: Model) -> Iterator[str]:
    if not model.health_contracts:
        if not keys.works_out("health_catastrophe"):
            yield "charges.health_catastrophe is for contracts in the line of health. Mark those, or remove it."
        return
    if keys.works_out("health_catastrophe"):
        yield (
            "the health module needs the charge for mass accidents and pandemics of Article 160. Enter it, as in "
            "charges = { health_catastrophe = 250000 }."
        )
    if not keys.works_out("health"):
        yield "some contracts are in the line of health, and that module is entered under charges too. Keep one."
    for position in sorted(each for each in model.health_contracts if model.projectors[each].by_scenario):
        yield f"the contract {quoted(model.products.names[position])} follows the market, so its line cannot be health."


def faults(keys: FormulaKeys, model: Model) -> Iterator[str]:
    yield from _of_health(keys, model)
    if model.has_disability and not keys.works_out("disability"):
        yield "some contracts have disabled states, and that charge is entered under charges too. Keep one of the two."
    if model.contracts_with_paid_up and not keys.works_out("paid_up"):
        yield "some contracts have paid_up, and that charge is entered under charges too. Keep one of the two."
    if model.contracts_with_revision and not keys.works_out("revision"):
        yield "some annuities have revision_risk, and that charge is entered under charges too. Keep one of the two."
    if model.assets:
        yield from _of_position(keys, model, model.assets)
        return
    shocks = [f"shocks.{name}" for name in sorted(keys.shocks.model_fields_set - set(LifeShocks.model_fields))]
    charges = [f"charges.{name}" for name, amount in keys.charges if amount and name not in LIFE_CHARGES]
    if idle := [*(key for key in KEYS_OF_POSITION if key in keys.model_fields_set), *shocks, *charges]:
        yield f"{idle[0]} is for the basic SCR, which needs [assets]. Add those, or remove it."


def _lacks_liquid_rates(keys: FormulaKeys, model: Model, assets: Holdings) -> bool:
    if keys.shocked_curves or isinstance(keys.basic_curve(model).extrapolation, LiquidRates):
        return False
    point = SMOOTHING_POINT_OF_EURO if assets.currency in (None, "EUR") else EARLIEST_SMOOTHING_POINT
    in_funds = (terms.max() for _, terms in model.bonds_in_funds.values())
    longest = max(model.timeline.years, assets.bonds.times.max(initial=0), *in_funds)
    return bool(keys.rules_for(model).ultimate_shock and longest > point)


def questions(keys: FormulaKeys, model: Model) -> Iterator[str]:
    assert model.curve
    if model.curve.has_adjustment and not (keys.curve or model.curve.basic):
        yield (
            "the run's curve has the volatility adjustment, which the margin must not take. "
            'Give the basic risk-free curve, as in curve = { file = "..." }.'
        )
    if not (assets := model.assets):
        return
    if model.pools:
        yield from lacking_assets_of_pools(model, MarketRisk(keys, model).asset_value)
    holds_equity = any(part.part_class.startswith("equity") for parts in assets.parts.values() for part in parts)
    if keys.symmetric_adjustment is None and holds_equity:
        yield "equities fall by more or less with EIOPA's symmetric_adjustment. Give it for the valuation date."
    if _lacks_liquid_rates(keys, model, assets):
        yield (
            "the rules of 2027 shock the liquid rates and extrapolate again, and here the tables of shocks would apply "
            "beyond the first smoothing point instead. Give the basic curve as liquid rates with an extrapolation, or "
            "give EIOPA's shocked_curves."
        )
