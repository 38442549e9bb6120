"""The marginal target of HMC: the continuous coordinates, with one group of discrete latents summed out.

It also finds the levels of the model's hierarchy, for partial non-centring (Papaspiliopoulos, Roberts and
Sköld, 2007).
"""

import bisect
import copy
import functools
import math
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._model.density.fast import RecordedModel
from pyro_mhaar._model.program.assembly import Flat
from pyro_mhaar._model.program.graph import Node, ancestors
from pyro_mhaar._model.program.operations import pick
from pyro_mhaar._model.program.staging import EAGER
from pyro_mhaar._model.program.tape import Tape
from pyro_mhaar._model.record.model_run import Latent

from .duplicates import DuplicateUnits
from .grouping import Arranger
from .latents import Latents
from .log_linear import LogLinear
from .relaxation import RelaxedModel, relaxable
from .specialised import Specialised
from .steps.timeline import Unsupported

# Most levels of a hierarchy. Sites further down are taken for a time series, and are not non-centred.
_MOST_LEVELS = 3
# A level with more multivariate normal sites than this stays centred, since each costs its own operations.
_MOST_VECTORS = 4
# Most joint categories in a unit whose categorical coordinates are summed out alone. The sum enumerates them
# all.
_MOST_CATEGORIES = 48
# Most parent random effects for each coordinate. More would capture deeper nesting, at more work.
_MOST_PARENTS = 3
# Most counts in a block. Its matrices are dense, so a leapfrog step's work grows with the square.
_LARGEST_BLOCK = 1500
# Most elements in the matrices of all blocks together, which bounds their memory.
_MOST_IN_BLOCKS = 2e7


@dataclass(frozen=True)
class Level:
    """Sites whose priors' locations and scales read only the levels above."""

    #: Their coordinates in the state, and in the position.
    index: Tensor
    places: Tensor
    tape: Tape
    #: For a multivariate normal site its dimension, and otherwise 0. Its scale is a Cholesky factor L, and
    #: the position is multiplied by s L + (1 - s) I, where s is the degree of non-centring.
    dimension: int
    #: The most parents that each of its coordinates has. They are among the coordinates `above`.
    parents: int
    above: Tensor


class Windows(NamedTuple):
    """Fixed windows for a group of counts: the number of values in each coordinate, and the `least` values.

    Those are written as text, since a move is hashed often and is stored in checkpoints.
    """

    widths: tuple[int, ...]
    starts: str

    @classmethod
    def of(cls, widths: Sequence[int], least: Tensor) -> "Windows":
        return cls(tuple(widths), " ".join(map(str, least.long().flatten().tolist())))

    @property
    def least(self) -> np.ndarray:
        """The first value of each window, `[coordinate, unit]`."""
        return np.array(self.starts.split(), float).reshape(len(self.widths), -1)


