"""A plugin with rules of a user's own, on second lives, links and pools."""

from lifecube import Amount, Annuity, FundWeights, Rate, TwoLives, WithProfit, flows


class FuneralPension(Annuity):
    """A member's death pays some years of pension."""

    type: str = "funeral_pension"
    funeral: Rate = 0.2

    @staticmethod
    def start(terms):
        return terms.payment, 1.0

    @staticmethod
    def step(terms, state, clock, growth):
        index = state[1]
        paid = terms.payment * index * clock.payment_due
        funeral = terms.payment * index * terms.funeral
        if clock.for_partner:
            paid, funeral = paid * terms.reversion, 0.0
        elif clock.step < terms.deferral and not terms.payment_frequency:
            paid = 0.0
        if clock.ends_year:
            index *= 1 + terms.indexation
        in_arrears = terms.timing * paid
        return (terms.payment * index, index), flows(advance=paid - in_arrears, arrears=in_arrears, death=funeral)

    @staticmethod
    def on_surrender(terms, state, clock):
        return 0.0


class LoyalWithProfit(WithProfit):
    """It pays more at maturity, and has no bonus beyond the guaranteed rate outside a pool."""

    type: str = "loyal_with_profit"
    loyalty: Rate = 0.05

    @staticmethod
    def start(terms):
        return terms.account, 0.0, 0.0

    @staticmethod
    def step(terms, state, clock, growth):
        account = state[0] * (1 + terms.guaranteed_rate * clock.ends_policy_year)
        paid = flows(death=terms.death_multiple * account, surrender=account, maturity=account * (1 + terms.loyalty))
        return (account, 0.0, 0.0), paid

    @staticmethod
    def on_anniversary(terms, state):
        return state[0] * (1 + terms.guaranteed_rate), 0.0, 0.0

    @staticmethod
    def on_surrender(terms, state, clock):
        return state[0]


class JointBond(TwoLives):
    """It pays its fund, and at least the floor on death."""

    type: str = "joint_bond"
    fund: FundWeights = None
    account: Amount = 0.0
    floor: Amount = 0.0

    @staticmethod
    def start(terms):
        return (terms.account,)

    @staticmethod
    def step(terms, state, clock, growth):
        account = state[0] * growth
        return (account,), flows(death=max(account, terms.floor), surrender=account, maturity=account)
