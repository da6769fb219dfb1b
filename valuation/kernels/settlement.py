"""What one step pays, from the rule's flows and the parameters that every contract has.

Payments are per life alive or dying. All this is inlined into each contract's loop, where what is constant folds away.
No payment is made under an `if` that stays in the loop, which would turn its store into a slow masked one.
"""

from typing import Any, NamedTuple

from numba.extending import register_jitable

from valuation.contracts.contract import Flows
from valuation.contracts.shared_terms import FROM_ISSUE, ORIGINAL_TERMS
from valuation.kernels.due_dates import first_year_premiums
from valuation.kernels.kinds import (
    ACCOUNT_ON_DEATH,
    ACCOUNT_TO_SURVIVORS,
    ADVANCE,
    ALLOCATION_CHARGE,
    ARREARS,
    CEDED_ADVANCE,
    CEDED_COMMISSION,
    CEDED_DEATH,
    CEDED_PREMIUM,
    CEDED_TO_SURVIVORS,
    CLAWBACK,
    COMMISSION,
    DEATH,
    DEATH_COST,
    DEATH_EXPENSE,
    EXPENSE,
    FEE,
    LEAVING_EXPENSE,
    LIVING_COST,
    MATURITY,
    POLICY_FEE,
    PREMIUM,
    RIDER_FEE,
    RISK_CHARGE,
    SURRENDER,
    SURRENDER_CHARGE,
    WITHDRAWAL,
)
from valuation.kernels.registers import load, store
from valuation.kernels.terms import Policies
from valuation.kernels.tiles import INNER

Ledger = Any  # an array, the offset of the first kind, the stride to the next, and a bit for each kind that it records
# For each life, a lapse is a rate times a factor. So a policy that must end has a rate above 0, and a huge factor.
LEAST_LAPSE, IN_ANY_SHOCK = 1e-9, 1e9

# These flags let a flow that is always zero vanish from the loop. Nothing is reordered or rounded otherwise.
_inlined = register_jitable(**INNER, forceinline=True, fastmath={"nnan", "nsz"})


class Charges(NamedTuple):
    """What the shared parameters come to in one step of one policy. They are the same in every scenario."""

    lapse: float
    expense: float
    expense_factor: float  # on the rule's own
    premium_factor: float  # on the premium of a rule that pays it evenly
    commission: float
    clawback: float  # an amount
    claim_expense: float
    nil_claim_expense: float
    ceded: float  # the part on original terms
    ceded_at_risk: float  # the part of the sum at risk
    risk_premium: float
    ceded_commission: float
    is_net: bool
    follows_prices: float  # 1 if its expenses do
    initial_expense: float  # the part of `expense` that never does
    clawback_at_start: float  # before the step's premium
    initial_commission: float  # an amount


@_inlined
def plain_charges(shared: Any, prices: float) -> Charges:
    """Of a contract with no costs. `prices` is the level of expenses, times the step's length."""
    expense = shared.expense * prices
    return Charges(shared.lapse, expense, 1.0, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, False, 0.0, 0.0, 0.0, 0.0)


@_inlined
def expense_level(shared: Any, policies: Policies, policy: int, step: int, prices: float) -> float:
    """Times the step's length. `prices` is that for expenses which inflate from today. A stress moves no past year."""
    if shared.expense_inflation_from != FROM_ISSUE:
        return prices
    per_year = policies.shared.steps_per_year
    past_years = max(policies.duration[policy], 0) // per_year
    later_years = (policies.duration[policy] + step) // per_year - past_years
    rise = 1 + shared.expense_inflation
    return float((rise - policies.shared.inflation_shift) ** past_years * rise**later_years / per_year)


