"""Find the order of each scalar's draws, which is half the cost of summarising them."""

import numpy as np

from countlab.data import Floats, Ints


def argsort(values: Floats) -> Ints:
    """Return the positions that sort each row.

    NumPy sorts far faster than it argsorts, so each value's last bits are replaced by its position.
    """
    if not np.isfinite(values).all():
        return values.argsort(axis=1)
    length = values.shape[1]
    last_bits = 2 ** length.bit_length() - 1
    keys = values.view(np.int64) & ~last_bits | np.arange(length)
    keys.view(float).sort(axis=1)
    order = keys & last_bits
    ordered = values.take(order + length * np.arange(len(values))[:, None])
    misplaced = (ordered[:, 1:] < ordered[:, :-1]).any(axis=1)  # Some values differ in those last bits alone.
    order[misplaced] = values[misplaced].argsort(axis=1)
    return order
