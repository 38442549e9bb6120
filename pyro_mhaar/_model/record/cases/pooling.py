"""Common subexpression elimination on single elements, across nodes of different shapes.

The densities of `y[:1]`, `y[:2]`, ... are as many nodes as there are data, and their shapes keep them from
being batched. But all their elements are among those of one vector. The method is value numbering: two
elements get the same number if the same operation makes them from the same numbers. Each operation is then
applied once, to its distinct operands.
"""

import math
from collections import defaultdict
from collections.abc import Container, Hashable, Sequence

import numpy as np
import torch

from pyro_mhaar._model.program import operations as ops
from pyro_mhaar._model.program.graph import (
    Call,
    Const,
    Core,
    Expand,
    Graph,
    Join,
    Node,
    Pointwise,
    Reshape,
    Shape,
    Take,
    ancestors,
    positions,
)

#: Operations that only rearrange elements, and so create no new value numbers.
MOVES = Reshape | Expand | Take | Join
# A sum over the last dimension, with which `opened` rewrites a mean.
_SUM = Core(ops.Bound(torch.sum, (ops.Slot(0),), (("dim", -1),)), (1,), 0)


def opened(graph: Graph, outputs: Sequence[Node], common: Container[Node]) -> list[Node]:
    """Equivalent nodes with templates inlined, and with means written as sums, which can be zero-padded."""
    new: dict[Node, Node] = {}
    for node in ancestors(outputs, common):
        args = node.args if node in common else tuple([new[arg] for arg in node.args])
        new[node] = node if args == node.args else graph.add(node.op, args, node.shape, node.dtype)
        if isinstance(node.op, Call) and not node.op.random and node not in common:
            new[node] = graph.inline(new[node])
        elif _reduces(node, "mean") and node not in common:
            total = graph.add(_SUM, args, node.shape, node.dtype)
            new[node] = graph.pointwise(
                torch.div, [total, graph.scalar(args[0].shape[-1], node.dtype)], node.dtype
            )
    return [new[node] for node in outputs]


def _reduces(node: Node, name: str) -> bool:
    return isinstance(node.op, Core) and isinstance(node.op.run, ops.Bound) and ops.name_of(node) == name


def is_sum(node: Node) -> bool:
    return _reduces(node, "sum")


def _cores(node: Node) -> tuple[list[Shape], Shape]:
    """The shapes of the smallest slices of the arguments that are read together, and of their result."""
    if isinstance(node.op, Pointwise):
        return [()] * len(node.args), ()
    parts = [arg.shape[len(arg.shape) - rank :] for arg, rank in zip(node.args, node.op.ranks)]
    if node.op.run is ops.matmul:
        return [(1, parts[0][1]), parts[1]], (1, node.shape[-1])
    if node.op.run is ops.solve_lower:
        return [parts[0], (parts[1][0], 1)], (parts[1][0], 1)
    if node.op.run is ops.lookup:
        return [parts[0], (1,)], (1, node.shape[-1])
    return parts, node.shape[len(node.shape) - node.op.rank :]


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The index of each distinct row's first occurrence, and for each row, which distinct row it is."""
    keys = np.zeros(len(rows), dtype=np.int64)
    for column in rows.T:
        if (span := int(column.max()) + 1) * (int(keys.max()) + 1) >= 2**62:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * span + column
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