@_inlined
def all_charges(
    shared: Any, policies: Policies, policy: int, step: int, prices: float, premium_factor: float
) -> Charges:
    per_year = policies.shared.steps_per_year
    is_entry = policies.duration[policy] + step == 0 and policies.is_entering[policy]
    initial_expense = shared.initial_expense if is_entry else 0.0
    up_front = shared.initial_commission * policies.first_premium[policy]
    prices = expense_level(shared, policies, policy, step, prices)
    expense = shared.expense * prices + initial_expense
    claim_expense = shared.claim_expense * prices * per_year

    clawback = clawback_at_start = 0.0
    if shared.clawback:
        whole_year = shared.clawback * policies.first_commission[policy]
        paid_up_front = shared.clawback * up_front
        clawback = paid_up_front + whole_year * first_year_premiums(shared, policies, policy, step + 1)
        clawback_at_start = whole_year * first_year_premiums(shared, policies, policy, step)
        clawback_at_start += 0.0 if is_entry else paid_up_front

    part = shared.reinsurance_share * policies.surplus[policy]
    on_original_terms = shared.reinsurance_risk_premium == ORIGINAL_TERMS
    return Charges(
        shared.lapse,
        expense,
        policies.shared.expense_factor,
        premium_factor,
        shared.commission,
        clawback,
        claim_expense,
        claim_expense * shared.expense_on_nil_claims,
        part if on_original_terms else 0.0,
        0.0 if on_original_terms else part,
        shared.reinsurance_risk_premium * (1 / per_year),
        shared.reinsurance_commission,
        policies.shared.is_net,
        shared.expense_link,
        initial_expense,
        clawback_at_start,
        up_front if is_entry else 0.0,
    )


@_inlined
def at_prices(charges: Charges, price_index: float) -> Charges:
    """In one scenario, for expenses that may follow this level of the index."""
    rise = charges.follows_prices * (price_index - 1)
    return Charges(
        charges.lapse,
        charges.expense + rise * (charges.expense - charges.initial_expense),
        charges.expense_factor,
        charges.premium_factor,
        charges.commission,
        charges.clawback,
        charges.claim_expense * (1 + rise),
        charges.nil_claim_expense * (1 + rise),
        *charges[8:],
    )


@_inlined
def pay(ledger: Ledger, kind: int, share: float, payment: float) -> float:
    paid, first, stride, kinds = ledger
    if kinds >> kind & 1:
        position = first + kind * stride
        store(paid, position, 1, (load(paid, position, 1, (0.0,))[0] + share * payment,))
    return share * payment


@_inlined
def cede(ledger: Ledger, charges: Charges, ceded_kind: int, kind: int, share: float, payment: float) -> float:
    """Gives what it adds to the value. Net of reinsurance, it is recorded as `kind`."""
    paid, first, stride, kinds = ledger
    moved = (kind - ceded_kind) * stride if charges.is_net else 0
    ceded = pay((paid, first + moved, stride, kinds), ceded_kind, share, payment)
    return ceded if charges.is_net else 0.0


@_inlined
def _ceded_sum_at_risk(flows: Flows, charges: Charges) -> float:
    """Without a treaty, a rule's surrender value need not be a number in the step in which nobody surrenders."""
    return charges.ceded_at_risk * max(flows.death - flows.surrender, 0.0) if charges.ceded_at_risk else 0.0


@_inlined
def _claim_expense(ledger: Ledger, charges: Charges, kind: int, share: float, benefit: float) -> float:
    return pay(ledger, kind, share, charges.claim_expense if benefit else charges.nil_claim_expense)


@_inlined
def _commission(flows: Flows, charges: Charges) -> float:
    return charges.commission * (flows.premium * charges.premium_factor) + flows.commission + charges.initial_commission


@_inlined
def _at_start(ledger: Ledger, flows: Flows, charges: Charges, in_force: float) -> float:
    premium = flows.premium * charges.premium_factor
    paid = pay(ledger, EXPENSE, in_force, charges.expense + flows.expense * charges.expense_factor)
    paid += pay(ledger, ADVANCE, in_force, flows.advance)
    paid += pay(ledger, PREMIUM, in_force, -premium)
    paid += pay(ledger, COMMISSION, in_force, _commission(flows, charges))
    passed_on = charges.ceded * premium + charges.risk_premium * _ceded_sum_at_risk(flows, charges)
    paid += cede(ledger, charges, CEDED_PREMIUM, PREMIUM, in_force, passed_on)
    paid += cede(ledger, charges, CEDED_COMMISSION, COMMISSION, in_force, -charges.ceded_commission * passed_on)
    paid += cede(ledger, charges, CEDED_ADVANCE, ADVANCE, in_force, -charges.ceded * flows.advance)
    return paid


