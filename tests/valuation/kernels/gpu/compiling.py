"""Compiles, with NVIDIA's own compiler but with no GPU, every kernel that some runs would start, and runs none.

python -m tests.valuation.kernels.gpu.compiling FOLDER
"""

import sys
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numba
import numpy as np
import pytest
from numba import cuda

from scenarios.base.faults import InputError
from tests.projects import THREE_VALUATIONS, Project
from tests.valuation.kernels.gpu.books import BEST, PLUGIN, every_contract, every_feature, policies_of
from valuation.engine import contractions, on_gpu
from valuation.kernels.gpu import device

HOPPER = (9, 0)
COMPILED = {}


class OnHost(np.ndarray):
    def copy_to_host(self):
        return np.array(self)


def as_plain(given):
    if isinstance(given, tuple):
        return type(given)(*map(as_plain, given))
    return np.array(given) if isinstance(given, np.ndarray) else given


def compile_only(kernel, jobs, *arguments):
    signature = tuple(numba.typeof(as_plain(each)) for each in (jobs, *arguments))
    if (kernel, signature) not in COMPILED:
        COMPILED[kernel, signature], _ = cuda.compile_ptx(kernel.py_func, signature, device=False, cc=HOPPER)


def main(folder):
    gpu = SimpleNamespace(compute_capability=HOPPER)
    with (
        mock.patch("numba.cuda.dispatcher.get_current_device", return_value=gpu),
        mock.patch.object(contractions, "why_no_gpu", return_value=None),
        mock.patch.multiple(cuda, to_device=lambda x: x.view(OnHost), device_array=lambda x: np.zeros(x).view(OnHost)),
        mock.patch.object(device, "launch", compile_only),
        mock.patch.multiple(on_gpu, launch=compile_only, floats_at_once=lambda: 1 << 24),
    ):
        project = Project(folder)
        every_contract(project)
        project.set(valuations=BEST)
        project.run(on_gpu=True)
        project.write("mine.py", PLUGIN.replace("np.exp", "np.cbrt"))
        with pytest.raises(InputError, match="the rule of Smoothed cannot be compiled for a GPU"):
            project.run(policies_of(["own"], 1), on_gpu=True)
        project = Project(folder)
        every_feature(project)
        project.run(on_gpu=True, valuations={"net": THREE_VALUATIONS["financial"] | {"net": True}}, stresses={})
    for number, ((kernel, _), code) in enumerate(COMPILED.items()):
        (folder / f"{kernel.py_func.__name__}-{number}.ptx").write_text(code)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
