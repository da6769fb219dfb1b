"""Each product's model points and tables, as a run takes them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.interpolate import make_interp_spline

from cluster.validation.sources import BEST, Engine
from scenarios.base.settings import Floats
from valuation.contracts import CONTRACTS

RULES = Path(__file__).with_name("rules.py")
FREQUENCIES = {"annual": 1, "semiannual": 2, "half_yearly": 2, "quarterly": 4, "monthly": 12}
NO_DEATHS = {"model": "none"}
Keys = dict[str, Any]


@dataclass(frozen=True)
class Product:
    folder: Path  # lifelib's
    scratch: Path
    engine: Engine

    def read(self, name: str) -> pd.DataFrame:
        return pd.read_csv(self.folder / f"{name}.csv")

    @property
    def points(self) -> pd.DataFrame:
        return self.read("model_point_table")

    def table(self, name: str, column: str, scale: float = 1.0, **by: str) -> Keys:
        """One of lifelib's, as it stands."""
        return {"file": self.folder / f"{name}.csv", "column": column, "by": by, "scale": scale}

    def written(self, name: str, rows: pd.DataFrame) -> Path:
        rows.to_csv(file := self.scratch / f"{self.folder.name}_{name}.csv", index=False)
        return file

    def by_policy_year(self, name: str, figures: Iterable[Floats]) -> Keys:
        """A table with each model point's own figures."""
        each = zip(self.points["point_id"], figures, strict=True)
        rows = [(point, year, figure) for point, own in each for year, figure in enumerate(own, 1)]
        file = self.written(name, pd.DataFrame(rows, columns=["policy", "policy_year", "figure"]))
        return {"file": file, "by": ["policy", "policy_year"]}

    def by_claim_year(self, name: str, years: str, column: str, scale: float = 1.0) -> Keys:
        rows = self.read(name)
        file = self.written(column, pd.DataFrame({"months_in_state": 12 * (rows[years] - 1), "figure": rows[column]}))
        return {"file": file, "by": ["months_in_state"], "scale": scale}

    @property
    def lapses(self) -> Keys:
        return self.table("lapse_table", "lapse_rate", policy_year="policy_year")

    def life_table(self, name: str = "mort_table", column: str = "mort_rate") -> Keys:
        rows = self.read(name)
        rates = rows.pivot_table(column, "age", "sex") if "sex" in rows else rows.set_index("age")[[column]]
        return {"model": "table", "file": self.written(name, rates.rename(columns={column: "q"}).reset_index())}

    def run(self, contract: Keys, mortality: Keys, policies: Keys, rate: float = 0.0) -> xr.Dataset:
        """With a segment for each policy."""
        rows = pd.DataFrame({"policy": self.points["point_id"], "contract": "product", "months_in_force": 0} | policies)
        settings = {
            "plugins": [] if contract["type"] in CONTRACTS else [RULES],
            "accept": ["mortality.table_end"],
            "grid": {"financial": 1, "actuarial": 1},
            "portfolio": {"segments": ["policy"]},
            "market": {"rate": rate},
            "mortality": mortality,
            "contracts": {"product": contract},
            "valuations": BEST,
        }
        return self.engine(settings, rows.to_dict("records"))


def _at_ages(rows: pd.DataFrame, column: str, ages: Floats, *, in_logs: bool = False) -> Floats:
    """Linear between the table's ages, and beyond them."""
    rows = rows.sort_values("age")
    found = make_interp_spline(rows["age"], np.log(rows[column]) if in_logs else rows[column], k=1)(ages)
    return np.asarray(np.exp(found) if in_logs else found.clip(min=0))


