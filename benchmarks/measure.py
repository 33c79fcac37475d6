"""What every benchmark measures with."""

import os
import resource
from dataclasses import dataclass

import numpy as np
import xarray as xr

from countlab.diagnostics import summarise
from tests.check_posterior import compare


def use_one_core():
    """Before any peer starts its threads, whose waiting would count as CPU time."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def cpu_seconds():
    """Of this process and its finished children."""
    return sum(sum(resource.getrusage(who)[:2]) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))


def timed(function, *arguments):
    start = cpu_seconds()
    result = function(*arguments)
    return result, cpu_seconds() - start


def least_ess(draws):
    """The smallest bulk and tail ESS over all scalars. An undefined one counts as 0."""
    summaries = [summarise(values) for values in draws.values()]
    return np.array(
        [min(np.nan_to_num(s[kind]).min() for s in summaries) for kind in ("ess_bulk", "ess_tail")]
    )


@dataclass
class Speed:
    """Effective draws per CPU second, and the draws of the runs that were timed."""

    bulk: float
    tail: float
    runs: list

    @classmethod
    def of(cls, run, seeds, chains=4, unpack=lambda draws: draws):
        runs, seconds = zip(*(timed(run, seed, chains) for seed in seeds), strict=True)
        runs = [unpack(result) for result in runs]
        rates = [least_ess(draws) / spent for draws, spent in zip(runs, seconds, strict=True)]
        return cls(*np.median(rates, axis=0), runs)


def pooled(runs):
    return {name: np.concatenate([draws[name] for draws in runs]) for name in runs[0]}


def check(model, design, draws, reference):
    """Whether the draws agree with a reference posterior, and the figures of that comparison."""
    arrays = {
        p.name: (("chain", "draw", *p.dims), draws[p.name]) for p in model.parameters if p.name in draws
    }
    posterior = xr.Dataset(arrays)
    coords = {dim: list(labels) for dim, labels in design.coords.items() if dim in posterior.dims}
    return compare(posterior.assign_coords(coords), reference)


def print_row(*cells):
    print(
        "|",
        " | ".join(f"{cell:,.0f}" if isinstance(cell, float) else str(cell) for cell in cells),
        "|",
        flush=True,
    )


def print_header(*names):
    print_row(*names)
    print("|" + "---|" * len(names))
