"""What every benchmark measures with."""

import os
import platform
import resource
import sys
from dataclasses import dataclass
from functools import lru_cache
from importlib.metadata import version

import numpy as np
import xarray as xr
from llvmlite import binding
from threadpoolctl import threadpool_limits

from countlab.diagnostics import summarise
from tests.check_posterior import compare

QUIET = {"check": False, "progress": False}
_CACHED = type(lru_cache(print))


def use_one_core():
    """Before any peer starts its threads, whose waiting would count as CPU time."""
    threadpool_limits(1)
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def print_machine(engines=()):
    packages = ["numba", *engines, *["jax"] * ("numpyro" in engines), *["pymc"] * ("nutpie" in engines)]
    versions = ", ".join(f"{name} {version(name)}" for name in packages)
    print(f"Processor {binding.get_host_cpu_name()}, Python {platform.python_version()}, {versions}")
    if engines and sys.version_info < (3, 12):
        print("The peers' versions for this Python are about half as fast: use Python 3.12 or later.")


def geometric_mean(values):
    return np.exp(np.log(values).mean())


def cpu_seconds():
    """Of this process and its finished children."""
    return sum(sum(resource.getrusage(who)[:2]) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))


def timed(function, *arguments):
    start = cpu_seconds()
    result = function(*arguments)
    return result, cpu_seconds() - start


def afresh(function):
    """The function, made to forget first what countlab keeps of earlier formulas, groupings and labels."""
    modules = [module for name, module in sys.modules.items() if name.startswith("countlab.")]
    kept = {each for module in modules for each in vars(module).values() if isinstance(each, _CACHED)}
    clears = [each.cache_clear for each in kept if each.cache_parameters()["maxsize"]]

    def run():
        for clear in clears:
            clear()
        return function()

    return run


def least_ess(draws):
    """The smallest bulk and tail ESS over all scalars. An undefined one counts as 0."""
    summaries = [summarise(values) for values in draws.values()]
    return np.array(
        [min(np.nan_to_num(s[kind]).min() for s in summaries) for kind in ("ess_bulk", "ess_tail")]
    )


@dataclass
class Speed:
    """Medians over runs: effective draws per CPU second, and a run's least bulk ESS and time."""

    bulk: float
    tail: float
    ess: float
    seconds: float
    runs: list

    @classmethod
    def of(cls, run, seeds, chains=4, unpack=lambda draws: draws):
        runs, seconds = zip(*(timed(run, seed, chains) for seed in seeds), strict=True)
        runs = [unpack(result) for result in runs]
        bulk, tail = np.transpose([least_ess(draws) for draws in runs])
        return cls(*np.median([bulk / seconds, tail / seconds, bulk, seconds], axis=1), runs)

    def __str__(self):
        return f"{self.bulk:,.0f} ({self.tail:,.0f})"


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
