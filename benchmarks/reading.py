"""Times `lifecube check` on CSV books of growing size."""

import argparse
import multiprocessing
import tempfile
from pathlib import Path

from measure import median_of
from unit_linked import RUN_FILE, VARIANTS, write_book


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", type=int, default=[1_000_000, 10_000_000])
    print(f"{'policies':>12}{'seconds':>10}{'peak GiB':>10}")
    for size in parser.parse_args().sizes:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            # In a process of its own, since a child's peak memory starts from its parent's.
            writer = multiprocessing.Process(target=write_book, args=(folder, size))
            writer.start()
            writer.join()
            (folder / "run.toml").write_text(RUN_FILE.format(financial=1024, actuarial=256, **VARIANTS["independent"]))
            found = median_of(3, "check", folder / "run.toml")
        print(f"{size:12,}{found.seconds:10.1f}{found.peak_gib:10.2f}", flush=True)


if __name__ == "__main__":
    main()
