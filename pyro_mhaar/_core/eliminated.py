"""The trellis of a network of categorical latents, whose sum over paths is by variable elimination."""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._model.factors.arrays import by_step, spans
from pyro_mhaar._model.program.operations import pick
from pyro_mhaar._model.program.staging import EAGER
from pyro_mhaar._model.structure.network import Network

from .acceptance import log_weight, row
from .candidates import Candidates
from .junction_tree import JunctionTree
from .log_sums import log_sum, scaled
from .variates import by_inversion, uniform

# A product of weights above this has lost no digit to underflow.
_SMALLEST = 1e-300


class _Passes(NamedTuple):
    """A junction tree, and for each of its rows the network's potential and its `category * units + unit`."""

    tree: JunctionTree
    potential: Tensor
    cell: Tensor | None


def _passes(network: Network, shared: bool) -> _Passes:
    if shared not in network.passes:
        plan, tensor, cell = network.elimination, network.model.layout.tensor, None
        with torch.inference_mode(False), EAGER.set():
            tree = JunctionTree(plan, tensor, shared)
            if not shared:
                clique, offset = spans(plan.cliques.size * plan.cliques.groups)
                cells = np.full(tree.rows, network.category_counts[0] * network.units)
                cells[plan.cliques.first_row[clique] + offset] = (
                    offset % plan.cliques.size[clique] * network.units + plan.cliques.variable[clique]
                )
                cell = tensor(cells)
            network.passes[shared] = _Passes(tree, tensor(network.potential_of_row[tree.distinct]), cell)
    return network.passes[shared]


class _Product(NamedTuple):
    """One level's rows `[category, group]`: each is a potential's weight times some earlier levels' sums."""

    potentials: Tensor
    levels: list[int]
    #: `[child, category, group]`: places among the sums of those levels, which a 1 follows as padding.
    children: Tensor


def _products(network: Network) -> list[_Product]:
    if "products" not in network.passes:
        tree, tensor = _passes(network, shared=True).tree, network.model.layout.tensor
        potential_of_row = np.append(network.potential_of_row, network.potential_of_row.max() + 1)
        found, sent, groups = [], np.zeros((3, 0), np.int64), list[int]()
        with torch.inference_mode(False), EAGER.set():
            for number, (rows, sources, targets) in enumerate(tree.levels()):
                place = np.full(tree.rows + 2, -1)
                place[rows.ravel()] = np.arange(rows.size)
                level, source, target = sent[:, place[sent[2]] >= 0]
                levels, which = np.unique(level, return_inverse=True)
                starts = np.cumsum([0, *[groups[each] for each in levels]])
                children = by_step(place[target], rows.size, starts[which] + source, starts[-1])
                children = children.T.reshape(-1, *rows.shape)
                found.append(
                    _Product(tensor(potential_of_row[rows]), levels.tolist(), tensor(children.copy()))
                )
                sent = np.c_[sent, np.stack([np.full_like(sources, number), sources, targets])]
                groups.append(rows.shape[1])
        network.passes["products"] = found
    return network.passes["products"]


def log_sum_in_probabilities(network: Network, potentials: Tensor) -> Tensor:
    """The log of the sum over all categories, from `potentials` `[chain, potential]`. Autograd can follow it.

    It takes one logarithm for each distinct component. It is NaN if any product could have underflowed.
    """

    def picked(values: Tensor, index: Tensor) -> Tensor:
        return pick(values, index.flatten()).unflatten(1, index.shape)

    products, sums = _products(network), list[Tensor]()
    weights, ones = torch.constant_pad_nd(potentials.exp(), (0, 1)), potentials.new_ones(len(potentials), 1)
    for level in products:
        rows = picked(weights, level.potentials)
        earlier = torch.cat([*[sums[each] for each in level.levels], ones], 1)
        for child in level.children if level.levels else ():
            rows = rows * picked(earlier, child)
        sums.append(rows.sum(1))
    least = _SMALLEST ** (1 / (1 + max(len(level.children) for level in products)))
    found, logs = torch.cat(sums[:-1], 1).detach(), potentials.detach()
    small = ((found > 0) & (found < least)).any(1) | ((logs > -torch.inf) & (logs < math.log(least))).any(1)
    return torch.where(small, torch.nan, (sums[-1].log() * _passes(network, shared=True).tree.copies).sum(1))


def _by_inversion(probabilities: Tensor, levels: Tensor) -> Tensor:
    return by_inversion(probabilities, levels[:, None], 1)


