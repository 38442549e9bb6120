"""The table of conjugate families, and the search for the sites whose full conditional is in one of them.

| family | sufficient statistics, of unconstrained coordinates u |
| --- | --- |
| Normal | u and the products of its elements |
| Beta | log sigmoid(u) and log sigmoid(-u) |
| Gamma | u and exp(k u): k is 1 for a rate or a precision, -1 for a variance, and -2 for a scale |
| Wishart | the log-determinant of the matrix, and the matrix |

A Dirichlet is a case of the Beta, since the fractions at which its stick is broken are independent Betas.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._model.density.fast import RecordedModel
from pyro_mhaar._model.program.assembly import Sum
from pyro_mhaar._model.program.graph import Call, Const, Graph, Input, Node, ancestors
from pyro_mhaar._model.program.ranges import Range, Ranges
from pyro_mhaar._model.program.tape import Tape
from pyro_mhaar._model.sites.layout import Site
from pyro_mhaar._model.sites.links import stick_offsets

from .blocks import is_block_diagonal
from .statistics import ITSELF, LOG, Function, NotConjugate, Rewriter, operation, unwrapped

# Most coordinates in a block of a joint normal. Each costs a gradient, where HMC would need only a few dozen.
_WIDEST = 24
# Most sites of one statement to try singly, if they are not conjugate together. Each would be a move.
_MOST_ALONE = 4


def shift_of(site: Site) -> Tensor:
    """What is subtracted from each of the site's coordinates before the sigmoid: zero, but for a simplex."""
    zeros = torch.zeros(site.unconstrained_shape, dtype=torch.float64, device=site.device)
    sticks = len(site.shape) == zeros.dim() and site.shape != zeros.shape
    return zeros + stick_offsets(zeros, zeros.shape[-1]) if sticks else zeros


@dataclass(eq=False)
class Conditional:
    """The full conditional of some `sites`, as terms that are linear in their statistics."""

    model: RecordedModel
    sites: tuple[str, ...]
    family: str
    terms: list[Node] = field(default_factory=list)
    #: The nodes that stand for the first statistic of each site, and then for the second. A Normal has one.
    statistics: list[Node] = field(default_factory=list)
    #: The k of a Gamma.
    power: float = 0.0
    #: `[block, element]`: for a Normal, the positions among the sites' coordinates that are dependent.
    blocks: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), dtype=np.int64))

    @functools.cached_property
    def tape(self) -> Tape:
        """The sum of the terms, from the state and the statistics. It reads no site's entry in the state."""
        ends = np.cumsum([0] + [node.size for node in self.statistics])
        bindings = {node: (1, np.arange(*span)) for node, *span in zip(self.statistics, ends, ends[1:])}
        leaves = {self.model.latents[name].unconstrained for name in self.sites} - set(self.statistics)
        assert leaves.isdisjoint(ancestors(self.terms))
        return self.model.tape([Sum(self.terms)], bindings, int(ends[-1]))


