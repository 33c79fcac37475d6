"""These kernels do linear algebra on a batch of small matrices, eight at a time.

The batch is the last axis: vectors are (size, batch) and matrices (size, size, batch). A single
matrix is a batch of one. What the padding holds never reaches a real entry. An argument called
`cholesky` is a lower triangular factor L.
"""

from countlab.data import Floats
from countlab.kernels.jit import kernel
from countlab.kernels.lanes import WIDTH, lane_sum, lanes, repeat, sqrt


@kernel
def cholesky_of_sum(first: Floats, second: Floats, cholesky: Floats) -> None:
    """Fill in the Cholesky factor of first + second. A sum that is not positive definite gives NaN."""
    a, b, out = lanes(first), lanes(second), lanes(cholesky)
    for column in range(len(out)):
        for row in range(column, len(out)):
            for block in range(out.shape[2]):
                rest = a[row, column, block] + b[row, column, block]
                for k in range(column):
                    rest -= out[row, k, block] * out[column, k, block]
                out[row, column, block] = sqrt(rest) if row == column else rest / out[column, column, block]


@kernel
def solve_lower(cholesky: Floats, vector: Floats) -> None:
    """Overwrite the vector with L^-1 vector."""
    m, v = lanes(cholesky), lanes(vector)
    for row in range(len(v)):
        for block in range(v.shape[1]):
            rest = v[row, block]
            for k in range(row):
                rest -= m[row, k, block] * v[k, block]
            v[row, block] = rest / m[row, row, block]


@kernel
def solve_lower_transposed(cholesky: Floats, vector: Floats) -> None:
    """Overwrite the vector with L'^-1 vector."""
    m, v = lanes(cholesky), lanes(vector)
    for row in range(len(v) - 1, -1, -1):
        for block in range(v.shape[1]):
            rest = v[row, block]
            for k in range(row + 1, len(v)):
                rest -= m[k, row, block] * v[k, block]
            v[row, block] = rest / m[row, row, block]


@kernel
def multiply_lower_transposed(cholesky: Floats, vector: Floats, product: Floats) -> None:
    """Set `product` to L' vector."""
    m, v, out = lanes(cholesky), lanes(vector), lanes(product)
    for row in range(len(v)):
        for block in range(v.shape[1]):
            total = m[row, row, block] * v[row, block]
            for k in range(row + 1, len(v)):
                total += m[k, row, block] * v[k, block]
            out[row, block] = total


@kernel
def multiply_add(matrix: Floats, vector: Floats, scale: float, start: Floats, result: Floats) -> None:
    """Set `result` to start + scale * matrix vector."""
    m, v, base, out = lanes(matrix), lanes(vector), lanes(start), lanes(result)
    for row in range(len(v)):
        for block in range(v.shape[1]):
            total = m[row, 0, block] * v[0, block]
            for k in range(1, len(v)):
                total += m[row, k, block] * v[k, block]
            out[row, block] = base[row, block] + scale * total


@kernel
def add_scaled(start: Floats, scale: float, vector: Floats, result: Floats) -> None:
    """Set `result` to start + scale * vector."""
    base, v, out = lanes(start), lanes(vector), lanes(result)
    for row in range(len(v)):
        for block in range(v.shape[1]):
            out[row, block] = base[row, block] + scale * v[row, block]


@kernel
def copy(vector: Floats, result: Floats) -> None:
    """Copy a batch of vectors into `result`."""
    v, out = lanes(vector), lanes(result)
    for row in range(len(v)):
        for block in range(v.shape[1]):
            out[row, block] = v[row, block]


@kernel
def copy_values(values: Floats, result: Floats) -> None:
    """Copy a flat, padded array into the start of `result`."""
    v, out = lanes(values), lanes(result)
    for block in range(len(v)):
        out[block] = v[block]


@kernel
def add_outer_product(vector: Floats, matrix: Floats) -> None:
    v, m = lanes(vector), lanes(matrix)
    for row in range(len(v)):
        for column in range(len(v)):
            for block in range(v.shape[1]):
                m[row, column, block] += v[row, block] * v[column, block]


@kernel
def clear(array: Floats) -> None:
    for index in range(array.size):
        array.flat[index] = 0.0


@kernel
def invert(cholesky: Floats, inverse: Floats) -> None:
    """Set `inverse` to (L L')^-1, working backwards from the last row and column."""
    m, out = lanes(cholesky), lanes(inverse)
    for column in range(len(m) - 1, -1, -1):
        for row in range(len(m) - 1, column - 1, -1):
            for block in range(m.shape[2]):
                reciprocal = 1.0 / m[column, column, block]
                rest = reciprocal * (1.0 if row == column else 0.0)
                for k in range(column + 1, len(m)):
                    rest -= m[k, column, block] * out[row, k, block]
                out[row, column, block] = out[column, row, block] = rest * reciprocal


@kernel
def add_quadratic_change(matrix: Floats, centre: Floats, old: Floats, new: Floats, change: Floats) -> None:
    """Add the change from `old` to `new` in -(x - centre)' matrix (x - centre) / 2."""
    m, c, a, b, out = lanes(matrix), lanes(centre), lanes(old), lanes(new), lanes(change)
    for row in range(len(m)):
        for block in range(len(out)):
            step = b[row, block] - a[row, block]
            total = out[block]
            for k in range(len(m)):
                total -= step * m[row, k, block] * (0.5 * (a[k, block] + b[k, block]) - c[k, block])
            out[block] = total


@kernel
def solve(cholesky: Floats, vector: Floats) -> None:
    """Overwrite the vector with (L L')^-1 vector."""
    solve_lower(cholesky, vector)
    solve_lower_transposed(cholesky, vector)


@kernel
def total(values: Floats, units: int) -> float:
    """Return the sum of the first `units` values, which leaves out the padding."""
    blocks, partial = lanes(values), repeat(0.0)
    for block in range(units // WIDTH):
        partial += blocks[block]
    result = lane_sum(partial)
    for unit in range(units // WIDTH * WIDTH, units):
        result += values[unit]
    return result
