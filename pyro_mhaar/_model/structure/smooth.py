"""The model as a smooth density: its real coordinates, with one group of discrete latents summed out."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._model.density.fast import RecordedModel
from pyro_mhaar._model.program.assembly import Flat
from pyro_mhaar._model.program.graph import Node, ancestors
from pyro_mhaar._model.program.operations import solve_lower
from pyro_mhaar._model.program.tape import Tape
from pyro_mhaar._model.record.model_run import Latent

from .grouping import Arranger
from .latents import Latents
from .steps.timeline import Unsupported

# Sites further down a hierarchy than this are a series. They stay as they are written.
_MOST_LEVELS = 3
# The most multivariate sites on a level, each of which costs its own operations; and labels in a unit.
_MOST_VECTORS, _MOST_LABELS = 4, 48


class Centring(NamedTuple):
    """z = share * location + offset + scale^share * position, with the location and scale of z's prior.

    A share of 0 is the centred form, and 1 the non-centred one. Any values make a valid change of variables.
    """

    share: Tensor
    offset: Tensor


class Level(NamedTuple):
    """Sites whose priors' locations and scales read only the levels above."""

    #: Their coordinates in the state, and in the position.
    index: Tensor  # type: ignore[assignment]
    places: Tensor
    tape: Tape
    #: For a multivariate normal site, its size. The scale is then a matrix L, and share L + (1 - share) I
    #: stands for its power.
    width: int = 0

    def roots(self, scale: Tensor) -> Tensor:
        """`[chain, vector, row, column]`"""
        return scale.unflatten(-1, (-1, self.width, self.width))

    def _blend(self, scale: Tensor, share: Tensor) -> Tensor:
        share = share.reshape(-1, self.width, 1)
        return share * self.roots(scale) + (1 - share) * torch.eye(
            self.width, dtype=scale.dtype, device=scale.device
        )

    def stretched(self, scale: Tensor, share: Tensor, position: Tensor) -> tuple[Tensor, Tensor]:
        """With the log Jacobian `[chain]`."""
        if not self.width:
            log_scale = share * scale.log()
            return log_scale.exp() * position, log_scale.sum(-1)
        matrix = self._blend(scale, share)
        diagonal = matrix.flatten(-2)[..., :: self.width + 1]
        return (matrix * position.unflatten(-1, (-1, 1, self.width))).sum(-1).flatten(1), diagonal.log().sum(
            (1, 2)
        )

    def shrunk(self, scale: Tensor, share: Tensor, offsets: Tensor) -> Tensor:
        if not self.width:
            return offsets * (-share * scale.log()).exp()
        return solve_lower(self._blend(scale, share), offsets.unflatten(-1, (-1, self.width, 1))).flatten(1)


def _take(values: Tensor, index: Tensor) -> Tensor:
    return values.gather(-1, index.expand(*values.shape[:-1], -1))


def _put(values: Tensor, index: Tensor, part: Tensor) -> Tensor:
    return values.scatter(-1, index.expand(part.shape), part)


