"""A default fit by maximum likelihood, with its summary, beside the same call in a given release."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.measure import geometric_mean, print_header, print_machine, print_row, use_one_core
from tests.ml_references import ML_CASES

ROOT = Path(__file__).parents[1]
_TIMING = """
import json, sys, time, countlab
from tests.ml_references import ml_arguments

def seconds(arguments):
    started = time.process_time()
    countlab.fit(**arguments, estimator="ml").summary()
    return time.process_time() - started

found = {}
for case in sys.argv[1:]:
    try:
        arguments = ml_arguments(case)
    except FileNotFoundError:
        continue
    seconds(arguments)
    found[case] = min(seconds(arguments) for _ in range(3 if seconds(arguments) > 0.05 else 15))
print(json.dumps(found))
"""


def least_seconds(top, cases):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(Path(top, "src")), str(ROOT)])}
    command = [sys.executable, "-c", _TIMING, *cases]
    return json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=ML_CASES)
    parser.add_argument("--release", default="032d5b8", help="a commit, which only a full git clone has")
    options = parser.parse_args()
    archive = subprocess.run(
        ["git", "archive", options.release, "src"], cwd=ROOT, capture_output=True, check=True
    )
    use_one_core()
    print_machine()
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        turns = [[least_seconds(top, options.cases) for top in (ROOT, folder)] for _ in range(3)]
    ours, released = (1000 * pd.DataFrame(each).min() for each in zip(*turns, strict=True))
    print_header("case", "CPU ms", "in the release", "ratio")
    for case, ratio in (ours / released).items():
        print_row(f"`{case}`", f"{ours[case]:.1f}", f"{released[case]:.1f}", f"{ratio:.2f}")
    print(f"\nThe geometric mean of the ratios is {geometric_mean(ours / released):.2f}.")


if __name__ == "__main__":
    main()
