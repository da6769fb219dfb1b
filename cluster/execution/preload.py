"""Importing this does all that every worker would otherwise do before its first tasks. See `forks`."""

import gc
from importlib import import_module

ON_FIRST_USE = "dask.array", "pyarrow.dataset", "pyarrow.parquet"  # the first by xarray

gc.disable()  # imports make a million objects that live to the end

for _name in (*ON_FIRST_USE, "cluster.run", "cluster.execution.client"):
    import_module(_name)
import_module("cluster.execution.version").code_version()
import_module("numba.core.registry").cpu_target.target_context.refresh()

gc.freeze()
gc.enable()
