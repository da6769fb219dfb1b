"""One stored run of a bridge. Its figures are held as [part, the value and then its noise by group]."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from cluster.bridge.stations import hidden
from cluster.storage.book_store import CHUNK
from scenarios.base.settings import Floats
from scenarios.sampling.groups import GROUPS


def nothing(segments: Sequence[str]) -> Floats:
    """Part 0 is the whole book, and the segments of all the runs follow."""
    return np.zeros((1 + len(segments), 1 + GROUPS))


class Run:
    def __init__(self, result: xr.Dataset, segments: Sequence[str]) -> None:
        self.result = result
        self.segments = segments
        self._names = result["valuation"].values.tolist()
        parts = {label: part for part, label in enumerate(segments, 1)}
        self._parts = np.array([parts[label] for label in result["segment"].values.tolist()] if segments else [], int)

    def of(self, variable: str, valuation: str) -> xr.Variable:
        return self.result[variable].variable[self._names.index(valuation)]

    def is_shared_out(self, valuation: str) -> bool:
        """Among policies."""
        return bool(np.isfinite(self.of("contract_value", valuation).values).all())

    def value(self, valuation: str) -> Floats:
        """The book's noise is of the kind that policies have, if they have any. Segments with no share have NaN."""
        found = nothing(self.segments)
        if self.is_shared_out(valuation):
            found[0] = (
                self.of("contract_value", valuation).values.sum(),
                *self.of("contract_noise", valuation).values.sum(axis=0),
            )
        else:
            found[0] = self.of("value", valuation).values, *self.of("noise", valuation).values
        if self.segments:
            found[self._parts] = np.column_stack(
                [self.of(x, valuation).values for x in ("segment_value", "segment_noise")]
            )
        return found

    def of_those_leaving(self, valuation: str) -> Floats:
        """What the policies' figures would gain if none of the lives that are expected to leave did."""
        found = nothing(self.segments)
        for first in range(0, self.result.sizes["policy"], CHUNK):
            rows = slice(first, first + CHUNK)
            lives, left = (self.of("policy_value", hidden(name))[rows].values for name in ("lives", "left"))
            gain = np.divide(lives, left, out=np.ones(len(lives)), where=left > 1e-9 * lives) - 1
            values = self.of("policy_value", valuation)[rows].values
            noise = self.of("policy_noise", valuation)[:, rows].values
            figures = np.vstack([values, noise]).T
            found[0] += gain @ figures
            if self.segments:
                parts = self._parts[self.result["policy_segment"][rows].values]
                found += csr_array((gain, (parts, np.arange(len(gain)))), (len(found), len(gain))) @ figures
        return found
