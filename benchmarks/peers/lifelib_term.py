"""lifelib's BasicTerm_ME on copies of its own model points, with no discounting, inflation or rounding."""

import json
import sys
import time
from pathlib import Path

import lifelib
import modelx
import pandas as pd

LIBRARY = Path(lifelib.__file__).parent / "libraries/basiclife/BasicTerm_ME"
FORMULAS = {
    "disc_factors": "lambda: np.ones(max_proj_len())",
    "inflation_rate": "lambda: 0.0",
    "premium_pp": """lambda: sum_assured() * premium_table.reindex(
        pd.MultiIndex.from_arrays([age_at_entry(), policy_term()])).set_axis(model_point().index)""",
}
projection = modelx.read_model(LIBRARY).Projection
for name, formula in FORMULAS.items():
    projection.cells[name].formula = " ".join(formula.split())
projection.points = pd.concat([projection.model_point_table] * int(sys.argv[1]), ignore_index=True)
projection.model_point.formula = "lambda: points"

started = time.perf_counter()
values = projection.result_pv()
seconds = time.perf_counter() - started
found = {"library": str(LIBRARY), "seconds": seconds, "totals": values.sum().to_dict()}
print(json.dumps(found | {"values": (-values["PV Net Cashflow"]).tolist()}))
