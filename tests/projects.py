"""Small projects on disk, and running them."""

import contextlib
import copy
import datetime
import json
import os
import re
from collections import Counter
from dataclasses import replace
from pathlib import Path
from unittest import mock

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from dask.callbacks import Callback
from dask.utils import key_split

from cluster.graph.sizes import Resources
from cluster.inputs.checks import read_inputs
from cluster.inputs.loading import load_run_file
from cluster.run import run_job
from cluster.storage.location import Location
from scenarios.base.faults import InputError
from valuation.portfolio.book import CODES, DURATION, STEPS, Book
from valuation.portfolio.kernel_view import KernelView
from valuation.portfolio.products import Products

ROOT = Path(__file__).parents[1]
CASES = ROOT / "tests/cases"
SHARED = ROOT.parent / "shared"
REAL = SHARED / "real"
HAS_GPU = bool(os.environ.get("LIFECUBE_TEST_GPU"))  # as `make test-gpu` sets it
needs_shared = pytest.mark.skipif(not SHARED.exists(), reason="the folder of public files is absent")

MAKEHAM = {"model": "makeham", "a": 0.00022, "b": 2.7e-6, "c": 1.124}
GAUSSIAN = {"model": "ornstein_uhlenbeck", "age": 55, "initial": 0.0087, "growth": 0.075, "volatility": 0.000597}
LEE_CARTER = {"model": "lee_carter", "file": "lee_carter.csv", "kappa": -10.0, "drift": -1.0, "volatility": 3.0}
AGES = np.arange(121)
ALPHA, BETA = np.log(0.0005 + 2e-5 * 1.1**AGES), 0.025 * (1 - AGES / 150)
DEVIATION = {"type": "standard_deviation", "beta": 0.5}
THREE_VALUATIONS = {
    "best": {"method": "best_estimate"},
    "financial": {"method": "two_step_financial", "principle": DEVIATION},
    "actuarial": {"method": "two_step_actuarial", "principle": DEVIATION},
}
ANSWERS = {"months_in_force": 0, "count": 1}  # to what a run would ask of the tests' short books
AS_DRAWN = {"known_values": False}  # under [grid], to compare with the plain mean of the same scenarios
# For a standard formula whose test is of other modules.
NO_OTHER_CHARGES = dict.fromkeys(("spread", "concentration", "currency", "counterparty", "operational"), 0)
BASE = {
    "grid": {"financial": 1, "actuarial": 1, "steps_per_year": 12},
    "portfolio": {"file": "policies.csv", "defaults": ANSWERS},
    "market": {"rate": 0.03},
    "mortality": MAKEHAM,
    "contracts": {"term": {"type": "traditional", "maturity_benefit": 0}},
    "valuations": {"best": {"method": "best_estimate"}},
}


def toml(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{json.dumps(key)} = {toml(entry)}" for key, entry in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(toml, value)) + "]"
    if isinstance(value, datetime.date):
        return value.isoformat()
    return json.dumps(str(value) if isinstance(value, Path) else value, ensure_ascii=False)


class OneByOne(contextlib.AbstractContextManager):
    """Stands in for a cluster, with Dask's synchronous scheduler."""

    def __init__(self, threads=1, memory=2 << 30):
        self.size = Resources(threads, memory)

    def __exit__(self, *failure):
        pass

    def resources(self):
        return self.size

    def install(self, plugins):
        pass

    def compute(self, graph):
        return dask.get(graph.tasks, graph.result)


class Counting(OneByOne):
    """Counts the tasks that it computes, by name, and stops when it comes to number `limit`."""

    def __init__(self, limit=None, **size):
        super().__init__(**size)
        self.limit, self.done = limit, Counter()

    def compute(self, graph):
        def before(key, *state):
            if self.done.total() == self.limit:
                raise KeyboardInterrupt
            self.done[key_split(key)] += 1

        with Callback(pretask=before):
            return dask.get(graph.tasks, graph.result)


def run_here(path, out, cluster=None, on_gpu=False):
    """The whole job, in this process. It does not wait for the disk, which the tests of the command do."""
    with mock.patch("cluster.storage.workspace.flush"):
        return run_job(
            replace(load_run_file(path), on_gpu=on_gpu), Location.of(out), cluster or OneByOne(), overwrite=True
        )


def with_fewer_scenarios(run_file, folder, **sizes):
    """A copy of a run file, beside links to its inputs."""
    for file in run_file.parent.iterdir():
        (folder / file.name).symlink_to(file)
    text = run_file.read_text()
    for key, size in sizes.items():
        text = re.sub(rf"(?m)^{key} = \d+", f"{key} = {size}", text)
    (folder / "fewer.toml").write_text(text)
    return folder / "fewer.toml"


def value_run_file(path, out, cluster=None, on_gpu=False):
    run_here(path, out, cluster, on_gpu)
    return xr.open_zarr(out, chunks=None).load()


