"""Runs a function in torch on the random numbers that its native code draws, to compare the two."""

import contextlib
import ctypes
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._model.program.staging import Body, Looped, Scanning

from .graph import padded
from .library import Library


class Replay(Scanning):
    """For one step of one row. It names the streams as `Tracer` and `c/routines.c` do between them."""

    cheap_steps = True

    def __init__(self, library: Library, seed: int, row: int = 0, step: int = 0) -> None:
        self._runtime, self._serial = library.runtime, 0
        self._key = self._derived((seed, 0), row, step)

    def _derived(self, key: tuple[int, int], *numbers: int) -> tuple[int, int]:
        pair = (ctypes.c_uint64 * 2)(*key)
        for number in numbers:
            self._runtime.derive(pair, ctypes.c_uint64(number))
        return pair[0], pair[1]

    def _next_serial(self) -> int:
        self._serial += 1
        return self._serial - 1

    @contextlib.contextmanager
    def _within(self, serial: int, step: int) -> Iterator[None]:
        outside = self._key, self._serial
        self._key, self._serial = self._derived(self._key, serial, step), 0
        yield
        self._key, self._serial = outside

    def _draw(self, routine: str, shape: Sequence[int], parameters: Sequence[Tensor]) -> Tensor:
        arrays = [padded(np.empty(shape)), *[padded(each.numpy(force=True)) for each in parameters]]
        size = int(np.prod(shape))
        words = [*[array.ctypes.data for array in arrays], size, self._next_serial()]
        getattr(self._runtime, routine)(
            (ctypes.c_int64 * len(words))(*words), (ctypes.c_uint64 * 5)(*self._key)
        )
        return torch.from_numpy(arrays[0][:size]).view(tuple(shape))

    def uniform(self, shape: Sequence[int], device: torch.device) -> Tensor:
        return self._draw("uniform", shape, [])

    def variates(self, law: str, *parameters: Tensor) -> Tensor:
        return self._draw(law, parameters[0].shape, parameters)

    def call(self, function: Callable[..., Sequence[Tensor]], inputs: Sequence[Tensor]) -> Sequence[Tensor]:
        with self._within(self._next_serial(), 0):
            return function(*inputs)

    def scan(
        self, body: Body, first: int, carry: Sequence[Tensor], inputs: Sequence[Tensor], steps: int
    ) -> Looped:
        serial = self._next_serial()

        def named(step: int, carry: Sequence[Tensor], inputs: Sequence[Tensor]) -> Looped:
            with self._within(serial, step - first):
                return body(step, carry, inputs)

        return super().scan(named, first, carry, inputs, steps)

    def repeat(
        self, body: Callable, carry: Sequence[Tensor], count: int | Tensor, most: int
    ) -> Sequence[Tensor]:
        serial = self._next_serial()
        for step in range(min(int(count), most)):
            with self._within(serial, step):
                carry = body(carry)
        return carry