@_inlined
def _on_death(ledger: Ledger, flows: Flows, charges: Charges, in_force: float) -> float:
    paid = pay(ledger, DEATH, in_force, flows.death)
    paid += _claim_expense(ledger, charges, DEATH_EXPENSE, in_force, flows.death)
    recovered = charges.ceded * flows.death + _ceded_sum_at_risk(flows, charges)
    paid += cede(ledger, charges, CEDED_DEATH, DEATH, in_force, -recovered)
    return paid


@_inlined
def to_survivors(ledger: Ledger, charges: Charges, kind: int, share: float, benefit: float) -> float:
    paid = pay(ledger, kind, share, benefit)
    paid += cede(ledger, charges, CEDED_TO_SURVIVORS, kind, share, -charges.ceded * benefit)
    return paid


@_inlined
def _on_maturity(ledger: Ledger, flows: Flows, charges: Charges, maturing: float) -> float:
    paid = to_survivors(ledger, charges, MATURITY, maturing, flows.maturity)
    return paid + _claim_expense(ledger, charges, LEAVING_EXPENSE, maturing, flows.maturity)


@_inlined
def _on_surrender(ledger: Ledger, surrender_value: float, charges: Charges, lapsing: float) -> float:
    paid = to_survivors(ledger, charges, SURRENDER, lapsing, surrender_value)
    paid += _claim_expense(ledger, charges, LEAVING_EXPENSE, lapsing, surrender_value)
    paid += pay(ledger, CLAWBACK, lapsing, -charges.clawback)
    return paid


@_inlined
def _itemise(ledger: Ledger, flows: Flows, last: bool, in_force: float, leaving: float) -> None:
    pay(ledger, FEE, in_force, flows.fee)
    pay(ledger, RIDER_FEE, in_force, flows.rider_fee)
    pay(ledger, ALLOCATION_CHARGE, in_force, flows.allocation_charge)
    pay(ledger, POLICY_FEE, in_force, flows.policy_fee)
    pay(ledger, RISK_CHARGE, in_force, flows.risk_charge)
    pay(ledger, SURRENDER_CHARGE, leaving, 0.0 if last else flows.surrender_charge)
    pay(ledger, DEATH_COST, in_force, flows.death_cost)
    pay(ledger, LIVING_COST, in_force, flows.living_cost)
    pay(ledger, ACCOUNT_ON_DEATH, in_force, flows.death - flows.death_cost)
    pay(ledger, ACCOUNT_TO_SURVIVORS, in_force, flows.withdrawal - flows.living_cost)
    pay(ledger, ACCOUNT_TO_SURVIVORS, leaving, flows.maturity if last else flows.surrender)


@_inlined
def _leavers(flows: Flows, charges: Charges, last: bool) -> float:
    """The share of a step's survivors that lapses or matures."""
    return 1.0 if last else min(charges.lapse * flows.lapse_factor + flows.ending, 1.0)


@_inlined
def settle(
    flows: Flows, charges: Charges, last: bool, in_force: float, ledger: Ledger, outside_surrenders: bool
) -> tuple[float, float, float, float]:
    """Record one step's flows. Gives the payments at its start, on death and at its end, and who stays.

    With `outside_surrenders`, it gives what a surrender from outside the contract changes, and records what that pays.
    """
    own = (ledger[0], ledger[1], ledger[2], 0 if outside_surrenders else ledger[3])
    rate = _leavers(flows, charges, last)
    staying = in_force if last else in_force - in_force * rate
    _itemise(own, flows, last, in_force, in_force * rate)
    start = _at_start(own, flows, charges, in_force)
    death = _on_death(own, flows, charges, in_force)
    if last:
        end = _on_maturity(own, flows, charges, in_force)
    else:
        end = _on_surrender(own, flows.surrender, charges, in_force * rate)
    end += to_survivors(own, charges, ARREARS, in_force, flows.arrears)
    end += to_survivors(own, charges, WITHDRAWAL, in_force, flows.withdrawal)
    if outside_surrenders:
        return 0.0, 0.0, end - death + _on_surrender(ledger, flows.surrender, charges, in_force * (1 - rate)), staying
    return start, death, end, staying