def income_protection(product: Product) -> xr.Dataset:
    points = product.points
    by_class = product.read("inception_table").groupby(["sex", "occ_class", "deferred_weeks"])
    inceptions = (
        _at_ages(
            by_class.get_group((x.sex, x.occ_class, x.deferred_weeks)), "inception_rate", np.arange(x.entry_age, 66.0)
        )
        for x in points.itertuples()
    )
    contract = {
        "type": "uk_income_protection",
        "inception": product.by_policy_year("inception", inceptions),
        "recovery": product.by_claim_year("termination_table", "claim_duration_year", "recovery_rate"),
        "deaths_in_claim": product.by_claim_year("termination_table", "claim_duration_year", "mort_rate_sick"),
        "lapse": product.lapses,
        "expense": 60,
        "expense_inflation": 0.03,
        "expense_inflation_from": "issue",
    }
    policies = {
        "sex": points["sex"],
        "age": points["entry_age"],
        "term": points["expiry_age"] - points["entry_age"],
        "premium": 12 * points["premium_mth"],
        "benefit": 12 * points["benefit_mth"],
        "escalation": 0.03 * (points["escalation"] == "RPI"),
        "state": points["status"].map({"active": "healthy", "in_claim": "sick"}),
        "months_in_state": points["claim_duration_months"],
        "ends_on_recovery": points["recovery_basis"] == "exit",
    }
    return product.run(contract, product.life_table(), policies)


def critical_illness(product: Product) -> xr.Dataset:
    points = product.points
    by_class = product.read("ci_rate_table").groupby(["sex", "smoker"])

    def rates(sex: str, smoker: str, age: float) -> Floats:
        """[of illness or of a death that no illness came before, policy year]"""
        if np.isnan(age):
            return np.zeros((2, 1))
        rows, ages = by_class.get_group((sex, smoker)), age + np.arange(points["policy_term"].max())
        return np.array([_at_ages(rows, "i_ci", ages, in_logs=True), 0.9 * _at_ages(rows, "q_d", ages, in_logs=True)])

    first = [rates(x.sex, x.smoker, x.age_at_entry) for x in points.itertuples()]
    second = [rates(x.joint_sex, x.joint_smoker, x.joint_age).sum(axis=0) for x in points.itertuples()]
    contract = {
        "type": "uk_critical_illness",
        "illness": product.by_policy_year("illness", (each[0] for each in first)),
        "deaths": product.by_policy_year("deaths", (each[1] for each in first)),
        "second_life": product.by_policy_year("second_life", second),
        "lapse": product.lapses,
        "initial_expense": 200,
    }
    policies = {
        "age": points["age_at_entry"],
        "term": points["policy_term"],
        "cover": points["contract_type"],
        "premium": 12 * points["premium_mth"],
        "benefit": points["sum_assured"],
        "escalation": 0.03 * points["indexation"],
        "covers_children": points["children_cover"],
    }
    return product.run(contract, NO_DEATHS, policies)


def income_guarantee(product: Product) -> xr.Dataset:
    points = product.points.merge(product.read("rate_class_table"), "left", "rate_class")
    years = points["expiry_age"] - points["issue_age"]
    deaths = product.table("mort_table", "mort_rate", 0.8, sex="sex", attained_age="age") | {"times": "class_factor"}
    contract = {
        "type": "jp_income_guarantee",
        "deaths": deaths,
        "lapse": product.lapses,
        "initial_commission": 0.5,
        "commission": [0.0, 0.05],
        "initial_expense": 15_000,
        "claim_expense": 30_200,  # with the cost of the first payment
        "expense_on_nil_claims": False,
    }
    policies = {
        "sex": points["sex"],
        "age": points["issue_age"],
        "term": years + points["guar_m"] / 12,
        "class_factor": points["class_factor"],
        "premium": 12 * points["premium_monthly"],
        "premium_frequency": points["premium_mode"].map(FREQUENCIES),
        "income": points["annuity_mth"],
        "months_of_cover": 12 * years,
        "months_guaranteed": points["guar_m"],
        "is_commuted": points["commutation"],
        "has_living_needs": points["living_needs"],
        "waiver": 0.0006 * points["wop"],
        "reinstatement": 0.15 * points["reinstatement"],
    }
    return product.run(contract, product.life_table(), policies)


def _disability_basis(product: Product, inception: float, recovery: float, deaths: float) -> Keys:
    """With these factors."""
    by_age = {"attained_age": "age"}
    return {
        "type": "de_disability",
        "inception": product.table("inception_table", "inc_rate", 0.8 * inception, **by_age) | {"times": "occupation"},
        "recovery": product.by_claim_year("claim_duration_table", "dur_year", "recov_rate", recovery),
        "deaths": product.table("mortality_table", "mort_rate_actv", deaths, **by_age),
        "deaths_in_claim": product.table("mortality_table", "mort_rate_dis", deaths, **by_age),
        "select_factor": product.by_claim_year("claim_duration_table", "dur_year", "mort_dis_sel_factor"),
    }


