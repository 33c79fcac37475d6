"""The least ESS per CPU second on the reference cases: our samplers beside general ones."""

import argparse
import sys

import countlab
from benchmarks import forms, peers
from benchmarks.measure import (
    QUIET,
    Speed,
    check,
    geometric_mean,
    pooled,
    print_header,
    print_machine,
    print_row,
    use_one_core,
)
from tests import references

OUR_SEEDS, PEER_SEEDS = range(1, 8), range(1, 4)


def ours(arguments, **settings):
    def run(seed, chains):
        return countlab.fit(**arguments, **settings, **QUIET, chains=chains, seed=seed, threads=1)

    run(0, 1)
    return Speed.of(
        run, OUR_SEEDS, unpack=lambda fit: {k: v.values for k, v in fit.trace["posterior"].items()}
    )


def peer(engine, case, merged):
    """The peer's speed in its best form, and a cell of the table."""
    model, data, _ = problem = references.problem(case)
    form = peers.Form.read(forms.BEST[case][engine], merged)
    speed = Speed.of(peers.build(engine, problem, form), PEER_SEEDS)
    agrees, figures = check(model, data.design, pooled(speed.runs), references.reference(case))
    print(f"{case}, {engine}, {form}: {figures}", file=sys.stderr, flush=True)
    return speed.bulk, f"{speed}{'' if agrees else '*'}"


def print_table(cases, engines, merged, formulas):
    """Each row is printed as soon as it is measured."""
    beside = [*(peers.ENGINES[engine] for engine in engines), "ratio"] if engines else []
    print()
    print_header("case", "tuned", *beside, *["textbook"] * (not formulas))
    ratios = []
    for case in cases:
        try:
            arguments = references.fit_arguments(case)
        except FileNotFoundError as error:
            print(f"Skipped {case}, which needs {error.filename}", file=sys.stderr)
            continue
        theirs = [peer(engine, case, merged) for engine in engines]
        tuned = ours(arguments)
        cells = [tuned, *(cell for _, cell in theirs)]
        if engines:
            ratios.append(tuned.bulk / max(bulk for bulk, _ in theirs))
            cells.append(f"{ratios[-1]:.1f}")
        if not formulas:
            cells.append(ours(arguments, sampler="textbook"))
        print_row(f"`{case}`", *cells)
    if ratios:
        print(f"\nGeometric mean of the ratios to the best peer: {geometric_mean(ratios):.1f}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=references.FORMULA_CASES + references.CASES)
    parser.add_argument(
        "--peers",
        nargs="*",
        choices=peers.ENGINES,
        default=peers.ENGINES,
        help="name none to time ours alone",
    )
    parser.add_argument("--unmerged", action="store_true", help="give the peers every row, even equal ones")
    options = parser.parse_args()
    use_one_core()
    print_machine(options.peers)
    print("Bulk (tail) ESS per CPU second. * marks a peer whose draws did not pass the check.")
    for formulas in (True, False):
        if cases := [case for case in options.cases if (case in references.FORMULA_CASES) == formulas]:
            print_table(cases, options.peers, not options.unmerged, formulas)


if __name__ == "__main__":
    main()
