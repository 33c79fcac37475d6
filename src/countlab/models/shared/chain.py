"""Every compiled sampler of a write-up's model uses this chain and its loop of sweeps."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from countlab.data import Floats, Ints, Values
from countlab.kernels.jit import kernel, template
from countlab.models.interface import Chain

# This many warm-up draws are kept: more than a default stage has, and a bound on memory in long ones.
_REMEMBERED = 200


class Stored(NamedTuple):
    """This says where a parameter lives in a sampler's state: a flat array, and each scalar's place in it."""

    flat: Floats
    places: Ints


def stored(array: Floats, view: Callable[[Any], Any] = lambda array: array[0]) -> Stored:
    """Return where a parameter lives in an array.

    `view` takes the array to the parameter's own shape and order.
    """
    return Stored(array.reshape(-1), np.array(view(np.arange(array.size).reshape(array.shape)), order="C"))


class Block(NamedTuple):
    """This says what one call advances and fills. The tuples hold one entry a parameter."""

    sweeps_per_draw: int
    sources: tuple[Stored, ...]
    targets: tuple[Floats, ...]
    acceptance: Floats


@template
def run_sweeps(sweep: Callable[..., None], state: Any, block: Block, rng: Generator) -> None:
    for row in range(len(block.acceptance)):
        for _ in range(block.sweeps_per_draw):
            sweep(state, block.acceptance[row], rng)
        _record(block, row)


@kernel
def _record(block: Block, row: int) -> None:
    """Copy the parameters into a row of the draws, and turn that row's acceptances into rates."""
    for move in range(block.acceptance.shape[1]):
        block.acceptance[row, move] /= block.sweeps_per_draw
    for index in range(len(block.sources)):
        source, target = block.sources[index], block.targets[index]
        for k in range(target.shape[1]):
            target[row, k] = source.flat[source.places[k]]


class CompiledChain(Chain):
    """This chain's `sweep(state, accepted, rng)` is compiled.

    The state is a named tuple of arrays that sweeps change in place: data, parameters, tuning and
    scratch space. A sweep adds the share of proposals that each move accepted to `accepted`, and
    NaN for a move that is off.
    """

    def __init__(
        self, advance: Callable[..., None], state: Any, parameters: dict[str, Stored], rng: Generator
    ):
        self._advance, self.state, self.parameters, self.rng = advance, state, parameters, rng
        self._sources = tuple(Stored(flat, places.reshape(-1)) for flat, places in parameters.values())
        self.sweeps_per_step = 1
        self._history: dict[str, Floats] = {}

    def remember(self, *names: str) -> None:
        """Keep these parameters' latest draws, and the acceptance, for `recall`."""
        shapes = {name: self.parameters[name].places.shape for name in names}
        shapes["acceptance"] = (len(self.moves),)
        self._history = {name: np.empty((0, *shape)) for name, shape in shapes.items()}

    def recall(self, draws: int, last: bool) -> dict[str, Floats]:
        """Return up to `draws` of the latest remembered draws. After the `last` stage, stop remembering."""
        recent = {name: kept[max(0, len(kept) - draws) :] for name, kept in self._history.items()}
        if last:
            self._history = {}
        return recent

    def place(self, values: Values) -> None:
        for name, value in values.items():
            flat, places = self.parameters[name]
            flat[places] = value
        self.settle()

    def value(self, name: str) -> Floats:
        flat, places = self.parameters[name]
        return flat[places]

    def settle(self) -> None:
        """Bring what the state derives from the parameters up to date."""

    def advance(self, thin: int, draws: Mapping[str, Floats], acceptance: Floats) -> None:
        rows = len(acceptance)
        wanted: dict[str, Floats] = {
            name: np.empty((rows, *kept.shape[1:])) for name, kept in self._history.items()
        }
        wanted |= {**draws, "acceptance": acceptance}
        unwanted = np.empty((rows, 0))
        targets = tuple(
            wanted[name].reshape(rows, -1) if name in wanted else unwanted for name in self.parameters
        )
        acceptance[...] = 0
        self._advance(
            self.state, Block(int(thin) * self.sweeps_per_step, self._sources, targets, acceptance), self.rng
        )
        for name, kept in self._history.items():
            self._history[name] = np.concatenate([kept, wanted[name][-_REMEMBERED:]])[-_REMEMBERED:]
