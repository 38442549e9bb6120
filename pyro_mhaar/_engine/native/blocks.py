"""The nodes that have several results: loops, calls of other programs, and operations that run in torch."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import torch

from .fusion import Schedule
from .graph import Node, Operand, Piece

if TYPE_CHECKING:
    from .program import Program


class Carried(NamedTuple):
    """The loop's `result` is the memory that its body knows as `given`."""

    result: Node
    given: Node
    first: Piece
    following: Piece | None


class Stepped(NamedTuple):
    """A copy into `node` at each step, whose source or target moves on by `stride`."""

    node: Node
    piece: Piece
    stride: int


class Loop(NamedTuple):
    results: Sequence[Node]
    #: Names the loop's random numbers.
    serial: int
    steps: int
    #: Where the number of steps is, if it may be less.
    limit: Operand | None
    carried: Sequence[Carried]
    inputs: Sequence[Stepped]
    body: Schedule
    outputs: Sequence[Stepped]


class Call(NamedTuple):
    results: Sequence[Node]
    #: None if the program draws no random numbers, and its result may be recalled.
    serial: int | None
    program: "Program"
    inputs: Sequence[Piece]


class Form(NamedTuple):
    shape: torch.Size
    dtype: torch.dtype


class InTorch(NamedTuple):
    """Its operands are dense."""

    results: Sequence[Node]
    function: Callable[..., Any]
    inputs: Sequence[Form]
    outputs: Sequence[Form]
