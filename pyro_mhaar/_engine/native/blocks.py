"""The nodes that have several results: loops, calls of other programs, and operations that run in torch."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import torch

from .fusion import TaskSchedule
from .nodes import Array, Operand, Piece


class Carried(NamedTuple):
    """A loop-carried variable.

    The loop's `result` and the body's `given` share memory. `first` copies the initial value into it, and
    `following` the next one or a scatter into it, unless it never changes.
    """

    result: Array
    given: Array
    first: Piece
    following: Piece | None


class Stepped(NamedTuple):
    """A copy into `node` at each step of a loop, whose source or target advances by `stride`."""

    node: Array
    piece: Piece
    stride: int


class Loop(NamedTuple):
    """A loop of up to `steps` steps. Each reads a row of every input, and writes one of every output."""

    results: Sequence[Array]
    #: The serial number from which the loop's random streams are derived.
    serial: int
    steps: int
    #: Where the number of steps is, if it may be less. Or a carried mask, which ends the loop when it is
    #: false.
    limit: Operand | None
    carried: Sequence[Carried]
    inputs: Sequence[Stepped]
    body: TaskSchedule
    outputs: Sequence[Stepped]


class Callee(Protocol):
    """The part of a `Trace` that the trace of a caller uses."""

    sizes: list[int]
    operations: int
    work: Any
    in_torch: Counter[str]
    random: bool
    looped: bool

    def examples(self, inputs: Sequence[torch.Tensor]) -> list[torch.Tensor]: ...


class ProgramCall(NamedTuple):
    """A call of another compiled program."""

    results: Sequence[Array]
    #: Negative if the program draws no random numbers, and None if its result is memoised too.
    serial: int | None
    program: Callee
    inputs: Sequence[Piece]
    #: Whether the memo keeps the last two results. If not, it keeps the last, and the last that it recalled.
    keeps_latest: bool = True
    #: The share of its work that is expected to be done.
    share: float = 1.0

    @property
    def memory_size(self) -> int:
        """The words of its memo, which has one argument and one result."""
        return 2 * sum(self.program.sizes) + 4


class Form(NamedTuple):
    """A tensor's shape, type and device."""

    shape: torch.Size
    dtype: torch.dtype
    device: torch.device


class InTorch(NamedTuple):
    """An operation for which native code calls back into torch. Its operands are contiguous."""

    results: Sequence[Array]
    function: Callable[..., Any]
    inputs: Sequence[Form]
    outputs: Sequence[Form]
