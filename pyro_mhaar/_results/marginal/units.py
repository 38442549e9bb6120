"""Assigns the data to independent units, and labels the axes of the units' log-likelihoods."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pyro_mhaar._model.sites.layout import Layout
from pyro_mhaar._results.observed import Axis, Variable, listed
from pyro_mhaar._results.replay import ReplayedSite

from .links import Links


class Units(NamedTuple):
    """The units of a set of observed variables that share latents.

    `of_coordinate` and `of_element` give the unit of each latent coordinate and each density element, or -1.
    """

    name: str
    variables: list[Variable]
    of_coordinate: np.ndarray
    of_element: np.ndarray
    size: int
    axes: list[Axis]

    def sites_among(self, names: list[str], layout: Layout) -> list[str]:
        """Those of the named sites that these units have coordinates of."""
        return [name for name in names if (self.of_coordinate[layout.sites[name].coordinates] >= 0).any()]


class _Data(NamedTuple):
    """One observed variable's elements, as `Links` numbers them.

    `labels` has the connected component of latents that each depends on, or -1. `shown` marks those that
    count as data.
    """

    variable: Variable
    elements: np.ndarray
    labels: np.ndarray
    shown: np.ndarray


def _rows(data: _Data) -> tuple[np.ndarray, list[int]] | None:
    """Each row's component label and the axes that index rows, or None if the units are not rows."""
    labels, kept = data.labels, []
    for axis in range(labels.ndim):
        rows = labels.max(axis, keepdims=True)
        # Where a mask leaves each unit one element, the axis that it lies along is not the unit's.
        shared = labels.shape[axis] == 1 or ((labels >= 0).sum(axis) > 1).any()
        if shared and ((labels == rows) | (labels < 0)).all():
            labels = rows
        else:
            kept.append(axis)
    found = labels[labels >= 0]
    return (labels, kept) if len(np.unique(found)) == len(found) else None


def _axis_of_latents(
    links: Links, name: str, labels: np.ndarray, used: np.ndarray, sites: Mapping[str, ReplayedSite]
) -> Axis:
    """The axis of units for data in long form. It follows a latent site's order, if one spans all units."""
    for latent, site in links.layout.sites.items():
        own = labels[site.coordinates]
        own = own[np.sort(np.unique(own, return_index=True)[1])]
        if np.array_equal(own[kept := np.isin(own, used)], used):
            plates = [axis for axis in sites[latent].axes if axis]
            whole = kept.all() and len(plates) == 1
            return Axis(plates[0] if whole else None, f"{name}_unit", np.flatnonzero(kept).tolist())
    return Axis(None, f"{name}_unit", list(range(len(used))))


def _units(
    links: Links, group: list[_Data], labels: np.ndarray, read: np.ndarray, sites: Mapping[str, ReplayedSite]
) -> Units:
    named = [data.variable.name for data in group if not data.variable.factor]
    name = "+".join(named or [data.variable.name for data in group])
    read, next_label, layout = np.where(links.is_data, -1, read), int(labels.max()) + 1, None
    for data in group:
        rows = _rows(data)
        own = data.labels if rows is None else rows[0]
        if rows and layout and layout[0].size == own.size:
            same = layout[0].reshape(own.shape)
            own = same if ((own == same) | (own < 0)).all() else own
        # Data that read no latent go with the rest of their row, or else make units of their own.
        own = np.where(own < 0, next_label + np.arange(own.size).reshape(own.shape), own)
        next_label += own.size
        read[data.elements[data.shown]] = np.broadcast_to(own, data.labels.shape)[data.shown]
        if rows and not layout:
            layout = own, [axis for i in rows[1] if (axis := data.variable.axes[i])]
    used = np.unique(read[links.is_data & (read >= 0)])
    if layout and np.isin(used, layout[0]).all():
        kept = np.isin(layout[0].ravel(), used)
        used, axes = layout[0].ravel()[kept], layout[1] if kept.all() else listed(name, kept)
    else:
        axes = [_axis_of_latents(links, name, labels, used, sites)]
    numbers = np.full(next_label + 1, -1)
    numbers[used] = np.arange(len(used))
    return Units(name, [data.variable for data in group], numbers[labels], numbers[read], len(used), axes)


def find_units(
    links: Links, latents: list[str], variables: list[Variable], sites: Mapping[str, ReplayedSite]
) -> list[Units]:
    """The units of each set of variables that share latents. Variables that depend on none are left out."""
    labels, read = links.components(latents)
    varies = links.reads(links.layout.sites)
    groups: list[list[_Data]] = []
    for variable in variables:
        elements = np.concatenate([links.elements(site) for site in variable.sites]).reshape(
            variable.hidden.shape
        )
        data = _Data(
            variable, elements, np.asarray(read[elements]), np.asarray(varies[elements] | ~variable.hidden)
        )
        if len(own := data.labels[data.labels >= 0]):
            meets = [any(np.isin(other.labels, own).any() for other in group) for group in groups]
            joined = [other for group, met in zip(groups, meets) if met for other in group]
            groups = [group for group, met in zip(groups, meets) if not met] + [[*joined, data]]
    return [_units(links, group, labels, read, sites) for group in groups]
