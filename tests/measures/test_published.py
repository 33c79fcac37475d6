import numpy as np
import pandas as pd

from countlab.measures.published import judge

KEYS = pd.DataFrame({"scenario": range(30), "method": "a", "parameter": "test[x]", "measure": "power"})
RATES = np.linspace(0.01, 0.99, 30)


def differs(rng, shift=0.0):
    ours, theirs = (
        rng.binomial(300, RATES + shift * (KEYS.index == 15)) / 300,
        rng.binomial(1000, RATES) / 1000,
    )
    figures = KEYS.assign(value=theirs, n=1000, mcse=None, tolerance=None, rounding=0.0005, source="A")
    performance = KEYS.assign(estimate=ours, mcse=np.sqrt(ours * (1 - ours) / 300), n=300)
    return (judge(figures.to_dict("records"), performance)["verdict"] == "differs").any()


def test_a_right_study_seldom_differs_and_one_wrong_figure_does():
    rng = np.random.default_rng(1)
    assert sum(differs(rng) for _ in range(100)) <= 4
    assert sum(differs(rng, 0.2) for _ in range(10)) >= 9
