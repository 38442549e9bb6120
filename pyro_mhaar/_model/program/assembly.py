"""Compiles chosen nodes of a graph into a tape, vectorising over the iterations of the model's loops."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .graph import Const, Join, Node, Where, ancestors
from .instructions import Instructions
from .loops.folding import fold
from .loops.rerolling import finished
from .staging import EAGER
from .tape import Tape, Value

#: Where a node is read from: which input, and the position there of each of its elements.
Bindings = Mapping[Node, tuple[int, np.ndarray]]


class Flat(NamedTuple):
    """A tape output that is the nodes' elements, flattened and concatenated."""

    nodes: Sequence[Node]


class Sum(NamedTuple):
    """A tape output `[size]` that adds each element of the nodes to its bin. Without `bins` there is one."""

    nodes: list[Node]
    bins: list[np.ndarray] | None = None
    size: int = 1

    def add(self, node: Node, bins: np.ndarray) -> None:
        assert self.bins is not None
        self.nodes.append(node)
        self.bins.append(bins)


class NotReal(Exception):
    """A complex node cannot be a tape's output."""


def soften(term: Tensor) -> Tensor:
    """A log-density term with -inf and NaN made a finite penalty, so that a search can count violations.

    Large negative values are compressed, so that they always stay above the penalty.
    """
    compressed = torch.where(term < 0, -1e5 * (term / -1e5).log1p(), term)
    return torch.where(term.isfinite(), compressed.clamp(min=-5e6), -1e7)


def build_tape(
    outputs: Sequence[Flat | Sum],
    bindings: Bindings,
    sizes: Sequence[int],
    device: torch.device,
    soft: bool = False,
) -> Tape:
    """A tape that computes `outputs` from inputs of the given `sizes`.

    Inputs and outputs are float64, which sums over long data need. If `soft`, the terms of each `Sum` pass
    through `soften`.
    """
    if any(node.dtype.is_complex for output in outputs for node in output.nodes):
        raise NotReal
    with torch.inference_mode(False), torch.no_grad(), EAGER.set():
        builder = _Builder(bindings, sizes, device, soft)
        builder.compute([node for output in outputs for node in output.nodes])
        values = [builder.flat(out.nodes) if isinstance(out, Flat) else builder.sum(out) for out in outputs]
        return finished(builder.inputs, builder.values, values, device)


def build_in_stages(
    stages: Sequence[Sequence[Sum]],
    shared: Sequence[Node],
    bindings: Bindings,
    size: int,
    device: torch.device,
) -> Tape:
    """A tape of one input for the outputs of all `stages`, which are copies of a graph with other constants.

    The `shared` nodes are computed once. Each stage is vectorised alone, so that its constants stay uniform,
    and a product with a constant zero is zero. That is wrong if the other factor is not finite. So there is
    one more output, which is then not finite either.
    """
    with torch.inference_mode(False), torch.no_grad(), EAGER.set():
        builder = _Builder(bindings, [size], device, soft=False)
        builder.annulled, values = {}, list[Value]()
        builder.compute(shared)
        known = dict(builder.places)
        for outputs in stages:
            builder.places = dict(known)
            builder.compute([node for output in outputs for node in output.nodes])
            values += map(builder.sum, outputs)
        return finished(builder.inputs, builder.values, [*values, builder.sum_of_annulled()], device)


