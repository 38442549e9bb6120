"""Interval arithmetic on the graph (Moore, 1966), to bound the values of branch variables.

Unlike those of `rules.guards.value_range`, the bounds say nothing about whether a node can be NaN.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from pyro_mhaar._model.program import operations as ops
from pyro_mhaar._model.program.graph import (
    Cast,
    Const,
    Core,
    Expand,
    Join,
    Node,
    Pointwise,
    Reshape,
    Take,
    ancestors,
    rounded_to_single,
)

Bounds = tuple[float, float]
#: The interval for a node about which nothing is known.
ANY: Bounds = (-math.inf, math.inf)
# Functions that are monotone in each argument, so that their extremes lie at the corners of a box.
_MONOTONE: dict[str, Callable] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "floor": np.floor,
    "ceil": np.ceil,
    "trunc": np.trunc,
    "round": np.round,
    "exp": np.exp,
    "tanh": np.tanh,
    "sigmoid": lambda x: 1 / (1 + np.exp(-x)),
    **dict.fromkeys(["maximum", "clamp_min"], np.maximum),
    **dict.fromkeys(["minimum", "clamp_max"], np.minimum),
}
# Reductions whose values are elements of their input, and so have the input's bounds.
_PICKS = {"sort", "min", "max", "amin", "amax", "median"}


def name_of(node: Node) -> str:
    """The name of the torch function that computes the node, or "" if there is none."""
    run = getattr(node.op, "run", None)
    return getattr(run.function if isinstance(run, ops.Bound) else run, "__name__", "").partition(".")[0]


def bounds_of(node: Node, known: dict[Node, Bounds]) -> Bounds:
    """An interval that contains all the node's elements. Caches it, and its ancestors', in `known`."""
    for inner in ancestors([node], known):
        if inner not in known:
            known[inner] = _from_arguments(inner, known.__getitem__)
    return known[node]


def _from_arguments(node: Node, inner: Callable[[Node], Bounds]) -> Bounds:
    """A node's interval, given its arguments' intervals by `inner`."""
    op: Any = node.op
    if node.dtype == torch.bool:
        return 0, 1
    if not node.size or node.dtype.is_complex:
        return ANY
    if isinstance(op, Const):
        return ANY if op.value.isnan().any() else (op.value.min().item(), op.value.max().item())
    name = name_of(node)
    if isinstance(op, Reshape | Take | Expand | Join) or name == "where":
        parts = [inner(arg) for arg in node.args[name == "where" :] if arg.size]
        return min(part[0] for part in parts), max(part[1] for part in parts)
    if isinstance(op, Core):
        return _reduced(node, inner)
    if not isinstance(op, Pointwise):
        return ANY
    if op.run is rounded_to_single or (isinstance(op.run, Cast) and node.dtype.is_floating_point):
        return inner(node.args[0])
    if isinstance(op.run, Cast):
        return _corners(np.trunc, [inner(node.args[0])]) if node.dtype.itemsize >= 4 else ANY
    if not (name in _MONOTONE or name == "clamp") or getattr(op.run, "kwargs", None):
        return ANY
    given = op.run.args if isinstance(op.run, ops.Bound) else map(ops.Slot, range(len(node.args)))
    ends: list = [inner(node.args[arg.index]) if isinstance(arg, ops.Slot) else (arg, arg) for arg in given]
    if name == "clamp":
        ends += [(None, None)] * 2
        low, high = ends[1:3]
        above = ends[0] if low[0] is None else _corners(np.maximum, [ends[0], low])
        return above if high[0] is None else _corners(np.minimum, [above, high])
    return ANY if name == "div" and ends[1][0] <= 0 <= ends[1][1] else _corners(_MONOTONE[name], ends)


def _corners(function: Callable, parts: list[Bounds]) -> Bounds:
    with np.errstate(all="ignore"):
        ends = function(*np.array(list(itertools.product(*parts)), dtype=float).T)
    return ANY if np.isnan(ends).any() else (float(ends.min()), float(ends.max()))


def _reduced(node: Node, inner: Callable[[Node], Bounds]) -> Bounds:
    """The interval of a reduction, scan or table look-up."""
    run, name, source = node.op.run, name_of(node), node.args[0]
    if isinstance(run, ops.Locate):
        return 0, source.shape[-1]
    if run is ops.lookup:
        return inner(source)
    if not isinstance(run, ops.Bound):
        return ANY
    if name in ("argmax", "argmin") or (name in _PICKS and run.output):
        return 0, source.shape[-1] - 1
    if name in ("sum", "cumsum"):
        return _corners(
            np.multiply, [inner(source), (source.shape[-1] if name == "sum" else 1, source.shape[-1])]
        )
    return inner(source) if name in _PICKS else ANY