class Eliminated:
    """A `Trellis` over a `Network`, from its distinct `potentials` `[chain, point, potential]`.

    `single` `[chain, point, candidate, unit]` has the candidates' own log weights. Unless the candidates are
    an `Enumeration`, a category is weighted by the sum over those of its unit that take it.
    """

    def __init__(
        self, network: Network, rest: Tensor, single: Tensor, potentials: Tensor, candidates: Candidates
    ) -> None:
        self._rest, self._single, self._shape = rest, single, (*rest.shape, potentials.shape[-1])
        self._enumerated = candidates.current is not None
        self._tree, self._potential, self._cell = _passes(network, self._enumerated)
        potentials = log_weight(potentials).expand(self._shape).flatten(0, 1)
        weights = self._weights = pick(potentials, self._potential)
        if self._cell is not None:
            self._categories = (candidates.values[..., 0, :].round() - network.low[0]).expand(single.shape)
            every = torch.arange(network.category_counts[0], device=single.device)[:, None, None]
            taken = (self._categories[:, :, None] == every) & (every <= network.high[0] - network.low[0])
            #: `[chain, point, category, candidate, unit]`
            self._own = torch.where(taken, single[:, :, None], -torch.inf)
            totals = torch.constant_pad_nd(log_sum(self._own, 3).flatten(2).flatten(0, 1), (0, 1))
            weights = weights + pick(totals, self._cell)
        sums, self._conditionals = self._tree.forward(weights)
        self.log_total = rest + self._tree.root_total(sums).unflatten(0, rest.shape)

    @property
    def log_sums(self) -> Tensor:
        """A network counts as one series."""
        return (self.log_total - self._rest)[..., None]

    @functools.cached_property
    def _shares(self) -> Tensor:
        """Each candidate's probability given its category, `[chain, point, category, candidate, unit]`."""
        weights = scaled(self._own, 3)[0]
        return weights / weights.sum(3, keepdim=True).clamp(min=1)

    def draw(self, point: Tensor, count: int = 1) -> Tensor:
        chains, units = len(point), self._single.shape[-1]

        def each_path(tensor: Tensor) -> Tensor:
            """`[chain, point, ...]` as `[chain * path, ...]`."""
            return (chosen := row(tensor, point))[:, None].expand(-1, count, *chosen.shape[1:]).flatten(0, 1)

        given = [
            each_path(each.movedim(0, 1).unflatten(0, self._rest.shape)).movedim(1, 0)
            for each in self._conditionals
        ]
        paths, _ = self._tree.descend(given, uniform(self._rest, chains * count, units), _by_inversion)
        if not self._enumerated:
            shares = each_path(self._shares)
            shares = shares.gather(1, paths[:, None, None].expand(-1, 1, shares.shape[2], -1))[:, 0]
            paths = _by_inversion(shares, uniform(shares, chains * count, units))
        return paths.unflatten(0, (chains, count))

    def log_weights(self, paths: Tensor) -> Tensor:
        index, totals = paths[:, None].expand(-1, self._rest.shape[1], -1, -1), []
        categories = index if self._enumerated else self._categories.gather(2, index).nan_to_num(-1.0).long()
        for wanted in categories.flatten(0, 1).unbind(1):
            found, rows = self._tree.descend(self._conditionals, wanted.clamp(min=0), lambda _, each: each)
            totals.append(torch.where(found == wanted, self._weights.gather(1, rows), -torch.inf).sum(1))
        total = torch.stack(totals, 1) + self._tree.root_total(self._weights)[:, None]
        return (
            self._rest[..., None]
            + total.unflatten(0, self._rest.shape)
            + self._single.gather(2, index).sum(-1)
        )

    def marginals(self) -> tuple[Tensor, Tensor]:
        """The candidates' probabilities, and how often a path is expected to include each potential.

        For an `Enumeration` the first are zeros: no log factor of a network reads a candidate's value.
        """
        rows, single = self._tree.marginals(self._conditionals), torch.zeros_like(self._single)
        if self._cell is not None:
            cells = rows.new_zeros(len(rows), self._own.shape[2] * single.shape[-1] + 1)
            cells = cells.scatter_add(1, self._cell.expand(rows.shape), rows)[:, :-1]
            single = (cells.reshape(*self._own.shape[:3], 1, -1) * self._shares).sum(2)
        counts = rows.new_zeros(len(rows), self._shape[-1]).scatter_add(
            1, self._potential.expand(rows.shape), rows
        )
        return single, counts.reshape(self._shape)
