"""The compiler's intermediate representation: a graph whose nodes are flat arrays of 64-bit words."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

#: The words in the widest SIMD vector. Arrays are padded by this many, so that any vector width is safe.
LANES = 8
#: The kind of an array of doubles.
FLOAT = "f"
#: The kind of an array of 64-bit integers.
INTEGER = "i"
#: The kind of an array of booleans, stored as 0 or -1 so that bitwise operations can select with them.
MASK = "b"
# Numbers the nodes as they are made, which is a topological order.
_serial = itertools.count()


@dataclass(eq=False)
class Scope:
    """A set of nodes that run equally often.

    Depth 0 runs when the tuning changes, 1 at each call, and any other at each step of a loop.
    """

    depth: int


class Operand(NamedTuple):
    """A node's elements, with a stride for each of the reader's `sizes`."""

    node: "Array"
    offset: int
    strides: tuple[int, ...]


@dataclass(eq=False, slots=True)
class Array:
    """An array of `size` words of one `kind`. What its `detail` is depends on `op`:

    | op | detail |
    | --- | --- |
    | constant, held | the array |
    | given | none: the caller or a loop fills it |
    | map | a `Formula` of the operands, at each point of `sizes` |
    | gather | the stride of the first operand, an index, into the second; and its largest value |
    | reduce | the reduction's name, and the result's strides |
    | assemble | `Piece`s, which are written in turn |
    | routine | the name of one of the runtime's, and the numbers that follow its arrays |
    | loop, call, torch | a `Loop`, `ProgramCall` or `InTorch`. Their results are nodes of the op `result` |
    """

    op: str
    kind: str
    size: int
    scope: Scope
    operands: Sequence[Operand] = ()
    sizes: tuple[int, ...] = ()
    detail: Any = None
    id: int = field(default_factory=_serial.__next__)


class Piece(NamedTuple):
    """A copy into a node, at an offset and strides. With `places` it is a scatter."""

    source: Operand
    sizes: tuple[int, ...]
    offset: int
    strides: tuple[int, ...]
    places: Operand | None = None
    #: The stride of one unit of `places`, their largest value, and whether to add or to overwrite.
    scatter: tuple[int, int, bool] = (0, 0, False)

    @property
    def reads(self) -> list[Array]:
        return [operand.node for operand in (self.source, self.places) if operand]
