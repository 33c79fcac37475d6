"""The two tests of Szöcs and Schäfer (2015) that are no count model."""

import numpy as np
from scipy import stats


def _by_group(data, values):
    group = data["group"].to_numpy()
    return [values[group == each] for each in np.unique(group)]


def log_anova(data, rng):
    """An analysis of variance of log(y / a + 1), where a is the least positive count."""
    y = data["y"].to_numpy()
    logs = np.log(y / y[y > 0].min() + 1)
    return {"test[C(group)]": {"p_value": stats.f_oneway(*_by_group(data, logs)).pvalue}}


def kruskal(data, rng):
    return {"test[C(group)]": {"p_value": stats.kruskal(*_by_group(data, data["y"].to_numpy())).pvalue}}
