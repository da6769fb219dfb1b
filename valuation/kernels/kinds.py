"""The kinds of payment that the kernels keep apart. A run holds only the first so many, as its contracts need."""

import numpy as np

PREMIUM, EXPENSE, ADVANCE, DEATH, ARREARS, WITHDRAWAL, MATURITY, SURRENDER = range(8)
PLAIN_KINDS = 8

# Parts of those payments, which add nothing to a value. The last two are what the guarantees leave of the benefits.
CHARGES = FEE, RIDER_FEE, ALLOCATION_CHARGE, POLICY_FEE, RISK_CHARGE, SURRENDER_CHARGE = range(8, 14)
DEATH_COST, LIVING_COST, ACCOUNT_ON_DEATH, ACCOUNT_TO_SURVIVORS = range(14, 18)
ITEMISED_KINDS = 18

COMMISSION, DEATH_EXPENSE, LEAVING_EXPENSE, CLAWBACK = range(18, 22)
# What reinsurance adds to the insurer's outgo. A gross value leaves these out, and a net one has them in the others.
CEDED_PREMIUM, CEDED_COMMISSION, CEDED_ADVANCE, CEDED_DEATH, CEDED_TO_SURVIVORS = range(22, 27)
COSTED_KINDS = 27

OUTPUTS = range(27, 35)  # rules' own figures, which add nothing to a value
RULE_KINDS = 35

# With states: deaths beyond those of the basis, which go to its survivors, and what is paid on a move.
OTHER_DEATH, ENTRY = 35, 36
BENEFITS = (ADVANCE, DEATH, ARREARS, WITHDRAWAL, MATURITY, SURRENDER, OTHER_DEATH, ENTRY)
# Each state then has kinds of its own, from its place in `BY_STATE`. They are parts of the above, before reinsurance.
LIVES_IN, PREMIUMS_IN, BENEFITS_IN, COSTS_IN = 0, 1, 2, 5  # the last two have one for each recipient
OF_A_STATE = 8
MOST_STATES = 32
ALL_KINDS = 37 + OF_A_STATE * MOST_STATES
BY_STATE = range(37, ALL_KINDS, OF_A_STATE)

IN_VALUE = (*range(PLAIN_KINDS), COMMISSION, DEATH_EXPENSE, LEAVING_EXPENSE, CLAWBACK, OTHER_DEATH, ENTRY)
CEDED = tuple(range(CEDED_PREMIUM, COSTED_KINDS))
OFFSETS = dict(zip(CEDED, (PREMIUM, COMMISSION, ADVANCE, DEATH, ARREARS), strict=True))  # what each is netted against

# Who gets each: all who are in force at the step's start, those who die in it, or else its survivors.
TO_LIVING, ON_DYING, TO_SURVIVORS = range(3)
RULES_DUE_AT_START = (
    *(PREMIUM, EXPENSE, ADVANCE, COMMISSION),
    *(CEDED_PREMIUM, CEDED_COMMISSION, CEDED_ADVANCE),
    *(ALLOCATION_CHARGE, POLICY_FEE, RISK_CHARGE),
    *OUTPUTS,
)
DUE_AT_START = frozenset(RULES_DUE_AT_START).union(
    first + kind for first in BY_STATE for kind in (LIVES_IN, PREMIUMS_IN, BENEFITS_IN, COSTS_IN)
)
AT_START = DUE_AT_START | {FEE, RIDER_FEE}  # but fees are deflated from the step's end
ON_DEATH = frozenset((DEATH, DEATH_COST, ACCOUNT_ON_DEATH, DEATH_EXPENSE, CEDED_DEATH)).union(
    first + kind + ON_DYING for first in BY_STATE for kind in (BENEFITS_IN, COSTS_IN)
)
RECIPIENTS = np.array(
    [TO_LIVING if kind in AT_START else ON_DYING if kind in ON_DEATH else TO_SURVIVORS for kind in range(ALL_KINDS)]
)

# What a result reports, as these kinds with their signs.
FLOWS = {
    "premium": {PREMIUM: 1},
    "expense": {EXPENSE: 1, DEATH_EXPENSE: 1, LEAVING_EXPENSE: 1},
    "annuity": {ADVANCE: 1, ARREARS: 1},
    "death": {DEATH: 1, OTHER_DEATH: 1},
    "withdrawal": {WITHDRAWAL: 1},
    "surrender": {SURRENDER: 1},
    "maturity": {MATURITY: 1},
}
# These follow where a run has any.
COMMISSION_FLOWS = {"commission": {COMMISSION: 1}, "clawback": {CLAWBACK: 1}}
CEDED_FLOWS = {
    "ceded_premium": {CEDED_PREMIUM: 1},
    "ceded_benefit": {CEDED_ADVANCE: 1, CEDED_DEATH: 1, CEDED_TO_SURVIVORS: 1},
    "ceded_commission": {CEDED_COMMISSION: 1},
}
ENTRY_FLOWS = {"entry": {ENTRY: 1}}
ALL_FLOWS = FLOWS | COMMISSION_FLOWS | CEDED_FLOWS | ENTRY_FLOWS
# The same, with what is paid at a step's start apart from the rest, since one time both ends a year and opens the next.
TIMED_FLOWS = list(dict.fromkeys((flow, kind in DUE_AT_START) for flow, kinds in ALL_FLOWS.items() for kind in kinds))
NAMED_CHARGES = dict(
    zip(
        ("fee", "rider_fee", "allocation_charge", "policy_fee", "risk_charge", "surrender_charge"), CHARGES, strict=True
    )
)
# What a segment sums: those flows undiscounted, and then the charges deflated.
SEGMENT_SUMS = [*TIMED_FLOWS, *((name, kind in DUE_AT_START) for name, kind in NAMED_CHARGES.items())]
CHARGES_BY_SEGMENT = range(len(TIMED_FLOWS), len(SEGMENT_SUMS))

# In their place, a kernel may record what a step pays for each life in force. Expenses that recur stand apart.
START, START_COST, DEATH_BENEFIT, DEATH_CLAIM, IF_ALIVE, LEAVING, LEAVING_CLAIM = range(7)
LAPSE_RATE, LAPSE_FACTOR, COST_INFLATION = range(7, 10)
START_COMMISSION, GIVING_UP, MASS_LAPSE = range(10, 13)  # a part of START, and what a surrender at the start costs
PER_LIFE = 13
PER_LIFE_AT_START = [START, START_COST, START_COMMISSION, GIVING_UP]
PER_LIFE_AT_END = [DEATH_BENEFIT, DEATH_CLAIM, IF_ALIVE, LEAVING, LEAVING_CLAIM]
