"""The continuous relaxation of a model's counts: a smooth density that agrees with it at the integers.

The recorded graph is rewritten in three ways. Counts are no longer rounded, so that their factorials become
gamma functions. Those are continued as straight lines before they reach their poles. And a bound on a count
becomes a quadratic penalty, so that the gradient leads back into the support from anywhere.

The relaxation only guides proposals. Any mistake in it costs efficiency, and never changes the posterior.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_mhaar._model.density.fast import RecordedModel
from pyro_mhaar._model.program.graph import Call, Const, Core, Graph, Node, Pointwise, ancestors
from pyro_mhaar._model.program.operations import name_of
from pyro_mhaar._model.record.model_run import Latent
from pyro_mhaar._model.sites.layout import Layout

# How far past its bound a count may go before the penalty begins: as far as still rounds to the bound.
_SLACK = 0.5
# The curvature of the penalty. It is about that of the log-factorial where the penalty takes over.
_STIFFNESS = 5.0
# The argument below which the log-gamma function is continued by its tangent, and the tangent's slope.
_TANGENT_AT = 1 - _SLACK
_SLOPE = float(torch.tensor(_TANGENT_AT, dtype=torch.float64, device="cpu").digamma())
# For each comparison, the position of the argument that must be the greater.
_GREATER = {"ge": 0, "gt": 0, "le": 1, "lt": 1}
# Functions of reals that are piecewise constant, or have jumps.
_STEPS = {"floor", "ceil", "trunc", "sign", "floor_divide", "remainder", "fmod"}


class _LogGamma(torch.autograd.Function):
    """`lgamma` with no poles. Its own derivative takes a third of the operations that autograd's would."""

    @staticmethod
    def forward(context: Any, values: Tensor) -> Tensor:
        context.inside = inside = values.detach().clamp(min=_TANGENT_AT)
        return inside.lgamma() + _SLOPE * (values - inside)

    @staticmethod
    def backward(context: Any, weight: Tensor) -> Tensor:
        return weight * context.inside.digamma()


def _log_gamma(values: Tensor) -> Tensor:
    return _LogGamma.apply(values)


def _capped(inside: Tensor, term: Tensor) -> Tensor:
    """The term, but at most zero off the support. A negative count times log(rate) would have no bound."""
    return torch.where(inside | (term < 0), term, 0.0)


def _penalised(term: Tensor, greater: Tensor, lesser: Tensor) -> Tensor:
    return term - _STIFFNESS / 2 * torch.relu(lesser - greater - _SLACK).square()


def _conjuncts(mask: Node) -> Iterator[Node]:
    """The conditions that must all hold for the mask to be true."""
    if name_of(mask) in ("logical_and", "bitwise_and"):
        for arg in mask.args:
            yield from _conjuncts(arg)
    else:
        yield mask


def _is_support_check(node: Node) -> bool:
    """Whether the node is `where(mask, term, -inf)`."""
    if not (isinstance(node.op, Pointwise) and node.op.run is torch.where):
        return False
    other = node.args[2].op
    return isinstance(other, Const) and bool((other.value == -math.inf).all())


