"""One policy in one pair of scenarios, step by step, written from the manual's wording alone."""

from collections import defaultdict

import numpy as np


def project_policy(terms, per_year, growth, survive):
    """Flows by (name, time). `growth[t]` is the fund's gross return and `survive[t]` the step's survival."""
    dt, flows = 1 / per_year, defaultdict(float)
    duration = round(terms.get("months_in_force", 0) / 12 * per_year)
    to_last_age = round((120 - terms["age"]) * per_year)
    steps = min(round(terms.get("term", 999) * per_year), to_last_age)
    in_force = terms.get("count", 1)
    account, balance = terms.get("account", 0), terms.get("withdrawal_balance", 0)
    guarantees = {name: terms.get(f"{name}_guarantee", 0) for name in ("death", "maturity")}
    rising = [name for name in guarantees if terms.get("guarantees", "both") in ("both", name)]
    guarantees = {name: amount if name in rising else 0 for name, amount in guarantees.items()}
    for t in range(steps):

        def get(name, default=0, t=t):
            value = terms.get(name, default)
            return value[min((duration + t) // per_year, len(value) - 1)] if isinstance(value, list) else value

        premium = get("premium") * dt
        flows["premium", t] -= in_force * premium
        flows["expense", t] += in_force * get("expense") * dt * (1 + get("expense_inflation")) ** (t // per_year)
        payment = (
            get("payment") * dt * (1 + get("indexation")) ** (t // per_year) * (t >= round(get("deferral") * per_year))
        )
        in_advance = get("timing", "advance") == "advance"
        flows["annuity", t] += in_force * payment * in_advance
        death, surrender, maturity = get("death_benefit"), get("surrender_value"), get("maturity_benefit")
        lapse, withdrawal = 1 - (1 - get("lapse")) ** dt, 0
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
        p = 0 if t + 1 == to_last_age else survive[t]
        flows["death", t + 1] += in_force * (1 - p) * death
        in_force *= p
        flows["annuity", t + 1] += in_force * payment * (not in_advance)
        flows["withdrawal", t + 1] += in_force * withdrawal
        if t + 1 == steps:
            flows["maturity", t + 1] += in_force * maturity
        else:
            flows["surrender", t + 1] += in_force * lapse * surrender
            in_force *= 1 - lapse
    return flows


def present_value(flows, deflator):
    return sum(amount * deflator[time] for (_, time), amount in flows.items())


def makeham_survival(age, per_year, a=0.00022, b=2.7e-6, c=1.124):
    ages = age + np.arange(121 * per_year) / per_year
    return np.exp(-a / per_year - b / np.log(c) * (c ** (ages + 1 / per_year) - c**ages))
