"""Times questions to a result of the benchmark's book: python queries.py RESULT"""

import sys
import time
from contextlib import contextmanager

import xarray as xr
from measure import measure


@contextmanager
def timed(label):
    started = time.perf_counter()
    yield
    print(f"{label:52}{time.perf_counter() - started:6.2f} s", flush=True)


def main(path):
    with timed("open, with imports"):
        cube = xr.open_dataset(path, engine="lifecube", chunks={})
    for label, place in (("the first policy's path, which loads its kernel", 0.3), ("another policy's path", 0.7)):
        with timed(label):
            name = cube["policy"].values[int(place * cube.sizes["policy"])]
            cube["net_cash_flow"].sel(policy=name, financial=5, actuarial=7).compute()
    with timed("that policy in every pair of scenarios"):
        cube["deflated_cash_flow"].sel(policy=name).sum("time").mean().compute()
    for coordinate in ("contract", "sex", "cohort", "age"):
        with timed(f"policy values by {coordinate}"):
            cube["policy_value"].groupby(coordinate).sum().compute()
    with timed("lifecube explain, whole command"):
        measure("explain", path, name)


if __name__ == "__main__":
    main(sys.argv[1])
