"""Gives each site its role: a parameter, or a member of a group of latents that can be averaged over.

Sites from the same source line, or that are recorded alike, are tried together. That is only a guess: a group
is accepted only if the graph proves its structure.
"""

from collections.abc import Container, Sequence
from dataclasses import dataclass

import numpy as np

from pyro_mhaar._errors import ModelError, name_some
from pyro_mhaar._model.density.fast import RecordedModel
from pyro_mhaar._model.density.loading import Model
from pyro_mhaar._model.factors.neighbourhoods import Neighbourhoods
from pyro_mhaar._model.factors.views import FactorGraphs
from pyro_mhaar._model.sites.layout import Site, families

from .grouping import Arranger, LatentGroup
from .latents import Latents
from .network import Network
from .steps.timeline import Unsupported

# A continuous group of up to this many coordinates is left to the parameters if another is much larger. Also
# the most sites of one line to retry singly, since each try costs passes over the tape.
_SMALL = 8
# Unless groups are needed, a continuous one of up to this many coordinates joins the parameters if those are
# many: it would save too little to be worth a move of its own.
_FEW = 4
# Most scalar integer sites that each become a group. Each group costs a move of its own in every sweep.
_LONE_INTEGERS = 4
# Most combinations of several categories that are listed for a unit. Beyond it the factor graph does better.
_MOST_IN_A_UNIT = 48
# The same for a step of a chain, whose work is quadratic in that number.
_MOST_IN_A_STEP = 8


@dataclass
class Structure:
    params: list[str]
    groups: list[Latents]
    #: For sites that could not be latents, the dependence that prevents it.
    obstacles: dict[str, str]
    graphs: FactorGraphs | None = None

    def neighbourhoods(self, names: tuple[str, ...], together: int = 1) -> Neighbourhoods | None:
        """Local updates of these sites, or None if the model has no factor graph over them."""
        return self.graphs.neighbourhoods(names, together) if self.graphs else None


def find_structure(
    model: Model,
    params: Sequence[str] | None = None,
    pinned: Sequence[str] = (),
    needed: bool = True,
    eliminates: bool = False,
) -> Structure:
    """Split the model's sites into parameters and groups of latents.

    `params` are the user's choice of parameters. `pinned` sites are parameters in any case. Unless groups are
    `needed`, a few continuous coordinates among many other parameters do not make one, and a Markov chain of
    counts may become a "carried" group. If it `eliminates`, categorical sites may form a `Network`.
    """
    sites = model.layout.sites
    if unknown := [name for name in params or () if name not in sites]:
        raise ModelError(
            f"`params` names {name_some(unknown)}, but the model's latent sites are "
            f"{name_some(list(sites))}. Correct the name, or leave `params` out."
        )
    if not isinstance(model, RecordedModel):
        return Structure(list(sites), [], {})
    taken = {*(params or ()), *pinned, *model.in_constants}
    search = _RoleSearch(model, chosen=params is not None)
    free = [site for site in sites.values() if site.name not in taken and site.size]
    found, graphs, network = search.run(free), FactorGraphs(model), None
    labels = [site.name for site in free if site.categorical]
    if eliminates and _entangled(model, labels, found):
        network = plan if (plan := graphs.elimination(tuple(labels))) and (plan.pays or needed) else None
        # What is neither narrow nor enumerable is left to local moves, which need no candidates for a unit.
        crowded = [
            group for group in found if not (needed or group.kind == "carried" or _enumerable(model, group))
        ]
        loose = {name for group in crowded for name in group.names if sites[name].categorical}
        if apart := set(labels) if network else loose:
            found = search.run([site for site in free if site.name not in apart])
    if not needed and params is None:
        others = model.layout.size - 1 - sum(group.size for group in found)
        found = [group for group in found if group.size > min(_FEW, others / 2) or search.discrete(group)]
    rest = [name for name in sites if not any(name in group.times for group in found)]
    groups: list[Latents] = []
    if network:
        rest = [name for name in rest if name not in apart]
        groups.append(Network(graphs.of(tuple(labels)), network, rest))
    for group in found:
        try:
            groups.append((not needed and _filtered(model, group, rest)) or Latents(model, group, rest))
        except Unsupported as reason:
            again = find_structure(model, params, [*pinned, *group.names], needed, eliminates)
            again.obstacles |= dict.fromkeys(group.names, str(reason))
            return again
    obstacles = {name: search.obstacles[name] for name in rest if name in search.obstacles}
    return Structure(rest, groups, obstacles, graphs)


def _enumerable(model: RecordedModel, group: LatentGroup) -> bool:
    """Whether it is cheap to list the combinations of the categories in a unit, or in a step of a chain."""
    layout = model.layout
    counts = np.where(layout.categorical, layout.high - layout.low + 1, 1)[group.table].max((1, 2))
    return (counts > 1).sum() < 2 or counts.prod() <= (
        _MOST_IN_A_STEP if group.kind == "chain" else _MOST_IN_A_UNIT
    )