class Project:
    """A folder with a run file. Tables passed by name replace those of `BASE`, but grid and portfolio add to it."""

    def __init__(self, folder):
        self.folder, self.run_file, self.out = folder, folder / "run.toml", folder / "result.zarr"
        self.settings = copy.deepcopy(BASE)
        self.write("policies.csv", "policy,contract,age,term,death_benefit\n1,term,40,10,1000\n")
        self.write("lee_carter.csv", pd.DataFrame({"age": AGES, "alpha": ALPHA, "beta": BETA}))

    def write(self, name, content):
        if isinstance(content, list):
            content = pd.DataFrame(content)
        if isinstance(content, pd.DataFrame):
            content = content.to_csv(index=False)
        (self.folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return self.folder / name

    def set(self, policies=None, **tables):
        if policies is not None:
            self.write("policies.csv", policies)
        for name, table in tables.items():
            self.settings[name] = self.settings[name] | table if name in ("grid", "portfolio") else table
        return self.write("run.toml", "".join(f"{key} = {toml(value)}\n" for key, value in self.settings.items()))

    def run(self, policies=None, cluster=None, on_gpu=False, **tables):
        return value_run_file(self.set(policies, **tables), self.out, cluster, on_gpu)

    def sweep(self, seeds, *by_policy, **tables):
        """The small figures of a run for each seed, and these variables over policies."""
        runs = []
        for seed in range(seeds):
            finished = run_here(self.set(seed=seed, **tables), self.out)
            read = {name: (("valuation", "policy"), zarr.open_array(self.out / name)[...]) for name in by_policy}
            details = {name: x for each in finished.details.values() for name, x in each.items()}
            runs.append(finished.figures.assign(read | details))
        return xr.concat(runs, "seed", join="override", coords="minimal", compat="override")

    def check(self, policies=None, on_gpu=False, **tables):
        return read_inputs(replace(load_run_file(self.set(policies, **tables)), on_gpu=on_gpu))

    def read(self, policies=None, **tables):
        """The book as the engine understood it, indexed by identifier."""
        parts = []
        self.inputs = read_inputs(load_run_file(self.set(policies, **tables)), lambda reader: reader.read(parts.append))
        book = Book.joined([part.book for part in parts])
        names = [name for part in parts for name in part.identifiers.to_pylist()]
        codes = pd.DataFrame(book.codes, names, CODES).drop(columns=["key"]).assign(row=range(len(book)))
        return pd.concat([codes, pd.DataFrame(book.figures, names, self.inputs.model.products.figures)], axis=1)

    def refusal(self, policies=None, **tables):
        with pytest.raises(InputError) as caught:
            self.check(policies, **tables)
        return str(caught.value).replace(f"{self.folder}/", "")

    def question(self, accept_as, policies=None, **tables):
        """What the run stops with, once it is shown that this key answers it."""
        asked = self.refusal(policies, **tables)
        assert f'list "{accept_as}" under accept' in asked
        assert self.check(accept=[accept_as]).accepted
        del self.settings["accept"]
        return asked

    def warnings(self, policies=None, **tables):
        return "\n".join(self.check(policies, **tables).warnings).replace(f"{self.folder}/", "")

    def group(self, name):
        return xr.open_zarr(self.out, group=name, chunks=None).load()


def mixed_book(size, seed=0):
    """Policies of all three kinds, and the tables that they need."""
    random = np.random.default_rng(seed)
    rows = []
    for number in range(size):
        row = {
            "policy": f"{number:04d}",
            "contract": ["savings", "term", "pension"][number % 3],
            "sex": random.choice(["M", "F"]),
            "age": random.integers(200, 215) / 4 + 20 * (number % 3 == 2),
            "term": random.integers(1, 33) / 4,
            "months_in_force": 3 * random.integers(0, 20),
            "count": random.integers(1, 6),
        }
        amount = round(random.uniform(50, 150), 2)
        rows.append(row | [
            {"account": amount, "maturity_guarantee": 100, "death_guarantee": 150},
            {"death_benefit": 10 * amount, "maturity_benefit": amount / 2, "premium": 3},
            {"payment": amount / 5},
        ][number % 3])  # fmt: skip
    return rows, {
        "market": {
            "rate": 0.02,
            "hull_white": {"mean_reversion": 0.1, "volatility": 0.01},
            "funds": {"equity": {"volatility": 0.2}, "bonds": {"volatility": 0.05}},
        },
        "mortality": LEE_CARTER | {"female": {"scale": 0.7}},
        "contracts": {
            "savings": {
                "type": "unit_linked",
                "fund": {"equity": 0.7, "bonds": 0.3},
                "fee": 0.01,
                "lapse": 0.05,
                "dynamic_lapse": {"slope": 1.25, "trigger": 1.0, "floor": 0.2, "cap": 1.5},
            },
            "term": {"type": "traditional", "lapse": [0.1, 0.05]},
            "pension": {"type": "annuity", "indexation": 0.01, "expense": 0.5},
        },
        "valuations": THREE_VALUATIONS,
    }


def alike(contract, steps, steps_per_year=1, durations=(0,)):
    """Policies with no figures of their own, in one fund, as the kernels read them."""
    codes = np.zeros((len(durations), len(CODES)), np.int64)
    codes[:, STEPS], codes[:, DURATION] = steps, durations
    book = Book(codes, np.ones((len(codes), 1)))
    return KernelView(Products({"": contract}, ("fund",)), book, steps_per_year).policies()
