"""This module draws the observed counts."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from countlab.data import Ints
from countlab.report import style

_MOST_BARS = 40


@style.drawing
def histogram(counts: Ints) -> Figure:
    """Draw a bar for each count or, where there are too many, for each class of doubling width."""
    figure = style.new_figure(2.3, style.WIDTH * 0.8)
    panel = figure.subplots()
    if np.ptp(counts) < _MOST_BARS:
        bars = panel.bar(*np.unique(counts, return_counts=True))
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    else:
        classes = np.frexp(counts)[1]  # The classes are 0, 1, 2-3, 4-7 and so on.
        shown = range(classes.min(), classes.max() + 1)
        labels = [str(k) if k < 2 else f"{2 ** (k - 1)}\N{EN DASH}{2**k - 1}" for k in shown]
        bars = panel.bar(labels, np.bincount(classes)[shown.start :])
        panel.tick_params(axis="x", labelrotation=45 if shown.stop > 10 else 0)
    panel.bar_label(bars, fontsize=6.5, padding=1)
    panel.set(xlabel="Count", ylabel="Rows")
    return figure
