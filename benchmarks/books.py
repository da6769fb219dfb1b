"""The benchmarks' books and run files."""

import multiprocessing

import numpy as np
import pandas as pd

STEPS = 120
FUNDS = [f"fund{k}" for k in range(10)]
RANDOM_MORTALITY = """
[mortality]
model = "lee_carter"
file = "lee_carter.csv"
kappa = 0.0
drift = -1.0
volatility = 1.5
[mortality.female]
scale = 0.7
"""
CERTAIN_MORTALITY = """
[mortality]
model = "table"
file = "table.csv"
"""
SAVINGS = """
[contracts.savings]
type = "unit_linked"
fund = "{fund}"
fee = 0.012
lapse = 0.05
dynamic_lapse = {{ slope = 1.25, trigger = 1.0, floor = 0.2, cap = 1.5 }}
[valuations.best]
method = "best_estimate"
"""
TWO_STEP = """
[valuations.financial]
method = "two_step_financial"
principle = { type = "standard_deviation", beta = 0.5 }
[valuations.actuarial]
method = "two_step_actuarial"
principle = { type = "standard_deviation", beta = 0.5 }
"""
LIFE_RUN_FILE = (
    """
portfolio = { file = "policies.csv" }
market = { rate = 0.02, hull_white = { mean_reversion = 0.05, volatility = 0.008 } }
contracts.pension = { type = "annuity", indexation = 0.01, expense = 40 }
contracts.life = { type = "traditional", lapse = [0.1, 0.05], expense = 60 }
valuations.best = { method = "best_estimate" }
"""
    + RANDOM_MORTALITY
)
PENSION_RUN_FILE = (
    """
portfolio = { file = "policies.csv", defaults = { contract = "pension" } }
valuations.best = { method = "best_estimate" }
[market]
rate = 0.03
hull_white = { mean_reversion = 0.05, volatility = 0.008 }
inflation = { rate = 0.02, volatility = 0.01 }
funds.equity = { volatility = 0.15 }
"""
    + RANDOM_MORTALITY
    + """
[contracts.pension]
type = "annuity"
retirement_age = 67
"""
)
PARTNERS = "reversion = 0.6\n"
CAPPED = "index_link = { floor = 0, cap = 0.05 }\nrevaluation_link = { floor = 0, cap = 0.025, cumulative = true }\n"
POOL = """pool = "fund"
[pools.fund]
assets = {assets}
fund = {{ equity = 0.5, cash = 0.5 }}
ladder = {{ lower = 1.1, upper = 1.3, ambition = "inflation", cut_below = 0.95, cut_years = 5 }}
"""
TERM_RUN_FILE = (
    """
grid = { financial = 1, actuarial = 1 }
portfolio = { file = "policies.csv", defaults = { contract = "term" } }
market = { rate = 0.02 }
valuations.best = { method = "best_estimate" }
"""
    + CERTAIN_MORTALITY
)
PLAIN_TERMS = """
[contracts.term]
type = "traditional"
lapse = [0.1, 0.05]
expense = 60
"""
INCOME_PROTECTION = """
[contracts.term]
type = "multi_state"
[contracts.term.states.healthy]
premium = { times = "yearly premium" }
expense = 60
lapse = [0.1, 0.05]
to.sick = { file = "inception.csv", by = ["attained_age"] }
[contracts.term.states.sick]
payment = { times = "benefit" }
expense = 300
death_scale = 4
to.healthy = { file = "recovery.csv", by = ["months_in_state"] }
"""
FIVE_TABLES = """scale = { file = "smoking.csv", by = ["smoker", "attained_age"] }
[contracts.term]
type = "traditional"
lapse = { file = "lapse.csv", by = ["channel", "policy_year"] }
commission = { file = "commission.csv", by = ["channel"], across = "policy_year" }
premium = { file = "tariff.csv", by = ["entry_age", "policy_term"], times = "death_benefit", scale = 0.001 }
surrender_value = { file = "surrender.csv", by = ["policy_year"], times = "death_benefit" }
expense = 60
initial_expense = 250
claim_expense = 120
clawback = [1.0, 0.5, 0.0]
benefit_growth = 0.02
reinsurance = { share = 0.8, retention = 200000, commission = 0.15 }
"""
TABLES = {
    "smoking.csv": "smoker,attained_age,factor\nN,0,0.85\nY,0,1.9\nY,60,1.5\n",
    "lapse.csv": "channel,policy_year,rate\nbroker,1,0.14\nbroker,2,0.1\nbroker,5,0.06\ndirect,1,0.08\ndirect,4,0.03\n",
    "commission.csv": "channel,1,2,6\nbroker,0.7,0.05,0.02\ndirect,0.1,0,0\n",
    "surrender.csv": "policy_year,share\n1,0\n3,0.005\n6,0.02\n11,0.045\n16,0.07\n",
    "tariff.csv": "entry_age,policy_term,rate\n"
    + "".join(f"{age},{term},{0.05 * 1.08**age * term / 10:.3f}\n" for age in range(20, 60) for term in (10, 15, 20)),
}


