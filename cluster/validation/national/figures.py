"""Sets our figure for each model point beside lifelib's. `benchmarks/lifelib_figures.py` writes those down."""

import hashlib
import json
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from cluster.storage.scratch import scratch_folder
from cluster.validation.national.products import PRODUCTS, Product
from cluster.validation.sources import Engine, Figure

EXPECTED = Path(__file__).with_name("lifelib.json")
WEIGHT = 0.97  # on each further year's cash flows
TOLERANCE = 1e-8
REASON = f"Each is lifelib's outgo less income for the model point, with year n's weighted by {WEIGHT} to the power n."


def digest_of(folder: Path) -> str:
    """Of a product's tables, whatever their line ends."""
    tables = (file.read_bytes().replace(b"\r", b"") for file in sorted(folder.glob("*.csv")))
    return hashlib.sha256(b"".join(tables)).hexdigest()[:16]


def _figures(name: str, folder: Path, expected: dict[str, float], engine: Engine) -> Iterator[Figure]:
    with scratch_folder() as scratch:
        flows = PRODUCTS[name](Product(folder, Path(scratch), engine))["segment_yearly_cash_flow"].sum("flow")
    weighted = flows.values @ WEIGHT ** np.arange(flows.shape[1])
    ours = dict(zip(flows["segment"].values.tolist(), weighted.tolist(), strict=True))
    for point, theirs in expected.items():
        yield Figure(f"Model point {point}", repr(theirs), ours[point], TOLERANCE * abs(theirs), reason=REASON)


def sources_in(folder: Path) -> dict[str, Callable[[Engine], Iterator[Figure]]]:
    """For the products whose tables lie unedited anywhere below it."""
    found: dict[str, Callable[[Engine], Iterator[Figure]]] = {}
    for name, each in json.loads(EXPECTED.read_text()).items():
        places = (place for place in (folder, *folder.rglob(Path(name).name)) if digest_of(place) == each["digest"])
        if place := next(places, None):
            found[f"lifelib: {name.replace('/products/', ', ')}"] = partial(_figures, name, place, each["figures"])
    return found
