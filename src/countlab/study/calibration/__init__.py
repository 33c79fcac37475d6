"""Simulation-based calibration (Talts and others 2018; Modrak and others 2023)."""

from countlab.study.calibration.bands import Ecdf, ecdf_difference
from countlab.study.calibration.overflow import OVERFLOW_REASON, check_overflow, overflows
from countlab.study.calibration.ranks import LOG_LIKELIHOOD, Rank, rank_fit
from countlab.study.calibration.verdicts import SHAPES, judge

__all__ = [
    "LOG_LIKELIHOOD",
    "OVERFLOW_REASON",
    "SHAPES",
    "Ecdf",
    "Rank",
    "check_overflow",
    "ecdf_difference",
    "judge",
    "overflows",
    "rank_fit",
]