class Pool:
    """Finds the elements of `outputs` that are the same expression (value numbering), and computes each once.

    `outputs` must have been `opened`. The `common` nodes are treated as inputs.
    """

    def __init__(self, graph: Graph, outputs: Sequence[Node], common: Container[Node]) -> None:
        self._graph, self._blocks, self._starts = graph, list[Node](), [0]
        self._numbers: dict[Node, np.ndarray] = {}
        levels: dict[Node, int] = {}
        classes: dict[tuple, list[Node]] = defaultdict(list)
        constants: dict[torch.dtype, list[Node]] = defaultdict(list)
        for node in ancestors(outputs, common):
            levels[node] = 0
            if not node.size:
                self._numbers[node] = positions(node.shape)
            elif isinstance(node.op, Const) and not node.dtype.is_complex:
                constants[node.dtype].append(node)
            elif node in common or not isinstance(node.op, MOVES | Pointwise | Core):
                self._numbers[node] = self._block(node) + positions(node.shape)
            else:
                levels[node] = max(levels[arg] for arg in node.args) + (not isinstance(node.op, MOVES))
                if not isinstance(node.op, MOVES):
                    classes[levels[node], self._kind(node)].append(node)
        self._zeros: dict[torch.dtype, int] = {}
        for nodes in constants.values():
            self._constants(nodes)
        for key in sorted(classes, key=lambda key: key[0]):
            self._apply(classes[key])

    @staticmethod
    def _kind(node: Node) -> Hashable:
        parts, result = _cores(node)
        return (
            node.op,
            node.dtype,
            result,
            None if is_sum(node) else tuple(parts),
            *[arg.dtype for arg in node.args],
        )

    def _block(self, node: Node) -> int:
        self._blocks.append(node)
        self._starts.append(self._starts[-1] + node.size)
        return self._starts[-2]

    def zero(self, dtype: torch.dtype) -> int:
        if dtype not in self._zeros:
            self._zeros[dtype] = self._block(self._graph.scalar(0, dtype))
        return self._zeros[dtype]

    def _hand_out(self, nodes: Sequence[Node], numbers: np.ndarray) -> None:
        for node, part in zip(
            nodes, np.split(numbers.ravel(), np.cumsum([node.size for node in nodes])[:-1])
        ):
            if getattr(node.op, "run", None) is ops.solve_lower:
                part = part.reshape(-1, node.shape[-1], node.shape[-2]).swapaxes(1, 2)
            self._numbers[node] = part.reshape(node.shape)

    def _constants(self, nodes: list[Node]) -> None:
        values = torch.cat([node.op.value.reshape(-1).cpu() for node in nodes])
        bits = values.double().view(torch.long) if values.is_floating_point() else values.long()
        _, first, which = np.unique(bits.numpy(), return_index=True, return_inverse=True)
        self._hand_out(nodes, self._block(self._graph.const(values[torch.from_numpy(first)])) + which)

    def numbers(self, node: Node) -> np.ndarray:
        """The value numbers of the node's elements, in the node's shape."""
        if node not in self._numbers:
            parts = [self.numbers(arg) for arg in node.args]
            if isinstance(node.op, Expand):
                found = np.broadcast_to(parts[0], node.shape)
            else:
                found = (
                    np.concatenate([part.ravel() for part in parts]) if len(parts) > 1 else parts[0].ravel()
                )
            self._numbers[node] = (found[node.op.index] if isinstance(node.op, Take) else found).reshape(
                node.shape
            )
        return self._numbers[node]

    def _operand(self, nodes: list[Node], place: int) -> tuple[np.ndarray, np.ndarray]:
        """The distinct slices of argument `place`, and which of them each slice of the results reads."""
        parts, spreads, count = [], [], 0
        for node in nodes:
            cores, result = _cores(node)
            arg, core = self.numbers(node.args[place]), cores[place]
            run = getattr(node.op, "run", None)
            rank = node.op.ranks[place] if isinstance(node.op, Core) else 0
            own = arg.shape[: arg.ndim - rank]
            whole = node.shape[: len(node.shape) - len(result)]
            if run in (ops.matmul, ops.lookup, ops.solve_lower):  # by rows, or by columns
                own += (math.prod(arg.shape[len(own) :]) // math.prod(core),)
                whole += (node.shape[-1 if run is ops.solve_lower else -2],)
                arg = arg.swapaxes(-1, -2) if run is ops.solve_lower and place else arg
            parts.append(arg.reshape(math.prod(own), math.prod(core)))
            spreads.append(np.broadcast_to(count + positions(own), whole).ravel())
            count += len(parts[-1])
        if is_sum(nodes[0]):
            core, zero = (max(part.shape[1] for part in parts),), self.zero(nodes[0].args[0].dtype)
            parts = [
                np.pad(part, ((0, 0), (0, core[0] - part.shape[1])), constant_values=zero) for part in parts
            ]
        rows = np.concatenate(parts)
        if not core:
            return rows[:, 0], np.concatenate(spreads)
        first, which = _distinct(rows)
        return rows[first].reshape(len(first), *core), which[np.concatenate(spreads)]

    def _apply(self, nodes: list[Node]) -> None:
        node, result = nodes[0], _cores(nodes[0])[1]
        operands = [self._operand(nodes, place) for place in range(len(node.args))]
        keys = [parts[which] if parts.ndim == 1 else which for parts, which in operands]
        first, made = _distinct(np.stack(keys, 1))
        args = []
        for (parts, which), key, arg in zip(operands, keys, node.args):
            numbers = parts[which[first if np.ptp(key) else first[:1]]]
            args.append(self.node(numbers, arg.dtype))
        start, size = (
            self._block(self._graph.add(node.op, args, (len(first), *result), node.dtype)),
            math.prod(result),
        )
        self._hand_out(nodes, start + made[:, None] * size + np.arange(size))

    def node(self, numbers: np.ndarray, dtype: torch.dtype) -> Node:
        """A node of the elements that have these value numbers, in the shape of `numbers`."""
        graph, starts = self._graph, np.array(self._starts)
        if not numbers.size:
            return graph.const(torch.zeros(numbers.shape, dtype=dtype, device="cpu"))
        source = np.searchsorted(starts, numbers.ravel(), side="right") - 1
        used, renamed = np.unique(source, return_inverse=True)
        blocks = [graph.cast(self._blocks[i], dtype) for i in used]
        offsets = np.cumsum([0] + [block.size for block in blocks])
        index = numbers.ravel() - starts[source] + offsets[renamed]
        return graph.take(graph.join(blocks), index.reshape(numbers.shape))