class _Builder(Instructions):
    def __init__(self, bindings: Bindings, sizes: Sequence[int], device: torch.device, soft: bool) -> None:
        super().__init__(device)
        self.bindings, self.soft = bindings, soft
        self.inputs = [Value(self._zeros(size).example, True) for size in sizes]
        self.places: dict[Node, tuple[Value, int]] = {}

    def _zeros(self, size: int) -> Value:
        return Value(torch.zeros(size, dtype=torch.float64, device=self.device), False)

    def compute(self, outputs: Sequence[Node]) -> None:
        bindings = self.bindings
        # What is computed already counts as one more input.
        ends = dict.fromkeys(self.places, -1)
        stop = Where(lambda node: node in ends or node in bindings) if ends else bindings
        slots = {
            node: ends.get(node) or bindings[node][0] for node in ancestors(outputs, stop) if node in stop
        }
        for nodes in fold(outputs, slots):
            node = nodes[0]
            if node in ends:
                continue
            if node in slots:
                index = np.concatenate([bindings[member][1] for member in nodes])
                picked = self.pick(self.inputs[slots[node]], index)
                value = self.cast(self.reshape(picked, (len(nodes), *node.shape)), node.dtype)
            elif isinstance(node.op, Join) and len(node.args) > 8:
                joined = self._join([arg for member in nodes for arg in member.args])
                value = self.reshape(joined, (len(nodes), node.size))
            else:
                args = [self.rows(column) for column in zip(*[member.args for member in nodes])]
                value = self.apply(nodes, args, len(nodes))
            single = len(value.example) == 1
            self.places.update({member: (value, 0 if single else row) for row, member in enumerate(nodes)})

    def _sources(self, nodes: Sequence[Node]) -> list[list[int]]:
        """The positions in `nodes`, grouped by the value that holds them."""
        sources: dict[object, list[int]] = defaultdict(list)
        for i, node in enumerate(nodes):
            sources[self.places[node][0] if node in self.places else None, node.shape, node.dtype].append(i)
        return list(sources.values())

    def rows(self, nodes: Sequence[Node]) -> Value:
        """The nodes, which have one shape, as the rows of one value."""
        dim, sources = -len(nodes[0].shape) - 1, self._sources(nodes)
        if len(sources) == 1:
            if nodes[0] not in self.places:
                assert isinstance(nodes[0].op, Const), "an input has no binding"
                return self.constant(nodes)
            index = np.array([self.places[node][1] for node in nodes])
            return self.pick(self.places[nodes[0]][0], index[:1] if np.ptp(index) == 0 else index, dim)
        parts = [self.rows([nodes[i] for i in source]) for source in sources]
        shape = np.broadcast_shapes(*[part.example.shape[1:] for part in parts])
        parts = [self.expand(part, (len(source), *shape)) for part, source in zip(parts, sources)]
        return self.pick(self.concatenate(parts, dim), np.argsort(np.concatenate(sources)), dim)

    def _flat_source(self, nodes: Sequence[Node]) -> Value:
        return self.flatten(self.rows(nodes), (len(nodes), *nodes[0].shape))

    def _join(self, nodes: Sequence[Node], dtype: torch.dtype | None = None) -> Value:
        sources = self._sources(nodes)
        parts = [self._flat_source([nodes[i] for i in source]) for source in sources]
        starts = np.cumsum([0] + [node.size for node in nodes])
        places = [(starts[source][:, None] + np.arange(nodes[source[0]].size)).ravel() for source in sources]
        joined = self.concatenate([self.cast(part, dtype or nodes[0].dtype) for part in parts])
        return self.pick(joined, np.argsort(np.concatenate(places)))

    def flat(self, nodes: Sequence[Node]) -> Value:
        return self._join(nodes, torch.float64) if nodes else self._zeros(0)

    def sum(self, output: Sum) -> Value:
        parts = []
        for source in self._sources(output.nodes):
            terms = self._flat_source([output.nodes[i] for i in source])
            if self.soft:
                terms = self.pointwise(soften, [terms])
            if output.bins is None or output.size == 1:
                single = terms.example.shape == (1,)
                parts.append(terms if single else self.emit(_total, [terms]))
            elif terms.example.numel():
                parts.append(
                    self._binned(terms, np.concatenate([output.bins[i] for i in source]), output.size)
                )
        total = self._zeros(output.size)
        for part in sorted(parts, key=lambda part: part.varies):
            total = self.cast(self.pointwise(torch.add, [total, part]), torch.float64)
        return self.expand(total, (output.size,))

    def sum_of_annulled(self) -> Value:
        total = self._zeros(1)
        for value in self.annulled or ():
            total = self.pointwise(
                torch.add, [total, self.emit(_total, [self.flatten(value, value.example.shape)])]
            )
        return total

    def _binned(self, terms: Value, bins: np.ndarray, size: int) -> Value:
        """The sum of the terms in each of `size` bins."""
        first, used = int(bins.min()), int(np.ptp(bins)) + 1
        bins = bins - first
        counts = np.bincount(bins)
        depth = int(counts.max())
        if depth == 1 and used > len(bins):  # some bins are empty, and no term shares one
            index, zeros = torch.tensor(first + bins, device=self.device), self._zeros(size).example
            return self.emit(
                lambda x: zeros.expand(*x.shape[:-1], size).scatter(-1, index.expand(x.shape), x.double()),
                [terms],
            )
        if depth * used > 4 * len(bins) + 1000:
            index = torch.tensor(bins, device=self.device)
            zeros = self._zeros(used).example
            total = self.emit(
                lambda x: zeros.expand(*x.shape[:-1], used).scatter_add(
                    -1, index.expand(x.shape), x.double()
                ),
                [terms],
            )
        else:
            # A table with a column a bin. Unlike a scatter, this adds in the same order on every device.
            order = np.argsort(bins, kind="stable")
            table = np.full((depth, used), len(bins))
            table[np.arange(len(bins)) - np.repeat(np.cumsum(counts) - counts, counts), bins[order]] = order
            total = self.pick(terms if table.size == len(bins) else self._pad(terms, 0, 1), table.ravel())
            if depth > 1:
                total = self.emit(
                    lambda x: x.unflatten(-1, (depth, used)).sum(-2, dtype=torch.float64), [total]
                )
        return total if used == size else self._pad(total, first, size - first - used)

    def _pad(self, value: Value, before: int, after: int) -> Value:
        return self.emit(lambda x: torch.constant_pad_nd(x, (before, after)), [value])


def _total(terms: Tensor) -> Tensor:
    return terms.sum(-1, keepdim=True, dtype=torch.float64)