@_inlined
def settle_extra_lapses(
    flows: Flows, charges: Charges, is_due: bool, last: bool, in_force: float, ledger: Ledger
) -> tuple[float, float]:
    """In place of `settle`: what it would cost if all who stay surrendered too. It gives that, and who stays."""
    staying = in_force if last else in_force - in_force * _leavers(flows, charges, last)
    return _on_surrender(ledger, flows.surrender, charges, staying * (is_due and not last)), staying


@_inlined
def giving_up(surrender_value: float, charges: Charges, ledger: Ledger) -> float:
    """What a surrender at the step's start costs."""
    unrecorded = ledger[0], ledger[1], ledger[2], 0
    return _on_surrender(unrecorded, surrender_value, charges, 1.0) + charges.clawback - charges.clawback_at_start


@_inlined
def lapse_in_mass(cost: float, share: float, in_force: float, ledger: Ledger) -> tuple[float, float]:
    """Gives what they are paid, which is recorded as any other payment in advance, and who stays."""
    leaving = in_force * share
    return pay(ledger, ADVANCE, leaving, cost), in_force - leaving


@_inlined
def record_per_life(
    flows: Flows, charges: Charges, last: bool, shared: Any, cost_of_giving_up: float, ledger: Ledger
) -> None:
    """In place of `settle`, for sums that apply deaths and lapses themselves."""
    unrecorded = ledger[0], ledger[1], ledger[2], 0
    start_cost = charges.expense - charges.initial_expense + flows.expense * charges.expense_factor
    death_claim = _claim_expense(unrecorded, charges, DEATH_EXPENSE, 1.0, flows.death)
    leaving_claim = _claim_expense(
        unrecorded, charges, LEAVING_EXPENSE, 1.0, flows.maturity if last else flows.surrender
    )
    if last:
        leaving = _on_maturity(unrecorded, flows, charges, 1.0)
    else:
        leaving = _on_surrender(unrecorded, flows.surrender, charges, 1.0)
    rate = max(charges.lapse, LEAST_LAPSE)
    per_life = (
        _at_start(unrecorded, flows, charges, 1.0) - start_cost,
        start_cost,
        _on_death(unrecorded, flows, charges, 1.0) - death_claim,
        death_claim,
        to_survivors(unrecorded, charges, ARREARS, 1.0, flows.arrears + flows.withdrawal),
        leaving - leaving_claim,
        leaving_claim,
        rate,
        flows.lapse_factor * (charges.lapse / rate) + (IN_ANY_SHOCK if flows.ending >= 1 else flows.ending) / rate,
        shared.expense_inflation,
        _commission(flows, charges),
        cost_of_giving_up,
        shared.mass_lapse,
    )
    store(ledger[0], ledger[1], ledger[2], per_life)


@_inlined
def record_by_kind(flows: Flows, charges: Charges, last: bool, due: float, account: float, ledger: Ledger) -> None:
    """The same, as the figures that are `ALWAYS` among those `noted`."""
    unrecorded = ledger[0], ledger[1], ledger[2], 0
    premium = flows.premium * charges.premium_factor
    ceded = charges.ceded if charges.is_net else 0.0
    ceded_at_risk = _ceded_sum_at_risk(flows, charges) if charges.is_net else 0.0
    passed_on = ceded * premium + charges.risk_premium * ceded_at_risk
    death = flows.death * (1 - ceded) - ceded_at_risk
    leaving = flows.maturity if last else flows.surrender
    figures = (
        premium - passed_on,
        due if premium > 0 else 0.0,
        charges.expense - charges.initial_expense + flows.expense * charges.expense_factor,
        charges.commission * premium + flows.commission - charges.ceded_commission * passed_on,
        charges.initial_expense + charges.initial_commission,
        flows.advance * (1 - ceded),
        account,
        death,
        _claim_expense(unrecorded, charges, DEATH_EXPENSE, 1.0, flows.death),
        (flows.arrears + flows.withdrawal) * (1 - ceded),
        leaving * (1 - ceded),
        _claim_expense(unrecorded, charges, LEAVING_EXPENSE, 1.0, leaving) - (0.0 if last else charges.clawback),
        death,
        _leavers(flows, charges, last),
    )
    store(ledger[0], ledger[1], ledger[2], figures)


@_inlined
def amount(now: float, start: float, then: float, death: float, carried: float) -> float:
    """See `loops`."""
    return now * start + then * death + carried
