"""One policy in one pair of scenarios, step by step, written from the manual's wording alone."""

from collections import defaultdict
from fractions import Fraction

import numpy as np


def _instalments(terms, steps_in_force, per_year):
    """The share of a year's premium that falls due in the step which starts so many steps after entry."""
    start, end = Fraction(steps_in_force, per_year), Fraction(steps_in_force + 1, per_year)
    if start >= terms.get("premium_term", 999):
        return 0
    if not (frequency := terms.get("premium_frequency")):
        return 1 / per_year
    return sum(start <= Fraction(k, frequency) < end for k in range(int(end * frequency) + 1)) / frequency


def _repayments(rate, steps, dt):
    return sum((1 + rate) ** (-dt * k) for k in range(1, steps + 1))


def project_policy(terms, per_year, growth, survive, today=2000.0):
    """Flows by (name, time). `growth[t]` is the fund's gross return and `survive[t]` the step's survival.

    A term may be a list by policy year, or a function of the policy year, attained age and calendar year.
    """
    dt, flows = 1 / per_year, defaultdict(float)
    duration, age = round(terms.get("months_in_force", 0) / 12 * per_year), round(terms["age"] * per_year)
    entry, to_last_age = max(-duration, 0), 120 * per_year - age
    steps = min(round(terms.get("term", 999) * per_year), to_last_age)

    def at(t, name, default=0):
        value, since_entry = terms.get(name, default), max(duration + t, 0)
        if callable(value):
            attained = (age - duration + since_entry) // per_year
            return value(since_entry // per_year + 1, attained, int(today + (t + 0.5) * dt))
        return value[min(since_entry // per_year, len(value) - 1)] if isinstance(value, list) else value

    def grown(name, ends):
        return np.prod([1 + at(end, name) for end in ends])

    in_force = terms.get("count", 1)
    account, balance = terms.get("account", 0), terms.get("withdrawal_balance", 0)
    guarantees = {name: terms.get(f"{name}_guarantee", 0) for name in ("death", "maturity")}
    rising = [name for name in guarantees if terms.get("guarantees", "both") in ("both", name)]
    guarantees = {name: amount if name in rising else 0 for name, amount in guarantees.items()}
    retention = terms.get("reinsurance.retention", 0)
    surplus = max(1 - retention / at(entry, "death_benefit"), 0) if retention else 1
    for t in range(entry, steps):

        def get(name, default=0, t=t):
            return at(t, name, default)

        years_ended = range(per_year - 1, t, per_year)
        anniversaries = [k for k in range(entry, t) if (duration + k + 1) % per_year == 0]
        prices = grown("expense_inflation", years_ended)
        premium = get("premium") * grown("premium_growth", anniversaries) * _instalments(terms, duration + t, per_year)
        payment = get("payment") * dt * grown("indexation", [k for k in years_ended if k >= entry])
        payment *= t - entry >= round(get("deferral") * per_year)
        in_advance = get("timing", "advance") == "advance"
        death, maturity = (get(f"{x}_benefit") * grown("benefit_growth", anniversaries) for x in ("death", "maturity"))
        if get("cover") == "repayment":
            death *= _repayments(get("loan_rate"), steps - t, dt) / _repayments(get("loan_rate"), steps - entry, dt)
        surrender, lapse, withdrawal = get("surrender_value"), 1 - (1 - get("lapse")) ** dt, 0
        if terms["type"] == "unit_linked":
            account = (account + premium) * growth[t] * (1 - get("fee") * dt)
            for name in rising:
                guarantees[name] = (guarantees[name] + premium * get("guarantee_premiums")) * (1 + get("roll_up")) ** dt
                if get("ratchet") and (duration + t + 1) % per_year == 0:
                    guarantees[name] = max(guarantees[name], account)
            death = max(get("death_multiple", 1) * account, guarantees["death"])
            withdrawal = min(get("withdrawal") * dt, balance)
            balance, account = balance - withdrawal, max(account - withdrawal, 0)
            surrender, maturity = account * (1 - get("surrender_penalty")), max(account, guarantees["maturity"])
            if rule := terms.get("dynamic_lapse"):
                ratio = guarantees["maturity"] / account if account else np.inf if guarantees["maturity"] else 0
                lapse = min(
                    lapse * np.clip(1 - rule["slope"] * (ratio - rule["trigger"]), rule["floor"], rule["cap"]), 1
                )

        part = get("reinsurance.share") * surplus
        at_risk = part * max(death - surrender, 0) if "reinsurance.risk_premium" in terms else 0
        part *= "reinsurance.risk_premium" not in terms
        passed_on = part * premium + at_risk * get("reinsurance.risk_premium") * dt
        flows["premium", t] -= in_force * premium
        flows["commission", t] += in_force * premium * get("commission")
        flows["ceded_premium", t] += in_force * passed_on
        flows["ceded_commission", t] -= in_force * passed_on * get("reinsurance.commission")
        flows["expense", t] += in_force * get("expense") * dt * prices
        if t == entry and terms.get("months_in_force", 0) <= 0:
            flows["expense", t] += in_force * get("initial_expense")

        def pay(name, time, lives, benefit, is_claim=False, part=part, prices=prices, get=get):
            flows[name, time] += lives * benefit
            flows["ceded_benefit", time] -= lives * benefit * part
            if is_claim and (benefit or get("expense_on_nil_claims", True)):
                flows["expense", time] += lives * get("claim_expense") * prices

        pay("annuity", t, in_force, payment * in_advance)
        p = 0 if t + 1 == to_last_age else survive[t]
        pay("death", t + 1, in_force * (1 - p), death, is_claim=True)
        flows["ceded_benefit", t + 1] -= in_force * (1 - p) * at_risk
        in_force *= p
        pay("annuity", t + 1, in_force, payment * (not in_advance))
        pay("withdrawal", t + 1, in_force, withdrawal)
        if t + 1 == steps:
            pay("maturity", t + 1, in_force, maturity, is_claim=True)
            break
        pay("surrender", t + 1, in_force * lapse, surrender, is_claim=True)
        if get("clawback"):
            paid = sum(_instalments(terms, k, per_year) for k in range(min(duration + t + 1, per_year)))
            first_premium = at(-duration, "premium") / (1 + get("premium_growth")) ** (max(duration, 0) // per_year)
            first_commission = at(-duration, "commission") * first_premium * paid
            flows["clawback", t + 1] -= in_force * lapse * get("clawback") * first_commission
        in_force *= 1 - lapse
    return {key: amount for key, amount in flows.items() if amount}


def present_value(flows, deflator, *, net=False):
    return sum(amount * deflator[time] for (name, time), amount in flows.items() if net or "ceded" not in name)


def makeham_survival(age, per_year, a=0.00022, b=2.7e-6, c=1.124):
    ages = age + np.arange(121 * per_year) / per_year
    return np.exp(-a / per_year - b / np.log(c) * (c ** (ages + 1 / per_year) - c**ages))
