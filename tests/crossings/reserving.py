"""Any book, followed through the years with a reserve of each kind."""

import numpy as np
import xarray as xr

from tests.crossings.books import Book
from tests.crossings.checks import CLOSE, run
from tests.crossings.features import drawn

# The years are followed on mortality with no shocks, and in all scenarios.
FIXED = {"method": "best_estimate", "mortality": "makeham", "deaths": "expected", "bundles": "none", "processor": "cpu"}
BASES = {
    "net": {"method": "net_premium", "rate": 0.01, "zillmer": 0.01, "floor": "surrender_value"},
    "gross": {"method": "gross_premium", "rate": 0.015, "margins": {"lapse": -0.5, "expenses": 0.2}},
}


def _with_reserves(book):
    settings, main = book.settings, book.settings["contracts"]["main"]
    has_no_basis = book.has("pool") or (book.features["market"] == "outside" and book.has("link"))
    covered = {"contracts": ["plain"]} if has_no_basis else {}
    settings["reserves"] = {name: basis | covered | {"mortality": {"b": 4e-6}} for name, basis in BASES.items()}
    if book.kind == "traditional" and not (covered or book.has("charges")):
        main["surrender_value"] = {"reserve": "net", "scale": 0.9}
        book.policies = [{key: x for key, x in policy.items() if key != "surrender_value"} for policy in book.policies]
    rates = {"earned_rate": 0.03, "discount_rate": 0.07, "tax": 0.2, "capital": {"reserves": 0.04}}
    settings["valuations"] |= {
        "consistent": {"method": "profit", "reserves": "gross", "net": book.has("reinsurance")},
        "embedded": {"method": "profit", "reserves": "net", **rates},
        "ifrs": {"method": "ifrs17"},
    }
    return covered


def check_reserved(seed, folder, **fixed):
    sampling = ["plain", "sobol"][seed % 2] if seed % 3 else "plain"
    features = drawn(seed, **FIXED, sampling=sampling, **fixed)
    print(features)
    book = Book(features, seed)
    covered = _with_reserves(book)
    result = run(folder / "base", book)
    other = run(folder / "other", book, chunks={"policies": 2}, stresses={"tiny": {"lapse": 1e-9}})
    np.testing.assert_allclose(other["value"], result["value"], **CLOSE)
    np.testing.assert_allclose(other["stress_value"][0], result["value"], rtol=1e-6, atol=1e-4)

    def group(name):
        return xr.open_zarr(folder / "base/result.zarr", group=name).load()

    best, profit = result["value"].sel(valuation="best"), group("valuations/consistent")
    np.testing.assert_allclose(group("run_off")["later_best_estimate"][0], best, **CLOSE)
    by_contract = result["contract_value"].sel(valuation="net" if book.has("reinsurance") else "best")
    liability = by_contract.sel(contract_name=covered.get("contracts", slice(None))).sum()
    np.testing.assert_allclose(profit["value_in_force"], profit["opening_reserve"] - liability, **CLOSE)
    embedded = group("valuations/embedded")
    np.testing.assert_allclose(embedded["profit_by_source"].sum("profit_source"), embedded["profit"], **CLOSE)
    cube = xr.open_dataset(folder / "base/result.zarr", engine="lifecube", plugins=book.settings["plugins"])
    for name in BASES:
        reserves = group(f"reserves/{name}")
        np.testing.assert_allclose(reserves["policy_reserve"].sum(), reserves["reserve"][0], **CLOSE)
        paths = cube[f"reserve_path_{name}"].load().sum("policy")[: -1 : features["steps_per_year"]]
        np.testing.assert_allclose(paths, reserves["reserve"][:-1], **CLOSE)
