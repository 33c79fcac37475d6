"""Guesses of what a replicate costs, from its settings alone, so that batch edges stay put."""

from math import prod

from countlab.data import Design
from countlab.estimators.options import Analysis
from countlab.models.interface import Model
from countlab.models.sampling import Mcmc
from countlab.models.structure import takes_terms
from countlab.study.manifest import Cost

_BATCH_SIZES = (1000, 500, 200, 100, 50, 20, 10, 5, 2)
_BATCH_SECONDS = 30  # the most work that a killed job should lose
_USUAL_BATCH, _SHORT_BATCH_SECONDS = 100, 3  # a larger batch is for fits that cost less than its file
_BATCH_BYTES = 200e6
_SECONDS_PER_FIT = 2e-3
_SECONDS_PER_ROW = 1e-8  # in one sweep; so are the next two
_SECONDS_PER_SCALAR = 1e-7
_SECONDS_IN_PYTHON = 5e-5
_SECONDS_PER_SEARCH = 3e-4
_SECONDS_PER_FUNCTION = 0.5
_PASSES_OF_A_FORMULA = 3
_COPIES_OF_DRAWS = 4
_SUMMARIES_PER_SCALAR = 20


def count_scalars(model: Model, design: Design) -> int:
    return sum(prod(parameter.shape(design)) for parameter in model.parameters)


def data_cost(model: Model, design: Design, batch: int | None) -> Cost:
    stored = 8 * (design.rows * (len(design.coefs) + 2) + count_scalars(model, design))
    return _cost(3e-4 + stored * 1e-8, 10 * stored, stored, batch)


def fit_cost(model: Model, design: Design, mcmc: Mcmc | None, compiled: bool, batch: int | None) -> Cost:
    """`mcmc` is None for a user's function, of which nothing is known."""
    scalars = count_scalars(model, design)
    run = mcmc or Mcmc()
    passes = _PASSES_OF_A_FORMULA if takes_terms(model) else model.has_coefficients
    sweep = design.rows * _SECONDS_PER_ROW * passes + scalars * _SECONDS_PER_SCALAR
    sweeps = run.chains * ((run.warmup or 0) + run.draws * run.thin)
    seconds = _SECONDS_PER_FIT + sweeps * (sweep + (0 if compiled else _SECONDS_IN_PYTHON))
    memory = 8 * (_COPIES_OF_DRAWS * run.chains * run.draws * scalars + 20 * design.rows * len(design.coefs))
    held = 8 * (scalars * _SUMMARIES_PER_SCALAR + design.rows * (len(design.coefs) + 2))
    return _cost(seconds if mcmc else max(seconds, _SECONDS_PER_FUNCTION), memory, held, batch)


def estimate_cost(model: Model, design: Design, analysis: Analysis, tests: int, batch: int | None) -> Cost:
    scalars = sum(prod(each.shape(design)) for each in model.parameters if each.level == "population")
    one = _SECONDS_PER_SEARCH + design.rows * (scalars + 10) * _SECONDS_PER_ROW * (1 + 4 * len(design.terms))
    refits = {"lrt": 1, "bootstrap": 2 * analysis.resamples}.get(analysis.test, 0) * tests
    held = 8 * (scalars * _SUMMARIES_PER_SCALAR + design.rows * (len(design.coefs) + 2))
    seconds = _SECONDS_PER_FIT / 4 + one * (1 + refits)
    # Methods can share their fits only if they share their batches.
    batch = batch or (None if analysis.test == "bootstrap" else _cost(2 * one, 0, held, None).batch)
    return _cost(seconds, 50 * held, held, batch)


def _cost(seconds: float, memory: int, held: int, batch: int | None) -> Cost:
    """`held` is the bytes that each replicate takes up until its batch is written."""
    most = min(_BATCH_SECONDS / seconds, _BATCH_BYTES / held)
    most = min(most, max(_USUAL_BATCH, _SHORT_BATCH_SECONDS / seconds))
    batch = batch or next((size for size in _BATCH_SIZES if size <= most), 1)
    return Cost(seconds, memory + 2 * batch * held, batch)
