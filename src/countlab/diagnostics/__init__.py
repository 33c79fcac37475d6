"""Convergence diagnostics and posterior summaries of plain arrays of (chain, draw, ...)."""

from countlab.diagnostics.chunked import GelmanRubin, gelman_rubin
from countlab.diagnostics.convergence import MAX_RHAT, MIN_ESS_BULK, MIN_ESS_TAIL, RULE, unconverged
from countlab.diagnostics.summary import DIAGNOSTICS, compile_diagnostics, summarise

__all__ = [
    "DIAGNOSTICS",
    "MAX_RHAT",
    "MIN_ESS_BULK",
    "MIN_ESS_TAIL",
    "RULE",
    "GelmanRubin",
    "compile_diagnostics",
    "gelman_rubin",
    "summarise",
    "unconverged",
]
