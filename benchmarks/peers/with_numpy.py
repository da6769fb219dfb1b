"""Tuned NumPy: blocks that fit the cache, every operation in place, and all that can be hoisted out of the loop."""

import numpy as np
from job import CAP, DISCOUNT, FEE, FLOOR, GROWTH, LAPSE, SLOPE, STEPS, TRIGGER, dying, report

NET = GROWTH * (1 - FEE / 12)


def value(policies):
    account, death_guarantee, maturity_guarantee = (
        np.repeat(policies[name].to_numpy()[:, None], NET.shape[1], axis=1)
        for name in ("account", "death_guarantee", "maturity_guarantee")
    )
    q = dying(policies)
    survivors = np.cumprod(1 - q, axis=0) * DISCOUNT[:, None]
    deaths, pull = survivors / (1 - q) * q, -LAPSE * SLOPE * maturity_guarantee
    in_force, work, total = np.ones_like(account), np.empty_like(account), np.zeros(len(policies))
    for step in range(STEPS):
        account *= NET[step]
        total += deaths[step] * np.vecdot(np.maximum(account, death_guarantee, out=work), in_force)
        if step == STEPS - 1:
            total += survivors[step] * np.vecdot(np.maximum(account, maturity_guarantee, out=work), in_force)
            break
        np.divide(pull, account, out=work)
        work += LAPSE * (1 + SLOPE * TRIGGER)
        np.maximum(work, LAPSE * FLOOR, out=work)
        np.minimum(work, LAPSE * CAP, out=work)
        work *= in_force
        in_force -= work
        total += survivors[step] * np.vecdot(work, account)
    return total / NET.shape[1]


report(value, [4, 8, 16, 32, 64])
