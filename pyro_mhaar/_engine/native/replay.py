"""Runs a function in torch on the random numbers that its native code draws, to compare the two."""

import contextlib
import ctypes
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._model.program.staging import Body, Looped

from .graph import padded
from .library import Library
from .streams import Streams

#: The C signature of a routine of the runtime: a pointer to its arguments, and one to its context.
ROUTINE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)
# Keys are unsigned 64-bit integers, whose arithmetic wraps around.
_WORDS = 2**64


def _mixed(word: int) -> int:
    word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 % _WORDS
    word = (word ^ word >> 27) * 0x94D049BB133111EB % _WORDS
    return word ^ word >> 31


def derived(key: tuple[int, int], *numbers: int) -> tuple[int, int]:
    """The key of a random stream within that of `key`, as `derived` in `c/scalars.c` makes it."""
    for number in numbers:
        first = _mixed((key[0] + (number + 1) * 0x9E3779B97F4A7C15) % _WORDS) ^ key[1]
        key = first, (_mixed(first) + key[0]) % _WORDS
    return key


class Replay(Streams):
    """A stage that gives torch the random numbers of one step of one chain in native code."""

    def __init__(self, library: Library, seed: int, row: int = 0, step: int = 0) -> None:
        self._library = library
        self._key = derived((seed, 0), row, step)
        #: The weights of each choice, by its key, in the order in which they were made.
        self.weights: dict[int, Tensor] = {}

    @contextlib.contextmanager
    def _within(self, serial: int, step: int) -> Iterator[None]:
        outside = self._key, self.serial, self.choices
        self._key, self.serial, self.choices = derived(self._key, serial, step), 0, 0
        yield
        self._key, self.serial, self.choices = outside

    def against(self, levels: Tensor, weights: Tensor) -> Tensor:
        self.weights[derived(self._key, self.next_choice())[0]] = weights.detach().flatten().clone()
        return levels

    def draw(self, distribution: str, shape: Sequence[int], parameters: Sequence[Tensor]) -> Tensor:
        arrays = [padded(np.empty(shape)), *[padded(each.numpy(force=True)) for each in parameters]]
        size = int(np.prod(shape))
        words = [*[array.ctypes.data for array in arrays], size, self.next_serial()]
        ROUTINE(self._library.routine(distribution))(
            (ctypes.c_int64 * len(words))(*words), (ctypes.c_uint64 * 5)(*self._key)
        )
        return torch.from_numpy(arrays[0][:size]).view(tuple(shape))

    def call(self, function: Callable[..., Sequence[Tensor]], inputs: Sequence[Tensor]) -> Sequence[Tensor]:
        with self._within(self.next_serial(), 0):
            return function(*inputs)

    def scan(
        self, body: Body, first: int, carry: Sequence[Tensor], inputs: Sequence[Tensor], steps: int
    ) -> Looped:
        serial = self.next_serial()

        def named(step: int, carry: Sequence[Tensor], inputs: Sequence[Tensor]) -> Looped:
            with self._within(serial, step - first):
                return body(step, carry, inputs)

        return super().scan(named, first, carry, inputs, steps)

    def repeat(
        self,
        body: Callable,
        carry: Sequence[Tensor],
        count: int | Tensor,
        most: int,
        fixed: Sequence[Tensor] = (),
    ) -> Sequence[Tensor]:
        serial = self.next_serial()
        for step in range(min(int(count), most)):
            with self._within(serial, step):
                carry = body(carry, *fixed)
        return carry