def _entangled(model: RecordedModel, labels: Sequence[str], found: Sequence[LatentGroup]) -> bool:
    """Whether there are many categorical coordinates, and no one group can enumerate nearly all of them."""
    sites = model.layout.sites
    enumerated = [
        sum(sites[name].size for name in group.names if sites[name].categorical)
        for group in found
        if group.kind != "carried" and _enumerable(model, group)
    ]
    return sum(sites[name].size for name in labels) - max(enumerated, default=0) > _LONE_INTEGERS


def _filtered(model: RecordedModel, group: LatentGroup, params: Sequence[str]) -> Latents | None:
    """A single Markov chain with several counts in each step, as a "carried" group, or else None.

    A particle filter that looks ahead suits such a series best.
    """
    layout = model.layout
    counts = (layout.discrete & ~layout.categorical)[group.table].sum(0).max()
    if group.kind != "chain" or group.table.shape[2] > 1 or counts < 2:
        return None
    try:
        carried = Arranger(model, group.names).in_time("carried")
        latents = carried and Latents(model, carried, params)
    except Unsupported:
        return None
    return latents if latents and latents.looks_ahead else None


def find_groups(model: RecordedModel, kept: Container[str]) -> list[LatentGroup]:
    """The groups of latents among the sites that are not `kept` as parameters."""
    sites = [site for name, site in model.layout.sites.items() if name not in kept and site.size]
    return _RoleSearch(model, chosen=False).run(sites)


class _RoleSearch:
    """A greedy search for groups, largest source line first. `chosen` says that the user gave `params`."""

    def __init__(self, model: RecordedModel, chosen: bool) -> None:
        self.model, self.chosen = model, chosen
        self.groups: list[LatentGroup] = []
        self.obstacles: dict[str, str] = {}

    def run(self, sites: list[Site]) -> list[LatentGroup]:
        self.groups, left = [], []
        pending = sorted(families(sites), key=lambda family: sum(site.size for site in family))
        while pending:
            family = pending.pop()
            names = [site.name for site in family]
            alone = self._alone(names)
            if alone is None and 1 < len(family) <= _SMALL and family[0].size > 1:
                pending += [[site] for site in family]  # a loop over crossed factors, perhaps
                continue
            if self._join(names, alone):
                continue
            if alone and alone.table[0].size > 1:
                self.groups.append(alone)
            elif alone:
                left.append(alone)
        self._add_single_units(left)
        largest = max((group.size for group in self.groups), default=0)
        # A few effects that each have much data mix better as parameters, with their covariance learned.
        return [
            group
            for group in self.groups
            if self.chosen or group.size > min(_SMALL, largest / 4) or self.discrete(group)
        ]

    def discrete(self, group: LatentGroup) -> bool:
        return bool(self.model.layout.discrete[group.table].any())

    def _alone(self, names: list[str]) -> LatentGroup | None:
        arranger = Arranger(self.model, names)
        group = arranger.in_time("chain") or arranger.in_time("carried") or arranger.independent()
        if group and group.table.shape[1:] == (1, 1) and group.size > 1:
            # One unit of several coordinates is a vector, unless a plate or a loop made it look like more.
            self.obstacles |= dict.fromkeys(names, arranger.obstacle())
            return None
        if group is None:
            self.obstacles |= dict.fromkeys(names, arranger.obstacle())
        return group

    def _join(self, names: list[str], alone: LatentGroup | None) -> bool:
        """Merge the named sites into an existing group, if one suits them. Returns whether it did."""
        single = alone is None or alone.table[0].size == 1
        for i, group in enumerate(self.groups):
            if single and group.kind != "chain":
                continue
            arranger = Arranger(self.model, group.names + names)
            joined = arranger.in_time("chain")
            counts = [group.table.shape[2], alone.table.shape[2] if alone else 1]
            if single:  # a first state, made before the loop
                joined = joined if joined and len(joined.table) <= len(group.table) else None
            elif joined is None and alone and "carried" in (group.kind, alone.kind):
                joined = arranger.in_time("carried") if len(names) > 1 < len(group.names) else None
            elif joined is None and alone and group.kind == alone.kind == "independent":
                joined = arranger.independent()
                joined = joined if joined and 2 * joined.table.shape[2] > max(counts) else None
            if joined and joined.table.shape[2] < sum(counts) and joined.filled >= 0.5 * group.filled:
                self.groups[i] = joined
                return True
        return False

    def _add_single_units(self, scalars: list[LatentGroup]) -> None:
        integers = [group for group in scalars if self.discrete(group)]
        if len(integers) <= _LONE_INTEGERS or self.chosen:
            self.groups += integers
        reals = [name for group in scalars if not self.discrete(group) for name in group.names]
        if self.chosen and reals and (unit := Arranger(self.model, reals).independent()):
            self.groups.append(unit)
