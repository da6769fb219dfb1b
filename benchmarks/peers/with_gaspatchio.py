"""gaspatchio: a row for each policy and scenario, whose columns are lists over time."""

import numpy as np
import polars as pl
from gaspatchio import ActuarialFrame
from job import CAP, DISCOUNT, FEE, FLOOR, GROWTH, LAPSE, SLOPE, STEPS, TRIGGER, dying, report


def lists(table):
    return pl.Series(np.ascontiguousarray(table)).arr.to_list()


SCENARIOS = pl.DataFrame({"level": lists(np.cumprod(GROWTH * (1 - FEE / 12), axis=0).T)})


def value(policies):
    """What depends on the policy alone, or on the scenario alone, is worked out before they are joined."""
    q = dying(policies)
    survivors = np.cumprod(1 - q, axis=0) * DISCOUNT[:, None]
    points = pl.from_pandas(policies[["account", "death_guarantee", "maturity_guarantee"]]).with_columns(
        deaths=lists((survivors / (1 - q) * q).T),
        lapsing=lists((survivors * (np.arange(STEPS) < STEPS - 1)[:, None]).T),
        maturing=survivors[-1],
    )
    af = ActuarialFrame(points.join(SCENARIOS, how="cross", maintain_order="left"))
    af.fund = af.level * af.account
    af.lapse = (1 - SLOPE * (af.maturity_guarantee / af.fund - TRIGGER)).clip(FLOOR, CAP) * LAPSE
    af.in_force = (1 - af.lapse).cum_prod().projection.previous_period(fill_value=1.0)
    af.on_death = af.fund + (af.death_guarantee - af.fund).clip(lower_bound=0.0)
    af.claims = af.in_force * (af.deaths * af.on_death + af.lapsing * af.lapse * af.fund)
    af.last = af.fund.list.last()
    af.at_maturity = af.last + (af.maturity_guarantee - af.last).clip(lower_bound=0.0)
    af.value = af.claims.list.sum() + af.in_force.list.last() * af.maturing * af.at_maturity
    return af.select("value").collect()["value"].to_numpy().reshape(len(policies), -1).mean(axis=1)


report(value, [2, 8, 32])
