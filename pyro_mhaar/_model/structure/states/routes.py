"""Finds routes: the invertible operations that lead from a site's value to the state that it updates."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch

from pyro_mhaar._model.density.fast import RecordedModel
from pyro_mhaar._model.program.graph import Core, Node, Pointwise, Reshape, Take, ancestors
from pyro_mhaar._model.program.operations import name_of
from pyro_mhaar._model.program.ranges import UNKNOWN, Range, Ranges
from pyro_mhaar._model.sites.layout import Site

from .thin_zeros import ThinZeros, is_cast

# The arithmetic that a route may have, since it is easily inverted, and the name of each kind of step.
_ARITHMETIC = {torch.add: "add", torch.sub: "sub", torch.mul: "mul", torch.div: "div", torch.neg: "neg"}
# Fewest sites of one source line that count as a loop. Fewer do not show a repeating form.
_FEWEST_STEPS = 3
# Shortest cumulative sum that counts as a series. A shorter one is left as it is written.
_SHORTEST_SUM = 16
# Most operations on a route, which bounds the search.
_LONGEST_ROUTE = 12


class RouteStep(NamedTuple):
    """One operation of a route: `node` is made from the node before it, its argument number `place`."""

    kind: str
    node: Node
    place: int

    @property
    def other(self) -> Node | None:
        return self.node.args[1 - self.place] if len(self.node.args) == 2 else None


Route = tuple[RouteStep, ...]


def _form(route: Route) -> tuple:
    return tuple([(link.kind, link.place) for link in route if link.kind not in ("same", "order")])


class _Finder:
    """Searches the graph for routes.

    A site's rank is its position in the order of sampling, and a node's is the greatest that it reads. A
    route has only nodes of its own site's rank.
    """

    def __init__(self, model: RecordedModel, sites: Sequence[Site]) -> None:
        self._model, self._zeros, self._ranges = model, ThinZeros(model), ranges_of(model)
        self._origins = [site.origin for site in sites]
        #: The least and greatest rank that each node reads.
        self._spans = {
            model.latents[site.name].unconstrained: (rank, rank) for rank, site in enumerate(sites)
        }
        self._readers: dict[Node, list[Node]] = defaultdict(list)
        for node in ancestors(model.nodes.values()):
            if found := [span for arg in node.args if (span := self._spans.get(arg))]:
                self._spans[node] = min(found)[0], max(span[1] for span in found)
                for arg in dict.fromkeys(node.args):
                    self._readers[arg].append(node)

    def _rank(self, node: Node | None) -> int:
        return self._spans[node][1] if node in self._spans else -1

    def _link(self, site: Site, before: Node, node: Node) -> RouteStep | None:
        """The step from `before` to `node`, or None if it is not proved invertible."""
        rank, place = self._rank(before), node.args.index(before)
        own = [arg for arg in node.args if self._rank(arg) >= rank]
        if len(own) > 1 or node.size != before.size:
            return None
        if isinstance(node.op, Reshape):
            return RouteStep("same", node, 0)
        if is_cast(node):
            kept = node.dtype.is_floating_point or (site.discrete and node.dtype == torch.long)
            return RouteStep("same", node, 0) if kept and node.dtype.itemsize >= 4 else None
        if isinstance(node.op, Take):
            return RouteStep("order", node, 0) if len(np.unique(node.op.index)) == node.size else None
        if isinstance(node.op, Core):
            summed = name_of(node) == "cumsum" and node.shape[-1] >= _SHORTEST_SUM and not site.discrete
            return RouteStep("cumsum", node, 0) if summed else None
        if not isinstance(node.op, Pointwise) or (kind := _ARITHMETIC.get(node.op.run)) is None:
            return None
        link = RouteStep(kind, node, place)
        if link.other is None:
            return link
        if kind in ("add", "sub"):
            return link if not site.discrete or self._is_integer(link.other) else None
        return link if not site.discrete and (kind, place) != ("div", 1) and self._is_scale(link) else None

    def _is_integer(self, node: Node) -> bool:
        shift = self._ranges.of(node)
        return shift.integer and not shift.may_fail

    def _is_scale(self, link: RouteStep) -> bool:
        """Whether the step's other operand is a shared scale that is almost surely not zero.

        A separate scale for each time step, as under a horseshoe prior, would only make a funnel of each.
        """
        assert link.other is not None
        sampled = [node for node in ancestors([link.other]) if node in self._model.bindings]
        local = link.node.size >= _SHORTEST_SUM and any(node.size >= link.node.size for node in sampled)
        return not local and self._zeros.has_thin_zeros(link.other)

    def routes(self, site: Site) -> Iterator[Route]:
        """All the routes from the site, shortest first."""
        source = self._model.latents[site.name].value
        pending: list[Route] = [()]
        for route in pending:
            end = route[-1].node if route else source
            for reader in self._readers[end] if len(route) < _LONGEST_ROUTE else ():
                if link := self._link(site, end, reader):
                    pending.append((*route, link))
                    yield pending[-1]

    def _merges(self, link: RouteStep) -> bool:
        """Whether the step brings in earlier values."""
        return link.kind == "cumsum" or self._rank(link.other) >= 0

    def _reach(self, node: Node) -> int:
        """The latest rank at which the node is read, directly or through nodes of its own rank."""
        rank, seen = self._rank(node), [node]
        for inner in seen:
            seen += [each for each in self._readers[inner] if self._rank(inner) == rank and each not in seen]
        return max(map(self._rank, seen))

    def preferred(self, routes: Sequence[Route]) -> Route | None:
        """The route that ends at the site's state, or None.

        It ends where earlier values have come in, and no later than the first such node with several readers.
        """
        ends = []
        for route in routes:
            merges = [i for i, link in enumerate(route) if self._merges(link)]
            if not merges or any(len(self._readers[link.node]) > 1 for link in route[merges[0] : -1]):
                continue
            # The scale and the level of a running sum come after it.
            if merges[-1] == len(route) - 1 or route[merges[-1]].kind == "cumsum":
                ends.append(route)
        return max(ends, key=lambda route: (self._reach(route[-1].node), len(route)), default=None)

    def only_passes(self, route: Route) -> bool:
        """Whether the route's end is read just once, for the state of another source line."""
        end = route[-1].node
        readers = self._readers[end]
        return len(readers) == 1 and self._origins[self._rank(readers[0])] != self._origins[self._rank(end)]

    def looks_back(self, route: Route) -> int:
        """The number of ranks that the route's end reads back over."""
        first, last = self._spans[route[-1].node]
        return last - first


