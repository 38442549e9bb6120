"""Finds the mixture components and thresholds in a density, where a coarse grid could miss a narrow part.

A wide component of a mixture hides a narrow one, but the log of the narrow one's responsibility has a peak
that is visible from far away. A narrow support can also fall between nodes, but the comparisons that bound it
change sign there.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from pyro_mhaar._model.program import operations as ops
from pyro_mhaar._model.program.graph import (
    Call,
    Cast,
    Const,
    Core,
    Expand,
    Graph,
    Join,
    Node,
    Pointwise,
    Reshape,
    Take,
    positions,
)

# Operations that only rearrange elements, so that components can be followed through them.
_MOVES = (Reshape, Take, Expand)
# The operations through which a log-density passes on its way into a term, with the arguments that it may be.
_CARRIERS = {"add": slice(2), "sub": slice(1), "mul": slice(2), "div": slice(1), "where": slice(1, 3)}
_CARRIERS |= dict.fromkeys(["sum", "cast", "move", "logsumexp", "logaddexp", "maximum"], slice(None))
# A sum of densities is followed back through at most this many operations, to the `exp` of each. It bounds
# the search, which misses deeper mixtures.
_DEPTH = 12


class Parts(NamedTuple):
    """Graph nodes whose values on a grid reveal the narrow parts of a density."""

    #: The logarithm of each mixture component's share of its mixture's density.
    responsibilities: list[Node]
    #: Differences whose signs choose between the branches of a density.
    thresholds: list[Node]


def _name(node: Node) -> str:
    if isinstance(node.op, (*_MOVES, Join)):
        return "move"
    run = getattr(node.op, "run", None)
    if isinstance(run, Cast):
        return "cast"
    # An elementwise function with further arguments, such as `alpha`, is not the plain one of its name.
    return "" if isinstance(run, ops.Bound) and not isinstance(node.op, Core) else ops.name_of(node)


def _apply(graph: Graph, run: object, *args: Node) -> Node:
    assert callable(run)
    return graph.pointwise(run, [graph.cast(arg, torch.float64) for arg in args], torch.float64)


def _summands(graph: Graph, node: Node, depth: int = _DEPTH) -> list[Node]:
    """For a sum of weighted exponentials, the logarithm of each, in the sum's shape."""
    name, args = _name(node), node.args
    if name == "exp":
        return [args[0]]
    if not depth or not (isinstance(node.op, _MOVES) or name in ("add", "mul", "div", "sum", "cast")):
        return []
    first, *second = (_summands(graph, arg, depth - 1) for arg in args)
    if isinstance(node.op, _MOVES):
        return [graph.add(node.op, [part], node.shape, part.dtype) for part in first]
    if name == "sum":
        columns = np.moveaxis(positions(args[0].shape), -1, 0)
        return [graph.take(part, column) for part in first for column in columns]
    if name in ("mul", "div"):
        parts, weight = (first, args[1]) if first or name == "div" else (second[0], args[0])
        scale = torch.add if name == "mul" else torch.sub
        return [_apply(graph, scale, part, _apply(graph, torch.log, weight)) for part in parts]
    return [graph.expand(part, node.shape) for part in sum(second, first)]


def _responsibilities(graph: Graph, node: Node) -> list[Node]:
    """The log responsibilities of the components, if `node` is the log-density of a mixture."""
    name, components, total = _name(node), list(node.args), node
    if name == "logsumexp":
        total = graph.reshape(node, (*node.shape, 1))
    elif name == "softplus":
        components.append(graph.scalar(0, node.dtype))
    elif name == "log":
        components = _summands(graph, node.args[0])
    elif name not in ("logaddexp", "maximum"):
        return []
    return [_apply(graph, torch.sub, component, total) for component in components]


def _is_usual_bound(node: Node) -> bool:
    """Whether it is the constant 0, 1 or infinity.

    Rates and probabilities are checked against these everywhere, and seldom cross them.
    """
    if not isinstance(node.op, Const) or node.size != 1:
        return False
    value = float(node.op.value)
    return value == 0 or math.isclose(value, 1, rel_tol=1e-6) or math.isinf(value)


def parts_of(graph: Graph, terms: Sequence[Node]) -> Parts:
    """The responsibilities and thresholds found by walking back through the graph from `terms`."""
    found, seen, pending = Parts([], []), set[Node](), list(terms)
    while pending:
        if (node := pending.pop()) in seen:
            continue
        seen.add(node)
        name = _name(node)
        if isinstance(node.op, Call):
            pending.append(graph.inline(node))
        elif name in ("lt", "le", "gt", "ge") and isinstance(node.op, Pointwise):
            if not any(map(_is_usual_bound, node.args)):
                found.thresholds.append(_apply(graph, torch.sub, *node.args))
        elif node.dtype == torch.bool:
            pending += [arg for arg in node.args if arg.dtype == torch.bool]
        else:
            found.responsibilities.extend(_responsibilities(graph, node))
            pending += node.args[_CARRIERS.get(name, slice(0))]
            if name == "where":
                pending.append(node.args[0])
    return found
