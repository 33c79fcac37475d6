"""Passes over the rows in the table's order, which the IWLS samplers use."""

import numpy as np

from countlab.data import Floats, Ints
from countlab.kernels.jit import kernel
from countlab.kernels.lanes import lanes
from countlab.models.poisson_glmm.state import GroupedRows
from countlab.models.shared.predictor import predictor


@kernel
def fill_fixed(table: GroupedRows, theta: Floats, fixed: Floats) -> None:
    out = lanes(fixed)
    for block in range(len(out)):
        out[block] = predictor(table, block, theta, 0)


@kernel
def add_group_effects(first_row: Ints, beta: Floats, start: Floats, result: Floats) -> None:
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