class Conjugacy:
    """The analysis of one model. Its results depend on nothing but the graph."""

    def __init__(self, model: RecordedModel) -> None:
        self._model, self._graph, self._inlined = model, Graph(), dict[Node, Node]()
        terms = {key: node for key, node in model.nodes.items() if not key[1].startswith("guard")}
        self._terms = dict(zip(terms, self._without_calls(list(terms.values()))))
        self._leaves = {name: latent.unconstrained for name, latent in model.latents.items()}
        self._ranges = Ranges(dict.fromkeys(self._leaves.values(), Range(may_fail=False)))
        self._readers: dict[Node, list[Node]] = defaultdict(list)
        for node in ancestors(self._terms.values()):
            for arg in node.args:
                self._readers[arg].append(node)
        self._known: dict[tuple[str, ...], Conditional | None] = {}

    def _without_calls(self, nodes: Sequence[Node]) -> list[Node]:
        graph, known = self._graph, self._inlined
        for node in ancestors(nodes, known):
            if node not in known:
                new = graph.add(node.op, [known[arg] for arg in node.args], node.shape, node.dtype)
                known[node] = graph.inline(new) if isinstance(node.op, Call) else new if node.args else node
        return [known[node] for node in nodes]

    def _reading(self, names: Sequence[str]) -> set[Node]:
        """The nodes that depend on these sites."""
        pending = [self._leaves[name] for name in names]
        found = set(pending)
        while pending:
            new = set(self._readers[pending.pop()]) - found
            found |= new
            pending += new
        return found

    def readers_of(self, names: Sequence[str]) -> set[str]:
        """The sites, observed or not, whose terms depend on these."""
        reading = self._reading(names)
        return {name for (name, _), term in self._terms.items() if term in reading}

    @functools.cached_property
    def conditionals(self) -> list[Conditional]:
        """All the conditionals that are found: one for each statement, or for several normal ones."""
        statements = defaultdict(list)
        for name, site in self._model.layout.sites.items():
            if site.size and not site.discrete:
                statements[site.origin].append(name)
        found: list[Conditional] = []
        for names in statements.values():
            tried = [self.conditional(tuple(names))]
            if not tried[0] and 1 < len(names) <= _MOST_ALONE:
                tried = [self.conditional((name,)) for name in names]
            for new in filter(None, tried):
                self._add(found, new)
        return found

    def _add(self, found: list[Conditional], new: Conditional) -> None:
        """Add a conditional, joined to an earlier one if both are Normal and they are dependent."""
        for i, old in enumerate(found):
            if old.family == new.family == "Normal" and self.readers_of(old.sites) & self.readers_of(
                new.sites
            ):
                if joint := self.conditional(old.sites + new.sites):
                    found[i] = joint
                    return
        found.append(new)

    def conditional(self, names: tuple[str, ...]) -> Conditional | None:
        """The joint full conditional of these sites, or None if it is in no family."""
        if names not in self._known:
            self._known[names], reading = None, self._reading(names)
            for family in (self._normal, self._beta, self._gamma, self._wishart):
                try:
                    self._known[names] = family(Conditional(self._model, names, ""), reading)
                    break
                except NotConjugate:
                    continue
        return self._known[names]

    def _rewritten(self, rewriter: Rewriter, without: Sequence[tuple] = ()) -> list[Node]:
        terms = [rewriter.of(term) for key, term in self._terms.items() if key not in without]
        return [term for term in terms if term]

    def _statistics(self, found: Conditional, bases: Sequence[Node]) -> dict[Node, tuple[Node, Node]]:
        """Make a node for each of two statistics of each site, whose shape is that of its base."""
        pairs = {base: (_statistic(base), _statistic(base)) for base in bases}
        found.statistics = [pair[which] for which in (0, 1) for pair in pairs.values()]
        return pairs

    def _normal(self, found: Conditional, reading: set[Node]) -> Conditional:
        found.family, found.statistics = "Normal", [self._leaves[name] for name in found.sites]
        leaves = set(found.statistics)

        def itself(function: Function, node: Node) -> Node | None:
            return node if function == ITSELF and node in leaves else None

        def square(function: Function, node: Node) -> Node | None:
            if function == Function("power", 2) and node in leaves:
                return self._graph.pointwise(torch.mul, [node, node], node.dtype)
            return itself(function, node)

        affine = Rewriter(self._graph, self._ranges, reading, itself)
        rewriter = Rewriter(self._graph, self._ranges, reading, square, affine)
        found.terms = self._rewritten(rewriter)
        # A square is a new node, which reads the sites too.
        reading = reading | set(ancestors(rewriter.products, reading))
        for blocks in _partitions(found.statistics):
            numbers = np.empty(blocks.size, dtype=np.int64)
            numbers[blocks] = np.arange(len(blocks))[:, None]
            parts = np.split(numbers, np.cumsum([leaf.size for leaf in found.statistics]))
            labels = {leaf: part.reshape(leaf.shape) for leaf, part in zip(found.statistics, parts)}
            if len(blocks) == 1 or is_block_diagonal(rewriter.products, labels, reading):
                found.blocks = blocks
                return found
        raise NotConjugate

    def _beta(self, found: Conditional, reading: set[Node]) -> Conditional:
        found.family, sites = "Beta", [self._model.layout.sites[name] for name in found.sites]
        pairs = self._statistics(found, [self._leaves[name] for name in found.sites])
        shifts = {leaf: shift_of(site).cpu() for leaf, site in zip(pairs, sites)}

        def statistic(function: Function, node: Node) -> Node | None:
            if function.kind != "log_sigmoid" or abs(function.k) != 1:
                return None
            shift = torch.zeros((), dtype=torch.float64, device="cpu")
            if operation(node) == "sub" and isinstance(node.args[-1].op, Const):
                node, shift = node.args[0], node.args[-1].op.value.double().cpu()
            if node not in pairs or not torch.allclose(*torch.broadcast_tensors(shifts[node], shift)):
                return None
            return pairs[node][function.k < 0]

        found.terms = self._rewritten(Rewriter(self._graph, self._ranges, reading, statistic))
        return found

    def _gamma(self, found: Conditional, reading: set[Node]) -> Conditional:
        found.family, pairs = "Gamma", self._statistics(found, [self._leaves[name] for name in found.sites])

        def statistic(function: Function, node: Node) -> Node | None:
            if node in pairs and function.kind == "exp" and found.power in (0, function.k):
                found.power = function.k
                return pairs[node][1]
            return pairs[node][0] if node in pairs and function == ITSELF else None

        found.terms = self._rewritten(Rewriter(self._graph, self._ranges, reading, statistic))
        if not found.power:
            raise NotConjugate
        return found

    def _wishart(self, found: Conditional, reading: set[Node]) -> Conditional:
        sites = [self._model.layout.sites[name] for name in found.sites]
        if len({site.shape[-2:] for site in sites}) > 1 or len(sites[0].shape) <= len(
            sites[0].unconstrained_shape
        ):
            raise NotConjugate
        values = list(
            map(unwrapped, self._without_calls([self._model.latents[name].value for name in found.sites]))
        )
        if any(operation(value) != "matmul" for value in values):  # the site is a Cholesky factor
            raise NotConjugate
        found.family, pairs = "Wishart", self._statistics(found, values)

        def statistic(function: Function, node: Node) -> Node | None:
            return pairs[node][function == ITSELF] if node in pairs and function in (LOG, ITSELF) else None

        # The Jacobian is not a function of the statistics. The family's own density has it.
        rewriter = Rewriter(self._graph, self._ranges, reading, statistic)
        found.terms = self._rewritten(rewriter, [(name, "jacobian") for name in found.sites])
        return found


