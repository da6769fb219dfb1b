"""A policy's true dates, as the columns of an array [policy, column]. They are in months, and not rounded to a step.

An anniversary acts at the nearest boundary between steps. Each one after today and up to maturity acts just once.
"""

import numpy as np

from scenarios.base.settings import Array, Floats

(
    ELAPSED,  # from the issue date to today; negative for new business
    MATURES,  # these two are from the issue date
    PREMIUMS_END,
    PAYMENTS_FROM,  # from today to the date that an annuity's instalments count from
    PAYMENT_FREQUENCY,
    IN_ARREARS,  # the last four are 0 or 1
    OPENS_WITH_ANNIVERSARY,  # one is still to come, and is nearest to today
    ENDS_WITH_ANNIVERSARY,  # the last step's end brings one
    MATURES_AFTER_ANNIVERSARY,  # and that one falls before maturity, not on it
) = COLUMNS = range(9)

INSTANT = 1e-9  # less than this is left only by floating point
A_DAY = 1.01 / 28  # a policy that ends on the eve of an anniversary has run for that whole year


def opens_with_anniversary(elapsed: Floats, duration: Array, per_year: int) -> Array:
    """`duration` is rounded to a step, and so may count an anniversary that today's amounts do not include."""
    return (duration > 0) & (duration % per_year == 0) & (elapsed < 12 * (duration // per_year) - INSTANT)


def set_anniversaries(dates: Floats, duration: Array, steps: Array, per_year: int) -> None:
    """From the first two columns, and each policy's duration and term in steps."""
    last_anniversary = 12 * np.floor((dates[:, MATURES] + A_DAY) / 12)
    has_one_left = last_anniversary > 12 * (np.maximum(duration + steps - 1, 0) // per_year)
    dates[:, OPENS_WITH_ANNIVERSARY] = opens_with_anniversary(dates[:, ELAPSED], duration, per_year)
    dates[:, ENDS_WITH_ANNIVERSARY] = has_one_left
    dates[:, MATURES_AFTER_ANNIVERSARY] = has_one_left & (last_anniversary < dates[:, MATURES] - INSTANT)
