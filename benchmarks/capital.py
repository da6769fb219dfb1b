"""Times the one-year SCR of unit-linked policies against their best estimate, through `lifecube run`."""

import argparse
import tempfile
from pathlib import Path

import xarray as xr
from books import savings_run_file, write_book
from measure import measure

CAPITAL = """
[valuations.capital]
method = "scr"
assets = {assets}
fund = "equity"
paths = {paths}
"""
INNER = 512  # paths in each of the run's nested checks


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--policies", type=int, default=100_000)
    parser.add_argument("--paths", type=int, default=4096)
    given = parser.parse_args()
    base = savings_run_file()
    base = base.replace("volatility = 0.18", "volatility = 0.18\ndrift = 0.06")
    capital = CAPITAL.format(assets=90_000 * given.policies, paths=given.paths)
    with tempfile.TemporaryDirectory() as name:
        folder, seconds = Path(name), []
        write_book(folder, given.policies)
        for text in (base + capital, base, base + capital):  # the first run fills the kernel cache
            (folder / "run.toml").write_text(text)
            found = measure("run", folder / "run.toml", "--out", folder / "result.zarr", "--overwrite", "--workers", 2)
            seconds.append(found.seconds)
        details = xr.open_zarr(folder / "result.zarr", group="valuations/capital").load()
    best, scr = seconds[1:]
    print(
        f"{given.policies:,} policies: best estimate {best:.1f} s; with the SCR {scr:.1f} s, {found.peak_gib:.2f} GiB"
    )
    print(f"SCR {details.scr:,.0f} ± {details.scr_error:,.0f}, at {scr / best:.1f} times the cost")
    print(details[["proxy", "proxy_error", "nested", "nested_error"]].to_dataframe().round().to_string())
    # Nesting needs the same outer paths, and enough inner ones that their noise is within the SCR's error.
    inner = INNER * (details.nested_error[0] / details.scr_error).item() ** 2
    for count in (max(inner, 1), INNER):
        ratio = given.paths * count / 1024 * best / scr
        print(f"Nesting with {count:,.0f} inner paths would take {ratio:,.0f} times as long, by extrapolation")


if __name__ == "__main__":
    main()
