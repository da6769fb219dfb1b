"""The kinds of payment that the kernels keep apart. A run holds only the first so many, as its contracts need."""

PREMIUM, EXPENSE, ADVANCE, DEATH, ARREARS, WITHDRAWAL, MATURITY, SURRENDER = range(8)
PLAIN_KINDS = 8

# Parts of those payments, which add nothing to a value. The last two are what the first four leave of the benefits.
FEE, RIDER_FEE, DEATH_COST, LIVING_COST, ACCOUNT_ON_DEATH, ACCOUNT_TO_SURVIVORS = range(8, 14)
ITEMISED_KINDS = 14

COMMISSION, DEATH_EXPENSE, LEAVING_EXPENSE, CLAWBACK = range(14, 18)
# What reinsurance adds to the insurer's outgo. A gross value leaves these out, and a net one has them in the others.
CEDED_PREMIUM, CEDED_COMMISSION, CEDED_ADVANCE, CEDED_DEATH, CEDED_TO_SURVIVORS = range(18, 23)
ALL_KINDS = 23

IN_VALUE = (*range(PLAIN_KINDS), COMMISSION, DEATH_EXPENSE, LEAVING_EXPENSE, CLAWBACK)
CEDED = tuple(range(CEDED_PREMIUM, ALL_KINDS))

# Who gets each: all who are in force at the step's start, those who die in it, or else its survivors.
DUE_AT_START = (PREMIUM, EXPENSE, ADVANCE, COMMISSION, CEDED_PREMIUM, CEDED_COMMISSION, CEDED_ADVANCE)
AT_START = (*DUE_AT_START, FEE, RIDER_FEE)  # but fees are deflated from the step's end
ON_DEATH = (DEATH, DEATH_COST, ACCOUNT_ON_DEATH, DEATH_EXPENSE, CEDED_DEATH)
