"""A tiny book and its run file, for any choice of features."""

import datetime

import numpy as np
import pandas as pd

from tests.projects import DEVIATION, LEE_CARTER, MAKEHAM, ROOT

TODAY = datetime.date(2025, 12, 31)
RATE, BREAK_EVEN, VOLATILITY, LAPSE, EXPENSE = 0.02, 0.02, 0.2, 0.06, 3.0
OTHER_RATE = 0.03
YEARS = 7  # that no policy outlives
HESTON = {"variance": 0.04, "mean_reversion": 1.2, "long_variance": 0.05, "volatility": 0.4, "correlation": -0.6}
CONTRACTS = {
    "traditional": {"type": "traditional", "benefit_growth": 0.02, "premium_growth": 0.01},
    "annuity": {"type": "annuity", "retirement_age": 71},
    "unit_linked": {"type": "unit_linked", "fund": "equity", "fee": 0.01, "ratchet": True, "surrender_penalty": 0.03},
    "variable_annuity": {"type": "variable_annuity", "fund": "equity", "rider_fee": 0.01, "guarantees_death": True},
    "with_profit": {"type": "with_profit", "guaranteed_rate": 0.01, "distribution_ratio": 0.5, "death_multiple": 1.1},
    "cliquet": {"type": "cliquet", "fund": "equity", "guaranteed_rate": 0.01, "participation": 0.9},
    "own": {"type": "capped_bond", "fund": "equity", "cap": 0.08},
    "multi_state": {"type": "multi_state", "benefit_growth": 0.02, "disabled": ["sick"]},
    "universal_life": {"type": "universal_life", "declared_rate": 0.03, "guaranteed_rate": 0.01, "loan_rate": 0.05},
    "participating": {"type": "participating", "surrender_penalty": 0.03},
}
CHARGES = {"allocation": [0.8, 0.97], "policy_fee": 12, "risk_charge": 0.3}  # which empty some accounts
REFUND = {"refund": {"death": 3, "surrender": 0.9}, "premiums_paid": 40}
MOVES = {
    "traditional": {"paid_up": 0.08},
    "unit_linked": {"paid_up": 0.08},
    "annuity": {"salary_growth": 0.03, "leaving": 0.1},
}
AMOUNTS = {
    "traditional": {"premium": 12, "death_benefit": 300, "maturity_benefit": 100, "surrender_value": 30},
    "annuity": {"payment": 25},
    "unit_linked": {"account": 100, "premium": 5, "death_guarantee": 130, "maturity_guarantee": 105},
    "variable_annuity": {"account": 100, "base": 110},
    "with_profit": {"account": 100, "assets": 115},
    "cliquet": {"account": 100},
    "own": {"account": 100},
    "multi_state": {"premium": 12, "benefit": 60},
    "universal_life": {"account": 100, "premium": 8, "death_benefit": 220, "loan": 10},
    "participating": {"account": 100, "premium": 12, "death_benefit": 150},
}
METHODS = {
    "two_step_financial": {"principle": DEVIATION},
    "two_step_actuarial": {"principle": DEVIATION},
    "hedge_based": {"principle": DEVIATION, "instruments": ["equity"]},
    "time_consistent": {"principle": DEVIATION},
    "eiopa": {"principle": DEVIATION},
    "robust_best_estimate": {"bound": 0.5, "mortality_volatility": 0.2},
    "scr": {"assets": 4000, "fund": "equity", "paths": 512},
    "ifrs17": {"level": 0.8},
}

ASSETS = """asset,kind,nominal,coupon,term,value,fund,rating,issuer,currency
Bond,bond,2600,0.03,5.5,,,A,Rail,USD
Shares,fund,,,,900,equity,,,
Bank,cash,,,,200,,AA,North,
Loan,liability,100,0.04,3,,,,,
"""
OF_THE_FUND = """Its bond,bond,{0},0.035,6.5,{1},,A,Rail,,fund,{0}
Its shares,fund,,,,200,equity,,,,fund,170
Its cash,cash,,,,30,,AA,North,USD,fund,
"""
SHARING = {"least_share": 0.9, "technical_share": 0.5, "reserve": 20, "reserve_years": 3, "credited_rate": 0.02}
POSITION = {
    "symmetric_adjustment": 0.02,
    "earned_premiums": {"last_year": 300, "year_before": 200},
    "unit_linked": {"earned_premiums": {"last_year": 100, "year_before": 90}, "expenses": 8},
    "deferred_taxes": {"rate": 0.25, "limit": 100},
    "least_mcr": 10,
}


