"""What a kernel notes of a step for reserves and profit: each kind of payment for one life, before deaths and lapses.

Premiums are positive here. In a net view, all amounts are net of reinsurance.
"""

from typing import NamedTuple

# At the step's start. `LEVEL_PREMIUM` is the share of a year's premium that is due, and 0 for a policy that pays none.
PREMIUM, LEVEL_PREMIUM, EXPENSE, COMMISSION, INITIAL_COST, ADVANCE, ACCOUNT = range(7)
# At its end: on death, to survivors, and to the share of those that are `LEAVERS`, by lapse or at maturity.
DEATH, DEATH_COST, IF_ALIVE, LEAVING, LEAVING_COST, COVER, LEAVERS = range(7, 14)
ALWAYS = 14
# These are at the start too. The first needs a mass_lapse, and the others a rule with paid-up policies.
SURRENDER_VALUE, PAID_UP, PAID_UP_LEVELS = range(14, 17)
FIGURES = 17

AT_START = [PREMIUM, LEVEL_PREMIUM, EXPENSE, COMMISSION, INITIAL_COST, ADVANCE]
AT_END = [DEATH, DEATH_COST, IF_ALIVE, LEAVING, LEAVING_COST, COVER]


class Noted(NamedTuple):
    """Those that are there `ALWAYS`, in their order."""

    premium: float = 0.0
    level_premium: float = 0.0
    expense: float = 0.0
    commission: float = 0.0
    initial_cost: float = 0.0
    advance: float = 0.0
    account: float = 0.0
    death: float = 0.0
    death_cost: float = 0.0
    if_alive: float = 0.0
    leaving: float = 0.0
    leaving_cost: float = 0.0
    cover: float = 0.0
    leavers: float = 0.0