class Smooth:
    """A position `[chain, :]` stands for the real coordinates outside the group that is `summed`."""

    def __init__(self, model: RecordedModel, groups: Sequence[Latents]) -> None:
        self.model, layout = model, model.layout
        discrete = [i for i, latents in enumerate(groups) if latents.has_discrete]
        #: The largest group with discrete coordinates, if any.
        self.group = max(discrete, key=lambda i: groups[i].group.size, default=None)
        self.summed = None if self.group is None else _labels_alone(groups[self.group]) or groups[self.group]
        hidden = set(self.summed.names if self.summed else ())
        names = [name for name, site in layout.sites.items() if not site.discrete and name not in hidden]
        self.coordinates = layout.coordinates(names)
        self.index = layout.tensor(self.coordinates)
        self.levels = [self._level(each) for each in _hierarchy(model, names, hidden)]

    def _level(self, names: list[str]) -> Level:
        model, layout = self.model, self.model.layout
        sites, index = [model.latents[name] for name in names], layout.coordinates(names)
        width = sites[0].free.shape[-1] if sites[0].root else 0
        locations, scales = [], []
        for site in sites:
            location, scale = _frame_of(site)
            locations.append(model.graph.expand(location, site.free.shape))
            scales.append(model.graph.expand(scale, site.free.shape + (width,) * bool(width)))
        places = layout.tensor(np.searchsorted(self.coordinates, index))
        return Level(layout.tensor(index), places, model.tape([Flat(locations), Flat(scales)]), width)

    def _frame(self, level: Level, state: Tensor, centring: Centring) -> tuple[Tensor, Tensor, Tensor]:
        """The shift, the prior's scale, and the share."""
        share, offset = (_take(part, level.places) for part in centring)
        location, scale = level.tape(state)
        return torch.addcmul(offset, share, location), scale, share

    def position(self, state: Tensor, centring: Centring) -> Tensor:
        position = _take(state, self.index)
        for level in self.levels:
            shift, scale, share = self._frame(level, state, centring)
            position = _put(
                position, level.places, level.shrunk(scale, share, _take(state, level.index) - shift)
            )
        return position

    def placed(self, state: Tensor, position: Tensor, centring: Centring) -> tuple[Tensor, Tensor]:
        """The state at a position, and the log Jacobian `[chain]`."""
        state, log_jacobian = _put(state, self.index, position), position.new_zeros(len(position))
        for level in self.levels:
            shift, scale, share = self._frame(level, state, centring)
            offsets, log_volume = level.stretched(scale, share, _take(position, level.places))
            state, log_jacobian = _put(state, level.index, shift + offsets), log_jacobian + log_volume
        return state, log_jacobian


def _labels_alone(latents: Latents) -> Latents | None:
    """In units that have real coordinates beside their labels, only the labels need summing."""
    model, sites = latents.model, latents.model.layout.sites
    names = [name for name in latents.names if sites[name].discrete]
    if latents.all_discrete or not all(sites[name].finite for name in names):
        return None
    arranger = Arranger(model, names)
    group = (
        arranger.independent() if latents.steps == 1 else arranger.in_time("chain") or arranger.independent()
    )
    try:
        labels = group and Latents(model, group, [name for name in sites if name not in names])
    except Unsupported:
        return None
    return labels if labels and math.prod(labels.label_counts) <= _MOST_LABELS else None


def _frame_of(site: Latent) -> list[Node]:
    return [node for node in (site.location, site.scale, site.mean, site.root) if node]


def _hierarchy(model: RecordedModel, names: list[str], hidden: set[str]) -> list[list[str]]:
    """The sites whose priors have a location and a scale that move, level by level."""
    leaves = {model.latents[name].free: name for name in model.latents}
    # The deepest level that each node reads: 0 for a real site on none, -1 for no real site.
    depths: dict[Node, float] = dict.fromkeys(leaves, -1)
    depths |= {model.latents[name].free: np.inf for name in hidden}
    levels: list[list[str]] = [[] for _ in range(_MOST_LEVELS)]
    deep = set()
    for name in names:
        site, depth = model.latents[name], -1.0
        if (frame := _frame_of(site)) and site.free.size and site.mask is None:
            for node in ancestors(frame, depths):
                if node not in depths:
                    depths[node] = max([depths[arg] for arg in node.args], default=-1)
            depth = max(depths[node] for node in frame)
        if 0 <= depth < _MOST_LEVELS:
            levels[int(depth)].append(name)
        elif _MOST_LEVELS <= depth < np.inf:
            deep.add(model.layout.sites[name].origin)
        depths[site.free] = depth + 1 if depth < np.inf else 0
    levels = [[name for name in level if model.layout.sites[name].origin not in deep] for level in levels]
    parts = []
    for level in levels:
        vectors = [name for name in level if model.latents[name].root]
        parts.append([name for name in level if not model.latents[name].root])
        parts += [[name] for name in vectors if len(vectors) <= _MOST_VECTORS]
    return [part for part in parts if part]
