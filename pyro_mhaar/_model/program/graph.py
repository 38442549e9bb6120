"""The computation graph of tensor operations in which a model is recorded.

Every operation is defined on trailing dimensions and lets leading ones broadcast, so one graph serves any
batch of chains, proposals and candidates. Nodes are numbered as they are made, which is a topological order,
and equal nodes are made once (hash consing).
"""

import itertools
import math
from collections.abc import Callable, Container, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

Shape = tuple[int, ...]
_serial = itertools.count()


@dataclass(eq=False, slots=True, repr=False)
class Node:
    """The result of applying `op` to `args`. Its shape is that for one state, without batch dimensions."""

    op: Any
    args: tuple["Node", ...]
    shape: Shape
    dtype: torch.dtype
    id: int = field(default_factory=_serial.__next__)

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(frozen=True)
class Input:
    """A value that the caller supplies."""


@dataclass(eq=False)
class Const:
    value: Tensor


@dataclass(eq=False)
class Noise:
    """A random number that did not come from `pyro.sample`."""

    line: str


@dataclass(frozen=True)
class Reshape:
    pass


@dataclass(frozen=True)
class Expand:
    pass


@dataclass(frozen=True)
class Join:
    """The arguments, flattened and put end to end."""


@dataclass(frozen=True)
class Take:
    """Elements of the flattened argument at constant positions."""

    positions: bytes

    @property
    def index(self) -> np.ndarray:
        return np.frombuffer(self.positions, dtype=np.int64)


@dataclass(frozen=True)
class Pointwise:
    """Each output element reads the same element of each argument. All have the same rank."""

    run: Callable[..., Tensor]


@dataclass(frozen=True)
class Core:
    """An operation on the last `ranks` dimensions of each argument, which broadcasts over the others.

    These are the core dimensions of a NumPy generalised ufunc. The result has `rank` of them.
    """

    run: Callable[..., Tensor]
    ranks: tuple[int, ...]
    rank: int


@dataclass(frozen=True)
class Draw:
    """A random draw, given parameters. The first argument supplies only the batch shape."""

    run: Callable[..., Tensor]
    rank: int = 0


@dataclass(eq=False)
class Call:
    """A call to a subgraph that was recorded once, such as one distribution's `log_prob`."""

    inputs: list[Node]
    output: Node
    random: bool


@dataclass(frozen=True)
class Cast:
    dtype: torch.dtype

    def __call__(self, value: Tensor) -> Tensor:
        return value.to(self.dtype)


def wide(dtype: torch.dtype) -> torch.dtype:
    """The double-precision type in which a tape computes a node. The node keeps the model's type."""
    return torch.float64 if dtype.is_floating_point else torch.complex128 if dtype.is_complex else dtype


def rounded_to_single(value: Tensor) -> Tensor:
    return value.float().double()


def ancestors(outputs: Iterable[Node], stop: Container[Node] = ()) -> list[Node]:
    """The outputs and all that they read, in topological order. The search ends at nodes in `stop`."""
    seen = set(outputs)
    pending = list(seen)
    while pending:
        node = pending.pop()
        if node not in stop:
            for arg in node.args:
                if arg not in seen:
                    seen.add(arg)
                    pending.append(arg)
    return sorted(seen, key=lambda node: node.id)


@dataclass
class Where:
    """The nodes that pass a test, as a container."""

    test: Callable[[Node], bool]

    def __contains__(self, node: object) -> bool:
        return isinstance(node, Node) and self.test(node)


def positions(shape: Shape) -> np.ndarray:
    """The flat index of each element of an array of this shape."""
    return np.arange(math.prod(shape)).reshape(shape)


