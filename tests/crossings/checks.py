"""What must hold for any book, and needs no oracle."""

import copy

import numpy as np
import xarray as xr

from tests.crossings.books import BREAK_EVEN, OTHER_RATE, RATE, TODAY, VOLATILITY, Book, flat_curve
from tests.projects import Project

TINY = 1e-9
CLOSE = {"rtol": 1e-9, "atol": 1e-8}


def run(folder, book, on_gpu=False, **tables):
    folder.mkdir()
    project = Project(folder)
    for name, content in book.files.items():
        project.write(name, content)
    return project.run(book.policies, on_gpu=on_gpu, **book.settings | tables)


def _tiny_stresses(book):
    keys = ["mortality", "catastrophe", "lapse", "expenses", "expense_inflation", "rates", "mass_lapse"]
    keys += ["funds"] * (book.kind != "own")  # which does not say what it invests
    keys += ["inflation"] * book.has("link")
    keys += ["volatility"] * (book.features["market"] not in ("certain", "outside"))
    return {f"tiny {key}": {key: TINY} for key in book.random.choice(keys, 2, replace=False)}


def _scale(table, key, factor):
    if isinstance(table.get(key), dict):
        table[key] = table[key] | {"scale": factor}
    elif key in table:
        table[key] *= factor


def _with_more_mortality(book):
    if book.has("tables"):
        _scale(book.settings["mortality"], "scale", 1.2)
    else:
        book.settings["mortality"]["scale"] = 1.2


def _with_more_lapses(book):
    for contract in book.settings["contracts"].values():
        _scale(contract["states"]["healthy"] if "states" in contract else contract, "lapse", 1.5)


def _with_more_expenses(book):
    for key in ("expense", "claim_expense", "initial_expense"):
        _scale(book.settings["contracts"]["main"], key, 1.1)


def _with_higher_rates(book):
    book.settings["market"]["rate"] = RATE + 0.01
    if book.has("discount_curve"):
        book.files["curve.csv"] = flat_curve(OTHER_RATE + 0.01)


def _with_more_inflation(book):
    book.settings["market"]["inflation"]["rate"] = BREAK_EVEN + 0.01


def _with_more_volatility(book):
    book.settings["market"]["funds"]["equity"]["volatility"] = VOLATILITY + 0.05


def _with_lower_funds(book):
    """New business has invested nothing yet."""
    invested = {"unit_linked": "account", "variable_annuity": "account", "with_profit": "assets"}.get(book.kind)
    for policy in book.policies:
        is_new = policy.get("months_in_force", 0) < 0 or policy.get("issue_date", TODAY) > TODAY
        if invested in policy and not is_new:
            policy[invested] *= 0.8
    if "assets.csv" in book.files:
        book.files["assets.csv"] = (
            book.files["assets.csv"].replace(",900,", ",720,").replace(",200,equity", ",160,equity")
        )
    elif book.features["method"] == "scr":
        for valuation in book.settings["valuations"].values():
            _scale(valuation, "assets", 0.8)
    if book.has("pool") and book.kind != "participating":
        book.settings["pools"]["fund"]["assets"] *= 0.9  # half of it is in the fund


ASSUMPTIONS = {
    "funds": (-0.2, _with_lower_funds),
    "mortality": (0.2, _with_more_mortality),
    "lapse": (0.5, _with_more_lapses),
    "expenses": (0.1, _with_more_expenses),
    "rates": (0.01, _with_higher_rates),
    "inflation": (0.01, _with_more_inflation),
    "volatility": (0.05, _with_more_volatility),
}


def _assumption(book):
    """One that both a stress and the run file can change."""
    market = book.features["market"]
    keys = ["mortality", "lapse", "expenses"]
    keys += ["funds"] * (book.kind in ("unit_linked", "variable_annuity", "with_profit", "participating"))
    has_priced_bond = book.kind == "participating" and book.has("discount_curve")
    keys += ["rates"] * (market != "outside" and not has_priced_bond)
    keys += ["inflation"] * (market != "outside" and book.has("link"))
    keys += ["volatility"] * (market in ("lognormal", "hull_white"))
    return str(book.random.choice(keys))


