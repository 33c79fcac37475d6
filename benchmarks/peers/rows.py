"""Equal rows merged, so that the peers do no more work on the data than our samplers."""

from typing import NamedTuple

import numpy as np

from countlab.data import CountData, Design


class Rows(NamedTuple):
    """Each row of `design` stands for `copies` rows of `data`, whose counts sum to `total`."""

    data: CountData
    design: Design
    total: np.ndarray
    copies: np.ndarray

    @property
    def positive(self):
        """The rows with positive counts, which come first."""
        return slice(np.count_nonzero(self.total))

    @property
    def zero(self):
        return slice(self.positive.stop, None)


def _columns(design):
    yield from (index for index in (design.group, design.subgroup, design.trials) if index is not None)
    for part in design.parts.values():
        yield from (column for term in part.terms for column in (term.index, term.Z))
        yield from (part.X, part.offset)


def merge(model, data, wanted=True):
    if model.name == "poisson_glmm":  # each row has an effect of its own
        return Rows(data, data.design, data.y, np.ones(len(data.y)))
    keys = [data.y == 0, *_columns(data.design)]
    if model.name.endswith(("negbinomial1", "betabinomial")) or data.design.dispersion:  # no total will do
        keys.append(data.y)
    if not wanted:
        keys.append(np.arange(len(data.y)))
    _, kept, place = np.unique(np.column_stack(keys), axis=0, return_index=True, return_inverse=True)
    return Rows(data, data.design.take(kept), np.bincount(place, data.y), np.bincount(place).astype(float))
