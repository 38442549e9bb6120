"""Proves facts about a node's value that hold wherever the density is positive.

A state reparameterisation needs two: that a shift is an integer, and that a scale is almost surely not zero.
The second rests on the fact that an analytic function is zero either everywhere or almost nowhere.
"""

import math
from typing import Any

import torch

from pyro_mhaar._model.density.fast import RecordedModel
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
)
from pyro_mhaar._model.program.operations import Bound, lookup

# Operations that keep a function analytic. Roots and logarithms may not: sqrt(x²) - x is zero on one side.
_ANALYTIC = {"add", "sub", "mul", "div", "neg", "reciprocal", "exp", "expm1", "sigmoid", "tanh", "softplus"}
# Operations that are zero only where an argument is, if at all, and so keep a scale nonzero.
_NO_NEW_ZEROS = _ANALYTIC - {"add", "sub"} | {"pow", "sqrt", "rsqrt", "log1p"}
# What is known of a node, from weakest to strongest so that `min` combines them: nothing; that it is zero
# everywhere or almost nowhere; that it is analytic too.
_ANY, _THIN_ZEROS, _IS_ANALYTIC = range(3)


def name_of(node: Node) -> str:
    """The name of the torch function that a node applies, or "" if there is none."""
    run: Any = getattr(node.op, "run", None)
    return getattr(run.function if isinstance(run, Bound) else run, "__name__", "").partition(".")[0]


def is_cast(node: Node) -> bool:
    return isinstance(node.op, Pointwise) and isinstance(node.op.run, Cast)


def _moves(node: Node) -> bool:
    return isinstance(node.op, Reshape | Expand | Take | Join)


class Facts:
    def __init__(self, model: RecordedModel) -> None:
        sites = {model.latents[name].value: site for name, site in model.layout.sites.items()}
        self._least: dict[Node, float | None] = {
            node: site.bounds[0] if site.discrete else None for node, site in sites.items()
        }
        self._zeros = {node: _ANY if site.discrete else _IS_ANALYTIC for node, site in sites.items()}

    def least(self, node: Node) -> float | None:
        """A lower bound on an integer-valued node, perhaps -inf. None if it may not be an integer."""
        known = self._least
        for inner in ancestors([node], known):
            if inner not in known:
                known[inner] = _least(inner, [known[arg] for arg in inner.args])
        return known[node]

    def has_thin_zeros(self, node: Node) -> bool:
        """Whether the node reads only continuous sites, and is zero everywhere or almost nowhere."""
        known = self._zeros
        for inner in ancestors([node], known):
            if inner not in known:
                known[inner] = _zeros(inner, min([known[arg] for arg in inner.args], default=_ANY))
        return known[node] > _ANY


def _zeros(node: Node, parts: int) -> int:
    """What is known of a node's zeros, given `parts`, the least that is known of any of its arguments."""
    if isinstance(node.op, Const):
        return _IS_ANALYTIC
    if not node.dtype.is_floating_point:
        return _ANY
    if _moves(node) or is_cast(node):
        return parts
    if parts == _IS_ANALYTIC and (name_of(node) in _ANALYTIC or _is_whole_power(node)):
        return parts
    thin = name_of(node) in _NO_NEW_ZEROS or (name_of(node) == "log" and parts == _IS_ANALYTIC)
    return min(parts, _THIN_ZEROS) if thin else _ANY


def _is_whole_power(node: Node) -> bool:
    if name_of(node) != "pow":
        return False
    if isinstance(run := getattr(node.op, "run", None), Bound) and isinstance(run.args[-1], int | float):
        return run.args[-1] % 1 == 0
    return (
        isinstance(node.args[-1].op, Const) and len(node.args) == 2 and _least(node.args[-1], []) is not None
    )


def _least(node: Node, parts: list[Any]) -> float | None:
    if isinstance(node.op, Const):
        value = node.op.value
        whole = node.size and not value.is_complex() and bool((value.double() % 1 == 0).all())
        return float(value.min()) if whole else None
    if node.dtype == torch.bool:
        return 0.0
    if isinstance(node.op, Core) and node.op.run is lookup:
        return parts[0]
    if None in parts or not parts:
        return None
    if _moves(node) or (is_cast(node) and node.dtype.itemsize >= 4):
        return min(parts)
    name = name_of(node) if isinstance(getattr(node.op, "run", None), type(torch.add)) else ""
    if name == "add":
        return sum(parts)
    if name == "mul" and min(parts) >= 0:
        return math.prod(parts)
    return -math.inf if name in ("sub", "mul", "neg") else None
