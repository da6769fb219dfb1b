"""Every variable that lifecube gives out or stores: its dimensions, units and meaning."""

from typing import Any, NamedTuple

import xarray as xr

MONEY = "currency"  # that of the policy file
_FAN = ("pool", "year", "probability")
_CUBE = ("financial", "actuarial", "time", "policy")


class Variable(NamedTuple):
    dimensions: tuple[str, ...]
    units: str
    description: str

    @property
    def attributes(self) -> dict[str, Any]:
        return {"units": self.units, "description": self.description}


# The three figures that a valuation is split into, with the name of each one's standard error.
FIGURES = {"value": "standard_error", "best_estimate": "best_estimate_error", "risk_margin": "risk_margin_error"}
_MEANINGS = {
    "value": "benefits plus expenses minus premiums, valued today",
    "best_estimate": "the expected part of the value",
    "risk_margin": "the value minus its best estimate",
}


def _figures(prefix: str, *dimensions: str) -> dict[str, Variable]:
    found = {}
    for name, error in FIGURES.items():
        found[prefix + name] = Variable(("valuation", *dimensions), MONEY, _MEANINGS[name])
        found[prefix + error] = Variable(("valuation", *dimensions), MONEY, f"standard error of {prefix}{name}")
    return found


def _with_error(name: str, dimensions: tuple[str, ...], units: str, description: str) -> dict[str, Variable]:
    error = Variable(dimensions, units, f"standard error of {name}")
    return {name: Variable(dimensions, units, description), f"{name}_error": error}


def _also_by_segment(name: str, description: str, *dimensions: str, units: str = MONEY) -> dict[str, Variable]:
    by_segment = _with_error(f"{name}_by_segment", ("segment", *dimensions), units, description)
    return _with_error(name, dimensions, units, description) | by_segment


def _units(prefix: str, *dimensions: str) -> dict[str, Variable]:
    held = Variable(dimensions, MONEY, "what the accounts of unit-linked policies hold today")
    rest = _with_error(
        f"{prefix}non_unit_value", ("valuation", *dimensions), MONEY, "the best estimate less those units"
    )
    return {f"{prefix}unit_value": held, **rest}


def _stress_figures(prefix: str = "stress_", *more: str) -> dict[str, Variable]:
    dimensions = ("stress", "valuation", *more)
    found = {}
    for name, error in FIGURES.items():
        found[f"{prefix}{name}"] = Variable(dimensions, MONEY, f"{name} under the stress; NaN if not asked for")
        found[f"{prefix}{error}"] = Variable(dimensions, MONEY, f"standard error of {prefix}{name}")
        found |= _with_error(f"{prefix}{name}_change", dimensions, MONEY, f"{prefix}{name} less the base run's")
    return found


# The figures of a Solvency II position whose change each stress gives, with their units.
POSITION = {"own_funds": MONEY, "scr": MONEY, "mcr": MONEY, "scr_ratio": "1", "mcr_ratio": "1"}


def _stressed_position() -> dict[str, Variable]:
    dimensions = ("stress", "valuation")
    found: dict[str, Variable] = {}
    for name, units in POSITION.items():
        found |= _with_error(f"stress_{name}", dimensions, units, f"the standard formula's {name} under the stress")
        found |= _with_error(f"stress_{name}_change", dimensions, units, f"stress_{name} less the base run's")
    return found


