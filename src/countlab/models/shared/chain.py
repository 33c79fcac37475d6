"""The chain that every compiled sampler uses: its sweep loop, and its side of the interface."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numba
import numpy as np
from numpy.random import Generator

from countlab.data import Floats, Values
from countlab.kernels.jit import kernel
from countlab.models.interface import Chain


class Block(NamedTuple):
    """What one call advances and fills. `sources` and `targets` hold one entry a parameter."""

    sweeps_per_draw: int
    sources: tuple[Floats, ...]
    targets: tuple[Floats, ...]
    acceptance: Floats


@numba.njit(inline="always")  # so that `sweep` is bound when compiling, and the caller can be cached
def run_sweeps(sweep: Callable[..., None], now: Any, work: Any, block: Block, rng: Generator) -> None:
    for row in range(len(block.acceptance)):
        for _ in range(block.sweeps_per_draw):
            sweep(now, work, block.acceptance[row], rng)
        _record(block, row)


@kernel
def _record(block: Block, row: int) -> None:
    for move in range(block.acceptance.shape[1]):
        block.acceptance[row, move] /= block.sweeps_per_draw
    for index in range(len(block.sources)):
        source, target = block.sources[index], block.targets[index]
        for k in range(target.shape[1]):
            target[row, k] = source[k]


class CompiledChain(Chain):
    """A chain whose `sweep(now, work, accepted, rng)` is compiled.

    `now` is a named tuple of the model's parameters, each a C-ordered array that sweeps change in
    place. `work` holds all else: data, priors, tuning and scratch space. A sweep adds the share of
    proposals that each move accepted to `accepted`.
    """

    def __init__(self, advance: Callable[..., None], now: Any, work: Any, rng: Generator):
        self._advance, self.now, self.work, self.rng = advance, now, work, rng
        self.repeats = 1

    def place(self, values: Values) -> None:
        for name, value in values.items():
            getattr(self.now, name)[...] = value

    def advance(self, thin: int, draws: Mapping[str, Floats], acceptance: Floats) -> None:
        rows = len(acceptance)
        unkept = np.empty((rows, 0))
        sources = tuple(array.reshape(-1) for array in self.now)
        targets = tuple(
            draws[name].reshape(rows, -1) if name in draws else unkept for name in self.now._fields
        )
        acceptance[...] = 0
        self._advance(
            self.now, self.work, Block(int(thin) * self.repeats, sources, targets, acceptance), self.rng
        )