def occupational_disability(product: Product) -> xr.Dataset:
    """Its tariff is found first: the premium at which a new policy is worth nothing on the prudent basis."""
    points = product.points.merge(product.read("occupation_table"), "left", "berufsgruppe")
    points = points.merge(product.read("freq_loading_table"), "left", "prem_mode")
    years = points["cover_end_age"] - points["entry_age"]
    growth = points["beitragsdyn_rate"] * (points["premium_form"] == "dynamik")
    policies = {
        "entry_age": points["entry_age"],
        "policy_term": years,
        "occupation": points["occ_factor"] * points["au_uplift"].where(points["au_klausel"], 1.0),
        "pension": points["bu_rente_mth"],
        "insured_growth": growth,
        "claim_growth": points["leistungsdyn_rate"],
        "months_waiting": points["karenz_months"],
        "last_age": points["benefit_end_age"],
        "return_to_work": points["wiedereingliederung_months"],
    }
    mortality = product.life_table("mortality_table", "mort_rate_actv")
    acquisition = 0.025 * np.array(
        [np.sum((1 + rise) ** np.arange(term)) for rise, term in zip(growth, years, strict=True)]
    )

    def prudent_values(premium: float) -> Floats:
        at_start_of_month = {"return_to_work": policies["return_to_work"] * 1.01 ** (1 / 12)}
        own = policies | at_start_of_month | {"premium": premium, "initial_expense": acquisition * premium}
        basis = _disability_basis(product, inception=1.3, recovery=0.7, deaths=0.8)
        return np.asarray(product.run(basis, mortality, own, np.log(1.01))["policy_value"].values[0])

    unpaid, with_1000 = prudent_values(0), prudent_values(1000)
    tariff = points["gross_prem_ann"].where(points["gross_prem_ann"] > 0, 1000 * unpaid / (unpaid - with_1000))
    premium = tariff * points["risk_factor"]
    policies |= {
        "months_in_force": points["duration_init_months"],
        "state": points["status"].map({"aktiv": "active", "leistung": "disabled"}),
        "months_in_state": points["claim_duration_init"],
        "premium": premium * points["freq_load"],
        "premium_frequency": 12 // points["prem_mode_months"],
        "share_billed": points["beitragsverrechnung"],
        "initial_expense": acquisition * premium,
    }
    return product.run(_disability_basis(product, 1, 1, 1) | {"lapse": product.lapses}, mortality, policies)


def french_term(product: Product) -> xr.Dataset:
    points = product.points.merge(product.read("freq_loading_table"), "left", "prem_freq")
    tariff = product.read("premium_rate_table").set_index(["rate_id", "age"])["prem_rate"]
    deaths = product.read("mort_table").set_index("age")["mort_rate"]

    def premiums(point: Any) -> Floats:
        """By age or, if they are level, their mean on the tariff's basis."""
        ages = np.arange(point.issue_age, point.cover_end_age)
        by_age = tariff[point.premium_rate_id][ages].to_numpy() * point.sum_assured * point.rating_factor
        by_age *= point.prem_freq_load
        if point.premium_form == "revisable":
            return np.asarray(by_age)
        staying = (1 - deaths[ages].to_numpy() * np.where(ages < point.ptia_end_age, 1.2, 1.0)) / 1.005
        return np.array([point.level_premium or np.average(by_age, weights=np.cumprod(np.append(1, staying[:-1])))])

    contract = {
        "type": "fr_term",
        "premium": product.by_policy_year("premium", map(premiums, points.itertuples())),
        "share_covered": [0.98, 1.0],
        "lapse": product.lapses,
        "commission": [0.4, 0.05],
        "initial_expense": 250,
    }
    policies = {
        "age": points["issue_age"],
        "term": points["cover_end_age"] - points["issue_age"],
        "benefit": points["sum_assured"],
        "premium_frequency": points["instalments"],
        "instalment_fee": points["prem_freq_fee"],
        "years_waiting": points["waiting_period_y"],
        "invalidity_until": points["ptia_end_age"],
    }
    return product.run(contract, product.life_table(), policies)