def flat_curve(rate):
    return "term,rate\n" + "".join(f"{term},{np.expm1(rate):.17g}\n" for term in (1, 50))


class Book:
    """`policies` and `settings` are ready for a `Project`, and `files` are those that they name."""

    def __init__(self, features, seed):
        self.features, self.random = features, np.random.default_rng(seed)
        self.kind = features["contract"]
        self.files = {}
        self.policies = [self._policy(number) for number in range(3)] + [self._plain_policy()]
        self.settings = {
            "seed": seed,
            "valuation_date": TODAY,
            "accept": ["portfolio.account"],  # that new business enters with
            "grid": self._grid(),
            "portfolio": self._portfolio(),
            "market": self._market(),
            "mortality": self._mortality(),
            "contracts": {"main": self._contract(), "plain": {"type": "traditional", "lapse": LAPSE}},
            "valuations": self._valuations(),
            "correlation": {"equity": {"mortality": -0.4}} if self.has("correlation") else {},
            "pools": {"fund": self._pool()} if self.has("pool") else {},
            "plugins": self._plugins(),
        }
        if self.has("assets"):
            self._add_assets()
        if self.kind == "participating":
            self._add_assets_of_fund()
        if self.kind == "own" and features["steps_per_year"] == 1:  # which could take no early anniversary
            for policy in self.policies:
                self._issue_on_an_anniversary(policy)

    def has(self, feature):
        return self.features[feature] != "none"

    def _plugins(self):
        if self.kind != "own" and self.features["rule"] == "ours":
            return []
        return [ROOT / "examples/own_contract/capped.py", ROOT / "tests/own_rules.py"]

    def _add_assets(self):
        self.files["assets.csv"] = ASSETS
        self.settings["assets"] = {"file": "assets.csv", "classes": {"equity": "equity_type_1"}}
        self.settings["currency"] = "EUR"
        for valuation in self.settings["valuations"].values():
            if valuation["method"] == "scr":
                del valuation["assets"], valuation["fund"]
            elif valuation["method"] == "standard_formula":
                valuation |= POSITION

    def _add_assets_of_fund(self):
        """A bond with a price is worth the same on a valuation's own curve as in a run on that curve."""
        if not self.has("assets"):
            self._add_assets()
        nominal = round(sum(policy["count"] * policy.get("account", 0) for policy in self.policies))
        header, *others = ASSETS.splitlines()
        own = OF_THE_FUND.format(nominal, nominal if self.has("discount_curve") else "")
        self.files["assets.csv"] = f"{header},pool,book_value\n" + "".join(f"{row},,\n" for row in others) + own
        self.settings["accept"].append("pools.fund")

    def _issue_on_an_anniversary(self, policy):
        if "issue_date" in policy:
            policy["issue_date"] = TODAY.replace(year=policy["issue_date"].year)
        else:
            policy["months_in_force"] = 12 * (policy["months_in_force"] // 12)

    def _times(self, is_new):
        random = self.random
        age, years_left = int(random.integers(66, 76)), int(random.integers(3, YEARS - 1))
        if self.features["processor"] == "gpu":  # whose simulator is slow
            years_left = 3
        if self.features["dates"] == "whole":
            months = -12 if is_new else 12 * int(random.integers(0, 4))
            return {"age": age, "term": years_left, "months_in_force": months}

        def days_ago(least, most):
            return TODAY - datetime.timedelta(int(random.integers(least, most)))

        issued = days_ago(-400, -1) if is_new else days_ago(0, 1400)
        matures = pd.Timestamp(issued) + pd.DateOffset(years=TODAY.year + years_left - issued.year)
        return {
            "birth_date": days_ago(365 * age, 365 * age + 365),
            "issue_date": issued,
            "maturity_date": matures.date(),
        }

    def _labels(self, number):
        return {"policy": f"P{number}", "sex": "MF"[number % 2], "channel": ["broker", "direct"][number // 2]}

    def _policy(self, number):
        size = self.random.uniform(0.5, 1.5)
        policy = self._labels(number) | {"contract": "main", "count": int(self.random.integers(1, 6))}
        policy |= self._times(is_new=self.has("new_business") and number == 2)
        policy |= {name: round(size * amount, 2) for name, amount in AMOUNTS[self.kind].items()}
        if self.kind == "multi_state":
            policy |= {"state": "sick", "months_in_state": 7} if number == 1 else {}
            policy |= {"state": "bereaved"} if number == 2 and self.has("move") and not self.has("new_business") else {}
        if self.kind == "participating":
            policy["guaranteed_rate"] = [0.03, 0.005, 0.005][number]
            policy |= {"maturity_benefit": round(size * 170, 2)} if number == 0 else {}
        if self.has("pool"):
            policy.pop("assets", None)
        return policy

    def _plain_policy(self):
        """So that each book has two contracts, of which one takes the simplest route."""
        return self._labels(3) | {"contract": "plain", "count": 2, **self._times(is_new=False), "death_benefit": 500}

    def _grid(self):
        sampling = self.features["sampling"]
        grid = {"financial": 64 if sampling == "plain" else 256, "actuarial": 32}
        if self.features["method"] in ("time_consistent", "eiopa"):
            grid["financial"] = 256
        if self.has("bundles"):
            grid |= (
                {"financial": 512, "scenarios_per_policy": 256} if sampling == "sobol" else {"scenarios_per_policy": 32}
            )
        if self.features["market"] not in ("certain", "outside"):
            grid |= {"control_variates": True} if sampling == "controls" else {"sampling": sampling}
        return grid | {"steps_per_year": self.features["steps_per_year"]}

    def _portfolio(self):
        portfolio = {"defaults": {}, "deaths": self.features["deaths"], "new_business": self.has("new_business")}
        return portfolio | {"segments": ["channel"] if self.has("segments") else []}

    def _outside_scenarios(self):
        paths, months = 256, 12 * YEARS
        shocks = np.random.default_rng(1).normal(size=(2, paths, months)) / 12**0.5
        times = np.arange(months + 1) / 12

        def level(drift, volatility, driver):
            moves = np.pad(shocks[driver].cumsum(axis=1), [(0, 0), (1, 0)])
            return np.exp((drift - volatility**2 / 2) * times + volatility * moves).ravel()

        labels = {"scenario": np.repeat(np.arange(paths), months + 1), "month": np.tile(np.arange(months + 1), paths)}
        levels = {"deflator": level(-RATE, 0.01, 0), "equity": level(RATE, VOLATILITY, 1)}
        self.files["scenarios.csv"] = pd.DataFrame(labels | levels | {"prices": level(BREAK_EVEN, 0.01, 0)})
        return {"file": "scenarios.csv", "deflator": "deflator", "funds": {"equity": "equity"}, "price_index": "prices"}

    def _market(self):
        kind = self.features["market"]
        if kind == "outside":
            return {"rate": RATE, "scenarios": self._outside_scenarios()}
        is_random = kind != "certain"
        equity = {"heston": HESTON} if kind == "heston" else {"volatility": VOLATILITY * is_random}
        market = {"rate": RATE, "funds": {"equity": equity}}
        if kind == "hull_white":
            market["hull_white"] = {"mean_reversion": 0.1, "volatility": 0.01}
        if self.has("link"):
            market["inflation"] = {"rate": BREAK_EVEN, "volatility": 0.01 * is_random}
        return market

    def _mortality(self):
        mortality = dict(LEE_CARTER if self.features["mortality"] == "lee_carter" else MAKEHAM)
        if self.has("tables"):
            self.files["scale.csv"] = "channel,attained_age,factor\nbroker,0,1.2\nbroker,72,1.1\ndirect,0,0.8\n"
            mortality["scale"] = {"file": "scale.csv", "by": ["channel", "attained_age"]}
        return mortality

    def _lapse(self):
        if not self.has("tables"):
            return LAPSE
        self.files["lapse.csv"] = "channel,policy_year,rate\nbroker,1,0.12\nbroker,3,0.07\ndirect,1,0.04\n"
        return {"file": "lapse.csv", "by": ["channel", "policy_year"]}

    def _of_annuity(self):
        terms = {"timing": ["advance", "arrears"][self.random.integers(2)], "revision_risk": self.has("costs")}
        if self.features["dates"] == "true":
            terms["payment_frequency"] = [1, 4, 12][self.random.integers(3)]
        if self.has("link"):
            terms["index_link"] = {"floor": 0, "cap": 0.025}
        elif not self.has("pool"):
            terms["indexation"] = 0.01
        if self.has("second_life"):
            terms |= {"reversion": 0.6, "partner_age_gap": -3, "partner_probability": 0.8}
        if self.features["second_life"] == "second":
            terms |= {"guarantee_period": 2, "partner_probability_at": "retirement"}
        return terms

    def _of_others(self):
        terms = {"lapse": self._lapse()}
        pays_premiums = "premium" in AMOUNTS[self.kind]
        if pays_premiums and self.features["dates"] == "true":
            terms["premium_frequency"] = [1, 4, 12][self.random.integers(3)]
        if pays_premiums and self.has("costs"):
            terms |= {"commission": [0.3, 0.02], "clawback": [1, 0.5, 0]}
        if self.has("second_life"):
            terms |= {"lives": self.features["second_life"] + "_death", "partner_age_gap": -3}
        if self.has("rate_lapse") and self.kind == "participating":
            terms["extra_lapse"] = {"slope": 5, "margin": -0.02}
        elif self.has("rate_lapse"):
            terms["rate_lapse"] = {"slope": 20} | ({"credited": 0.015} if self.kind == "traditional" else {})
        if self.kind == "with_profit" and not self.has("pool"):
            terms["fund"] = "equity"
        return terms | (self._charges() if self.has("charges") else {})

    def _charges(self):
        terms = {} if self.has("move") else dict(REFUND)
        if self.kind == "unit_linked":
            terms |= CHARGES | {"lapses_when_empty": True, "claims_priced_at": "middle"}
        if self.kind == "universal_life":
            terms |= CHARGES | {"fund": "equity", "index": {"cap": 0.08, "share": 0.7}}
        if self.kind == "universal_life" and self.has("rate_lapse"):
            terms["market_value_adjustment"] = {"term": 5, "rate": 0.025}
        return terms

    def _of_states(self):
        terms = self._of_others()
        self.files["recovery.csv"] = "months_in_state,rate\n0,0.5\n12,0.2\n"
        healthy = {"premium": {"times": "premium"}, "lapse": terms.pop("lapse"), "to": {"sick": 0.1}}
        sick = {"payment": {"times": "benefit"}, "entry_benefit": 15, "death_benefit": 80, "death_scale": 2.5}
        sick["to"] = {"healthy": {"file": "recovery.csv", "by": ["months_in_state"]}}
        states = {"healthy": healthy, "sick": sick}
        if self.has("move"):
            states |= {"healthy": healthy | {"on_death": "bereaved"}, "bereaved": {"payment": 40}}
        return terms | {"states": states} | ({"index_link": {"floor": 0, "cap": 0.025}} if self.has("link") else {})

    def _contract(self):
        own_terms = {"annuity": self._of_annuity, "multi_state": self._of_states}.get(self.kind, self._of_others)
        contract = CONTRACTS[self.kind] | own_terms() | (MOVES.get(self.kind, {}) if self.has("move") else {})
        if self.features["rule"] == "own":
            contract["type"] = {"annuity": "funeral_pension", "with_profit": "loyal_with_profit"}[self.kind]
        if self.kind == "own" and self.has("second_life"):
            del contract["cap"]
            contract |= {"type": "joint_bond", "floor": 110}
        if self.has("costs"):
            contract |= {"claim_expense": 2.0, "initial_expense": 5.0, "expense_inflation": 0.02}
        if self.has("reinsurance"):
            contract["reinsurance"] = {"share": 0.4, "commission": 0.1, "reinsurer": "North", "rating": "A"}
        if self.features["reinsurance"] == "risk_premium":
            contract["reinsurance"] |= {"risk_premium": 0.02}
        if self.kind == "own":
            contract["line_of_business"] = "unit_linked"
        if self.has("pool"):
            contract["pool"] = "fund"
        return contract | {"expense": EXPENSE} | ({"expense_link": True} if self.has("link") else {})

    def _pool(self):
        if self.kind == "participating":
            return {"sharing": SHARING | {"smoothing": 0.5, "terminal_bonus": {"gains": 0.5}}}
        owed = sum(policy["count"] * policy.get("account", 3 * policy.get("payment", 0)) for policy in self.policies)
        pool = {"assets": 1.2 * owed, "fund": {"equity": 0.5, "cash": 0.5}}
        ladder = {"lower": 1.0, "upper": 1.4, "ambition": 0.03, "cut_below": 0.95, "cut_years": 3}
        return pool | ({"ladder": ladder} if self.kind == "annuity" else {})

    def _valuations(self):
        method = self.features["method"]
        valuations = {"best": {"method": "best_estimate"}}
        if self.has("reinsurance"):
            valuations["net"] = {"method": "best_estimate", "net": True}
        if method != "best_estimate":
            is_net = self.has("reinsurance") and bool(self.random.integers(2))
            valuations["other"] = {"method": method, **METHODS.get(method, {}), "net": is_net}
        if self.has("discount_curve"):
            self.files["curve.csv"] = flat_curve(OTHER_RATE)
            valuations["on_curve"] = valuations.get("other", valuations["best"]) | {
                "discount_curve": {"file": "curve.csv"}
            }
        return valuations
