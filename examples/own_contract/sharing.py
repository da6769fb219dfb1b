"""A rule of profit sharing for a with-profit fund. Name this file under plugins in the run file."""

import numpy as np

from lifecube import Decision, FundYear, ProfitSharing


class CappedRate(ProfitSharing):
    """Credits all that it can, up to a ceiling. The rest waits in the reserve."""

    type: str = "capped_rate"
    least_share: float
    ceiling: float

    def decide(self, year: FundYear) -> Decision:
        profit_share = np.maximum(self.least_share * year.income - year.guaranteed_interest, 0)
        bonus = np.minimum(year.reserve + profit_share, year.bonus_at(self.ceiling))
        return Decision(profit_share, bonus)