class Graph:
    """Makes nodes, sharing equal ones and simplifying reshapes and indexing as it goes."""

    def __init__(self) -> None:
        self._made: dict[Hashable, Node] = {}
        self._ends: dict[Node, np.ndarray] = {}

    def __len__(self) -> int:
        return len(self._made)

    def add(self, op: Any, args: Sequence[Node], shape: Sequence[int], dtype: torch.dtype) -> Node:
        key = (op, tuple(args), tuple(shape), dtype)
        if not args or isinstance(op, Draw) or (isinstance(op, Call) and op.random):
            return Node(*key)
        node = self._made.get(key)
        if node is None:
            node = self._made[key] = Node(*key)
        return node

    def scalar(self, value: float, dtype: torch.dtype, rank: int = 0) -> Node:
        key = (repr(value), dtype, rank)
        if key not in self._made:
            shape = (1,) * rank
            tensor = torch.full(shape, value, dtype=dtype, device="cpu")
            self._made[key] = Node(Const(tensor), (), shape, dtype)
        return self._made[key]

    def const(self, value: Tensor) -> Node:
        if value.numel() == 1:
            return self.scalar(value.item(), value.dtype, value.dim())
        return Node(Const(value.detach().clone()), (), tuple(value.shape), value.dtype)

    def reshape(self, node: Node, shape: Sequence[int]) -> Node:
        if isinstance(node.op, Reshape):
            node = node.args[0]
        if node.shape == tuple(shape):
            return node
        if isinstance(node.op, Const):
            return self.const(node.op.value.reshape(tuple(shape)))
        return self.add(Reshape(), [node], shape, node.dtype)

    def with_rank(self, node: Node, rank: int) -> Node:
        return self.reshape(node, (1,) * (rank - len(node.shape)) + node.shape)

    def expand(self, node: Node, shape: Sequence[int]) -> Node:
        node = self.with_rank(node, len(shape))
        return node if node.shape == tuple(shape) else self.add(Expand(), [node], shape, node.dtype)

    def cast(self, node: Node, dtype: torch.dtype) -> Node:
        if node.dtype == dtype:
            return node
        if isinstance(node.op, Const):
            return self.const(node.op.value.to(dtype))
        source = node if dtype.is_floating_point or dtype.is_complex else self.as_seen(node)
        return self.add(Pointwise(Cast(dtype)), [source], node.shape, dtype)

    def as_seen(self, node: Node) -> Node:
        """The node rounded to float32, if that is its type in the model.

        The argument of a step function must agree with the model's code: 10 * 0.7 is 7 only in float32.
        """
        if node.dtype != torch.float32 or isinstance(node.op, Const):
            return node
        return self.add(Pointwise(rounded_to_single), [node], node.shape, node.dtype)

    def pointwise(self, run: Callable[..., Tensor], args: Sequence[Node], dtype: torch.dtype) -> Node:
        shape = args[0].shape
        if any(arg.shape != shape for arg in args):
            shape = np.broadcast_shapes(*(arg.shape for arg in args))
            args = [self.with_rank(arg, len(shape)) for arg in args]
        return self.add(Pointwise(run), args, shape, dtype)

    def join(self, nodes: Sequence[Node]) -> Node:
        if len(nodes) == 1:
            return nodes[0]
        return self.add(Join(), nodes, (sum(node.size for node in nodes),), nodes[0].dtype)

    def take(self, node: Node, index: np.ndarray) -> Node:
        """The elements of `node` at flat positions `index`, in the shape of `index`."""
        shape, flat = np.shape(index), np.reshape(index, -1).astype(np.int64)
        while True:
            if isinstance(node.op, Take):
                flat, node = node.op.index[flat], node.args[0]
            elif isinstance(node.op, Reshape):
                node = node.args[0]
            elif isinstance(node.op, Join) and flat.size:
                smaller, flat = self._drop_unread(node, flat)
                if smaller is node:
                    break
                node = smaller
            else:
                break
        if isinstance(node.op, Const):
            return self.const(node.op.value.reshape(-1)[torch.from_numpy(flat)].reshape(shape))
        if flat.size == node.size and np.array_equal(flat, np.arange(flat.size)):
            return self.reshape(node, shape)
        return self.add(Take(flat.tobytes()), [node], shape, node.dtype)

    def permute(self, node: Node, order: Sequence[int]) -> Node:
        return self.take(node, positions(node.shape).transpose(order))

    def ends(self, joined: Node) -> np.ndarray:
        """Where each argument of a `Join` starts and ends."""
        if joined not in self._ends:
            self._ends[joined] = np.cumsum([0] + [arg.size for arg in joined.args])
        return self._ends[joined]

    def _drop_unread(self, joined: Node, flat: np.ndarray) -> tuple[Node, np.ndarray]:
        """The `Join` of only the arguments that the positions `flat` read, and those positions within it.

        Without this, `stack(states)[t]` would seem to read every state.
        """
        ends = self.ends(joined)
        source = np.searchsorted(ends, flat, side="right") - 1
        used, renamed = np.unique(source, return_inverse=True)
        if len(used) == len(joined.args):
            return joined, flat
        kept = [joined.args[i] for i in used]
        starts = np.cumsum([0] + [arg.size for arg in kept])
        return self.join(kept), flat - ends[source] + starts[renamed]

    def substitute(
        self, outputs: Sequence[Node], known: dict[Node, Node], kept: Container[Node] | None = None
    ) -> list[Node]:
        """Copies of `outputs` that read `known[node]` in place of `node`. Adds its copies to `known`.

        `kept` saves time: it has the nodes of `known`, and others that need no copy.
        """
        for node in ancestors(outputs, known if kept is None else kept):
            if node not in known:
                args = tuple([known.get(arg, arg) for arg in node.args])
                known[node] = node if args == node.args else self.add(node.op, args, node.shape, node.dtype)
        return [known[node] for node in outputs]

    def inline(self, node: Node) -> Node:
        """The body of a `Call`, applied to its arguments. Any other node is returned as it is."""
        if not isinstance(node.op, Call):
            return node
        return self.substitute([node.op.output], dict(zip(node.op.inputs, node.args)))[0]