def savings_run_file(
    financial=1024,
    actuarial=256,
    *,
    mortality=RANDOM_MORTALITY,
    deaths="expected",
    correlation=0.0,
    funds=("equity",),
    grid="",
):
    return (
        f"[grid]\nfinancial = {financial}\nactuarial = {actuarial}\n{grid}\n"
        f'[portfolio]\nfile = "policies.csv"\ndeaths = "{deaths}"\ndefaults = {{ contract = "savings" }}\n'
        "[market]\nrate = 0.02\n"
        + "".join(f"[market.funds.{name}]\nvolatility = 0.18\n" for name in funds)
        + (f"[correlation]\nequity.mortality = {correlation}\n" if correlation else "")
        + mortality
        + SAVINGS.format(fund=funds[0])
    )


def tidy(random, size):
    """Unit-linked policies that all differ. Ages to the month give 840 cohorts."""
    paid_in = random.lognormal(11, 0.5, size)
    return {
        "age": (random.integers(35 * 12, 70 * 12, size) / 12).round(4),
        "term": STEPS // 12,
        "months_in_force": random.integers(0, 120, size),
        "account": (paid_in * random.uniform(0.7, 1.4, size)).round(2),
        "death_guarantee": paid_in.round(2),
        "maturity_guarantee": (paid_in * random.uniform(0.8, 1.1, size)).round(2),
    }


def untidy(random, size):
    """The same in 2,880 cohorts, with terms of a month to 20 years, and each account held in three of ten funds."""
    policies = tidy(random, size)
    account, held = policies.pop("account"), random.random((size, len(FUNDS))).argsort(axis=1) < 3
    return policies | {
        "age": (random.integers(20 * 12, 80 * 12, size) / 12).round(4),
        "basis": random.choice(["default", "female", "smoker", "preferred"], size),
        "term": (random.integers(1, 2 * STEPS, size) / 12).round(4),
        **{f"account.{name}": (account / 3 * held[:, k]).round(2) for k, name in enumerate(FUNDS)},
    }


def for_life(random, size):
    """Annuities and whole life assurances."""
    retired = random.random(size) < 0.5
    amount = random.lognormal(9, 0.5, size).round()
    return {
        "contract": np.where(retired, "pension", "life"),
        "age": (np.where(retired, random.integers(720, 1080, size), random.integers(360, 840, size)) / 12).round(4),
        "months_in_force": 0,
        "payment": np.where(retired, amount, np.nan),
        "death_benefit": np.where(retired, np.nan, 20 * amount),
        "premium": np.where(retired, np.nan, (amount / 8).round()),
    }


def mixed(random, size):
    """A third each of unit-linked policies, annuities and assurances."""
    lifelong, savings = for_life(random, size), tidy(random, size) | {"contract": "savings"}
    is_saver = random.random(size) < 1 / 3
    return {
        name: np.where(is_saver, savings.get(name, np.nan), lifelong.get(name, np.nan)) for name in lifelong | savings
    }


def single_members(random, size):
    """A pension fund's, aged 45 to 90, to the month."""
    return {"age": (random.integers(540, 1080, size) / 12).round(4), "payment": random.lognormal(9, 0.5, size).round()}


def couples(random, size):
    """The same, each with a partner whose age differs by four years or so, to the month."""
    members = single_members(random, size)
    return members | {"partner_age": (members["age"] + np.rint(random.normal(0, 48, size)) / 12).round(4)}


def plain_term(random, size):
    """Term assurances, with the ages, terms and durations of lifelib's model points."""
    years = random.choice([10, 15, 20], size)
    cover = 1000 * random.integers(10, 1000, size)
    return {
        "entry_age": random.integers(20, 60, size),
        "policy_term": years,
        "months_in_force": random.integers(0, 12 * years),
        "death_benefit": cover,
        "premium": (cover * random.uniform(0.001, 0.005, size)).round(2),
    }


