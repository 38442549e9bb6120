"""A recorded model in which some sites' coordinates are replaced by the Markov states that they update."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._model.density.fast import RecordedModel
from pyro_mhaar._model.program.assembly import Flat, Sum
from pyro_mhaar._model.program.graph import Graph, Input, Node
from pyro_mhaar._model.program.tape import Tape
from pyro_mhaar._model.record.model_run import Latent, SiteProposal
from pyro_mhaar._model.sites.layout import Layout

from .routes import Route, RouteStep, ranges_of

# The type of the new coordinates and of the inverted operations, as of all tape arithmetic.
_DOUBLE = torch.float64
# The operation that undoes each arithmetic step of a route.
_INVERSES: dict[Any, Callable] = {"add": torch.sub, "sub": torch.add, "mul": torch.div, "div": torch.mul}


def _log_size(scale: Tensor) -> Tensor:
    return scale.abs().log()


class ReparameterisedModel(RecordedModel):
    """The model `written` after the change of variables along `routes`.

    Integers map one to one. The log-Jacobian of a continuous state is in the terms whose part starts with
    "reparameterised".
    """

    def __init__(self, written: RecordedModel, routes: Mapping[str, Route]) -> None:
        self._written, self.routes, self.reparameterised = written, routes, list(routes)
        self.graph, self.batch = written.graph, written.batch
        self.in_constants, self.site_count = written.in_constants, written.site_count
        self._parts, self.guided = {}, {}
        self.layout = _layout(written, routes)
        #: Each node of the original model, as a function of the new coordinates.
        self._known: dict[Node, Node] = {}
        leaves, jacobians = {}, {}
        for name, route in routes.items():
            old = written.latents[name].unconstrained
            leaves[name] = node = Node(Input(), (), old.shape, _DOUBLE)
            if self.layout.sites[name].discrete:
                node = self._apply(torch.round, node)
            end = route[-1].node
            node = self.graph.reshape(node, end.shape)
            state = self.graph.cast(node, end.dtype)
            for link in reversed(route):
                node = self._undone(link, node)
            self._known[old], self._known[end] = self.graph.reshape(node, old.shape), state
            jacobians[name] = [self._jacobian(link) for link in route if link.kind in ("mul", "div")]
        self.nodes = dict(zip(written.nodes, self._new(*written.nodes.values())))
        for name, terms in jacobians.items():
            self.nodes |= {(name, f"reparameterised {i}"): term for i, term in enumerate(terms)}
        self._gaps = self._new(*written._gaps)
        self.latents = {
            name: Latent(*self._copied(list(vars(latent).values())))
            for name, latent in written.latents.items()
        }
        for name, leaf in leaves.items():
            own = self.latents[name]
            proposal = own.proposal and SiteProposal(
                self._along(routes[name], own.proposal.draw), own.proposal.density + jacobians[name]
            )
            proposal = proposal and proposal._replace(draw=self.graph.reshape(proposal.draw, leaf.shape))
            self.latents[name] = Latent(leaf, own.value, proposal, possible=own.possible)
        self.observations = {name: self._copied(each) for name, each in written.observations.items()}
        self.derived = dict(zip(written.derived, self._new(*written.derived.values())))
        self.bindings = {
            self.latents[name].unconstrained: (0, site.coordinates)
            for name, site in self.layout.sites.items()
        }

    @property
    def written(self) -> RecordedModel:
        return self._written

    def _new(self, *nodes: Node) -> list[Node]:
        return self.graph.substitute(nodes, self._known)

    def _apply(self, run: Callable, *args: Node) -> Node:
        return self.graph.pointwise(run, [self.graph.cast(arg, _DOUBLE) for arg in args], _DOUBLE)

    def _other(self, link: RouteStep) -> Node:
        assert link.other is not None
        return self._new(link.other)[0]

    def _undone(self, link: RouteStep, node: Node) -> Node:
        """The input of a route's step, given its result `node`."""
        graph, shape = self.graph, link.node.args[link.place].shape
        if link.kind == "order":
            node = graph.take(node, np.argsort(link.node.op.index))
        elif link.kind == "cumsum":
            node = _differences(graph, node)
        elif link.kind == "neg":
            node = self._apply(torch.neg, node)
        elif (link.kind, link.place) == ("sub", 1):
            node = self._apply(torch.sub, self._other(link), node)
        elif link.kind != "same":
            node = self._apply(_INVERSES[link.kind], node, self._other(link))
        return graph.reshape(node, shape)

    def _along(self, route: Route, node: Node) -> Node:
        """The state that a value of the site leads to."""
        for link in route:
            node = self.graph.reshape(node, link.node.args[link.place].shape)
            if link.other:
                node = self._apply(link.node.op.run, *[node, self._other(link)][:: 1 - 2 * link.place])
            elif link.kind != "same":
                node = self.graph.add(link.node.op, [node], link.node.shape, _DOUBLE)
        return node

    def _jacobian(self, link: RouteStep) -> Node:
        size = self._apply(_log_size, self._other(link))
        return self.graph.expand(
            size if link.kind == "div" else self._apply(torch.neg, size), link.node.shape
        )

    def _copied(self, part: Any) -> Any:
        if isinstance(part, Node):
            return self._new(part)[0]
        if isinstance(part, list | tuple):
            items = list(map(self._copied, part))
            return type(part)(*items) if hasattr(part, "_fields") else items
        return part

    @functools.cached_property
    def _maps(self) -> tuple[Tensor, Tensor, Tape, Tape]:
        layout, written = self.layout, self._written
        index = layout.coordinates(self.routes)
        states = written.tape([Flat([route[-1].node for route in self.routes.values()])])
        values = self.tape([Flat([self._known[written.latents[name].unconstrained] for name in self.routes])])
        return layout.tensor(index), layout.tensor(layout.discrete[index]), states, values

    @property
    def index(self) -> Tensor:
        """The coordinates that hold states."""
        return self._maps[0]

    def log_det(self, states: Tensor) -> Tensor:
        """The log absolute Jacobian determinant of `inward`, at states in the original coordinates."""
        return -self._log_det(self.inward(states))[0][..., 0].expand(states.shape[:-1])

    @functools.cached_property
    def _log_det(self) -> Tape:
        return self.tape(
            [Sum([node for (_, part), node in self.nodes.items() if part.startswith("reparameterised")])]
        )

    def _mapped(self, tape: Tape, states: Tensor) -> Tensor:
        (index, discrete), rows = self._maps[:2], states.reshape(-1, states.shape[-1])
        old = rows.index_select(1, index)
        # The fractional part is kept below a half, which could round the other way beside another integer.
        fractions = torch.where(discrete, (old - old.round()).clamp(-0.499, 0.499), 0.0)
        return rows.index_copy(1, index, tape(rows)[0] + fractions).reshape(states.shape)

    def inward(self, states: Tensor) -> Tensor:
        return self._mapped(self._maps[2], states)

    def outward(self, states: Tensor) -> Tensor:
        return self._mapped(self._maps[3], states)

    def scales(self, states: Tensor) -> Tensor:
        """All the factors that the routes multiply or divide by, at states in the original coordinates."""
        links = [link for route in self.routes.values() for link in route if link.kind in ("mul", "div")]
        nodes = list(dict.fromkeys(link.other for link in links if link.other))
        return self._written.tape([Flat(nodes)])(states)[0]


def _differences(graph: Graph, totals: Node) -> Node:
    """The inverse of a cumulative sum. It uses indexing, so that each element is seen to read just two."""
    size = totals.size
    places = np.arange(size).reshape(totals.shape)
    before = np.concatenate([np.full_like(places[..., :1], size), places[..., :-1]], -1)
    padded = graph.join([totals, graph.scalar(0.0, totals.dtype)])
    return graph.pointwise(torch.sub, [totals, graph.take(padded, before)], _DOUBLE)


def _layout(written: RecordedModel, routes: Mapping[str, Route]) -> Layout:
    old, ranges, sites = written.layout, ranges_of(written), []
    for name, site in old.sites.items():
        if name in routes and site.discrete:
            state = ranges.of(routes[name][-1].node)
            bounds = -math.inf if state.may_fail else state.low, math.inf
            site = dataclasses.replace(site, bounds=bounds, unordered=False)
        sites.append(site)
    layout = Layout(sites, old.device, old.unnormalized)
    layout.prior, layout.exact_totals, layout.derived = old.prior, old.exact_totals, old.derived
    return layout
