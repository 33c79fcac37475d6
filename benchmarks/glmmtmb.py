"""glmmTMB's fits of the data sets and models that `countlab.fit` would be given."""

import re
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import pandas as pd


@cache
def version():
    """Empty where it is not installed."""
    command = ["Rscript", "-e", "cat(format(packageVersion('glmmTMB')))"]
    return subprocess.run(command, capture_output=True, text=True).stdout if shutil.which("Rscript") else ""


def _job(arguments):
    model = arguments["model"].removeprefix("zero_inflated_").replace("hurdle_", "truncated_")
    formula = re.sub(r"center\((\w+)\)", r"I(\1 - mean(\1))", arguments["formula"])
    return {
        "formula": re.sub(r"ar1\((\w+)", r"ar1(factor(\1)", formula),
        "family": model.replace("negbinomial1", "nbinom1").replace("negbinomial", "nbinom2"),
        "zero": arguments.get("zero") or "~ 0",
        "dispersion": arguments.get("dispersion") or "~ 1",
        "weights": arguments.get("weights"),
    }


def fit_all(cases, runs=1):
    """A row a case: `loglik`, `converged`, and the least CPU `seconds` without starting R."""
    with tempfile.TemporaryDirectory() as folder:
        for number, arguments in enumerate(cases, 1):
            arguments["data"].to_csv(Path(folder, f"{number}.csv"), index=False)
        pd.DataFrame(map(_job, cases)).assign(runs=runs).to_csv(Path(folder, "jobs.csv"), index=False)
        subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), folder], check=True)
        return pd.read_csv(Path(folder, "found.csv"))
