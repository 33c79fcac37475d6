import itertools

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest

from countlab import InputError
from countlab.report import style
from countlab.report.figures.measures import measure_figure
from countlab.report.scenarios import Scenarios
from tests.report.layout import drawn_texts, faults

LONG = ["a rather long name of a method", "another_long_name_without_any_space", "東京", "$^"]


def draw(grid, parameters=1, methods=("a", "b"), size=None, measure="bias", scale=1, along=None):
    settings = pd.DataFrame(itertools.product(*grid.values()), columns=list(grid))
    settings["scenario"] = [f"s{k}" for k in range(len(settings))]
    names = [f"Sigma[Intercept, x{k}]" for k in range(parameters)]
    cells = itertools.product(names, methods, settings["scenario"])
    rows = pd.DataFrame(cells, columns=["parameter", "method", "scenario"])
    estimates = scale * np.random.default_rng(1).uniform(0.01, 0.9, len(rows))
    rows = rows.assign(measure=measure, estimate=estimates, mcse=0.02 * scale, n=100)
    with style.styled(own_type=False):
        return measure_figure(
            rows, Scenarios.of(settings, list(grid)), methods, "A measure", None, along, size
        )


@pytest.mark.filterwarnings("ignore:Glyph")
@pytest.mark.parametrize(
    "case",
    [
        {"grid": {"n": [10, 20, 1000]}, "parameters": 4, "size": (3.5, 2.5), "measure": "coverage"},
        {"grid": {"model": LONG}, "methods": LONG, "size": (3.5, 3), "scale": 1e12},
        {"grid": {"n": range(60)}, "size": (1.8, 1.5), "scale": 1e-7},
        {
            "grid": {"n": [1, 2], "sd": [0.1, 0.2], "k": [-1, 1]},
            "size": (3.5, 3),
            "measure": "ess_per_second",
        },
        {"grid": {"n": range(6), "sd": range(5), "k": range(3)}, "size": (3.5, 3)},
        {"grid": {"n": range(10), "sd": range(5), "k": range(3)}, "size": (7, 2.5)},
    ],
)
def test_nothing_is_clipped_or_overlaps_at_the_size_asked_for(case):
    figure = draw(**case)
    assert faults(figure) == []
    assert tuple(figure.get_size_inches()) == case["size"]


def test_the_check_of_a_layout_can_fail():
    figure = draw({"n": [1, 2]}, size=(3.5, 2.5))
    figure.set_size_inches(1.5, 1)
    assert {fault.split()[-1] for fault in faults(figure)} > {"clipped"}


def test_type_is_the_users_unless_it_cannot_fit():
    with mpl.rc_context({"font.size": 12, "font.family": "serif"}):
        roomy, tight = (draw({"n": [1, 2]}, count, size=(3.5, 2.5)) for count in (1, 4))
        with pytest.raises(InputError, match="panels and their labels do not fit"):
            draw({"n": [1, 2]}, 12, size=(2, 1.5))
    assert {(text.get_size(), *text.get_family()) for text in drawn_texts(roomy)} == {(12, "serif")}
    (size,) = {text.get_size() for text in drawn_texts(tight)}
    assert 5 <= size < 12
