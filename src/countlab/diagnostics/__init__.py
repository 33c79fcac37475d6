"""This package computes convergence diagnostics and posterior summaries of (chain, draw, ...) arrays."""

# ruff: noqa: F401
from countlab.diagnostics.chunked import GelmanRubin, gelman_rubin
from countlab.diagnostics.convergence import MAX_RHAT, MIN_ESS_BULK, MIN_ESS_TAIL, RULE, unconverged
from countlab.diagnostics.summary import DIAGNOSTICS, compile_diagnostics, summarise
