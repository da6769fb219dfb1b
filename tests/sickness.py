"""A contract with three states, and a slow projection of it by state and months in that state."""

from collections import Counter
from math import exp, expm1, log1p
from typing import NamedTuple

import numpy as np

RATE, FORCE = 0.03, 0.02
RECOVERY = {0: 0.7, 5: 0.4, 14: 0.1}
CLAIM_DEATHS = {0: 0.12, 9: 0.05}
PAID = {0: 0.0, 2: 1.0, 20: 0.5}
INCEPTION = {0: 0.05, 52: 0.2}
COSTS = {"expense": 10, "claim_expense": 30, "expense_inflation": 0.02, "commission": 0.1, "benefit_growth": 0.03}
TABLES = {"market": {"rate": RATE}, "mortality": {"model": "makeham", "a": FORCE, "b": 0, "c": 1.1}}
POLICIES = [
    {"policy": "well", "age": 50, "term": 5, "state": "healthy", "months_in_state": 0},
    {"policy": "claiming", "age": 51, "term": 4, "state": "sick", "months_in_state": 4},
    {"policy": "frail", "age": 55, "term": 3, "state": "severe", "months_in_state": 0},
]
POLICIES = [each | {"contract": "cover", "benefit": 1000, "months_in_force": 24} for each in POLICIES]


def contract(project, **keys):
    def table(name, key, figures):
        project.write(f"{name}.csv", [{key: bound, "figure": figure} for bound, figure in figures.items()])
        return {"file": f"{name}.csv", "by": [key]}

    healthy = {"premium": 150, "lapse": 0.1, "surrender_value": 20, "death_benefit": 400, "maturity_benefit": 50}
    healthy["to"] = {"sick": table("inception", "attained_age", INCEPTION), "severe": 0.01}
    sick = {"payment": table("paid", "months_in_state", PAID) | {"times": "benefit"}, "expense": 40}
    sick |= {"death_rate": table("deaths", "months_in_state", CLAIM_DEATHS), "death_benefit": 300}
    sick["to"] = {"healthy": table("recovery", "months_in_state", RECOVERY), "severe": 0.15}
    severe = {"payment": 1500, "entry_benefit": 2000, "death_scale": 4, "death_benefit": 100}
    states = {"healthy": healthy, "sick": sick, "severe": severe}
    return {"cover": {"type": "multi_state", "states": states, "disabled": ["sick", "severe"], **COSTS, **keys}}


def in_band(table, key):
    return table[max(bound for bound in table if bound <= key + 1e-9)]


class Shock(NamedTuple):
    """What becomes of each yearly rate. The functions are given the years since the shock too."""

    deaths: object = lambda q, years: q
    worsening: object = lambda p, years: p
    recovery: object = lambda p, years: p
    lapse: object = lambda w, years: w
    expenses: object = lambda years: 1.0
    mass_lapse: float = 0.0


NO_SHOCK = Shock()


def slowly(policy, per_year, shock=NO_SHOCK, since=0, departures=None, kept=1.0, recovered=0.0):
    """Today's value of all that is paid from the year `since`, when the shock strikes, and the lives by state and step.

    `departures` are added to each step's hazard.
    Reinsurance leaves a share, or takes one of the sum at risk for nothing.
    """
    dt, steps = 1 / per_year, policy["term"] * per_year
    lives = Counter({(policy["state"], policy["months_in_state"]): 1.0})
    value, history = 0.0, []
    for step in range(steps):
        years, now, then = step * dt - since, exp(-RATE * step * dt), exp(-RATE * (step + 1) * dt)
        own = shock if years > -1e-9 else NO_SHOCK
        costs, rise = 1.02 ** (step // per_year) * own.expenses(years + 1e-9), 1.03 ** (step // per_year)
        if step == since * per_year:
            value = 0.0
            for cell in [cell for cell in lives if cell[0] == "healthy"]:
                value += now * shock.mass_lapse * lives[cell] * (20 * kept + 30 * costs)
                lives[cell] *= 1 - shock.mass_lapse
        history.append([sum(n for (x, _), n in lives.items() if x == state) for state in ("healthy", "sick", "severe")])
        later = Counter()
        for (state, months), alive in lives.items():
            q, payment, death, moves = {
                "healthy": (
                    -expm1(-FORCE),
                    0,
                    400,
                    {"sick": in_band(INCEPTION, policy["age"] + step * dt), "severe": 0.01},
                ),
                "sick": (
                    in_band(CLAIM_DEATHS, months),
                    policy["benefit"] * in_band(PAID, months),
                    300,
                    {"healthy": in_band(RECOVERY, months), "severe": 0.15},
                ),
                "severe": (-expm1(-4 * FORCE), 1500, 100, {}),
            }[state]
            is_healthy = state == "healthy"
            commission = 0.1 * (1.1 if own.expenses(0) != 1 else 1)
            at_start = (10 + 40 * (state == "sick")) * costs - 150 * (kept - commission) * is_healthy
            value += now * alive * at_start * dt
            survivors = (
                alive
                * (1 - own.deaths(q, years + 1e-9)) ** dt
                * exp(-departures[step] if departures is not None else 0)
            )
            net_death = kept * death * rise - recovered * (death * rise - 20 * is_healthy)
            value += then * ((alive - survivors) * (net_death + 30 * costs) + survivors * kept * payment * rise * dt)

            shocked = {
                to: (own.recovery if to == "healthy" else own.worsening)(p, years + 1e-9) for to, p in moves.items()
            }
            forces = {to: -log1p(-p) * dt for to, p in shocked.items()}
            staying = survivors * exp(-sum(forces.values()))
            for to, force in forces.items():
                moving = (survivors - staying) * force / sum(forces.values())
                later[to, 0] += moving
                value += then * moving * (kept * 2000 * rise + 30 * costs) * (to == "severe")
            lapsing = staying * (1 - (1 - own.lapse(0.1, years)) ** dt) * is_healthy * (step + 1 < steps)
            value += then * lapsing * (20 * kept + 30 * costs)
            later[state, months + 12 * dt if state == "sick" else 0] += staying - lapsing
        lives = later
    value += then * sum(n * (kept * 50 * rise * (state == "healthy") + 30 * costs) for (state, _), n in lives.items())
    return value, np.array(history)
