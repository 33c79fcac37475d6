"""Any of our regression models, in an engine's vocabulary."""

import numpy as np

from benchmarks.peers import formulas, write_ups


def state(api, model, rows, priors, centred):
    if model.name in write_ups.MODELS:
        write_ups.MODELS[model.name](api, rows, priors, centred)
    else:
        formulas.state(api, model.name, rows, priors, centred)


def parameters(model, priors, draws):
    """The model's parameters, from (chain, draw, ...) arrays of all that `state` names."""
    return {
        p.name: write_ups.covariance(draws, p.name, priors)
        if p.support == "covariance"
        else np.asarray(draws[p.name])
        for p in model.parameters
    }
