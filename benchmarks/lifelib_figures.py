"""Runs lifelib's own national models, and writes down the figures that `lifecube validate` is held to."""

import json
from pathlib import Path

import lifelib
import modelx
import numpy as np
import pandas as pd

from cluster.validation.national.figures import EXPECTED, WEIGHT, digest_of
from cluster.validation.national.products import PRODUCTS


def figures_of(folder):
    (model,) = (modelx.read_model(each) for each in folder.glob("*_S"))
    found = {}
    for point in pd.read_csv(folder / "model_point_table.csv")["point_id"].tolist():
        by_month = -model.Projection[point].result_cf()["net_cf"].to_numpy()
        found[str(point)] = float(f"{by_month @ WEIGHT ** (np.arange(len(by_month)) // 12):.12g}")
    model.close()
    return found


if __name__ == "__main__":
    folders = {name: Path(lifelib.__file__).parent / "libraries" / name for name in PRODUCTS}
    expected = {name: {"digest": digest_of(each), "figures": figures_of(each)} for name, each in folders.items()}
    EXPECTED.write_text(json.dumps(expected, indent=1) + "\n")
