"""Finds continuous coordinates that can be ordered so that the log-density's Hessian is banded.

The graph cannot show that, since a series in one site has one term, which reads all of it. So this module
perturbs coordinates and sees which elements of the gradient change. That is no proof: only a method that
stays exact with the wrong bands may use the result.

The order is that of Cuthill and McKee (1969). The Hessian is estimated by finite differences of the gradient,
with one perturbation for each colour of a graph colouring (Curtis, Powell and Reid, 1974).
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._model.density.fast import RecordedModel
from pyro_mhaar._model.program.gradients import differentiating, leaf, vector_jacobian_product
from pyro_mhaar._model.sites.layout import Layout

from .latents import Latents

# Fewest coordinates that one source line must make to be tried as a series. Fewer can be parameters.
_FEWEST = 12
# Fewest links from one end of a series to the other. With fewer, it is nearly a dense block.
_SHORTEST = 5
# Largest bandwidth. The work of a banded factorisation grows with its square.
_WIDEST = 48
# Most neighbours of a coordinate in a series: the widest band, on both sides.
_MOST_NEIGHBOURS = 96
# Most continuous coordinates outside the band and its border. With more, too much is left to other moves.
_MOST_PARAMETERS = 40
# A quantile of the number of neighbours. A coordinate with far more neighbours would widen the band, so it is
# treated as a parameter.
_USUAL = 0.85
# With more parameters than this, random effects move into a dense border of the matrix.
_MANY_PARAMETERS = 16
# Most effects in the border for each unit. Each costs one more gradient for the Hessian.
_MOST_EFFECTS = 48
# A relative change of the gradient up to this is put down to rounding, and not to dependence.
_ROUNDING = 1e-11
# Smallest scale of a perturbation, relative to 1 + |value|, so that a coordinate that has barely moved still
# shows its neighbours.
_LEAST_SCALE = 0.01
# Roughly the most tensor elements in one batch of gradients, which bounds memory.
_BATCH_ELEMENTS = 2e6
# Most random colourings with which to remove false pairs. Each costs a batch of gradients.
_MOST_SIFTINGS = 12
# Microseconds of overhead in one density, beyond which it is taken for a recursion that reads all of the
# past, and so has no band.
_RECURSIVE = 3000.0


def gradients(model: RecordedModel, states: Tensor) -> Tensor:
    """The gradient of the log-density at each state, `[*batch, coordinate]`."""
    with differentiating():
        states = leaf(states)
        total = model.total(states)
        return vector_jacobian_product([total], [torch.ones_like(total)], [states])[0]


class Bands(NamedTuple):
    """The pattern of a banded Hessian with a dense border, and the perturbations that estimate it."""

    #: The state's coordinate for each row of the matrix, and the other real coordinates.
    index: Tensor  # type: ignore[assignment]
    parameters: Tensor
    #: `[unit, effect]`: the coordinates of the last rows, which are the matrix's border. See
    #: `_core/bordered`.
    effects: Tensor
    #: `[1 + colour, coordinate]`: which are perturbed together, after a row of none. No element of the
    #: gradient reads two of one colour.
    colours: Tensor
    #: `[distance or effect, row]`: each entry's column, and its position in the flattened gradients of all
    #: colours. An entry that is zero has the position of the unperturbed gradient.
    columns: Tensor
    places: Tensor

    def read(self, state: Tensor) -> Tensor:
        return state.index_select(-1, self.index)

    def write(self, state: Tensor, series: Tensor) -> Tensor:
        return state.scatter(-1, self.index.expand(series.shape), series)

    def gradient(self, model: RecordedModel, state: Tensor) -> Tensor:
        return self.read(gradients(model, state)).nan_to_num(0.0, 0.0, 0.0)

    def expanded(self, model: RecordedModel, state: Tensor, perturbation: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient `[chain, row]`, and minus the Hessian `[chain, :, row]` by finite differences."""
        perturbations = self.write(perturbation.new_zeros(state.shape[1]), perturbation) * self.colours
        found = gradients(model, state[:, None] + perturbations)
        gradient, perturbed = self.read(found[:, 0]), found.flatten(1).index_select(1, self.places.flatten())
        changes = gradient[:, None] - perturbed.unflatten(1, self.places.shape)
        return gradient, changes * torch.take(1 / perturbation, self.columns)


