"""Times `lifecube check` on CSV books of growing size."""

import argparse
import tempfile
from pathlib import Path

from books import savings_run_file, write_book
from measure import median_of


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", type=int, default=[1_000_000, 10_000_000])
    print(f"{'policies':>12}{'seconds':>10}{'peak GiB':>10}")
    for size in parser.parse_args().sizes:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            write_book(folder, size)
            (folder / "run.toml").write_text(savings_run_file())
            found = median_of(3, "check", folder / "run.toml")
        print(f"{size:12,}{found.seconds:10.1f}{found.peak_gib:10.2f}", flush=True)


if __name__ == "__main__":
    main()