class MarginalTarget:
    """A position `[chain, :]` holds the continuous coordinates outside the group that is `summed`."""

    def __init__(self, model: RecordedModel, groups: Sequence[Latents]) -> None:
        self.model, layout = model, model.layout
        discrete = [i for i, each in enumerate(groups) if each.has_discrete and each.kind != "carried"]
        #: The largest group with discrete coordinates that can be summed out, if any. HMC holds all others.
        self.group = max(discrete, key=lambda i: groups[i].group.size, default=None)
        self.summed = (
            None if self.group is None else _categorical_part(groups[self.group]) or groups[self.group]
        )
        self.duplicates = DuplicateUnits.of(self.summed) if self.summed else None
        hidden = set(self.summed.names if self.summed else ())
        names = [name for name, site in layout.sites.items() if not site.discrete and name not in hidden]
        self.coordinates = layout.coordinates(names)
        self.index = layout.tensor(self.coordinates)
        #: All the coordinates outside that group.
        self.rest = layout.tensor(layout.coordinates([name for name in layout.sites if name not in hidden]))
        #: The candidates that enumerate the group, once a sampler has made them.
        self.enumeration: Any = None
        self._windowed: dict[tuple, MarginalTarget] = {}
        #: For a target `within` windows, the log factors in linear form, if they have one.
        self.log_linear: LogLinear | None = None
        self.levels: list[Level] = []
        above: list[str] = []
        for each in _hierarchy(model, names, hidden):
            self.levels.append(level := self._level(each, above))
            above += [] if level.dimension else each

    def read_position(self, states: Tensor) -> Tensor:
        return pick(states, self.index)

    def read_rest(self, states: Tensor) -> Tensor:
        return pick(states, self.rest)

    def within(self, widths: tuple[int, ...], starts: str) -> "MarginalTarget":
        """The target with the summed counts confined to windows. With no `starts` it is this one."""
        if not starts:
            return self
        if (widths, starts) not in self._windowed:
            assert self.summed is not None
            with torch.inference_mode(False), torch.no_grad(), EAGER.set():
                low = self.model.layout.tensor(Windows(widths, starts).least)
                windowed = self._windowed[widths, starts] = copy.copy(self)
                windowed.summed = self.summed.within(low, widths)
                windowed.log_linear = LogLinear.of(windowed.summed)
        return self._windowed[widths, starts]

    @functools.cached_property
    def specialised(self) -> Specialised:
        """The log factors of a categorical group, with a copy of its terms for each category."""
        assert self.summed is not None
        with torch.inference_mode(False), torch.no_grad(), EAGER.set():
            return Specialised(self.summed, *(self.duplicates or self.summed).sums(whole=True))

    def unread_by(self, names: Sequence[str]) -> list[str]:
        """The summed sites, if they are discrete and the values of the named sites depend on none."""
        if self.summed is None or not self.summed.all_discrete:
            return []
        latents = self.model.latents
        read = set(ancestors([self.model.value_of(name) for name in names], self.model.bindings))
        return (
            []
            if any(latents[name].unconstrained in read for name in self.summed.names)
            else self.summed.names
        )

    def _level(self, names: list[str], above: list[str]) -> Level:
        model, layout = self.model, self.model.layout
        sites, index = [model.latents[name] for name in names], layout.coordinates(names)
        width = sites[0].unconstrained.shape[-1] if sites[0].scale_tril else 0
        locations, scales = [], []
        for site in sites:
            location, scale = _prior_moments_of(site)
            locations.append(model.graph.expand(location, site.unconstrained.shape))
            scales.append(model.graph.expand(scale, site.unconstrained.shape + (width,) * bool(width)))
        places = layout.tensor(np.searchsorted(self.coordinates, index))
        tape = model.tape([Flat(locations), Flat(scales)])
        parents = 0 if width else min(len({layout.sites[name].origin for name in above}), _MOST_PARENTS)
        return Level(
            layout.tensor(index), places, tape, width, parents, layout.tensor(layout.coordinates(above))
        )


class RelaxedTarget(MarginalTarget):
    """The continuous coordinates and the counts, with the counts relaxed and nothing summed out.

    `counts` `[block, count]` has the counts' coordinates, in the order of sampling, and `reals` the others.
    The blocks are independent given the reals. A short one is padded with the state's scratch coordinate.
    """

    def __init__(self, model: RecordedModel, table: np.ndarray) -> None:
        layout = model.layout
        present = table < layout.size - 1
        owners = set(layout.site_of[table[present]].tolist())
        self.names = [name for i, name in enumerate(layout.sites) if i in owners]
        super().__init__(relaxed := RelaxedModel(model, self.names), [])
        self.is_smooth = relaxed.is_smooth
        self.counts, self.present = layout.tensor(table), layout.tensor(present)
        self.reals = layout.tensor(np.setdiff1d(self.coordinates, table))
        non_centred = [index for level in self.levels for index in level.index.tolist()]
        #: The counts that are in no level of the hierarchy, such as those of a series.
        self.centred_counts = layout.tensor(np.setdiff1d(table[present], non_centred))

    def read(self, states: Tensor) -> Tensor:
        """The counts `[chain, block, count]`."""
        return pick(states, self.counts.flatten()).unflatten(1, self.counts.shape)

    def write(self, states: Tensor, values: Tensor) -> Tensor:
        index = self.counts.flatten().expand(len(states), -1)
        return states.scatter(1, index, torch.where(self.present, values, 0.0).flatten(1))