class _Prober:
    """Finds the nonzero entries of the Hessian by perturbing one state."""

    def __init__(self, model: RecordedModel, state: Tensor, scale: Tensor) -> None:
        self._model, self._state = model, state
        # A separate generator leaves the chains' draws unchanged. Unequal perturbations do not cancel.
        self.random = np.random.default_rng(0)
        self._perturbations = scale.maximum(_LEAST_SCALE * (1 + state.abs())) * model.layout.tensor(
            self.random.uniform(0.05, 0.1, len(state))
        )
        self._gradient = gradients(model, state[None])
        self._least = _ROUNDING * (self._gradient.abs() + self._gradient.abs().nanmedian())

    def changed(self, coordinates: np.ndarray, colours: np.ndarray) -> np.ndarray:
        """`[coordinate, colour]`: whether the gradient changes when that colour is perturbed."""
        model, layout, found = self._model, self._model.layout, []
        labels = np.full(layout.size, -1)
        labels[coordinates] = colours
        batch = max(1, int(_BATCH_ELEMENTS / (1000 * model.cost[1] + layout.size)))
        for part in layout.tensor(np.arange(colours.max() + 1)).split(batch):
            states = self._state + self._perturbations * (layout.tensor(labels) == part[:, None])
            found.append(~((gradients(model, states) - self._gradient).abs() <= self._least))
        return (torch.cat(found).cpu().numpy() & ~layout.discrete).T

    def each(self, coordinates: Sequence[int] | np.ndarray) -> np.ndarray:
        return self.changed(np.asarray(coordinates), np.arange(len(coordinates)))

    def pairs(self, coordinates: np.ndarray, neighbours: int) -> np.ndarray | None:
        """`[2, pair]`: the coordinates that interact, from O(√n) gradients for n coordinates.

        A true pair shows under every colouring. Two colourings give the candidates, and random ones remove
        the false among them. None if there are too many candidates.
        """
        size, count = len(coordinates), max(math.isqrt(len(coordinates)) + 1, 3 * neighbours)
        high, low = np.divmod(np.arange(size), count)
        rows, blocks = np.nonzero(self.changed(coordinates, high)[coordinates])
        suspects = self.changed(coordinates, low)[coordinates]
        if suspects.sum(1)[rows].sum() > size * _MOST_NEIGHBOURS**2 // 8:
            return None
        which, offsets = np.nonzero(suspects[rows])
        rows, columns = rows[which], blocks[which] * count + offsets
        kept = (columns < size) & (rows > columns) & np.isin(rows * size + columns, columns * size + rows)
        rows, columns, quiet = rows[kept], columns[kept], 2 * (size <= count)
        for _ in range(_MOST_SIFTINGS):
            if quiet == 2:
                break
            colours = self.random.permutation(size) % (4 * neighbours)
            changed = self.changed(coordinates, colours)[coordinates]
            kept = changed[rows, colours[columns]] & changed[columns, colours[rows]]
            rows, columns, quiet = rows[kept], columns[kept], (quiet + 1) * kept.all()
        return coordinates[np.stack([rows, columns])]


def _families(model: RecordedModel) -> list[np.ndarray]:
    """The continuous coordinates, grouped by the source line that samples them."""
    names = defaultdict(list)
    for name, site in model.layout.sites.items():
        if site.size and not site.discrete:
            names[site.origin].append(name)
    return [model.layout.coordinates(each) for each in names.values()]


