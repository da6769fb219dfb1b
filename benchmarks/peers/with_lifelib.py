"""lifelib: CashValue_ME_EX4, the savings model that it has tuned for scenarios, with formulas set to this product."""

from pathlib import Path

import job
import lifelib
import modelx
import pandas as pd

FORMULAS = {
    "inv_return_table": "lambda: np.tile(job.GROWTH.T - 1, (point_size(), 1))",
    "maint_fee_rate": "lambda: job.FEE / 12",
    "mort_rate_mth": "lambda t: np.repeat(dying[t], scen_size)",
    "lapse_rate": """lambda t: (t < job.STEPS - 1) * job.LAPSE * np.clip(
        1 - job.SLOPE * (guarantee / av_pp_at(t + 1, "BEF_PREM") - job.TRIGGER), job.FLOOR, job.CAP)""",
    "pols_lapse": """lambda t: (pols_if_at(t, "BEF_DECR") - pols_death(t)) * lapse_rate(t)""",
    "pv_claims": """lambda kind=None: sum(
        job.DISCOUNT[t] * (pols_death(t) * np.maximum(sum_assured(), av_pp_at(t + 1, "BEF_PREM"))
        + pols_lapse(t) * av_pp_at(t + 1, "BEF_PREM")) for t in range(job.STEPS)
    ) + job.DISCOUNT[-1] * pols_maturity(job.STEPS) * np.maximum(guarantee, av_pp_at(job.STEPS, "BEF_PREM"))""",
}
projection = modelx.read_model(Path(lifelib.__file__).parent / "libraries/savings/CashValue_ME_EX4").Projection
projection.job, projection.scen_size = job, job.GROWTH.shape[1]
for name, formula in FORMULAS.items():
    projection.cells[name].formula = " ".join(formula.split())
SAMPLE = projection.model_point_table.iloc[0]


def value(policies):
    points = pd.DataFrame([SAMPLE] * len(policies), pd.RangeIndex(len(policies), name="point_id"))
    projection.model_point_table = points.assign(
        policy_term=job.STEPS // 12,
        policy_count=1,
        duration_mth=0,
        premium_pp=0,
        av_pp_init=policies["account"].to_numpy(),
        sum_assured=policies["death_guarantee"].to_numpy(),
    )
    projection.dying = job.dying(policies)
    projection.guarantee = policies["maturity_guarantee"].to_numpy().repeat(projection.scen_size)
    return projection.pv_claims().reshape(len(policies), -1).mean(axis=1)


job.report(value, [16, 64, 128])