# These are never beside the user's columns, and so take none of their names.
IN_GROUPS = {
    "policy_noise": Variable(("valuation", "group", "policy"), MONEY, "as noise; only within a bridge"),
    "policy_segment": Variable(("policy",), "", "its position among the segments; only within a bridge"),
    # resolved rates
    "rate_layout": Variable(
        ("layout",), "", "JSON: the bases and the contracts' tables, with the shapes of their arrays"
    ),
    "rate_figures": Variable(("rate_figure",), "", "those arrays, end to end"),
    # pools
    "link": Variable(("link",), "", "the terms on which some of a pool's payments rise"),
    "pool_due": Variable(("link", "side", "time", "actuarial"), MONEY, "at a step's start or end, at today's level"),
    "pool_owed": Variable(
        ("link", "node", "review", "actuarial"), MONEY, "liabilities at today's level, by short rate"
    ),
    # scenarios
    "fund_variance": Variable(("heston_fund", "time", "financial"), "1/year", "of each Heston fund, by name"),
    "zero_rate": Variable(("zero_term", "time", "financial"), "1/year", "continuous, by rising term"),
    "price_index": Variable(("time", "financial"), "1", "the level of prices, from 1"),
    "rate_deviation": Variable(("time", "financial"), "1/year", "Hull and White's short rate, less its mean"),
    "price_tilt": Variable(("time", "actuarial"), "1", "factor on the price index, given mortality"),
    # the standard formula
    "module": Variable(("module",), "", "a shock of the standard formula, or a combination of some"),
    **_with_error("scr_by_module", ("module",), MONEY, "the module's charge, before it is combined with others"),
    **_with_error("net_scr_by_module", ("module",), MONEY, "the same, net of what discretionary benefits absorb"),
    **_with_error(
        "life_scr", ("year",), MONEY, "life and health modules then, in money of that time, on the basic curve"
    ),
    **_with_error("margin_scr", ("year",), MONEY, "the same with counterparty and operational risk"),
    **_with_error("basic_scr", (), MONEY, "the basic solvency capital requirement"),
    **_with_error("net_basic_scr", (), MONEY, "the same, net of what discretionary benefits absorb"),
    **_with_error("discretionary_benefits", (), MONEY, "their part of the best estimate, net of reinsurance"),
    **_with_error("adjustment_for_provisions", (), MONEY, "the loss that discretionary benefits absorb; not above 0"),
    **_with_error("adjustment_for_taxes", (), MONEY, "the loss that deferred taxes absorb; not above 0"),
    **_with_error("capital_at_risk", (), MONEY, "what immediate death would cost, for the policies where it costs"),
    **_with_error("linear_mcr", (), MONEY, "the minimum capital requirement, before its corridor and floor"),
    **_with_error("mcr", (), MONEY, "the minimum capital requirement"),
    **_with_error("scr_ratio", (), "1", "own_funds over scr"),
    **_with_error("mcr_ratio", (), "1", "own_funds over mcr"),
    **_with_error("gross_best_estimate", (), MONEY, "of the written policies, before reinsurance"),
    **_with_error("recoverables", (), MONEY, "from reinsurers, less default_allowance"),
    **_with_error("default_allowance", (), MONEY, "the expected loss from the default of reinsurers"),
    **_with_error("other_liabilities", (), MONEY, "those in the file of assets"),
    "template_cell": Variable(("template_cell",), "", "a reporting template, with the codes of a row and a column"),
    **_with_error("template_amount", ("template_cell",), MONEY, "the cell's amount"),
    **_with_error("scr_with_operational", (), MONEY, "basic_scr plus the operational charge, before adjustments"),
    **_with_error("margin", (), MONEY, "the risk margin: the cost of holding margin_scr, or with no assets life_scr"),
    **_with_error("asset_value", (), MONEY, "the assets today"),
    **_with_error("own_funds", (), MONEY, "assets and recoverables, less technical provisions and other liabilities"),
    **_with_error("scr_by_segment", ("segment",), MONEY, "Euler allocation of the value"),
    **_with_error("margin_by_segment", ("segment",), MONEY, "Euler allocation of margin"),
    **_with_error("module_by_segment", ("module", "segment"), MONEY, "the segments' parts of scr_by_module"),
    # the run-off, reserves and profit
    **_also_by_segment("lives_in_force", "expected, on the policies' own lives", "year", units="1"),
    **_also_by_segment("sum_in_force", "the larger of what death and maturity pay, for those in force", "year"),
    **_also_by_segment("later_best_estimate", "of all that is still to come, in money of that time", "year"),
    **_also_by_segment("reserve", "for the policies that are expected to be in force", "year"),
    "policy_reserve": Variable(("policy",), MONEY, "today's, for all the policy's lives"),
    "profit_source": Variable(("profit_source",), "", "a margin between the reserve's basis and the run's, or tax"),
    **_also_by_segment("profit", "after tax", "year"),
    **_with_error("profit_by_source", ("profit_source", "year"), MONEY, "these add up to profit"),
    **_also_by_segment("value_in_force", "all later profits, at the discount rate"),
    **_also_by_segment("cost_of_capital", "of holding the required capital"),
    **_also_by_segment("opening_reserve", "today's"),
    **_also_by_segment(
        "value_of_new_business", "of policies that enter today or later, after their reserves and capital"
    ),
    **_also_by_segment("new_business_premiums", "their premiums, at the discount rate"),
    **_with_error("new_business_margin", (), "1", "the value of new business, over those premiums"),
    **_with_error(
        "internal_rate_of_return", (), "1/year", "at which new business is worth 0; NaN unless there is just one"
    ),
    "lives_path": Variable(("time", "policy"), "1", "the policy's lives that are expected to be in force"),
    "best_estimate_path": Variable(("time", "policy"), MONEY, "as later_best_estimate, for those lives"),
    "reserve_path_NAME": Variable(("time", "policy"), MONEY, "this reserve, for those lives"),
    # IFRS 17
    "ledger_flow": Variable(("ledger_flow",), "", "a kind of payment, as a ledger needs them"),
    **_also_by_segment("expected_flow", "in the twelve months from then; premiums are negative", "ledger_flow", "year"),
    **_also_by_segment("coverage_units", "the cover that is provided in those months", "year"),
    **_also_by_segment("later_risk_adjustment", "expected, in money of that time", "year"),
    **_also_by_segment("risk_adjustment_release", "its fall in the twelve months from then", "year"),
    **_also_by_segment("flows_present_value", "the best estimate, at current rates"),
    **_also_by_segment("risk_adjustment", "for non-financial risk"),
    **_also_by_segment("fulfilment", "the fulfilment cash flows: the present value plus the risk adjustment"),
    **_also_by_segment("locked_in_present_value", "the expected cash flows at the locked-in rates"),
    **_also_by_segment("locked_in_fulfilment", "that, plus the risk adjustment"),
    **_with_error("confidence_level", (), "1", "that the risk adjustment stands for"),
    "confidence_horizon": Variable((), "year", "the years that confidence_level is for: 1, or the whole run-off"),
}
VARIABLES = {
    # coordinates
    "valuation": Variable(("valuation",), "", "the valuation's name in the run file"),
    "time": Variable(("time",), "year", "time from the valuation date"),
    "financial": Variable(("financial",), "", "market scenario"),
    "actuarial": Variable(("actuarial",), "", "mortality scenario"),
    "flow": Variable(("flow",), "", "kind of payment"),
    "fund": Variable(("fund",), "", "the fund's name in the run file"),
    "martingale": Variable(("martingale",), "", "what is tested: the deflator, or a deflated fund or price index"),
    "policy": Variable(("policy",), "", "the policy's identifier"),
    "contract": Variable(("policy",), "", "the policy's contract"),
    "age": Variable(("policy",), "year", "age at the valuation date, rounded to a step"),
    "sex": Variable(("policy",), "", "M or F; empty if the file gives none"),
    "cohort": Variable(("policy",), "", "lives that share their survival; -1 if not in force"),
    "is_new_business": Variable(("policy",), "", "the policy enters after the valuation date"),
    "contract_name": Variable(("contract_name",), "", "the contract's name in the run file"),
    "cohort_number": Variable(("cohort_number",), "", "the cohort, as in the coordinate cohort"),
    "cohort_basis": Variable(("cohort_number",), "", "the cohort's mortality basis"),
    "cohort_age": Variable(("cohort_number",), "year", "the cohort's age"),
    "cohort_entry_age": Variable(("cohort_number",), "year", "the cohort's entry age, during a select period"),
    # results
    **_figures(""),
    **_figures("policy_", "policy"),
    **_figures("contract_", "contract_name"),
    **_figures("cohort_", "cohort_number"),
    **_figures("in_force_"),
    **_figures("new_business_"),
    "bias": Variable(("valuation",), MONEY, "estimated bias of the value from the finite number of scenarios"),
    "noise": Variable(("valuation", "group"), MONEY, "by group of scenarios; its norm is the value's standard error"),
    "contract_noise": Variable(("valuation", "contract_name", "group"), MONEY, "the same for contract_value"),
    "present_value_correction": Variable((), MONEY, "what known values add to the mean of present_value"),
    "present_value": Variable(("financial", "actuarial"), MONEY, "the book's deflated present value"),
    **_with_error("cash_flow", ("flow", "time"), MONEY, "expected undiscounted payments; premiums are negative"),
    "projection_year": Variable(("projection_year",), "1", "1 for the first twelve months from the valuation date"),
    **_with_error("yearly_cash_flow", ("flow", "projection_year"), MONEY, "cash_flow in the year of each one's step"),
    **_with_error("flow_value", ("flow",), MONEY, "today's value of the flow; these add up to the net best estimate"),
    "gross_to_net": Variable(("gross_to_net",), "", "gross, less what is ceded to reinsurers, is net"),
    **_with_error("gross_to_net_flow", ("gross_to_net", "time"), MONEY, "expected undiscounted payments"),
    **_with_error("gross_to_net_value", ("gross_to_net",), MONEY, "the best estimate"),
    "item": Variable(("item",), "", "a charge, which is negative, or what a guarantee or the account pays"),
    **_with_error("item_flow", ("item", "time"), MONEY, "expected and undiscounted; already part of cash_flow"),
    **_with_error("item_value", ("item",), MONEY, "today's value of the item"),
    "charge": Variable(("charge",), "", "one of the items that an account pays"),
    **_with_error("segment_charge_value", ("segment", "charge"), MONEY, "as item_value"),
    **_units(""),
    **_units("contract_", "contract_name"),
    **_units("segment_", "segment"),
    "output_name": Variable(("output_name",), "", "a figure that a contract's own rule gives"),
    **_with_error("output_flow", ("output_name", "time"), "", "expected, over all in force at each step's start"),
    **_with_error("output_value", ("output_name",), "", "the sum of output_flow, deflated"),
    # states and active members
    "state_name": Variable(("state_name",), "", "a state of some contract"),
    "state_flow": Variable(("state_flow",), "", "premiums, which are negative, benefits, or expenses and commission"),
    **_figures("state_", "state_name"),
    **_with_error("state_lives", ("state_name", "time"), "1", "the expected lives in the state, at each step's start"),
    **_with_error("state_cash_flow", ("state_name", "state_flow", "time"), MONEY, "as cash_flow, before reinsurance"),
    **_with_error("state_flow_value", ("state_name", "state_flow"), MONEY, "today's value of state_cash_flow"),
    **_with_error("service_cost", (), MONEY, "today's value of the pensions that active members earn in a year"),
    **_with_error("interest_cost", (), MONEY, "the next year's interest on the book's best estimate"),
    **_with_error("contributions", (), MONEY, "for active members in the next year, on mortality with no shocks"),
    "martingale_ratio": Variable(("martingale", "time"), "1", "mean over its arbitrage-free value; should be 1"),
    "martingale_error": Variable(("martingale", "time"), "1", "standard error of martingale_ratio"),
    # stresses
    "stress": Variable(("stress",), "", "the stress's name in the run file"),
    **_stress_figures(),
    **_stressed_position(),
    # a hedge
    "instrument": Variable(("instrument",), "", "what the hedge can hold"),
    "instrument_price": Variable(("instrument",), MONEY, "today's price of one unit"),
    "probability": Variable(("probability",), "1", "real-world probability of a figure this low or lower"),
    **_with_error("hedge", ("instrument",), "1", "units held"),
    **_with_error("hedge_price", (), MONEY, "today's price of the hedge"),
    **_with_error("variance_removed", (), "1", "share of the present value's variance that the hedge removes"),
    **_with_error("residual", ("probability",), MONEY, "quantile of the present value less the hedge's payoff"),
    # a backward iteration
    "year": Variable(("year",), "year", "whole years from the valuation date"),
    "target": Variable(("target",), "", "what a slice's regression fits"),
    "term": Variable(("term",), "", "a product of Hermite polynomials in the scaled state"),
    **_with_error("loading", ("year",), MONEY, "today's value of the year's loading"),
    **_with_error("capital", ("year",), MONEY, "expected one-year value at risk less the mean, undiscounted"),
    "coefficients": Variable(("year", "target", "term"), "1", "of the slice's regression, per unit of the book's size"),
    "r_squared": Variable(("year", "target"), "1", "out of sample, against a constant multiple of the unit"),
    "condition_number": Variable(("year",), "1", "of the scaled basis, once collinear directions are dropped"),
    "slice_states": Variable(("year", "figure", "financial"), "", "the book's state and sensitivities on joint paths"),
    "slice_deaths": Variable(("year", "moment", "financial"), "", "the effect of a year's random deaths"),
    # capital
    "source": Variable(("source",), "", "the assets, or a contract"),
    "risk": Variable(("risk",), "", "the market, or what it leaves unexplained of mortality"),
    "bound": Variable(("bound",), "", "of an interval"),
    "checked_quantile": Variable(("checked_quantile",), "1", "of the net asset value, where the proxy is checked"),
    **_with_error("scr", (), MONEY, "the solvency capital requirement"),
    "scr_interval": Variable(("bound",), MONEY, "95% confidence interval of scr"),
    **_with_error("solvency_ii_scr", (), MONEY, "today's own funds less the discounted quantile"),
    **_with_error("scr_by_source", ("source",), MONEY, "Euler allocation of scr"),
    **_with_error("scr_by_risk", ("risk",), MONEY, "Euler allocation of scr"),
    **_with_error("expected_net_assets", (), MONEY, "the mean of assets less best estimate, at the horizon"),
    **_with_error("net_assets", ("probability",), MONEY, "quantile of assets less best estimate, at the horizon"),
    **_with_error("proxy", ("checked_quantile",), MONEY, "the liability at the horizon, by regression"),
    **_with_error("nested", ("checked_quantile",), MONEY, "the same by nested simulation"),
    "deviation": Variable((), MONEY, "of the net asset value"),
    "skewness": Variable((), "1", "of the net asset value"),
    "excess_kurtosis": Variable((), "1", "of the net asset value"),
    "expected_best_estimate": Variable((), MONEY, "at the horizon"),
    "real_drift": Variable(("fund",), "1/year", "in the real world that was used"),
    # robust values
    "untraded_risk": Variable(("untraded_risk",), "", "a risk whose price is not known"),
    "price_of_risk": Variable(("untraded_risk",), "1", "the drift of the risk's driver, in the worst measure"),
    "mortality_factor": Variable((), "1", "on the force of mortality, in the worst measure"),
    "lapse_factor": Variable((), "1", "on the force of lapse, in the worst measure"),
    **{side: Variable((), MONEY, f"{side} best estimate within the entropy bound") for side in ("upper", "lower")},
    **{f"{x}_rate": Variable((), "1/year", f"the {x} measure's rate") for x in ("upper", "lower", "least", "greatest")},
    **{f"{x}_mortality_price": Variable((), "1", f"the {x} measure's") for x in ("upper", "lower", "greatest")},
    "least_bound": Variable((), "1", "the smallest entropy bound that admits a pricing measure"),
    # pools, quotes, segments and sensitivities
    "pool": Variable(("pool",), "", "the pool's name in the run file"),
    **_with_error("funding_ratio", _FAN, "1", "quantile of the assets over the liabilities, before the year's change"),
    **_with_error("pension_level", _FAN, "1", "quantile of what a pension or account of 1 today has become, after it"),
    **_with_error("chance_of_cut", ("pool", "year"), "1", "real-world probability of a cut in this year"),
    **_with_error("chance_of_cut_so_far", ("pool", "year"), "1", "the same for any year up to this one"),
    **_with_error("credited_rate", _FAN, "1/year", "quantile of what a fund's accounts earned in the year, on average"),
    **_with_error("profit_reserve", _FAN, "1", "quantile of a fund's reserve for profit sharing, over its accounts"),
    **_with_error("pool_market_value", ("pool",), MONEY, "of a with-profit fund's assets today; NaN for other pools"),
    **_with_error("pool_guaranteed_value", ("pool",), MONEY, "its guaranteed benefits and costs, less its premiums"),
    **_with_error("pool_discretionary_value", ("pool",), MONEY, "its future bonuses, terminal ones included"),
    **_with_error("pool_shareholder_value", ("pool",), MONEY, "what its shareholders take out, less what they put in"),
    **_with_error("pool_guarantee_cost", ("pool",), MONEY, "the guaranteed interest that its income does not cover"),
    **_with_error("pool_leakage", ("pool",), MONEY, "its market value less the three values that make it up"),
    "quote": Variable(("quote",), "", "a swaption by expiry and tenor, or an option by fund, expiry and strike"),
    "quote_fund": Variable(("quote",), "", "empty for a swaption"),
    "quote_expiry": Variable(("quote",), "year", "the quote's expiry"),
    "quote_tenor": Variable(("quote",), "year", "a swaption's tenor"),
    "quote_strike": Variable(("quote",), "1", "an option's strike, over the fund's level today"),
    "quoted_volatility": Variable(("quote",), "1", "normal for a swaption, and Black's for an option"),
    "quoted_price": Variable(("quote",), "1", "of a swaption on 1, or of the call or put that is out of the money"),
    **_with_error("repriced_price", ("quote",), "1", "the same on the run's paths; NaN if they miss its expiry"),
    **_with_error("repriced_volatility", ("quote",), "1", "what that price implies"),
    "segment": Variable(("segment",), "", "the cells of the columns under portfolio.segments"),
    **_figures("segment_", "segment"),
    "segment_noise": Variable(("valuation", "segment", "group"), MONEY, "as noise, for segment_value"),
    **_with_error("segment_cash_flow", ("segment", "flow", "time"), MONEY, "as cash_flow"),
    **_with_error("segment_yearly_cash_flow", ("segment", "flow", "projection_year"), MONEY, "as yearly_cash_flow"),
    **_stress_figures("segment_stress_", "segment"),
    **_with_error("effective_duration", ("valuation",), "year", "the value's relative fall for a rise in all rates"),
    **_with_error("segment_effective_duration", ("valuation", "segment"), "year", "the same for segment_value"),
    **_with_error("policy_stress_value_change", ("stress", "valuation", "policy"), MONEY, "NaN without by_policy"),
    "policy_first_scenario": Variable(("policy",), "", "of its scenarios_per_policy; -1 if it meets all, or none"),
    # scenarios
    "deflator": Variable(("time", "financial"), "1", "today's value of 1 paid at this time in this scenario"),
    "fund_level": Variable(("fund", "time", "financial"), "1", "the fund's total return index, from 1"),
    "control": Variable(("component", "financial"), "1", "of deflated funds and bonds, with a mean of 0"),
    "control_weight": Variable(
        ("use", "financial"), "1", "on each scenario: in a value, and in its group's own estimate"
    ),
    "market_shock": Variable(("mode", "step", "financial"), "1", "what the market explains of mortality's shocks"),
    "market_factor": Variable(("factor", "step", "financial"), "", "the affine market's variance, return and others"),
    "mortality_shock": Variable(("mode", "step", "actuarial"), "1", "mortality's own normal shocks"),
    "deflator_tilt": Variable(("time", "actuarial"), "1", "factor on the deflator, given mortality"),
    "fund_tilt": Variable(("fund", "time", "actuarial"), "1", "factor on the fund's level, given mortality"),
    # the lazy cube
    "net_cash_flow": Variable(_CUBE, MONEY, "benefits plus costs minus premiums at this time; undiscounted, gross"),
    "commission_cash_flow": Variable(_CUBE, MONEY, "commission less clawback, which net_cash_flow includes"),
    "ceded_cash_flow": Variable(_CUBE, MONEY, "what reinsurers pay less what they get; net_cash_flow leaves it out"),
    "deflated_cash_flow": Variable(_CUBE, MONEY, "net_cash_flow times the deflator; it adds up to present_value"),
    "survival": Variable(_CUBE, "1", "the share of the policy's lives that is alive; NaN after its end"),
    "account": Variable(("financial", "time", "policy"), MONEY, "of each life, and in a pool its mean; NaN if none"),
    "lives_in_STATE": Variable(_CUBE, "1", "the policy's lives in this state, at each step's start"),
    "own_OUTPUT": Variable(_CUBE, "", "this output of the contract's rule, over the policy's lives in force"),
    "correction": Variable(("time", "policy"), MONEY, "what known values add to the mean of deflated_cash_flow"),
    "scenario_weight": Variable(("financial",), "1", "in a mean over markets; 1 but with control variates"),
    # the book as the workers read it
    "policy_position": Variable(("policy",), "", "the policy's place in the two variables below"),
    "policy_codes": Variable(("position", "code"), "", "whole numbers of each policy, by partition and cohort"),
    "policy_figures": Variable(("position", "figure"), "", "its count and parameters; NaN for the contract's"),
    **IN_GROUPS,
}


def dataset(**values: Any) -> xr.Dataset:
    """A dataset of known variables, each with its dimensions and attributes."""
    return xr.Dataset(
        {name: (VARIABLES[name].dimensions, data, VARIABLES[name].attributes) for name, data in values.items()}
    )
