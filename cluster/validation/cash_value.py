"""lifelib's savings model, CashValue_ME, on lifelib's own files, as a plain `unit_linked` contract."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cluster.storage.scratch import scratch_folder
from cluster.validation.sources import BEST, Engine, Figure

SOURCE = "lifelib: CashValue_ME, on its 10,000 model points"
# How each one's SHA-256 starts, in lifelib 0.17.6.
FILES = {
    "model_point_10000.xlsx": "c28eb59c3157766d",
    "product_spec_table.xlsx": "73a7c6f3ad0825c5",
    "mort_table.xlsx": "3a4075361d6e85d8",
    "surr_charge_table.xlsx": "f67e82c2c43cf4c0",
    "std_norm_rand.csv": "ee5901b992efef67",
}
TOTALS = {
    "premium": ("Premiums", "-361831327385.54"),
    "death": ("Death claims", "157846894003.23"),
    "surrender": ("Surrenders", "173466915841.10"),
    "maturity": ("Maturities", "86630527435.85"),
    "expense": ("Expenses", "7076141842.96"),
    "commission": ("Commission", "18091566369.28"),
}
REASON = (
    "These are lifelib's own undiscounted results in its first scenario of returns, with no lapses in a policy's last "
    "month and no inflation of expenses, which it applies monthly. Five of its accounts fall below 0, and their "
    "negative claims count as 0 here."
)
TOLERANCE = 1e-9
FEE, LOADING, LAST_AGE = 0.01, 1.1, 115


def _written(rows: pd.DataFrame, file: Path) -> Path:
    rows.to_csv(file, index=False)
    return file


def _policies(files: Mapping[str, str]) -> pd.DataFrame:
    points = pd.read_excel(files["model_point_10000.xlsx"]).merge(pd.read_excel(files["product_spec_table.xlsx"]))
    is_single = points["premium_type"] == "SINGLE"
    found = {
        "policy": points["policy_id"],
        "contract": "savings",
        "entry_age": points["age_at_entry"],
        "months_in_force": 0,
        "policy_term": points["policy_term"].mask(points["is_wl"], LAST_AGE - points["age_at_entry"]),
        "count": points["policy_count"],
        "account": 0,
        "death_guarantee": points["sum_assured"],
        "premium": points["premium_pp"] * np.where(is_single, 1, 12),
        "premium_frequency": np.where(is_single, 1, 12),
        "premium_term": np.where(is_single, 1, LAST_AGE),
        "allocation": 1 - points["load_prem_rate"],
        "scale": points["surr_charge_id"].fillna("none"),
    }
    return pd.DataFrame(found)


def _tariff(files: Mapping[str, str]) -> pd.DataFrame:
    """It takes its fee before this charge, and we take ours after it."""
    deaths = pd.read_excel(files["mort_table.xlsx"]).melt("Age", var_name="duration", value_name="q")
    monthly = LOADING * (1 - (1 - deaths["q"]) ** (1 / 12)) / (1 - FEE / 12)
    rows = {"attained_age": deaths["Age"], "policy_year": deaths["duration"].astype(int) + 1, "rate": 12 * monthly}
    return pd.DataFrame(rows)[deaths["Age"] < LAST_AGE]


def _penalties(files: Mapping[str, str]) -> pd.DataFrame:
    scales = pd.read_excel(files["surr_charge_table.xlsx"]).assign(none=0.0)
    return scales.assign(policy_year=scales.pop("duration") + 1).melt("policy_year", var_name="scale")


def _returns(files: Mapping[str, str]) -> pd.DataFrame:
    shocks = pd.read_csv(files["std_norm_rand.csv"]).query("scen_id == 1")["std_norm_rand"]
    level = np.exp(np.append(0, np.cumsum((0.02 - 0.03**2 / 2) / 12 + 0.03 * shocks / 12**0.5)))
    return pd.DataFrame({"scenario": 1, "month": np.arange(len(level)), "level": level})


def _settings(files: Mapping[str, str], folder: Path) -> dict[str, Any]:
    contract = {
        "type": "unit_linked",
        "fund": "fund",
        "fee": FEE,
        "risk_charge": {"file": _written(_tariff(files), folder / "tariff.csv"), "by": ["attained_age", "policy_year"]},
        "surrender_penalty": {
            "file": _written(_penalties(files), folder / "scales.csv"),
            "by": ["scale", "policy_year"],
        },
        "claims_priced_at": "middle",
        "lapses_when_empty": False,
        "lapse": [0.1, 0.08, 0.06, 0.04, 0.02],
        "commission": 0.05,
        "initial_expense": 5000,
        "expense": 500,
    }
    scenarios = {"file": _written(_returns(files), folder / "returns.csv"), "funds": {"fund": "level"}}
    return {
        "grid": {"financial": 1, "actuarial": 1},
        "portfolio": {"file": _written(_policies(files), folder / "policies.csv")},
        "market": {"rate": 0, "scenarios": scenarios},
        "mortality": {"model": "table", "file": files["mort_table.xlsx"], "across": "duration", "rows": "attained_age"},
        "contracts": {"savings": contract},
        "valuations": BEST,
    }


def cash_value(files: Mapping[str, str], engine: Engine) -> Iterator[Figure]:
    with scratch_folder() as folder:
        ours = engine(_settings(files, Path(folder)))["flow_value"].to_series()
    for flow, (name, printed) in TOTALS.items():
        yield Figure(name, printed, ours[flow], TOLERANCE * abs(float(printed)), reason=REASON)
