"""A book a year on, when all has gone as expected. The bridge then has nothing to explain."""

import copy
import datetime
from unittest import mock

import numpy as np
import xarray as xr

from cluster.bridge.crossing import cross
from cluster.bridge.stations import BridgeRuns
from cluster.inputs.loading import load_run_file
from tests.crossings.books import BREAK_EVEN, LAPSE, TODAY, Book
from tests.crossings.checks import run
from tests.crossings.features import drawn
from tests.projects import OneByOne

# What is expected must be certain, and each row must be able to say how its policy then stands.
CERTAIN = {"market": "certain", "mortality": "makeham", "deaths": "expected", "method": "best_estimate"}
ONE_ROW_EACH = {"second_life": "none", "pool": "none", "new_business": "none", "rate_lapse": "none", "move": "none"}
ONE_ROW_EACH["charges"] = "none"  # a refund needs the premiums so far, which these books leave to the contract


def _aged(policy, book, alive):
    contract = book.settings["contracts"][policy["contract"]]
    rises = dict.fromkeys(("death_benefit", "maturity_benefit"), contract.get("benefit_growth", 0))
    rises["premium"] = contract.get("premium_growth", 0)
    rises["payment"] = np.expm1(BREAK_EVEN) if "index_link" in contract else contract.get("indexation", 0)
    aged = policy | {name: policy[name] * (1 + rise) for name, rise in rises.items() if name in policy}
    if "age" in policy:
        aged |= {
            "age": policy["age"] + 1,
            "term": policy["term"] - 1,
            "months_in_force": policy["months_in_force"] + 12,
        }
    return aged | {"count": policy["count"] * alive * (1 - contract.get("lapse", 0))}


def _a_year_on(book, result):
    steps = book.features["steps_per_year"]
    cube = xr.open_dataset(result, engine="lifecube", plugins=book.settings["plugins"])
    alive = cube["survival"].isel(financial=0, actuarial=0, time=steps).values
    later = copy.deepcopy(book)
    later.policies = [_aged(policy, book, chance) for policy, chance in zip(book.policies, alive, strict=True)]
    later.settings["valuation_date"] = datetime.date(TODAY.year + 1, 12, 31)
    contract = later.settings["contracts"]["main"]
    rise = (1 + contract.get("expense_inflation", 0)) * np.exp(BREAK_EVEN * book.has("link"))
    contract |= {name: contract[name] * rise for name in ("expense", "claim_expense") if name in contract}
    return later


def check_rolled(seed, folder):
    features = drawn(seed, contract=["traditional", "annuity"][seed % 2], **CERTAIN, **ONE_ROW_EACH)
    book = Book(features, seed)
    if book.kind == "traditional":
        book.settings["contracts"]["main"]["lapse"] = LAPSE
    run(folder / "old", book)
    run(folder / "new", _a_year_on(book, folder / "old/result.zarr"))
    with mock.patch("cluster.storage.workspace.flush"):
        route = BridgeRuns(load_run_file(folder / "old/run.toml"), load_run_file(folder / "new/run.toml"))
        changes = cross(route, folder / "runs", OneByOne()).whole.set_index(["step", "valuation"])["change"].unstack()
    assert changes.loc["expected_flows"].all()
    unexplained = changes.drop(["opening", "expected_flows", "unwinding", "closing"])
    np.testing.assert_allclose(unexplained, 0, atol=1e-7, err_msg=f"{features}\n{unexplained}")