def american_term(product: Product) -> xr.Dataset:
    """Its model points differ only in how much worse the lives are that stay after the level premium."""
    points, level_years = product.points, 10
    premiums = product.read("premium_rates")["premium_pp"].to_numpy()
    jump = premiums[level_years] / premiums[level_years - 1]
    shock = product.read("shock_lapse_table").query("jump_lo < @jump <= jump_hi")["shock_lapse_rate"].item()
    deaths = product.read("mort_table")[["age", "mort_rate"]]
    years_after = np.arange(len(deaths)) - level_years

    mortality: Keys = {"model": "table"}
    for point, worsening in enumerate(points["plt_mort_factor_override"].fillna(min(1 + 0.55 * (jump - 1), 8))):
        factors = np.where(years_after < 0, 1.0, np.maximum(worsening - 0.15 * years_after, 2))
        rows = pd.DataFrame({"age": deaths["age"], "q": deaths["mort_rate"] * factors})
        mortality[f"point{point}"] = {"file": product.written(f"deaths_{point}", rows)}
    contract = {
        "type": "us_term",
        "premium": product.table("premium_rates", "premium_pp", policy_year="policy_year"),
        "premium_frequency": 1,
        "level_years": level_years,
        "lapse": [0.06, 0.05, *[0.04] * (level_years - 4), 0.06, shock, 0.3, 0.15, 0.1],
        "commission": [0.8, *[0.05] * (level_years - 1), 0.02],
        "initial_expense": 300,
    }
    policies = {
        "basis": [f"point{point}" for point in range(len(points))],
        "age": points["age_at_entry"],
        "term": 95 - points["age_at_entry"],
        "death_benefit": points["sum_assured"],
    }
    return product.run(contract, mortality, policies)


# By each one's folder among lifelib's libraries.
def universal_life(product: Product) -> xr.Dataset:
    """With no rule of its own. Its lapses double in the year after the surrender charge ends."""
    points = product.points
    years = np.arange(86)
    ages = 35 + years

    def by_year(name: str, column: str) -> Floats:
        return product.read(name)[column].to_numpy().take(years, mode="clip")

    corridor = product.read("corridor_factors").set_index("age")["corridor_factor"][ages]
    lapses = by_year("lapse_table", "lapse_rate_ann") * np.where(years == 9, 2, 1)
    persistency = by_year("prem_persistency", "prem_persistency")
    fees = (12 * (7.5 + np.where(years < 10, 0.26, 0.156) * face / 1000) for face in points["sum_assured"])
    contract = {
        "type": "universal_life",
        "premium": product.by_policy_year("premium", (each * persistency for each in points["premium_pp_ann"])),
        "policy_fee": product.by_policy_year("fee", fees),
        "risk_charge": 12 * 0.6 * by_year("coi_rates", "coi_rate_guar") / 1000,
        "death_multiple": corridor.to_numpy(),
        "declared_rate": 0.04,
        "guaranteed_rate": 0.02,
        "loan_rate": 0.0275,
        "surrender_charge": {"times": "death_benefit", "scale": 0.009},
        "surrender_charge_term": 9,
        "lapses_when_empty": False,
        "owes_charges": True,
        "lapse": lapses,
        "commission": 0.025,  # its premium tax
        "expense": 75,
        "expense_inflation": 0.025,
        "expense_inflation_from": "issue",
    }
    policies = {
        "entry_age": points["age_at_entry"],
        "months_in_force": points["duration_mth"],
        "death_benefit": points["sum_assured"],
        "death_option": points["db_option"].map({"A": "level", "B": "increasing"}),
        "allocation": 1 - points["load_prem_rate"],
        "account": points["av_pp_init"],
        "loan": points["loan_bal_init"],
    }
    return product.run(contract, product.life_table(), policies)


PRODUCTS: dict[str, Callable[[Product], xr.Dataset]] = {
    "uslib/products/universal_life": universal_life,
    "uklib/products/income_protection": income_protection,
    "uklib/products/critical_illness": critical_illness,
    "jplib/products/income_guarantee": income_guarantee,
    "delib/products/berufsunfaehigkeit": occupational_disability,
    "frlib/products/temporaire_deces": french_term,
    "uslib/products/term_life": american_term,
}