def tiny_stresses_change_nothing(result):
    tiny = [name for name in result["stress"].values if name.startswith("tiny")]
    for name in tiny:
        stressed = result["stress_value"].sel(stress=name)
        np.testing.assert_allclose(stressed, result["value"], rtol=1e-6, atol=1e-4, err_msg=name)


def a_stress_is_a_run_with_that_assumption(result, book, key, folder):
    changed = copy.deepcopy(book)
    ASSUMPTIONS[key][1](changed)
    expected = run(folder, changed)
    stressed = result.sel(stress="assumption")
    np.testing.assert_allclose(stressed["stress_value"], expected["value"], rtol=1e-7, atol=1e-7, err_msg=key)
    if "stress_scr_ratio" in stressed:
        position = xr.open_zarr(folder / "result.zarr", group="valuations/other").load()
        for name in ("own_funds", "scr", "mcr"):
            found = stressed[f"stress_{name}"].sel(valuation="other")
            np.testing.assert_allclose(found, position[name], rtol=1e-6, err_msg=f"{name} under {key}")
    few_deaths_may_hide_it = book.features["deaths"] == "sampled" and key in ("mortality", "lapse")
    its_rule_holds_no_fund = book.features["rule"] == "own" and key == "funds"
    if key not in ("volatility", "inflation") and not (few_deaths_may_hide_it or its_rule_holds_no_fund):
        assert not np.allclose(expected["value"], result["value"], rtol=1e-12)


def a_valuations_own_curve_is_a_run_on_that_curve(result, book, folder):
    changed = copy.deepcopy(book)
    changed.settings["market"]["rate"] = OTHER_RATE
    del changed.settings["valuations"]["on_curve"]["discount_curve"]
    expected = run(folder, changed).sel(valuation="on_curve")
    for name in ("value", "standard_error", "policy_value"):
        np.testing.assert_allclose(result[name].sel(valuation="on_curve"), expected[name], rtol=1e-7, atol=1e-7)


def parts_add_up(result):
    shared = result.sel(valuation=result["best_estimate"].notnull())
    for part, dimension in (("policy", "policy"), ("contract", "contract_name"), ("cohort", "cohort_number")):
        np.testing.assert_allclose(shared[f"{part}_value"].sum(dimension), shared["value"], **CLOSE, err_msg=part)
    if "segment" in result.dims:
        by_policy = shared["policy_value"].groupby("channel").sum()
        np.testing.assert_allclose(shared["segment_value"], by_policy, **CLOSE, err_msg="segments")
        np.testing.assert_allclose(result["segment_cash_flow"].sum("segment"), result["cash_flow"], **CLOSE)
        np.testing.assert_allclose(
            result["segment_yearly_cash_flow"].sum("segment"), result["yearly_cash_flow"], **CLOSE
        )
    np.testing.assert_allclose(
        result["yearly_cash_flow"].sum("projection_year"), result["cash_flow"].sum("time"), **CLOSE
    )
    if "segment_charge_value" in result:
        charges = result["item_value"].sel(item=result["charge"].values)
        np.testing.assert_allclose(result["segment_charge_value"].sum("segment"), charges, **CLOSE, err_msg="charges")
    if "pool_market_value" in result:
        members = result["pool_guaranteed_value"] + result["pool_discretionary_value"]
        np.testing.assert_allclose(
            members, result["contract_value"].sel(valuation="best", contract_name="main"), **CLOSE
        )
    if "state_name" in result.dims:
        of_states = shared["contract_value"].sel(contract_name="main")
        np.testing.assert_allclose(shared["state_value"].sum("state_name"), of_states, **CLOSE, err_msg="states")
    if "in_force_value" in result:
        np.testing.assert_allclose(shared["in_force_value"] + shared["new_business_value"], shared["value"], **CLOSE)


def the_position_has_the_best_estimate_of_the_written_policies(result, book, path):
    """It takes that from cash flows by contract, which need not follow sampled deaths."""
    position = xr.open_zarr(path, group="valuations/other").load()
    assert np.isfinite(position["template_amount"]).all()
    if book.features["deaths"] == "expected":
        written = result.get("in_force_value", result["value"]).sel(valuation="best")
        np.testing.assert_allclose(position["gross_best_estimate"], written, **CLOSE)


