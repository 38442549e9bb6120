"""The nodes that have several results: loops, calls of other programs, and operations that run in torch."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import torch

from .fusion import TaskSchedule
from .nodes import Array, Operand, Piece


class Carried(NamedTuple):
    """The loop's `result` is the memory that its body knows as `given`."""

    result: Array
    given: Array
    first: Piece
    following: Piece | None


class Stepped(NamedTuple):
    """A copy into `node` at each step, whose source or target moves on by `stride`."""

    node: Array
    piece: Piece
    stride: int


class Loop(NamedTuple):
    results: Sequence[Array]
    #: Names the loop's random numbers.
    serial: int
    steps: int
    #: Where the number of steps is, if it may be less.
    limit: Operand | None
    carried: Sequence[Carried]
    inputs: Sequence[Stepped]
    body: TaskSchedule
    outputs: Sequence[Stepped]


class Callee(Protocol):
    """A `NativeProgram`, as one that calls it sees it."""

    code: Any
    places: list[Any]
    sizes: list[int]
    scratch_size: int
    memory_size: int
    operations: int
    in_torch: Counter[str]
    random: bool
    looped: bool

    def __call__(self, inputs: Sequence[torch.Tensor], seed: int) -> list[torch.Tensor]: ...


class ProgramCall(NamedTuple):
    results: Sequence[Array]
    #: None if the program draws no random numbers, and its result may be recalled.
    serial: int | None
    program: Callee
    inputs: Sequence[Piece]


class Form(NamedTuple):
    shape: torch.Size
    dtype: torch.dtype


class InTorch(NamedTuple):
    """Its operands are dense."""

    results: Sequence[Array]
    function: Callable[..., Any]
    inputs: Sequence[Form]
    outputs: Sequence[Form]
