"""Runs lifelib's own national models, and writes down the figures that `lifecube validate` is held to."""

import json
from pathlib import Path

import lifelib
import modelx
import numpy as np
import pandas as pd

from cluster.validation.national.figures import EXPECTED, WEIGHT, digest_of
from cluster.validation.national.products import PRODUCTS


def figures_of(folder):
    (model,) = (modelx.read_model(each) for each in folder.glob("*_S"))
    found = {}
    for point in pd.read_csv(folder / "model_point_table.csv")["point_id"].tolist():
        by_month = -model.Projection[point].result_cf()["net_cf"].to_numpy()
        found[str(point)] = float(f"{by_month @ WEIGHT ** (np.arange(len(by_month)) // 12):.12g}")
    model.close()
    return found


def cash_value_totals():
    """For `cluster/validation/cash_value.py`."""
    projection = modelx.read_model(Path(lifelib.__file__).parent / "libraries/savings/CashValue_ME").Projection
    projection.model_point_table = projection.model_point_10000
    projection.inflation_rate.formula = "lambda: 0.0"
    projection.lapse_rate.formula = (
        "lambda t: np.maximum(0.1 - 0.02 * duration(t), 0.02) * (duration_mth(t) + 1 < 12 * policy_term())"
    )
    flows = {
        "premium": lambda t: -projection.premiums(t),
        "death": lambda t: projection.claims(t, "DEATH"),
        "surrender": lambda t: projection.claims(t, "LAPSE").clip(lower=0),
        "maturity": lambda t: projection.claims(t, "MATURITY").clip(lower=0),
        "expense": projection.expenses,
        "commission": projection.commissions,
    }
    return {name: sum(flow(t).sum() for t in range(projection.max_proj_len())) for name, flow in flows.items()}


if __name__ == "__main__":
    folders = {name: Path(lifelib.__file__).parent / "libraries" / name for name in PRODUCTS}
    expected = {name: {"digest": digest_of(each), "figures": figures_of(each)} for name, each in folders.items()}
    EXPECTED.write_text(json.dumps(expected, indent=1) + "\n")
    print(cash_value_totals())