def _links(model: RecordedModel, prober: _Prober, apart: np.ndarray) -> dict[int, set[int]] | None:
    """The neighbours of each coordinate that has few, or None if there is no series.

    The coordinates that are `apart` do not count as a series by themselves.
    """
    layout, families = model.layout, _families(model)
    long = [each for each in families if len(each) >= _FEWEST]
    few = [int(coordinate) for each in families if len(each) < _FEWEST for coordinate in each]
    if len(few) > 2 * _MOST_PARAMETERS:
        return None
    # Two in a row, since a loop's site may be a vector whose elements differ.
    changed = prober.each([each[len(each) // 2 + i] for each in long for i in range(2)])
    changed = changed.reshape(layout.size, len(long), 2)
    counts = changed[np.concatenate(long)].sum(0).max(1)
    own = [changed[each, i].sum(0).max() for i, each in enumerate(long)]
    sparse = [i for i, each in enumerate(long) if counts[i] <= _MOST_NEIGHBOURS and 2 * own[i] <= len(each)]
    if not any(counts[i] > 2 and long[i][0] not in apart for i in sparse):
        return None
    coordinates = np.concatenate([long[i] for i in sparse])
    if (pairs := prober.pairs(coordinates, int(counts[sparse].max()))) is None:
        return None
    links: dict[int, set[int]] = {coordinate: set() for coordinate in coordinates.tolist()}
    found = pairs.T.tolist()
    # A first state, made before the loop, belongs to the series too.
    for coordinate, column in zip(few, prober.each(few).T if few else ()):
        if 0 < column[coordinates].sum() <= counts[sparse].max():
            found += [[coordinate, other] for other in np.flatnonzero(column).tolist() if other in links]
            links[coordinate] = set()
    for first, second in found:
        links[first].add(second)
        links[second].add(first)
    most = 1.5 * np.quantile([len(each) for each in links.values()], _USUAL) + 2
    hubs = {coordinate for coordinate, each in links.items() if len(each) > most}
    return {coordinate: each - hubs for coordinate, each in links.items() if coordinate not in hubs}


def _levels(links: dict[int, set[int]], start: int) -> list[list[int]]:
    """The coordinates at each distance from `start`, in Cuthill-McKee order."""
    levels, seen = [[start]], {start}
    while levels[-1]:
        levels.append([])
        for coordinate in levels[-2]:
            new = sorted(links[coordinate] - seen, key=lambda other: (len(links[other]), other))
            seen.update(new)
            levels[-1] += new
    return levels[:-1]


def _width(links: dict[int, set[int]], order: list[int]) -> int:
    """The bandwidth of the matrix with its rows in this order."""
    rows = {coordinate: row for row, coordinate in enumerate(order)}
    return max([row - rows[other] for each, row in rows.items() for other in links[each]], default=0)


def _ordered(links: dict[int, set[int]]) -> tuple[list[list[int]], int]:
    """Each connected series from end to end, and the most links between the two ends of one."""
    series, seen, longest = [], set[int](), 0
    for start in sorted(links):
        if start not in seen:
            levels = _levels(links, _levels(links, start)[-1][-1])
            found = [coordinate for level in levels for coordinate in level]
            series.append(min(sorted(found), found, key=lambda each: _width(links, each)))
            seen.update(found)
            longest = max(longest, len(levels) - 1)
    return series, longest


def _owned(prober: _Prober, coordinates: np.ndarray, units: np.ndarray) -> np.ndarray | None:
    """The coordinates ordered by `units` `[unit, row]`, or None unless they match the units one to one."""
    if len(units) == 1:
        return coordinates
    numbers, owners = np.arange(len(units)), np.zeros(len(units), dtype=int)
    for bit in range((len(units) - 1).bit_length()):
        changed = prober.changed(coordinates, numbers >> bit & 1)[units].any(1)
        if (changed[:, 0] == changed[:, 1]).any():
            return None
        owners += changed[:, 1].astype(int) << bit
    return coordinates[owners] if np.array_equal(np.sort(owners), numbers) else None


def _effects(model: RecordedModel, prober: _Prober, series: list[list[int]], left: np.ndarray) -> np.ndarray:
    """The random effects for the border, `[unit, effect]`, from the coordinates that are `left`.

    A unit is one series, or else all of them together. Only unbounded sites are taken, since a scale is far
    from Gaussian jointly with what it scales.
    """
    layout, sites = model.layout, list(model.layout.sites.values())
    unbounded = [each for each in _families(model) if np.isinf(sites[layout.site_of[each[0]]].limits).all()]
    families = [each for each in unbounded if len(each) >= _FEWEST and np.isin(each, left).all()]
    tables = [np.array(series)] if len({len(each) for each in series}) == 1 else []
    for units in [*tables, np.concatenate(series)[None]] if len(left) > _MANY_PARAMETERS else ():
        fitting = [each for each in families if len(each) % len(units) == 0]
        columns = [column for each in fitting for column in each.reshape(len(units), -1).T]
        owned = [_owned(prober, column, units) for column in columns[:_MOST_EFFECTS]]
        if found := [each for each in owned if each is not None]:
            return np.stack(found, 1)
    return np.zeros((1, 0), dtype=int)


def _coloured(links: dict[int, set[int]], order: list[int]) -> dict[int, int]:
    """A greedy colouring, from 1 up, in which no two of a colour are neighbours or share a neighbour."""
    colours, near = {}, defaultdict[int, set[int]](set)
    for coordinate in order:
        around = [coordinate, *links[coordinate]]
        taken = set().union(*[near[each] for each in around])
        colours[coordinate] = min(set(range(1, len(taken) + 2)) - taken)
        for each in around:
            near[each].add(colours[coordinate])
    return colours


def _tabulated(
    layout: Layout, links: dict[int, set[int]], order: list[int], effects: np.ndarray, left: np.ndarray
) -> Bands:
    colours, rows = _coloured(links, order), {coordinate: row for row, coordinate in enumerate(order)}
    index, used, (units, count) = np.r_[order, effects.ravel()], 1 + max(colours.values()), effects.shape
    perturbed = np.zeros((used + count, layout.size), dtype=bool)
    perturbed[list(colours.values()), list(colours)] = perturbed[used + np.arange(count), effects] = True
    distances = np.arange(_width(links, order) + 1)[:, None]
    shown = np.zeros((len(distances), len(index)), dtype=int)
    for coordinate, row in rows.items():
        for other in (coordinate, *links[coordinate]):
            if rows[other] <= row:
                shown[row - rows[other], row] = colours[other]
    slots = np.arange(count)[:, None]
    unit = np.r_[np.arange(units).repeat(len(order) // units), np.arange(units).repeat(count)]
    columns = np.r_[np.maximum(np.arange(len(index)) - distances, 0), len(order) + unit * count + slots]
    places = np.r_[shown, used + slots + 0 * index] * layout.size + index
    return Bands(
        *map(layout.tensor, (index, np.setdiff1d(left, effects), effects, perturbed, columns, places))
    )


def _apart(layout: Layout, groups: Sequence[Latents]) -> np.ndarray:
    """The coordinates of independent units that are too small to be series."""
    narrow = [each for each in groups if each.steps == 1 and each.dimension <= _SHORTEST]
    return layout.coordinates([name for each in narrow for name in each.names])


def may_have_bands(model: RecordedModel, groups: Sequence[Latents]) -> bool:
    """A cheap test, with no gradient, that rules out most models before `find_bands`."""
    apart = _apart(model.layout, groups)
    long = (len(each) >= _FEWEST and each[0] not in apart for each in _families(model))
    return model.cost[0] <= _RECURSIVE and any(long)


def find_bands(model: RecordedModel, groups: Sequence[Latents], state: Tensor, scale: Tensor) -> Bands | None:
    """The banded structure of the Hessian at a typical `state`, or None if it has none of use.

    `scale` has a rough standard deviation for each coordinate.
    """
    layout, apart = model.layout, _apart(model.layout, groups)
    prober = _Prober(model, state, scale)
    if not (links := _links(model, prober, apart)):
        return None
    series, longest = _ordered(links)
    order = [coordinate for each in series for coordinate in each]
    if longest < _SHORTEST or _width(links, order) > _WIDEST:
        return None
    left = np.setdiff1d(np.flatnonzero(~layout.discrete[:-1]), order)
    effects = _effects(model, prober, series, left)
    return (
        _tabulated(layout, links, order, effects, left)
        if len(left) - effects.size <= _MOST_PARAMETERS
        else None
    )
