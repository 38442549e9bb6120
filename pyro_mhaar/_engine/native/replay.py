"""Runs a function in torch on the random numbers that its native code draws, to compare the two."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._model.program.staging import Body, Looped

from .streams import Streams

#: The name of a stream of random numbers.
Key = tuple[int, int]
# Keys are unsigned 64-bit integers, whose arithmetic wraps around.
_WORDS = 2**64


def _mixed(word: int) -> int:
    word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 % _WORDS
    word = (word ^ word >> 27) * 0x94D049BB133111EB % _WORDS
    return word ^ word >> 31


def derived(key: Key, *numbers: int) -> Key:
    """The key of a random stream within that of `key`, as `derived` in `c/scalars.c` makes it."""
    for number in numbers:
        first = _mixed((key[0] + (number + 1) * 0x9E3779B97F4A7C15) % _WORDS) ^ key[1]
        key = first, (_mixed(first) + key[0]) % _WORDS
    return key


class Runnable(Protocol):
    """A function's code for one target. Inputs and results are `[chain, ...]`, and one row may serve all."""

    random: bool

    def __call__(self, inputs: Sequence[Tensor], seed: int, threads: int = 1) -> list[Tensor]: ...

    def steps(
        self, inputs: Sequence[Tensor], seed: int, first: int, count: int, carried: int, threads: int
    ) -> list[Tensor]:
        """Run `count` steps, numbered from `first`, and return results `[step, chain, ...]`.

        The first `carried` results of a step are the next step's first inputs.
        """

    def variates(
        self, distribution: str, key: Key, serial: int, size: int, parameters: Sequence[Tensor]
    ) -> Tensor:
        """The `size` random numbers that the code draws from this stream, as a vector."""

    def noting(self, inputs: Sequence[Tensor], seed: int, words: int) -> tuple[list[Tensor], np.ndarray]:
        """One chain's results, and a notebook of so many `words` with the weights of its random choices.

        Each entry is a key, a length and the weights. Zeros follow the last.
        """


class Replay(Streams):
    """A stage that gives torch the random numbers of one step of one chain in native code."""

    def __init__(self, code: Runnable, seed: int, row: int = 0, step: int = 0) -> None:
        self._code = code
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

    def draw(
        self, distribution: str, shape: Sequence[int], parameters: Sequence[Tensor], device: torch.device
    ) -> Tensor:
        size, serial = math.prod(shape), self.next_serial()
        if not size:
            return torch.zeros(tuple(shape), dtype=torch.float64, device=device)
        return (
            self._code.variates(distribution, self._key, serial, size, parameters)
            .to(device)
            .view(tuple(shape))
        )

    def call(self, function: Callable[..., Sequence[Tensor]], inputs: Sequence[Tensor]) -> Sequence[Tensor]:
        with self._within(self.next_serial(), 0):
            return function(*inputs)

    def shared(self, function: Callable[[Tensor], Tensor], rows: Tensor, seldom: bool = False) -> Tensor:
        with Replay(self._code, 0).set():  # its loops take no serial numbers from the caller's
            return function(rows)

    def scan(
        self, body: Body, first: int, carry: Sequence[Tensor], inputs: Sequence[Tensor], steps: int
    ) -> Looped:
        serial = self.next_serial()

        def named(step: int, carry: Sequence[Tensor], inputs: Sequence[Tensor]) -> Looped:
            with self._within(serial, step - first):
                return body(step, carry, inputs)

        return super().scan(named, first, carry, inputs, steps)

    def repeat_while(self, body: Callable, carry: Sequence[Tensor], most: int) -> Sequence[Tensor]:
        serial, steps = self.next_serial(), itertools.count()

        def named(carry: Sequence[Tensor]) -> Sequence[Tensor]:
            with self._within(serial, next(steps)):
                return body(carry)

        return super().repeat_while(named, carry, most)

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
