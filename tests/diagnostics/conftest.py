import json
from pathlib import Path

import numpy as np
import pytest

REFERENCE = json.loads((Path(__file__).parents[1] / "data/reference/diagnostics.json").read_text())


@pytest.fixture(params=REFERENCE)
def case(request):
    """Return draws, with the values that R's posterior and coda and the tutorial's GRchunk give them."""
    return {key: np.array(value) for key, value in REFERENCE[request.param].items()}


@pytest.fixture
def autoregression():
    def draw(rho, shape, seed=0):
        draws = np.random.default_rng(seed).standard_normal(shape)
        for k in range(1, shape[1]):
            draws[:, k] = rho * draws[:, k - 1] + np.sqrt(1 - rho**2) * draws[:, k]
        return draws

    return draw
