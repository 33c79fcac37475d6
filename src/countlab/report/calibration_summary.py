"""This ends `make calibrate`: every exact sampler must pass, and every negative control fail.

Run as `python -m countlab.report.calibration_summary RESULTS_OF_A_STUDY...`.
"""

import sys
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from countlab.report.view import StudyView
from countlab.study.results import load_study


def summarise(folders: Sequence[Path]) -> pd.DataFrame:
    """Return a row for each study and method. A method that was not judged has met no expectation."""
    rows = []
    for folder in folders:
        view = StudyView(load_study(folder))
        verdicts = view.calibration
        for name, method in view.methods.items():
            of_method = verdicts[verdicts["method"] == name]
            fits = view.fits_of(name)
            off = (of_method["verdict"] == "fail").sum()
            if of_method.empty or not of_method["n"].all():
                verdict = "none"
            elif off:
                verdict = "fail"
            else:
                verdict = "pass"
            rows.append(
                {
                    "model": view.model.name,
                    "method": name,
                    "replicates": len(fits),
                    "failed fits": (fits["status"] == "failed").sum(),
                    "quantities off": f"{off} of {len(of_method)}",
                    "least corrected p": f"{of_method['p_adjusted'].min():.2g}",
                    "CPU s": round(fits["cpu_seconds"].sum()),
                    "verdict": verdict,
                    "expected": "pass" if method.exact else "fail",
                }
            )
    return pd.DataFrame(rows)


def main(arguments: Sequence[str]) -> int:
    table = summarise([Path(argument) for argument in arguments])
    wrong = table[table["verdict"] != table["expected"]]
    print(table.to_string(index=False), end="\n\n")
    for row in wrong.itertuples():
        print(f"{row.model} with {row.method} should {row.expected}, and its verdict is: {row.verdict}.")
    if wrong.empty:
        print("Every exact sampler passes, and every negative control fails.")
    return 0 if wrong.empty else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
