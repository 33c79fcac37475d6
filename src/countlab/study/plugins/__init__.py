"""Users' own methods and models."""

from countlab.study.plugins.code import check_function, fingerprint, load_model
from countlab.study.plugins.outcome import (
    POINT_FIELDS,
    TRIAL_REPLICATES,
    Outcome,
    stop_if_hopeless,
    summarise_points,
)
from countlab.study.plugins.worker import Worker

__all__ = [
    "POINT_FIELDS",
    "TRIAL_REPLICATES",
    "Outcome",
    "Worker",
    "check_function",
    "fingerprint",
    "load_model",
    "stop_if_hopeless",
    "summarise_points",
]
