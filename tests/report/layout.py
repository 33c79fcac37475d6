"""What is clipped or overlaps in a figure, by matplotlib's own extents of what it draws."""

from itertools import combinations
from unittest.mock import patch

from matplotlib.text import Text


def drawn_texts(figure):
    drawn, draw = {}, Text.draw

    def record(text, renderer):
        if text.get_visible() and text.get_text().strip():
            drawn[text] = text.get_window_extent(renderer).padded(-0.5)
        draw(text, renderer)

    with patch.object(Text, "draw", record):
        figure.canvas.draw()
    return drawn


def faults(figure):
    texts = drawn_texts(figure)
    boxes = [(text.get_text(), box) for text, box in texts.items()]
    boxes += [("a panel", axes.bbox.padded(-0.5)) for axes in figure.axes if axes.axison]
    found = [f"{name} is clipped" for name, box in boxes if figure.bbox.count_contains(box.corners()) < 4]
    return found + [
        f"{a} overlaps {b}" for (a, one), (b, other) in combinations(boxes, 2) if one.overlaps(other)
    ]
