"""Run the properties on many data sets and studies, and print each failure with its seed."""

import argparse
import os
import sys
import tempfile
import traceback
from collections import Counter
from pathlib import Path

from countlab.system import collect_garbage_rarely
from tests.properties import fits, studies


def cpu_seconds():
    """Count the time of the functions' processes too."""
    return sum(os.times()[:4])


def run(kind, module, seeds, only):
    """Check each seed, print its failures, and return how many there were."""
    properties = only and [name for name in only if name in module.PROPERTIES]
    if not seeds or properties == []:
        return 0
    tried, failed, start = Counter(), Counter(), cpu_seconds()
    for seed in seeds:
        with tempfile.TemporaryDirectory() as folder:
            results = []
            try:
                results.extend(module.check(seed, Path(folder), properties))
            except Exception:
                results.append(("no crash", [traceback.format_exc(limit=-3)]))
        for name, differences in results:
            tried[name] += 1
            if differences:
                failed[name] += 1
                heading = f"{kind} {seed} fails {name}: {module.describe(seed)}"
                print(heading, *differences[:4], sep="\n    ", flush=True)
    print(f"{kind} seeds {seeds[0]} to {seeds[-1]}, in {cpu_seconds() - start:.0f} CPU seconds:")
    for name, count in sorted(tried.items()):
        print(f"    {name}: {failed[name]} of {count} failed")
    return failed.total()


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.properties", description=__doc__)
    parser.add_argument("--data-sets", type=int, default=0, help="how many data sets to fit")
    parser.add_argument("--studies", type=int, default=0, help="how many studies to run")
    parser.add_argument("--start", type=int, default=0, help="the first seed")
    parser.add_argument(
        "--only",
        nargs="+",
        choices=[*fits.PROPERTIES, *studies.PROPERTIES],
        help="try these properties, and not a few at random",
    )
    given = parser.parse_args()
    collect_garbage_rarely()
    failures = run("data set", fits, range(given.start, given.start + given.data_sets), given.only)
    failures += run("study", studies, range(given.start, given.start + given.studies), given.only)
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
