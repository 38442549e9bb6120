"""Proves how a set of sites can be arranged: as independent units, as Markov chains, or in time order.

The proofs use `RecordedModel.reach`, which tells which coordinates each term of the log-density reads.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pyro_mhaar._model.density.fast import RecordedModel
from pyro_mhaar._model.factors.arrays import components, merge, rank_within

# Most rounds of merging coordinates into series before giving up. Each is a pass over the tape.
_MERGE_ROUNDS = 24
# Fewest time steps in a series. A shorter one can be treated as a single unit.
_MIN_STEPS = 4
# Most coordinates in one step of a series. Candidates are drawn for all of them jointly, which works worse as
# the dimension grows.
_MAX_STATE = 12
# Most coordinates in one independent unit, for the same reason.
_MAX_UNIT = 32


@dataclass
class LatentGroup:
    """Latent coordinates in a table `[coordinate, step, series]`, padded with the scratch coordinate.

    No term reads two series. In a "chain" no term reads steps that are not neighbours; in a "carried" group
    a term may read any earlier step; an "independent" group has one step. A "network" is the exception: each
    of its coordinates is a series of one step, and terms may read several.
    """

    kind: str
    times: dict[str, int]
    table: np.ndarray
    size: int

    @property
    def names(self) -> list[str]:
        return list(self.times)

    @property
    def filled(self) -> float:
        """The fraction of the table that is not padding."""
        return self.size / self.table.size


def _cut(furthest: np.ndarray, first: int, width: int) -> np.ndarray:
    """The step of each site, when no term may span more than two neighbouring steps.

    `furthest` has the last site that shares a term with each site or an earlier one. The first step has
    `first` sites, and the later ones at least `width`.
    """
    ends = [first]
    while ends[-1] < len(furthest):
        ends.append(max(int(furthest[ends[-1] - 1]) + 1, ends[-1] + width))
    return np.searchsorted(ends, np.arange(len(furthest)), side="right")


class Arranger:
    """Tries to arrange one set of sites as a `LatentGroup` of each kind."""

    def __init__(self, model: RecordedModel, names: Sequence[str]) -> None:
        self.model, layout = model, model.layout
        self.names = sorted(names, key=lambda name: layout.sites[name].start)
        self.coordinates = layout.coordinates(self.names)
        self.site = np.repeat(np.arange(len(names)), [layout.sites[name].size for name in self.names])
        self.series = self._components()

    def _reach(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        full = np.full(self.model.layout.size, -1)
        full[self.coordinates] = labels
        return self.model.reach(full)

    def _components(self) -> np.ndarray | None:
        """The series of each coordinate, found by merging sets until no term reads two of them.

        None if that point is not reached, since nothing is proved before it.
        """
        found = components(self._reach, len(self.coordinates), _MERGE_ROUNDS)
        return None if found is None else np.unique(found[0], return_inverse=True)[1]

    def _group(self, kind: str, site_times: np.ndarray, limit: int) -> LatentGroup | None:
        assert self.series is not None
        series, count, times = self.series, self.series.max() + 1, site_times[self.site]
        place = rank_within(times * count + series)
        if place.max() >= limit:
            return None
        # A mask can cut a plate's rows into pieces. They share a series again, in place of padding each.
        rows = rank_within(self.site)
        whole = np.unique(series * len(rows) + rows).size == count > rows.max() + 1
        if (
            whole
            and kind != "independent"
            and (packed := rank_within(times * count + rows)).max() == place.max()
        ):
            series, count, place = rows, rows.max() + 1, packed
        table = np.full((place.max() + 1, times.max() + 1, count), self.model.layout.size - 1)
        table[place, times, series] = self.coordinates
        return LatentGroup(kind, dict(zip(self.names, site_times.tolist())), table, len(self.coordinates))

    def independent(self) -> LatentGroup | None:
        if self.series is None:
            return None
        return self._group("independent", np.zeros(len(self.names), dtype=int), _MAX_UNIT)

    def in_time(self, kind: str) -> LatentGroup | None:
        """The sites as a group of `kind` "chain" or "carried", or None if they do not form one."""
        if self.series is None or len(self.names) < _MIN_STEPS:
            return None
        # Sites that share a series form one loop. Each loop's sites get consecutive places.
        leader = np.full(self.series.max() + 1, len(self.names))
        np.minimum.at(leader, self.series, self.site)
        loop = merge(np.arange(len(self.names)), self.site, leader[self.series])
        order = np.argsort(loop, kind="stable")
        starts = np.flatnonzero(np.diff(loop[order], prepend=-1, append=-1))
        if np.diff(starts).max() < _MIN_STEPS:
            return None
        low, high = self._reach(np.argsort(order)[self.site])
        own = set(self.names)
        observed = np.repeat([name not in own for name, _ in self.model.nodes], np.diff(self.model.ends))
        spans = np.stack([low, high, observed])[:, low >= 0]
        spans = spans[:, np.argsort(spans[0], kind="stable")]
        times, states = np.zeros(len(self.names), dtype=int), np.isin(self.names, self.model.reparameterised)
        for start, end in zip(starts, starts[1:]):
            low, high, observed = spans[:, slice(*np.searchsorted(spans[0], [start, end]))]
            loop_of = end - start, low - start, high - start, observed > 0
            sites = order[start:end]
            times[sites] = (
                _markov_steps(*loop_of, states[sites]) if kind == "chain" else _observed_steps(*loop_of)
            )
        return self._group(kind, times, _MAX_STATE) if times.max() + 1 >= _MIN_STEPS else None

    def obstacle(self) -> str:
        """A description, for the user, of the dependence that ties the coordinates together."""
        low, high = self._reach(np.arange(len(self.coordinates)))
        worst = int(np.argmax(high - low))
        name = list(self.model.nodes)[np.searchsorted(self.model.ends, worst, side="right") - 1][0]
        first, last = (self.names[self.site[end[worst]]] for end in (low, high))
        read = f"several elements of '{first}'" if first == last else f"both '{first}' and '{last}'"
        return f"the density at '{name}' reads {read}"


def _markov_steps(
    count: int, low: np.ndarray, high: np.ndarray, observed: np.ndarray, states: np.ndarray
) -> np.ndarray:
    """The step of each site, for the narrowest steps such that no term spans more than two neighbours."""
    furthest = np.arange(count)
    np.maximum.at(furthest, low, high)
    furthest = np.maximum.accumulate(furthest)
    widest = min(int((furthest - np.arange(count)).max()), _MAX_STATE) or 1
    cuts = [_cut(furthest, first, width) for width in range(1, widest + 1) for first in range(1, width + 2)]
    # Among equals, end each step with a known state, and keep an observation with the state that it reads.
    return min(
        cuts,
        key=lambda steps: (
            np.bincount(steps).max(),
            (states[:-1] & (np.diff(steps) == 0)).sum(),
            (steps[low] != steps[high])[observed].sum(),
            steps[-1],
        ),
    )


def _observed_steps(count: int, low: np.ndarray, high: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The step of each site. A step ends once an observation can be evaluated, or when it grows too wide."""
    ends, steps, width = set(high[observed].tolist()), [0], 1
    for site in range(count - 1):
        closes = site in ends or (width >= _MAX_STATE // 2 and len(ends) >= _MIN_STEPS)
        steps.append(steps[-1] + closes)
        width = 1 if closes else width + 1
    return np.array(steps)
