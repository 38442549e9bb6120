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

# The C signature of `derive`, which updates a random key in place with a number.
_DERIVE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_uint64)
#: The C signature of a routine of the runtime: a pointer to its arguments, and one to its context.
ROUTINE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)


class Replay(Streams):
    """A stage that gives torch the random numbers of one step of one chain in native code.

    It derives the keys as `c/routines.c` does.
    """

    def __init__(self, library: Library, seed: int, row: int = 0, step: int = 0) -> None:
        self._library = library
        self._key = self._derived((seed, 0), row, step)
        #: The weights of each choice, by its key, in the order in which they were made.
        self.weights: dict[int, Tensor] = {}

    def _derived(self, key: tuple[int, int], *numbers: int) -> tuple[int, int]:
        pair = (ctypes.c_uint64 * 2)(*key)
        for number in numbers:
            _DERIVE(self._library.routine("derive"))(pair, number)
        return pair[0], pair[1]

    @contextlib.contextmanager
    def _within(self, serial: int, step: int) -> Iterator[None]:
        outside = self._key, self.serial, self.choices
        self._key, self.serial, self.choices = self._derived(self._key, serial, step), 0, 0
        yield
        self._key, self.serial, self.choices = outside

    def against(self, levels: Tensor, weights: Tensor) -> Tensor:
        self.weights[self._derived(self._key, self.next_choice())[0]] = weights.detach().flatten().clone()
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