def _statistic(like: Node) -> Node:
    return Node(Input(), (), like.shape, torch.float64)


def _partitions(leaves: Sequence[Node]) -> Iterator[np.ndarray]:
    """Ways `[block, element]` to cut the sites' coordinates into equal blocks, the smallest first.

    Besides single elements, a block is a slice of every site, along leading dimensions or trailing ones.
    """
    parts = np.split(
        np.arange(sum(leaf.size for leaf in leaves)), np.cumsum([leaf.size for leaf in leaves[:-1]])
    )
    yield np.concatenate(parts)[:, None]
    shape, common = leaves[0].shape, math.gcd(*[leaf.size for leaf in leaves])
    cuts = range(len(shape) + 1)
    found = [
        np.concatenate(
            [part.reshape(count, -1) if leading else part.reshape(-1, count).T for part in parts], 1
        )
        for leading, count in dict.fromkeys(
            [(True, math.prod(shape[:cut])) for cut in cuts]
            + [(False, math.prod(shape[cut:])) for cut in cuts]
        )
        if common % count == 0
    ]
    yield from sorted([each for each in found if 1 < each.shape[1] <= _WIDEST], key=len, reverse=True)


def conjugacy_of(model: RecordedModel) -> Conjugacy:
    """The model's analysis, which is made once and lasts as long as the model does."""
    if "conjugacy" not in vars(model):
        vars(model)["conjugacy"] = Conjugacy(model)
    return vars(model)["conjugacy"]
