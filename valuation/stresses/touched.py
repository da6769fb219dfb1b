"""Which contracts a stress may change in value. The others keep the base run's figures, and are not projected."""

from scenarios.sampling.dependence import INFLATION, RATES, REAL_RATES
from valuation.contracts.shared_terms import EXPENSES
from valuation.model import Model
from valuation.portfolio.summary import BookSummary
from valuation.stresses.stress import OnlyGuaranteed, Stress, WithFalls, by_fund


def moves_rates(stress: Stress, model: Model) -> bool:
    """Any that the book can feel. Most contracts feel none beyond its end."""
    if not stress.rates:
        return False
    if model.reads_rates or model.bonds_in_funds or model.pools:
        return True
    log_discounts = stress.log_discounts(model.curve)
    return bool(log_discounts(model.timeline.to_year_end().times).any())


def _touches_all(stress: Stress, model: Model) -> bool:
    if moves_rates(stress, model) or stress.mortality or stress.catastrophe:
        return True
    decrements = model.source.decrements
    if stress.lapse and decrements and decrements.has_surrenders:
        return True
    if stress.volatility:
        return model.survival_follows_market or stress.volatility_changes(model)[RATES] != 0
    return False


def _moved_funds(stress: Stress, model: Model) -> set[str]:
    levels = by_fund(stress.funds, model, "funds")
    volatilities = stress.volatility_changes(model)
    return {name for name in model.products.funds if levels[name] or volatilities[name]}


def _moves_price_index(stress: Stress, model: Model) -> bool:
    if not model.source.has_price_index:
        return False
    volatilities = stress.volatility_changes(model)
    return bool(stress.inflation or volatilities[INFLATION] or volatilities[REAL_RATES])


def _scaled_parameters(stress: Stress) -> set[str]:
    """A contract that leaves them all at 0 feels nothing of it."""
    parameters = set()
    if stress.lapse:
        parameters.add("lapse")
    if stress.expenses:
        parameters.update(EXPENSES)
    if stress.expense_inflation:
        parameters.update(("expense", "claim_expense"))
    return parameters


def touched_contracts(stress: Stress, model: Model, summary: BookSummary) -> frozenset[int]:
    """By their positions."""
    if isinstance(stress, OnlyGuaranteed):
        return model.discretionary_contracts
    if _touches_all(stress, model):
        return frozenset(position for position, totals in enumerate(summary.contracts.values()) if totals.policies)
    funds = _moved_funds(stress, model)
    moves_index = _moves_price_index(stress, model)
    parameters = _scaled_parameters(stress)
    named = stress.applied(model).products.changes_by_name.keys() if stress.parameters else set()

    found = set()
    for position, (name, contract) in enumerate(model.products.contracts.items()):
        totals = summary.contracts[name]
        held_funds = {model.products.funds[fund] for fund in totals.funds}
        follows_prices = totals.follows_prices
        if pool := model.pools.get(contract.in_pool or ""):
            held_funds.update(pool.fund or ())
            follows_prices = follows_prices or pool.follows_prices
        if contract.in_pool in model.fund_holdings and (funds or isinstance(stress, WithFalls)):
            found.add(position)

        by_market = held_funds & funds or (moves_index and follows_prices)
        by_parameters = model.used[position] & parameters or named & contract.parameters().keys()
        by_own_expenses = stress.expenses and not contract.keeps_shipped_rule()  # a user's rule may pay some
        by_mass_lapse = "mass_lapse" in stress.moved_parameters(name, contract, model.products)
        if by_market or by_parameters or by_own_expenses or by_mass_lapse:
            found.add(position)
    return frozenset(found)
