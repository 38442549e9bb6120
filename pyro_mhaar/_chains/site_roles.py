"""The role of each site as `explain()` words it, with units and steps counted as the model has them.

A group's own counts can differ. A mask splits a row into units, and a step of a chain may hold two sites.
"""

import math
from collections import defaultdict

import numpy as np

from pyro_mhaar._model.sites.layout import Site
from pyro_mhaar._model.structure.latents import Latents
from pyro_mhaar._model.structure.network import Network
from pyro_mhaar._problem.problem import Problem

#: The sites of one line of the model, and their group, or None if they are parameters.
Family = tuple[list[Site], Latents | None]


def site_families(problem: Problem) -> list[Family]:
    group_of = {name: latents for latents in problem.groups for name in latents.names}
    found = defaultdict(list)
    for name, site in problem.layout.sites.items():
        found[site.origin, group_of.get(name)].append(site)
    return [(sites, latents) for (_, latents), sites in found.items()]


def series_of(sites: list[Site], latents: Latents) -> list[np.ndarray]:
    """For each site, the number of the unit or series that each of its coordinates is in."""
    numbers = np.zeros(latents.model.layout.size, dtype=int)
    numbers[latents.group.table] = np.arange(latents.series)
    return [numbers[site.coordinates].reshape(site.unconstrained_shape) for site in sites]


def _plate_sizes(series: list[np.ndarray]) -> list[int]:
    """The sizes of the loop and the plates that no series crosses. Failing those, the number of series."""
    flat = np.concatenate([each.ravel() for each in series])
    count = len(np.unique(flat))
    if len({each.shape for each in series}) > 1:
        return [count]
    shape = (len(series), *series[0].shape)
    places = np.indices(shape).reshape(len(shape), -1)
    apart = [axis for axis, size in enumerate(shape) if len(np.unique(flat * size + places[axis])) == count]
    sizes = [shape[axis] for axis in apart]
    rows = np.moveaxis(flat.reshape(shape), apart, range(len(apart))).reshape(math.prod(sizes), -1)
    # A mask splits some rows. If all are split, the units are not rows at all.
    return [size for size in sizes if size > 1] if (np.ptp(rows, axis=1) == 0).any() else [count]


def role(sites: list[Site], latents: Latents | None) -> str:
    if latents is None:
        return "parameter"
    if isinstance(latents, Network):
        return "latent, summed out by variable elimination"
    series = series_of(sites, latents)
    count = " × ".join(str(size) for size in _plate_sizes(series) if size > 1)
    if latents.steps == 1:
        return f"latent, {count} independent units" if count else "latent"
    kind = "Markov chain" if latents.kind == "chain" else "series with carried state"
    steps = np.bincount(np.concatenate([np.unique(each) for each in series])).max()
    text = f"latent, {kind}, {steps} steps" if steps > 1 else f"latent, one step of a {kind}"
    return f"{text} in each of {count} series" if count else text