def find_routes(model: RecordedModel, sites: Sequence[Site]) -> dict[str, Route]:
    """The route of each of `sites` that updates a state, in the order in which they were sampled."""
    families = defaultdict(list)
    for site in sites:
        families[site.origin].append(site)
    sites = [site for site in sites if len(families[site.origin]) >= _FEWEST_STEPS or _is_long(site)]
    if not sites:
        return {}
    finder, ranks = _Finder(model, sites), {site.name: i for i, site in enumerate(sites)}
    found: dict[str, Route] = {}
    for family in families.values():
        if not all(site.name in ranks and _is_plain(model, site) for site in family):
            continue
        routes = {site.name: list(finder.routes(site)) for site in family}
        best = {name: route for name in routes if (route := finder.preferred(routes[name]))}
        if len(family) < _FEWEST_STEPS:
            found |= {name: route for name, route in best.items() if ("cumsum", 0) in _form(route)}
            continue
        if 2 * len(best) < len(family):
            continue
        # A sum of the last few values is no state, unless it stands for counts that would need a wider one.
        carried = (
            2 * max(map(finder.looks_back, best.values())) > ranks[family[-1].name] - ranks[family[0].name]
        )
        if not carried and (not family[0].discrete or family[0].categorical):
            continue
        # The first step has nothing earlier to take in, and the last is not read again.
        usual = Counter(map(_form, best.values())).most_common(1)[0][0]
        for name in routes:
            if route := next((each for each in routes[name] if _form(each) == usual), best.get(name)):
                found[name] = route
    # In `ill + infected - recovered`, the first sum is only on the way to a state.
    passed = {link.other for route in found.values() for link in route}
    return {
        name: found[name]
        for name in ranks
        if name in found and not (found[name][-1].node in passed and finder.only_passes(found[name]))
    }


def _is_long(site: Site) -> bool:
    return not site.discrete and max(site.shape, default=0) >= _SHORTEST_SUM


def _is_plain(model: RecordedModel, site: Site) -> bool:
    """Whether the site is unmasked, and its value is its unconstrained coordinates or their rounding."""
    latent = model.latents[site.name]
    if site.shape != site.unconstrained_shape or not site.size or latent.mask is not None:
        return False
    if site.discrete or latent.value is latent.unconstrained:
        return site.dtype != torch.bool
    inner = model.graph.inline(latent.value) if latent.value.args == (latent.unconstrained,) else latent.value
    return is_cast(inner) and inner.args == (latent.unconstrained,)


def ranges_of(model: RecordedModel) -> Ranges:
    """The ranges of the model's nodes wherever its density is positive, given its discrete sites' bounds."""
    leaves = {}
    for name, site in model.layout.sites.items():
        # The bounds of a one-hot site are those of its category's number.
        high = site.bounds[1] if site.shape == site.unconstrained_shape else math.inf
        counts = Range(site.bounds[0], high, integer=True, may_fail=False)
        leaves[model.latents[name].value] = counts if site.discrete else UNKNOWN
    return Ranges(leaves, guarded=True)
