"""Cash flows by projection year."""

import numpy as np
import xarray as xr

IN_ADVANCE = ("premium", "expense", "annuity", "commission", "ceded_premium", "ceded_commission")


def by_year(cash: xr.DataArray) -> xr.DataArray:
    """From [..., flow, time] to years from 1.

    A payment on an anniversary belongs to the year that it opens if it is in advance, and else to the one that it ends.
    """
    times = cash["time"].values
    flows = cash["flow"].values.tolist()
    years = np.arange(1, int(np.ceil(times[-1])) + 1)
    own_years = np.array([np.floor(times) + 1 if flow in IN_ADVANCE else np.ceil(times) for flow in flows]).clip(
        1, years[-1]
    )
    yearly = np.einsum("...ft,fty->...fy", cash.values, own_years[..., None] == years, optimize=True)
    return xr.DataArray(yearly, {"flow": flows, "year": years}, (*cash.dims[:-1], "year"))
