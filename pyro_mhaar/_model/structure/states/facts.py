"""What can be proved of a node's value wherever the density is positive."""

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

_ANALYTIC = {"add", "sub", "mul", "div", "neg", "reciprocal", "pow", "sqrt", "rsqrt", "exp", "expm1", "log"}
_ANALYTIC |= {"log1p", "sigmoid", "tanh", "softplus"}


def name_of(node: Node) -> str:
    """That of the torch function which a node applies, if any."""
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
        self._analytic = {node: not site.discrete for node, site in sites.items()}

    def least(self, node: Node) -> float | None:
        """A lower bound on a whole number. None if it may not be whole."""
        known = self._least
        for inner in ancestors([node], known):
            if inner not in known:
                known[inner] = _least(inner, [known[arg] for arg in inner.args])
        return known[node]

    def is_analytic(self, node: Node) -> bool:
        """In the real sites, and reads no other. Then it is zero everywhere, or almost nowhere."""
        known = self._analytic
        for inner in ancestors([node], known):
            if inner not in known:
                smooth = _moves(inner) or name_of(inner) in _ANALYTIC or is_cast(inner)
                known[inner] = isinstance(inner.op, Const) or (
                    smooth and inner.dtype.is_floating_point and all(known[arg] for arg in inner.args)
                )
        return known[node]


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
