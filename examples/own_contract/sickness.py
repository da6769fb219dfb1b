"""Income protection that pays after a year of sickness, and whose claims rise from their own start."""

from lifecube import Amount, Decrement, Factor, Rate, WithStates, move, state_flows

HEALTHY, SICK = 0, 1


class Sickness(WithStates):
    states = {"healthy": 0, "sick": 12}  # noqa: RUF012, each with the months in it that the rule tells apart
    output_names = ("waived_premium",)

    type: str = "sickness"
    disabled: tuple[str, ...] = ("sick",)
    premium: Amount = 0.0
    benefit: Amount = 0.0
    escalation: Rate = 0.0
    inception: Decrement = 0.0  # a rule sees these two for one step
    recovery: Decrement = 0.0
    inception_loading: Factor = 1.0

    @staticmethod
    def step(terms, state, clock, growth):
        premium = terms.premium * clock.length
        if clock.in_state == HEALTHY:
            falling_sick = move(SICK, terms.inception * terms.inception_loading, level=1.0)
            return state, state_flows(premium=premium, moves=(falling_sick,), outputs=(0.0,))
        return state, state_flows(
            arrears=terms.benefit * clock.length * (clock.months_in_state >= 12),
            level_growth=(1 + terms.escalation) ** clock.length,
            death_scale=3.0,
            lapse_factor=0.0,
            moves=(move(HEALTHY, terms.recovery),),
            outputs=(premium,),
        )