def blocks_of_counts(model: RecordedModel, groups: Sequence[Latents]) -> np.ndarray | None:
    """The table for a `RelaxedTarget`, or None if the model has no counts or they make too large a block.

    The blocks are the series of the group that has most counts. If it does not have them all, they make one
    block where that is small enough, and otherwise the rest are left out.
    """
    layout = model.layout
    counts = layout.coordinates(relaxable(model))
    tables = [np.zeros((1, 0), int)]
    for latents in groups:
        table = latents.group.table.reshape(-1, latents.series).T
        table = np.sort(np.where(np.isin(table, counts), table, layout.size - 1))
        tables.append(table[:, (table < layout.size - 1).any(0)])
    table = max(tables, key=lambda table: np.isin(table, counts).sum())
    if not np.isin(counts, table).all() and len(counts) <= _LARGEST_BLOCK:
        table = counts[None]
    size = table.shape[1]
    return table if 0 < size <= _LARGEST_BLOCK and table.size * size <= _MOST_IN_BLOCKS else None


def _categorical_part(latents: Latents) -> Latents | None:
    """The categorical sites of a group that has continuous ones too, as a group of their own, or None.

    Only the categorical sites need to be summed out.
    """
    model, sites = latents.model, latents.model.layout.sites
    names = [name for name in latents.names if sites[name].discrete]
    if latents.all_discrete or not all(sites[name].categorical for name in names):
        return None
    arranger = Arranger(model, names)
    group = (
        arranger.independent() if latents.steps == 1 else arranger.in_time("chain") or arranger.independent()
    )
    try:
        categorical = group and Latents(model, group, [name for name in sites if name not in names])
    except Unsupported:
        return None
    return categorical if categorical and math.prod(categorical.category_counts) <= _MOST_CATEGORIES else None


def _prior_moments_of(site: Latent) -> list[Node]:
    return [node for node in (site.location, site.scale, site.mean, site.scale_tril) if node]


def _by_size(model: RecordedModel, names: list[str]) -> list[list[str]]:
    """The sites, grouped by their random effect's length. Short ones come first, as longer may be nested."""
    sites, sizes = model.layout.sites, Counter[Hashable]()
    for name in names:
        sizes[sites[name].origin] += sites[name].size
    largest = sorted(set(sizes.values()))[-1 - _MOST_PARENTS :]
    parts: list[list[str]] = [[] for _ in largest]
    for name in names:
        parts[bisect.bisect_left(largest, sizes[sites[name].origin])].append(name)
    return parts


def _hierarchy(model: RecordedModel, names: list[str], hidden: set[str]) -> list[list[str]]:
    """The sites whose priors' locations or scales depend on other continuous sites, level by level."""
    leaves = {model.latents[name].unconstrained: name for name in model.latents}
    # The deepest level that each node reads: 0 if it reads only top-level real sites, -1 if it reads none.
    depths: dict[Node, float] = dict.fromkeys(leaves, -1)
    depths |= {model.latents[name].unconstrained: np.inf for name in hidden}
    levels: list[list[str]] = [[] for _ in range(_MOST_LEVELS)]
    deep = set()
    for name in names:
        site, depth = model.latents[name], -1.0
        if (moments := _prior_moments_of(site)) and site.unconstrained.size and site.mask is None:
            for node in ancestors(moments, depths):
                if node not in depths:
                    depths[node] = max([depths[arg] for arg in node.args], default=-1)
            depth = max(depths[node] for node in moments)
        if 0 <= depth < _MOST_LEVELS:
            levels[int(depth)].append(name)
        elif _MOST_LEVELS <= depth < np.inf:
            deep.add(model.layout.sites[name].origin)
        depths[site.unconstrained] = depth + 1 if depth < np.inf else 0
    levels = [[name for name in level if model.layout.sites[name].origin not in deep] for level in levels]
    parts = []
    for level in levels:
        vectors = [name for name in level if model.latents[name].scale_tril]
        parts += _by_size(model, [name for name in level if not model.latents[name].scale_tril])
        parts += [[name] for name in vectors if len(vectors) <= _MOST_VECTORS]
    return [part for part in parts if part]
