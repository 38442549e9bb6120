"""Leaves a labelling of negligible mass, by swapping two categories in the labels and in what they index.

Labels that depend on each other change one at a time, so a chain keeps the names that it first gave its
clusters. Nor can a climb change them, since it holds such labels. A swap keeps the partition, so the two
densities differ only by what the prior says of the names.
"""

import itertools
import math

import torch
from torch import Tensor

from pyro_mhaar._model.sites.layout import Layout, Site
from pyro_mhaar._model.sites.links import log_sticks, stick_offsets
from pyro_mhaar._problem.problem import Problem

# The most categories whose swaps are tried. There is one for each pair.
_MOST_CATEGORIES = 12
# The least gain in log-density for a swap. A labelling that is nearer in mass is a mode for the search to
# weigh.
_GAIN = math.log(1000)


def _reordered(site: Site, values: Tensor, order: Tensor) -> Tensor:
    """A real site's coordinates `[state, ...]`, reordered along each dimension that is as long as `order`."""
    simplex = len(site.shape) == len(site.unconstrained_shape) and site.shape != site.unconstrained_shape
    values = log_sticks(values)[0] if simplex else values
    for dim in [dim for dim in range(1, values.dim()) if values.shape[dim] == len(order)]:
        values = values.index_select(dim, order)
    if not simplex:
        return values
    rest = values.flip(-1).logcumsumexp(-1).flip(-1)[..., 1:]
    return values[..., :-1] - rest + stick_offsets(rest, rest.shape[-1])


def _swapped(layout: Layout, states: Tensor, count: int, pair: tuple[int, int]) -> Tensor:
    """The states with a `pair` of `count` categories swapped."""
    order, swapped = torch.arange(count, device=states.device), states.clone()
    order[pair[0]], order[pair[1]] = pair[::-1]
    for site in layout.sites.values():
        values = site.read(states)
        if site.categories == count:
            labels = (values.round() - site.bounds[0]).long().clamp(0, count - 1)
            values = values + order[labels] - labels
        elif not site.discrete:
            values = _reordered(site, values, order)
        swapped[:, site.start : site.start + site.size] = values.reshape(len(states), site.size)
    return swapped


def relabelled(problem: Problem, runs: Tensor) -> Tensor:
    """The `runs` `[draw, chain, coordinate]` after greedy swaps, which each chain's last draw decides.

    A swap must gain much. Labels that are summed out need none.
    """
    layout = problem.layout
    counts = {layout.sites[name].categories for name in problem.structure.params if not problem.slow_reason}
    for count in sorted(count for count in counts if 1 < count <= _MOST_CATEGORIES):
        pairs = list(itertools.combinations(range(count), 2))
        for _ in range(count - 1):
            options = torch.cat([runs[-1], *[_swapped(layout, runs[-1], count, pair) for pair in pairs]])
            densities = problem.log_densities(options).view(1 + len(pairs), -1).clone()
            densities[0] += _GAIN
            if not (choice := densities.argmax(0)).any():
                break
            for number in choice[choice > 0].unique().tolist():
                swapped = _swapped(layout, runs.flatten(0, 1), count, pairs[number - 1]).view_as(runs)
                runs = torch.where(choice[:, None] == number, swapped, runs)
    return runs
