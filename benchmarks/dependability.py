"""Maximum likelihood on small, awkward data sets: how often we and glmmTMB fail, or stop short of the top."""

import argparse
import warnings
from pathlib import Path

import pandas as pd

import countlab
from benchmarks import glmmtmb
from benchmarks.measure import print_header, print_row, timed
from tests.awkward import awkward
from tests.ml_references import AS_IN_GLMMTMB

_GAP = 0.01  # of log likelihood


def ours(arguments):
    fit, seconds = timed(lambda: countlab.fit(**arguments, **AS_IN_GLMMTMB))
    return {
        "loglik": fit.loglik,
        "converged": fit.converged,
        "stalled": "did not reach" in fit.verdict,
        "seconds": seconds,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--keep", type=Path, help="a CSV file that keeps glmmTMB's fits for another run")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    kinds, cases = zip(*map(awkward, range(options.count)), strict=True)
    theirs = pd.read_csv(options.keep) if options.keep and options.keep.exists() else glmmtmb.fit_all(cases)
    if options.keep:
        theirs.to_csv(options.keep, index=False)
    found = pd.DataFrame(map(ours, cases))
    shares = {
        "countlab finds no top": found["stalled"],
        "countlab finds no top, or an infinite coefficient": ~found["converged"],
        "glmmTMB fails": ~theirs["converged"],
        "countlab is lower": (found["loglik"] < theirs["loglik"] - _GAP) & theirs["converged"],
        "so it is, counting glmmTMB's failures": found["loglik"] < theirs["loglik"] - _GAP,
        "glmmTMB is lower": (theirs["loglik"] < found["loglik"] - _GAP) & ~found["stalled"],
    }
    table = pd.DataFrame(shares)
    slowest = found["seconds"][1:].max()  # the first loads the machine code
    print(f"glmmTMB {glmmtmb.version()}. Our slowest fit took {slowest:.2f} s.\n")
    print_header("data", *shares)
    for kind, rows in [*table.groupby(list(kinds), sort=False), ("all", table)]:
        print_row(kind, *(f"{share:.2%}" for share in rows.mean()))


if __name__ == "__main__":
    main()
