"""Proves that a node has thin zeros: it is zero either everywhere or almost nowhere.

A state reparameterisation divides by a scale, which must almost surely not be zero. The proof rests on the
fact that an analytic function has thin zeros.
"""

from pyro_mhaar._model.density.fast import RecordedModel
from pyro_mhaar._model.program.graph import (
    Cast,
    Const,
    Expand,
    Join,
    Node,
    Pointwise,
    Reshape,
    Take,
    ancestors,
)
from pyro_mhaar._model.program.operations import Bound, name_of
from pyro_mhaar._model.program.ranges import range_of_constant

# Operations that keep a function analytic. Roots and logarithms may not: sqrt(x²) - x is zero on one side.
_ANALYTIC = {"add", "sub", "mul", "div", "neg", "reciprocal", "exp", "expm1", "sigmoid", "tanh", "softplus"}
# Operations that are zero only where an argument is, if at all, and so keep a scale nonzero.
_NO_NEW_ZEROS = _ANALYTIC - {"add", "sub"} | {"pow", "sqrt", "rsqrt", "log1p"}
# What is known of a node, from weakest to strongest so that `min` combines them: nothing; that it is zero
# everywhere or almost nowhere; that it is analytic too.
_ANY, _THIN_ZEROS, _IS_ANALYTIC = range(3)


def is_cast(node: Node) -> bool:
    return isinstance(node.op, Pointwise) and isinstance(node.op.run, Cast)


def _moves(node: Node) -> bool:
    return isinstance(node.op, Reshape | Expand | Take | Join)


class ThinZeros:
    """What is known of the zeros of a model's nodes. Each is examined once."""

    def __init__(self, model: RecordedModel) -> None:
        sites = {model.latents[name].value: site for name, site in model.layout.sites.items()}
        self._zeros = {node: _ANY if site.discrete else _IS_ANALYTIC for node, site in sites.items()}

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
    exponent = node.args[-1].op
    return isinstance(exponent, Const) and len(node.args) == 2 and range_of_constant(exponent.value).integer
