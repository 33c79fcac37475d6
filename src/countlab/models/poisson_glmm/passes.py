"""The IWLS samplers make these passes over the rows, in the table's order."""

import numpy as np

from countlab.data import Floats, Ints
from countlab.kernels.jit import kernel
from countlab.kernels.lanes import lanes
from countlab.models.poisson_glmm.state import GroupedRows
from countlab.models.shared.predictor import predictor


@kernel
def fill_fixed(table: GroupedRows, theta: Floats, fixed: Floats) -> None:
    """Fill each row's X theta + offset."""
    out = lanes(fixed)
    for block in range(len(out)):
        out[block] = predictor(table, block, theta, 0)


@kernel
def add_group_effects(first_row: Ints, beta: Floats, start: Floats, result: Floats) -> None:
    """Set `result` to `start` plus the effect of each row's group."""
    for group in range(len(first_row) - 1):
        effect = beta[0, group]
        for row in range(np.uint64(first_row[group]), np.uint64(first_row[group + 1])):
            result[row] = start[row] + effect


@kernel
def sum_by_group(first_row: Ints, values: Floats, sums: Floats) -> None:
    for group in range(len(first_row) - 1):
        partial = 0.0
        for row in range(np.uint64(first_row[group]), np.uint64(first_row[group + 1])):
            partial += values[row]
        sums[group] = partial
