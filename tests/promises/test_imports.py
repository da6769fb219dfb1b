import subprocess
import sys

import pytest

import cluster
import lifecube
import valuation


def test_lifecube_has_every_public_name_and_the_first_releases_imports_still_give_them():
    first = {name: getattr(package, name) for package in (cluster, valuation) for name in package.__all__}
    assert {name: getattr(lifecube, name) for name in lifecube.__all__} == first


@pytest.mark.parametrize(
    ("own", "line"),
    [
        ("valuation", "import lifecube"),
        ("scenarios", "import lifecube"),
        ("cluster", "import lifecube"),
        ("valuation", "from cluster import value_book"),
        ("scenarios", "from valuation import Contract"),
    ],
)
def test_a_users_file_that_hides_our_package_is_named_and_not_run(tmp_path, own, line):
    (tmp_path / f"{own}.py").write_text("raise SystemExit('it was run')")
    (tmp_path / "night.py").write_text(line)
    done = subprocess.run([sys.executable, tmp_path / "night.py"], capture_output=True, text=True)
    assert f"ImportError: {tmp_path / own}.py hides lifecube's own package {own}. Rename it" in done.stderr
