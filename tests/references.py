"""The cases with a reference posterior, as arguments of `countlab.fit`."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from countlab.io.tables import read_table
from countlab.models.registry import get_model

DATA = Path(__file__).parent / "data"
CASES = ("ztp_typical", "ztp_sparse", "ztnb_typical", "zip_nested_typical", "glmm_tutorial", "epil", "medpar")


def _epil():
    raw = read_table("MASS::epil")
    base, treated = np.log(raw["base"] / 4), (raw["trt"] == "progabide").astype(float)
    columns = {"base": base, "trt": treated, "bt": base * treated, "age": np.log(raw["age"]), "v4": raw["V4"]}
    centred = {name: column - column.mean() for name, column in columns.items()}
    return pd.DataFrame({"y": raw["y"], **centred, "group": [f"p{int(k):02}" for k in raw["subject"]]})


def _medpar():
    raw = read_table("COUNT::medpar")
    return raw[["died", "hmo"]].assign(y=raw["los"], group=[f"h{int(k)}" for k in raw["provnum"]])


def frame(case):
    if case in ("epil", "medpar"):  # their licence keeps them out of the repository
        return _epil() if case == "epil" else _medpar()
    return pd.read_csv(DATA / f"{case}.csv", dtype={"group": str})


def reference(case):
    return json.loads((DATA / "reference" / f"{case}.json").read_text())


def fit_arguments(case):
    settings = {key: reference(case)[key] for key in ("model", "formula", "priors")}
    return {
        **settings,
        "data": frame(case),
        **{level: level for level in get_model(settings["model"]).levels},
    }
