"""`lifecube solve --for premium`: each model point's premium, all in one run."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from cluster.execution.choice import ClusterChoice
from cluster.execution.client import Connection
from cluster.inputs.checks import Inputs
from cluster.inputs.loading import LoadedRunFile
from cluster.log import muted
from cluster.run import run_job
from cluster.storage.location import Location
from cluster.storage.results import open_result
from cluster.storage.scratch import scratch_folder
from scenarios.base.faults import InputError, listed, printable, quoted, suggestion
from valuation.accounts.years.pricing import NOT_FOUND, Premiums, premiums_of
from valuation.accounts.years.profit import Profit
from valuation.methods.best_estimate import BestEstimate
from valuation.stresses.sensitivities import Sensitivities


class Target(NamedTuple):
    """At most one is given."""

    value: float | None = None
    margin: float | None = None
    rate_of_return: float | None = None


class Prices(NamedTuple):
    table: pd.DataFrame  # policy, contract, premium and standard_error; NaN where none was found
    aim: str  # in words


def _contracts(inputs: Inputs, named: str | None, test: Profit | None) -> tuple[str, ...]:
    contracts = inputs.model.products.contracts
    if named is not None and named not in contracts:
        raise InputError(f"--contract: {quoted(named)} is unknown. {suggestion(named, contracts)}")
    in_force = (name for name in contracts if named in (None, name) and inputs.summary.contracts[name].policies)
    found = tuple(name for name in in_force if premiums_of(contracts[name]))
    if not found:
        raise InputError("--for: no contract in force has a premium. Check the contracts, and any --contract.")
    for name, contract in ((name, contracts[name]) for name in found):
        remedy = "Name another as --contract."
        if contract.in_pool:
            raise InputError(f"--for: in a pool, each premium of {printable(name)} moves the others' bonuses. {remedy}")
        if test and not test.covers(inputs.model, list(contracts).index(name)):
            raise InputError(f"--for: {printable(name)} has no reserve {quoted(test.reserves)}. {remedy}")
        if by_time := [key for key in premiums_of(contract) if contract.runs_with_time(key)]:
            text = f"{printable(name)} takes its {listed(by_time)} from a table or a list, and the answer is one figure"
            raise InputError(f"--for: {text} for all years. Give it one figure to start from.")
    return found


def _method(
    run_file: LoadedRunFile, inputs: Inputs, contract: str | None, name: str | None, target: Target
) -> tuple[Premiums, str]:
    methods = run_file.settings.valuations
    needs_profit = target.margin is not None or target.rate_of_return is not None
    suitable = [
        key for key, each in methods.items() if isinstance(each, Profit if needs_profit else Profit | BestEstimate)
    ]
    if sum(each is not None for each in target) > 1:
        raise InputError("--target, --margin and --return each set the premium. Keep one.")
    for option, share in (("--margin", target.margin), ("--return", target.rate_of_return)):
        if share is not None and not -0.1 <= share <= 0.5:
            raise InputError(f"{option}: {share:g} is not allowed. It must be from -0.1 to 0.5. Write 5% as 0.05.")
    if not suitable or name not in (None, *suitable):
        kinds = "profit" if needs_profit else "profit or best_estimate"
        hint = f"Use one of: {listed(suitable)}." if suitable else "Add one."
        raise InputError(f"--valuation: this target needs a valuation with the method {kinds}. {hint}")
    name = name or suitable[0]
    method = methods[name]
    test = method if isinstance(method, Profit) else None
    aim = f"a value of {target.value or 0:,.2f} for each life"
    if test and target.rate_of_return is not None:
        test = test.model_copy(update={"discount_rate": target.rate_of_return})
        aim = f"a rate of return of {target.rate_of_return:.2%}"
    if target.margin is not None:
        aim = f"a margin of {target.margin:.2%}"
    premiums = Premiums(
        method="premiums",
        net=method.net,
        contracts=_contracts(inputs, contract, test),
        test=test,
        aim="value" if target.margin is None else "margin",
        target=target.margin or target.value or 0.0,
    )
    return premiums.model_copy(update={"discount_curve": method.discount_curve}), f"{aim} in {printable(name)}"


def price(
    run_file: LoadedRunFile,
    inputs: Inputs,
    contract: str | None,
    valuation: str | None,
    target: Target,
    choice: ClusterChoice,
) -> Prices:
    if run_file.settings.grid.tolerance:
        raise InputError(f"{run_file.path}, grid.tolerance: it is on values, and not on premiums. Remove it to solve.")
    method, aim = _method(run_file, inputs, contract, valuation, target)
    update = {"valuations": {"premiums": method}, "stresses": {}, "sensitivities": Sensitivities(), "run_off": False}
    trial = replace(run_file, settings=run_file.settings.model_copy(update=update))
    with scratch_folder() as folder, muted():
        out = Location.of(Path(folder, "premiums.zarr"))
        run_job(trial, out, choice.threads_for(trial) or Connection(choice))
        result = open_result(out).isel(valuation=0)
        columns = {"policy": "policy", "contract": "contract", "premium": "policy_value"}
        table = pd.DataFrame({ours: result[name].values.tolist() for ours, name in columns.items()})
        table["standard_error"] = result["policy_standard_error"].values
    table = table[table["premium"] != 0].astype({"policy": object, "contract": object})
    table.loc[table["premium"] == NOT_FOUND, ["premium", "standard_error"]] = float("nan")
    return Prices(table, aim)