class _Relaxer:
    """Rewrites the nodes that read the `counts`. `calls` keeps the subgraphs that have been rewritten."""

    def __init__(self, graph: Graph, counts: Sequence[Node], calls: dict[tuple, Call]) -> None:
        self._graph, self._calls = graph, calls
        #: The relaxed form of each node that reads a count.
        self._new = {node: node for node in counts}
        self._seen = set(counts)
        #: Conditions that hold wherever the density is positive.
        self._required: set[Node] = set()
        #: Whether any other node reads a count through a step function, outside the distributions.
        self.has_steps = False

    def __call__(self, outputs: Sequence[Node]) -> list[Node]:
        nodes = [node for node in ancestors(outputs, self._seen) if node not in self._seen]
        self._seen.update(nodes)
        for node in filter(_is_support_check, nodes):
            self._required.update(_conjuncts(node.args[0]))
        for node in nodes:
            if any(arg in self._new for arg in node.args):
                self._new[node] = self._relaxed(node, [self._new.get(arg, arg) for arg in node.args])
        return [self._new.get(node, node) for node in outputs]

    def _relaxed(self, node: Node, args: list[Node]) -> Node:
        graph, op, name = self._graph, node.op, name_of(node)
        if isinstance(op, Call):
            return graph.add(self._call(op, node.args), args, node.shape, node.dtype)
        if name in ("round", "rounded_to_single") or (name == "clamp" and name_of(node.args[0]) == "round"):
            return args[0]
        stepped = name in _STEPS or not node.dtype.is_floating_point
        self.has_steps |= stepped and not self._required.issuperset(_conjuncts(node))
        if name == "lgamma":
            return graph.pointwise(_log_gamma, args, node.dtype)
        if name == "where" and node.args[0] in self._new and node.dtype.is_floating_point:
            conditions, term = list(_conjuncts(node.args[0])), graph.expand(args[1], node.shape)
            if _is_support_check(node):
                term = graph.pointwise(_capped, [args[0], term], node.dtype)
                for condition in conditions:
                    term = self._with_penalty(term, condition)
                return term
            if self._required.issuperset(conditions):  # it only keeps an invalid value from `log_prob`
                return term
        return graph.add(op, args, node.shape, node.dtype)

    def _with_penalty(self, term: Node, condition: Node) -> Node:
        """The term, less a penalty for failing the condition, if that is a bound which reads a count."""
        graph = self._graph
        if isinstance(condition.op, Core) or condition not in self._new or len(condition.args) != 2:
            return term
        if (greater := _GREATER.get(name_of(condition))) is None:
            return term
        sides = [graph.cast(self._new.get(arg, arg), term.dtype) for arg in condition.args]
        return graph.pointwise(_penalised, [term, sides[greater], sides[1 - greater]], term.dtype)

    def _call(self, call: Call, args: Sequence[Node]) -> Call:
        counts = [inner for inner, arg in zip(call.inputs, args) if arg in self._new]
        if (key := (call, *counts)) not in self._calls:
            (output,) = _Relaxer(Graph(), counts, self._calls)([call.output])
            self._calls[key] = Call(call.inputs, output, call.random)
        return self._calls[key]


def relaxable(model: RecordedModel) -> list[str]:
    """The sites of counts. One of an integer type is left out, since it would have no gradient."""
    return [
        name
        for name, site in model.layout.sites.items()
        if site.discrete and not site.categorical and site.size and site.dtype.is_floating_point
    ]


class RelaxedModel(RecordedModel):
    """The `exact` model with the sites `names` continuous. A state has the same layout in both."""

    def __init__(self, exact: RecordedModel, names: Sequence[str]) -> None:
        old = exact.layout
        self.graph, self.batch, self.bindings = exact.graph, exact.batch, exact.bindings
        self._parts, self._gaps, counts = {}, [], set(names)
        sites = [
            dataclasses.replace(site, discrete=site.discrete and site.name not in counts)
            for site in old.sites.values()
        ]
        self.layout = Layout(sites, old.device)
        relax = _Relaxer(self.graph, [exact.latents[name].unconstrained for name in names], {})
        # A count's Jacobian term only repeats the check of its support.
        terms = {
            key: node for key, node in exact.nodes.items() if key[1] != "jacobian" or key[0] not in counts
        }
        self.nodes = dict(zip(terms, relax(list(terms.values()))))
        #: Whether the gradient sees all that the counts do. It does not if one is an index or a change point.
        self.is_smooth = not relax.has_steps
        self.latents = {}
        for name, site in exact.latents.items():
            moments = [
                node and relax([node])[0] for node in (site.location, site.scale, site.mean, site.scale_tril)
            ]
            location, scale, mean, scale_tril = moments
            self.latents[name] = Latent(
                site.unconstrained, relax([site.value])[0], None, location, scale, mean, scale_tril, site.mask
            )
