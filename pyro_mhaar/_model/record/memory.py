"""The tracer's map from live tensors to graph nodes.

Tensors are identified by their storage and strides. So views need no rules of their own, and an in-place
write is seen through every alias.
"""

from collections.abc import Hashable

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._model.program.graph import Const, Graph, Node, positions
from pyro_mhaar._model.program.ranges import Ranges

# Largest constant, in elements, that is checked at each use for untraced writes. Larger ones cost too much.
_COMPARED = 10_000
#: The reason shown to the user when a sampled value becomes a Python number.
INTO_PYTHON = "a sampled value is read into Python, as by `if`, `.item()`, `float()` or `math`"
#: The reason shown to the user when a sampled value sets a shape, which a graph must have fixed.
INTO_SHAPE = "a tensor's shape depends on a sampled value"


class Escape(Exception):
    """Tracing failed, because a sampled value was used outside the operations that can be recorded."""


class Read(Escape):
    """An escape as a Python number or a shape. If it has few values, the model can be traced at each."""


def storage_of(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata


def _layout(tensor: Tensor) -> Hashable:
    return tensor.shape, tensor.stride(), tensor.storage_offset(), tensor.dtype


def _unexpanded(tensor: Tensor) -> tuple[int, ...]:
    """The tensor's shape, with broadcast (stride 0) dimensions reduced to size 1."""
    return tuple(min(size, 1) if stride == 0 else size for size, stride in zip(tensor.shape, tensor.stride()))


def _cells(tensor: Tensor, shape: tuple[int, ...]) -> np.ndarray:
    """Where each element lies in the storage."""
    cells = np.full((), tensor.storage_offset())
    for size, stride in zip(shape, tensor.stride()):
        cells = cells[..., None] + np.arange(size) * stride
    return cells


class _Buffer:
    """One storage: for each cell, the node that wrote it last and the position in that node."""

    def __init__(self, tensor: Tensor, node: Node) -> None:
        self.first = tensor.detach()  # also stops the storage's address from being reused
        self.nodes = [node]
        self.views = {_layout(tensor): node}
        self._writers: np.ndarray | None = None

    @property
    def writers(self) -> np.ndarray:
        if self._writers is None:
            count = self.first.untyped_storage().nbytes() // self.first.element_size()
            self._writers = np.zeros((count, 2), dtype=np.int64)
            shape = tuple(self.first.shape)
            self._writers[_cells(self.first, shape), 1] = positions(shape)
        return self._writers

    def write(self, tensor: Tensor, node: Node) -> None:
        cells = _cells(tensor, node.shape)
        self.writers[cells, 0] = len(self.nodes)
        self.writers[cells, 1] = positions(node.shape)
        self.nodes.append(node)
        self.views = {_layout(tensor): node}

    def read(self, tensor: Tensor, graph: Graph) -> Node:
        key = _layout(tensor)
        if key not in self.views:
            if tensor.dtype != self.first.dtype:
                raise Escape("the bits of a sampled value are read as another type")
            shape = _unexpanded(tensor)
            found = self.writers[_cells(tensor, shape).reshape(-1)]
            used, source = np.unique(found[:, 0], return_inverse=True)
            nodes = [self.nodes[i] for i in used] or self.nodes[:1]
            starts = np.cumsum([0] + [node.size for node in nodes])
            taken = graph.take(graph.join(nodes), (starts[source] + found[:, 1]).reshape(shape))
            self.views[key] = graph.expand(taken, tensor.shape)
        return self.views[key]


class Memory:
    """The node that each tensor holds in one trace.

    `outer` is the memory of an enclosing trace, whose sampled values must not be mistaken for constants.
    """

    def __init__(self, graph: Graph, outer: "Memory | None" = None) -> None:
        self.graph = graph
        self._outer = outer
        self._buffers: dict[int, _Buffer] = {}
        self._constants: dict[int, dict[Hashable, tuple[Tensor, Node]]] = {}
        self._alive: list[Tensor] = []  # so that no address of a constant is reused
        #: Terms that are minus infinity where an operation would raise, with the error. See `rules.guards`.
        self.guards: list[tuple[Node, type[Exception]]] = []
        #: The ranges of nodes, given those of the discrete sites. They can show that no guard is needed.
        self.ranges = Ranges()

    def holds(self, tensor: Tensor) -> bool:
        """Whether the tensor's storage has a node in this trace."""
        return tensor.layout == torch.strided and storage_of(tensor) in self._buffers

    def tracks(self, tensor: Tensor) -> bool:
        """Like `holds`, but raises `Escape` for a tensor of the enclosing trace."""
        if tensor.layout != torch.strided:
            return False
        if self._outer is not None and self._outer.tracks(tensor):
            raise Escape("a distribution reads a sampled value that is not one of its attributes")
        return storage_of(tensor) in self._buffers

    def varies(self, tensor: Tensor) -> bool:
        """Whether the tensor's node is something other than a constant."""
        return self.tracks(tensor) and tensor.numel() > 0 and not isinstance(self.node(tensor).op, Const)

    def node(self, tensor: Tensor) -> Node:
        """The node for the tensor's present contents. An untracked tensor becomes a constant."""
        if self.tracks(tensor):
            if tensor.is_conj() or tensor.is_neg():
                raise Escape("a sampled value is negated or conjugated lazily")
            return self._buffers[storage_of(tensor)].read(tensor, self.graph)
        if tensor.layout != torch.strided:
            return self.graph.const(tensor.to_dense())
        if tensor.numel() == 1:
            return self.graph.const(tensor)
        known, key = self._constants.setdefault(storage_of(tensor), {}), _layout(tensor)
        small = tensor.as_strided(_unexpanded(tensor), tensor.stride())
        # NumPy can write to the storage untraced. For large data, only the audit would notice.
        if key not in known or (small.numel() <= _COMPARED and not torch.equal(small, known[key][0])):
            node = self.graph.const(small)
            known[key] = node.op.value.to(small.device), self.graph.expand(node, tensor.shape)
            self._alive.append(tensor)
        return known[key][1]

    def forget(self, tensor: Tensor) -> None:
        """Drop the cached nodes of a constant that is about to be changed in place."""
        if tensor.layout == torch.strided:
            self._constants.pop(storage_of(tensor), None)

    def bind(self, tensor: Tensor, node: Node) -> None:
        """Record that `tensor`, which has a new storage, holds `node`."""
        if tensor.layout != torch.strided:
            raise Escape("a sampled value is put in a sparse tensor")
        self._buffers[storage_of(tensor)] = _Buffer(tensor, node)

    def write(self, tensor: Tensor, node: Node) -> None:
        """Record that `node` is about to be written into `tensor` in place."""
        if not self.tracks(tensor):
            count = tensor.untyped_storage().nbytes() // tensor.element_size()
            whole = tensor.as_strided((count,), (1,), 0)
            self.bind(whole, self.graph.const(whole))
        node = self.graph.expand(self.graph.cast(node, tensor.dtype), tensor.shape)
        self._buffers[storage_of(tensor)].write(tensor, node)
