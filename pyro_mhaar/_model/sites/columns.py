"""Chooses the elements by which mixing is judged, so that a long site cannot crowd out a short one."""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import torch

from .layout import Layout

#: A site or a loop with at most this many elements is short: few enough for a reader to look at each.
SHORT = 10


def spaced(items: np.ndarray, most: int) -> np.ndarray:
    """At most `most` of the items, evenly spaced."""
    return items[np.unique(np.linspace(0, len(items) - 1, min(most, len(items))).astype(int))]


def fair_shares(sizes: Sequence[int], room: int) -> list[int]:
    """Splits `room` evenly, and passes on what a small part cannot use. Each part gets at least one."""
    shares = [0] * len(sizes)
    for done, i in enumerate(np.argsort(sizes, kind="stable")):
        shares[i] = min(sizes[i], max(room // (len(sizes) - done), 1))
        room -= shares[i]
    return shares


def chosen_elements(
    shapes: Mapping[str, torch.Size], origins: Mapping[str, Hashable], room: int
) -> dict[str, np.ndarray]:
    """Flat indices for each site, about `room` in all. The sites of one loop (one origin) count as one."""
    loops = defaultdict(list)
    for name, shape in shapes.items():
        if shape.numel():
            loops[origins[name], shape].append(name)
    sizes = [len(names) * shape.numel() for (_, shape), names in loops.items()]
    chosen = {}
    for ((_, shape), names), share in zip(loops.items(), fair_shares(sizes, room)):
        picked = spaced(np.array(names), share).tolist()
        for name, count in zip(picked, fair_shares([shape.numel()] * len(picked), share)):
            chosen[name] = spaced(np.arange(shape.numel()), count)
    return chosen


def chosen_in(
    layout: Layout, names: Sequence[str], room: int, unconstrained: bool = False
) -> dict[str, np.ndarray]:
    """`chosen_elements` of the named sites' values, or of their `unconstrained` coordinates."""
    sites = [layout.sites[name] for name in names]
    shapes = {site.name: site.unconstrained_shape if unconstrained else site.shape for site in sites}
    return chosen_elements(shapes, {site.name: site.origin for site in sites}, room)


def chosen_coordinates(layout: Layout, names: Sequence[str], room: int) -> np.ndarray:
    """The positions in the state of about `room` of the named sites' coordinates, in order."""
    chosen = chosen_in(layout, names, room, unconstrained=True)
    places = [layout.sites[name].start + elements for name, elements in chosen.items()]
    return np.sort(np.concatenate([np.arange(0), *places]))


def element_names(name: str, shape: torch.Size, elements: np.ndarray) -> list[str]:
    """Labels for a site's flat indices `elements`, such as `beta[2,0]`."""
    if not shape:
        return [name] * len(elements)
    return [f"{name}[{','.join(map(str, place))}]" for place in zip(*np.unravel_index(elements, shape))]