def net_and_ceded_make_gross(result):
    value = result["value"].to_series()
    np.testing.assert_allclose(result["flow_value"].sum(), value.get("net", value["best"]), **CLOSE, err_msg="flows")
    if "net" in value:
        gross, ceded, net = result["gross_to_net_value"].values
        np.testing.assert_allclose([gross, net, net + ceded], value[["best", "net", "best"]], **CLOSE)


def cash_flows_are_those_of_expected_deaths(result, book, folder):
    """Gives that run, whose flows add up to its value with no noise."""
    expected = run(folder, book, portfolio=book.settings["portfolio"] | {"deaths": "expected"})
    if not any(map(book.has, ("second_life", "link", "pool", "move"))):  # whose flows may follow the sampled deaths
        np.testing.assert_allclose(result["flow_value"], expected["flow_value"], **CLOSE)
    return expected


def shortcuts_are_the_slow_paths(result, book, path):
    """The cube takes each policy on its own, through every pair of scenarios."""
    cube = xr.open_dataset(path, engine="lifecube", plugins=book.settings["plugins"])
    paths = cube["deflated_cash_flow"].load().sum("time")
    weights = cube["scenario_weight"].broadcast_like(paths.isel(actuarial=0))
    if book.has("bundles"):
        first = cube["policy_first_scenario"].values
        place = xr.DataArray(np.arange(paths.sizes["financial"])[:, None] - first, dims=("financial", "policy"))
        size = book.settings["grid"]["scenarios_per_policy"]
        weights = weights * ((place >= 0) & (place < size) | xr.DataArray(first < 0, dims="policy"))
    else:
        np.testing.assert_allclose(paths.sum("policy"), result["present_value"], **CLOSE, err_msg="present values")
    values = paths.weighted(weights).mean(["financial", "actuarial"]) + cube["correction"].sum("time")
    np.testing.assert_allclose(values, result["policy_value"].sel(valuation="best"), **CLOSE, err_msg="policies")


def routes_change_no_figure(result, book, folder):
    """Neither segments, nor the size of tasks, nor the stresses beside it."""
    other = copy.deepcopy(book)
    other.settings["portfolio"]["segments"] = [] if book.has("segments") else ["channel"]
    found = run(folder, other, chunks={"policies": 2})
    for name in ("value", "policy_value", "cash_flow", "flow_value"):
        np.testing.assert_allclose(found[name], result[name], rtol=1e-8, atol=1e-8, err_msg=name)


def the_gpu_gives_the_same_figures(book, folder):
    """For its last two policies, since the simulator is slow."""
    small = copy.deepcopy(book)
    small.policies = book.policies[-2:]
    expected = run(folder / "cpu", small)
    xr.testing.assert_allclose(run(folder / "gpu", small, on_gpu=True), expected, rtol=1e-8, atol=1e-8)


def check(features, seed, folder):
    book = Book(features, seed)
    key = _assumption(book)
    stresses = _tiny_stresses(book) | {"assumption": {key: ASSUMPTIONS[key][0]}}
    result = run(folder / "base", book, stresses=stresses)
    assert np.isfinite(result["value"]).all()
    assert np.isfinite(result["standard_error"]).all()
    tiny_stresses_change_nothing(result)
    parts_add_up(result)
    if "stress_scr_ratio" in result:
        the_position_has_the_best_estimate_of_the_written_policies(result, book, folder / "base/result.zarr")
    if features["deaths"] == "sampled":
        net_and_ceded_make_gross(cash_flows_are_those_of_expected_deaths(result, book, folder / "expected"))
    else:
        net_and_ceded_make_gross(result)
    shortcuts_are_the_slow_paths(result, book, folder / "base/result.zarr")
    a_stress_is_a_run_with_that_assumption(result, book, key, folder / "changed")
    routes_change_no_figure(result, book, folder / "other")
    if book.has("discount_curve") and features["market"] != "outside":  # whose own deflators ignore market.rate
        a_valuations_own_curve_is_a_run_on_that_curve(result, book, folder / "on curve")
    if features["processor"] == "gpu":
        the_gpu_gives_the_same_figures(book, folder)
