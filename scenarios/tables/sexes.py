"""A policy's sex, as files write it and as we do."""

import numpy as np
import pyarrow as pa

from scenarios.base.settings import Array
from scenarios.tables.cells import Cells

SEXES = {"M": 0, "male": 0, "man": 0, "F": 1, "female": 1, "woman": 1}


def sex_letters(codes: Array) -> Cells:
    """M or F, and empty for a code that is negative or NaN."""
    return Cells(pa.array(["", "M", "F"]).take(np.where(codes >= 0, codes + 1, 0).astype(np.int8)))
