"""The values that a tape computes for random expressions lie in the ranges that are proved for them."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from pyro_mhaar._model.program import operations as ops
from pyro_mhaar._model.program.assembly import Flat, build_tape
from pyro_mhaar._model.program.graph import Core, Graph, Input, Node
from pyro_mhaar._model.program.ranges import Range, Ranges

UNARY = [torch.neg, torch.floor, torch.ceil, torch.trunc, torch.round, torch.exp, torch.tanh, torch.sigmoid]
BINARY = [torch.add, torch.sub, torch.mul, torch.div, torch.maximum, torch.minimum]
X, Y = ops.Slot(0), ops.Slot(1)
BINARY += [
    ops.Bound(torch.add, (X, Y), (("alpha", -2),)),
    ops.Bound(torch.div, (X, Y), (("rounding_mode", "floor"),)),
    ops.Bound(torch.clamp, (X, None, Y)),
]
ENDS = [-200.0, -3.0, -0.7, 0.0, 0.1, 1.0, 2.0, 6.9999999, 150.0]
SIZE = 3


def grow(graph, rng, x, y):
    """A random operation on one or both of the nodes."""
    kind = rng.integers(8)
    if kind == 0:
        return graph.pointwise(UNARY[rng.integers(len(UNARY))], [x], torch.float64)
    if kind == 1:
        dtype = [torch.int8, torch.uint8, torch.int, torch.long][rng.integers(4)]
        whole = graph.cast(graph.cast(x, torch.float32), dtype)
        return graph.cast(graph.pointwise(BINARY[rng.integers(3)], [whole, whole], dtype), torch.float64)
    if kind == 2:
        return graph.pointwise(torch.where, [graph.pointwise(torch.lt, [x, y], torch.bool), x, y], x.dtype)
    if kind == 3:
        return graph.add(Core(ops.Bound(torch.cumsum, (X,), (("dim", -1),)), (1,), 1), [x], x.shape, x.dtype)
    return graph.pointwise(BINARY[rng.integers(len(BINARY))], [x, y], torch.float64)


@pytest.mark.on_the_cpu
@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 2**32))
def test_values_lie_in_their_ranges(seed):
    rng, graph, leaves, columns = np.random.default_rng(seed), Graph(), {}, []
    for integer in (False, False, True):
        low, high = np.sort(rng.choice(ENDS, 2)).round(0 if integer else 9).tolist()
        leaves[Node(Input(), (), (SIZE,), torch.float64)] = Range(low, high, integer, may_fail=False)
        values = (low + (high - low) * rng.uniform(-1, 2, (64, SIZE))).clip(low, high)
        columns.append(values.round() if integer else values)
    nodes = list(leaves)
    for _ in range(12):
        nodes.append(grow(graph, rng, *[nodes[i] for i in rng.integers(len(nodes), size=2)]))
    bindings = {leaf: (0, SIZE * i + np.arange(SIZE)) for i, leaf in enumerate(leaves)}
    tape = build_tape([Flat(nodes)], bindings, [SIZE * len(leaves)], torch.device("cpu"))
    ranges, failed = Ranges(leaves), torch.zeros(64, dtype=torch.bool)
    for node, values in zip(nodes, tape(torch.tensor(np.hstack(columns)))[0].split(SIZE, -1)):
        low, high, integer, may_fail = ranges.of(node)
        failed |= ~(values.abs() < 2**15).all(-1)  # or a later square could overflow
        values = values[~failed] if may_fail else values
        assert (values.isfinite() & (values >= low) & (values <= high)).all()
        assert not integer or (values % 1 == 0).all()


@pytest.mark.parametrize("may_fail", [False, True])
def test_an_index_from_what_may_be_nan_is_not_proved_valid(may_fail):
    leaf = Node(Input(), (), (), torch.float64)
    index = Ranges({leaf: Range(0, 2.5, may_fail=may_fail)}).of(Graph().cast(leaf, torch.long))
    assert index[:2] == (0, 2) and index.within(0, 2) != may_fail


def test_a_long_chain_of_counts_keeps_its_lower_bound():
    graph = Graph()
    node = count = Node(Input(), (), (), torch.float64)
    for _ in range(2000):
        node = graph.pointwise(torch.add, [node, count], torch.float64)
    counts = Range(0, math.inf, integer=True, may_fail=False)
    assert Ranges({count: counts}).of(graph.pointwise(torch.mul, [node, count], torch.float64)) == counts