def income_protection(random, size):
    """With the ages, terms and durations of those term assurances. One in twenty is a claim in payment."""
    policies = plain_term(random, size)
    is_sick = random.random(size) < 0.05
    return {key: policies[key] for key in ("entry_age", "policy_term", "months_in_force")} | {
        "yearly premium": policies["premium"],
        "benefit": policies["death_benefit"] // 20,
        "state": np.where(is_sick, "sick", "healthy"),
        "months_in_state": is_sick * random.integers(0, policies["months_in_force"] + 1),
    }


def write_sickness_tables(folder):
    """Recovery is another figure in each of a claim's first 60 months."""
    ages, months = np.arange(18, 81), np.arange(61)
    pd.DataFrame({"attained_age": ages, "rate": 0.001 * 1.05**ages}).to_csv(folder / "inception.csv", index=False)
    pd.DataFrame({"months_in_state": months, "rate": 0.8 * 0.95**months}).to_csv(folder / "recovery.csv", index=False)


def protection(random, size):
    """The same policies, with the columns that tables go by in place of a premium."""
    policies = plain_term(random, size)
    del policies["premium"]
    return policies | {
        "channel": random.choice(["broker", "direct"], size),
        "smoker": random.choice(["N", "Y"], size),
        "premium_frequency": random.choice([1, 4, 12], size),
    }


def _write(folder, size, kind, file):
    random, ages = np.random.default_rng(1), np.arange(121)
    policies = {"policy": [f"P{number:08d}" for number in range(size)], "sex": random.choice(["M", "F"], size)}
    book = pd.DataFrame(policies | kind(random, size))
    if file.endswith(".parquet"):
        book.to_parquet(folder / file)
    else:
        book.to_csv(folder / file, index=False)
    for name, text in TABLES.items():
        (folder / name).write_text(text)
    force = 0.0003 + 1.5e-5 * 1.105**ages
    mortality = {"age": ages, "alpha": np.log(force), "beta": 0.02 * (1 - ages / 130)}
    pd.DataFrame(mortality).to_csv(folder / "lee_carter.csv", index=False)
    pd.DataFrame({"age": ages, "q": -np.expm1(-force)}).to_csv(folder / "table.csv", index=False)


def write_book(folder, size, kind=tidy, file="policies.csv"):
    """In a process of its own, since a child's peak memory starts from its parent's."""
    writer = multiprocessing.Process(target=_write, args=(folder, size, kind, file))
    writer.start()
    writer.join()


FUND_RUN_FILE = (
    """
grid = {{ financial = 1024 }}
portfolio = {{ file = "policies.csv", defaults = {{ contract = "savings" }} }}
assets = {{ file = "assets.csv" }}
market.rate = 0.025
market.hull_white = {{ mean_reversion = 0.05, volatility = 0.008 }}
market.funds.equity.volatility = 0.16
pools.fund.sharing = {{ least_share = 0.85, technical_share = 0.9, reserve = {reserve}, reserve_years = 8 }}
valuations.best = {{ method = "best_estimate" }}
[contracts.savings]
type = "participating"
pool = "fund"
allocation = 0.97
lapse = [0.1, 0.05]
expense = 60
extra_lapse = {{ slope = 5, margin = 0.01 }}
"""
    + CERTAIN_MORTALITY
)


def with_profits(random, size):
    """With the ages, terms and durations of `plain_term`, and ten generations. Their accounts average 20,000."""
    policies = plain_term(random, size)
    return policies | {
        "account": random.uniform(0, 40_000, size).round(2),
        "death_benefit": policies["death_benefit"] // 10,
        "guaranteed_rate": (policies["months_in_force"] // 24 * 0.0035).round(4),
    }


def write_fund_assets(folder, members, bonds=5000):
    random = np.random.default_rng(1)
    nominal = 18_000 * members / bonds
    rows = {
        "kind": "bond",
        "nominal": nominal,
        "book_value": nominal,
        "value": nominal * random.uniform(0.95, 1.05, bonds),
    }
    rows |= {"coupon": random.uniform(0.02, 0.04, bonds), "term": random.uniform(0.1, 30, bonds), "frequency": 2}
    shares = {"kind": ["fund"], "fund": "equity", "value": 3600 * members, "book_value": 3000 * members}
    assets = pd.concat([pd.DataFrame(rows), pd.DataFrame(shares)], ignore_index=True)
    assets.assign(pool="fund").to_csv(folder / "assets.csv", index_label="asset")
