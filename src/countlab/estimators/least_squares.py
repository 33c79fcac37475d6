"""The estimator `linear`."""

import numpy as np
from numpy.random import Generator

from countlab.data import CountData, Floats
from countlab.errors import InputError
from countlab.estimators.estimate import REAL, Directions, Estimate, TermColumns


class LeastSquares:
    def __init__(self, data: CountData):
        X, y = data.design.X, data.y - data.design.offset
        rows, size = X.shape
        orthonormal, upper = np.linalg.qr(X)
        projected = orthonormal.T @ y
        squares = np.square(y - orthonormal @ projected).sum()
        if rows <= size or squares <= 1e-24 * (y @ y):
            raise InputError("The formula fits the data exactly, so least squares has no error to estimate.")
        self._upper, self._projected, scale = upper, projected, squares / (rows - size)
        inverse = np.linalg.inv(upper)
        root = inverse.T * scale**0.5
        self.estimate = Estimate(
            {"b": inverse @ projected},
            np.full(size, REAL),
            np.zeros(size, dtype=bool),
            np.linalg.norm(root, axis=0),
            root,
            np.empty((0, size)),
            -rows / 2 * (np.log(2 * np.pi * squares / rows) + 1),
            size + 1,
            scale,
        )

    def _explained(self, without: list[int]) -> float:
        kept = np.linalg.qr(np.delete(self._upper, without, axis=1))[0]
        return float(np.square(kept.T @ self._projected).sum())

    def gain(self, term: TermColumns) -> float:
        gain = self._explained(term.containing) - self._explained(term.containing + term.own)
        return max(gain, 0.0) / self.estimate.scale

    def bootstrap(self, term: TermColumns, resamples: int, rng: Generator) -> Floats:
        raise InputError("The estimator 'linear' has no bootstrap test.")

    def directions(self) -> Directions:
        b, root = self.estimate.values["b"], self.estimate.root
        return Directions(len(root), lambda weights: {"b": b + weights @ root}, {})
