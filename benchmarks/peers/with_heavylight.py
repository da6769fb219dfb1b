"""heavylight: a model of recursive methods, vectorised over policies and scenarios with NumPy as its manual shows."""

import heavylight
import numpy as np
from job import CAP, DISCOUNT, FEE, FLOOR, GROWTH, LAPSE, SLOPE, STEPS, TRIGGER, dying, report


class Savings(heavylight.LightModel):
    """It frees each result after its last use, once a first run has shown when that is."""

    def __init__(self):
        super().__init__(agg_function=None)

    def Load(self, policies):
        self.q = dying(policies)[:, :, None]
        self.data = {name: policies[name].to_numpy()[:, None] for name in policies if name != "policy"}

    def account(self, t):
        return (self.account(t - 1) if t else self.data["account"]) * (GROWTH[t] * (1 - FEE / 12))

    def in_force(self, t):
        return self.survivors(t - 1) - self.leavers(t - 1) if t else 1.0

    def survivors(self, t):
        return self.in_force(t) * (1 - self.q[t])

    def leavers(self, t):
        if t == STEPS - 1:
            return self.survivors(t)
        moneyness = self.data["maturity_guarantee"] / self.account(t)
        return self.survivors(t) * (LAPSE * np.clip(1 - SLOPE * (moneyness - TRIGGER), FLOOR, CAP))

    def claims(self, t):
        on_death = self.in_force(t) * self.q[t] * np.maximum(self.account(t), self.data["death_guarantee"])
        paid = np.maximum(self.account(t), self.data["maturity_guarantee"]) if t == STEPS - 1 else self.account(t)
        return (on_death + self.leavers(t) * paid).mean(axis=1)

    def present_value(self, t):
        self.result = (self.present_value(t - 1) if t else 0.0) + self.claims(t) * DISCOUNT[t]
        return self.result


model = Savings()


def value(policies):
    is_first = not hasattr(model, "result")
    model.Load(policies)
    if is_first:
        model.RunModel(STEPS - 1)
    else:
        model.RunOptimized()
    return model.result


report(value, [8, 16, 32, 64, 128])
