"""The maximum of the likelihood while some coefficients are held at given values."""

import numpy as np

from countlab.data import Floats
from countlab.estimators.problem import Problem
from countlab.estimators.search import Optimum, maximise, maximise_from
from countlab.estimators.solution import Held, Refit, Refitted


class Refitter:
    """A solution's `refit`. It remembers its fits, since the tests of several terms share some."""

    def __init__(self, problem: Problem):
        self.problem = problem
        self._optima: dict[tuple[tuple[int, float], ...], Optimum] = {}
        self._spaces: dict[tuple[int, ...], Floats] = {}

    def __call__(self, held: Held, near: Refitted | None = None) -> Refitted:
        if near or any(held.values()):
            return self._from(self.problem, held, near or self({}))
        key = tuple(sorted(held.items()))
        if key not in self._optima:
            self._optima[key] = maximise(self.problem, self._space(held) if held else None)
        return _refitted(self._optima[key])

    def for_new_counts(self, problem: Problem, theta: Floats) -> Refit:
        """Return a way to fit other counts of the same design, from theta and this fit's curvatures."""

        def refit(held: Held, near: Refitted | None = None) -> Refitted:
            if near:
                return self._from(problem, held, near)
            guide = self(held).optimum._replace(theta=theta)
            return _refitted(maximise(problem, self._space(held) if held else None, guide))

        return refit

    def _from(self, problem: Problem, held: Held, near: Refitted) -> Refitted:
        rows, start = self._rows(held), near.optimum.theta
        if held:
            start = start + np.linalg.lstsq(rows, list(held.values()) - rows @ start)[0]
        return _refitted(maximise_from(problem, start, self._space(held)))

    def _rows(self, held: Held) -> Floats:
        """Return the rows whose products with theta are the held coefficients."""
        rows = np.zeros((len(held), self.problem.size))
        rows[:, self.problem.fixed[""]] = self.problem.to_b[""][list(held)]
        return rows

    def _space(self, held: Held) -> Floats:
        """Return orthonormal rows that span the moves of theta which leave the held coefficients alone."""
        key = tuple(held)
        if key not in self._spaces:
            rows = self._rows(held)
            basis = np.linalg.qr((rows / np.linalg.norm(rows, axis=1)[:, None]).T, "complete").Q
            self._spaces[key] = basis.T[len(rows) :].copy()
        return self._spaces[key]


def _refitted(optimum: Optimum) -> Refitted:
    return Refitted(optimum.value, optimum.converged, optimum)
