"""The model as a smooth density: its real coordinates, with one group of discrete latents summed out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._model.density.fast import RecordedModel
from pyro_mhaar._model.program.assembly import Flat
from pyro_mhaar._model.program.graph import Node, ancestors
from pyro_mhaar._model.program.tape import Tape

from .latents import Latents

# Sites further down a hierarchy than this are a series. They stay as they are written.
_MOST_LEVELS = 3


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
        self.summed = None if self.group is None else groups[self.group]
        hidden = set(self.summed.names if self.summed else ())
        names = [name for name, site in layout.sites.items() if not site.discrete and name not in hidden]
        self.coordinates = layout.coordinates(names)
        self.index = layout.tensor(self.coordinates)
        self.levels = [self._level(each) for each in _hierarchy(model, names, hidden)]

    def _level(self, names: list[str]) -> Level:
        model, layout = self.model, self.model.layout
        sites, index = [model.latents[name] for name in names], layout.coordinates(names)
        pairs = [
            [model.graph.expand(node, site.free.shape) for node in (site.location, site.scale) if node]
            for site in sites
        ]
        tape = model.tape([Flat(column) for column in zip(*pairs)])
        return Level(layout.tensor(index), layout.tensor(np.searchsorted(self.coordinates, index)), tape)

    def _frame(self, level: Level, state: Tensor, centring: Centring) -> tuple[Tensor, Tensor]:
        share, offset = (_take(part, level.places) for part in centring)
        location, scale = level.tape(state)
        return torch.addcmul(offset, share, location), share * scale.log()

    def position(self, state: Tensor, centring: Centring) -> Tensor:
        position = _take(state, self.index)
        for level in self.levels:
            shift, log_scale = self._frame(level, state, centring)
            position = _put(position, level.places, (_take(state, level.index) - shift) * (-log_scale).exp())
        return position

    def placed(self, state: Tensor, position: Tensor, centring: Centring) -> tuple[Tensor, Tensor]:
        """The state at a position, and the log Jacobian `[chain]`."""
        state, log_jacobian = _put(state, self.index, position), position.new_zeros(len(position))
        for level in self.levels:
            shift, log_scale = self._frame(level, state, centring)
            state = _put(state, level.index, shift + log_scale.exp() * _take(position, level.places))
            log_jacobian = log_jacobian + log_scale.sum(-1)
        return state, log_jacobian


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
        if site.location and site.scale and site.free.size and site.mask is None:
            for node in ancestors([site.location, site.scale], depths):
                if node not in depths:
                    depths[node] = max([depths[arg] for arg in node.args], default=-1)
            depth = max(depths[site.location], depths[site.scale])
        if 0 <= depth < _MOST_LEVELS:
            levels[int(depth)].append(name)
        elif _MOST_LEVELS <= depth < np.inf:
            deep.add(model.layout.sites[name].origin)
        depths[site.free] = depth + 1 if depth < np.inf else 0
    levels = [[name for name in level if model.layout.sites[name].origin not in deep] for level in levels]
    return [level for level in levels if level]
