"""Cash flows by projection year."""

import numpy as np
import xarray as xr

IN_ADVANCE = ("premium", "expense", "annuity", "commission", "ceded_premium", "ceded_commission")


def by_year(result: xr.Dataset, variable: str) -> xr.DataArray:
    """`cash_flow`, that of segments or their errors, as [..., flow, year] from year 1."""
    yearly = variable.replace("cash_flow", "yearly_cash_flow")
    if yearly not in result:
        return _from_times(result[variable])
    labels = {"flow": result["flow"].values.tolist(), "year": result["projection_year"].values}
    return xr.DataArray(result[yearly].values, labels, (*result[yearly].dims[:-1], "year"))


def _from_times(cash: xr.DataArray) -> xr.DataArray:
    """Release 0.1.0 stored no years. Its report took each flow as wholly in advance or in arrears, and so does this."""
    times = cash["time"].values
    flows = cash["flow"].values.tolist()
    years = np.arange(1, int(np.ceil(times[-1])) + 1)
    own_years = np.array([np.floor(times) + 1 if flow in IN_ADVANCE else np.ceil(times) for flow in flows]).clip(
        1, years[-1]
    )
    yearly = np.einsum("...ft,fty->...fy", cash.values, own_years[..., None] == years, optimize=True)
    return xr.DataArray(yearly, {"flow": flows, "year": years}, (*cash.dims[:-1], "year"))
