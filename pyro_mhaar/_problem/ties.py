"""Finds integers that can change only together, such as counts whose sum is observed.

Single-site moves cannot change them. The result is a set of integer directions for the null-space moves,
found by solving the exact observations or by trying pairs of coordinates.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._model.density.fast import RecordedModel
from pyro_mhaar._model.density.loading import Model
from pyro_mhaar._model.structure.latents import Latents

# A change that lowers the log-density by more than this is in effect never accepted.
_BARRED = 30.0
# A change that lowers it by less than this is accepted often enough to count as possible.
_OPEN = 10.0
# The most coordinates whose pairs are all tried, since the work is quadratic in their number.
_MOST_PAIRED = 16
# The same on the slow path, where each try runs the model's own code.
_MOST_PAIRED_SLOWLY = 4
# The most coordinates for which a null space is computed, since that uses dense matrices.
_MOST_SOLVED = 2000
# The step sizes tried for a pair of coordinates. Among more than four coordinates only the first is, to save
# work.
_RATIOS = ((1, 1), (1, 2), (2, 1), (1, 3), (3, 1), (2, 3), (3, 2))
# A rough limit on the elements held at once, which bounds the memory in use.
_NUMBERS = 4_000_000


class Ties(NamedTuple):
    """Joint moves of the coordinates `index`: integer multiples, up to `reach`, of a row of `directions`."""

    index: Tensor  # type: ignore[assignment]
    directions: Tensor
    reach: float


def _pairs(size: int, ratios: int) -> np.ndarray:
    """The changes of two out of `size` coordinates, one in each row, for the first `ratios` of `_RATIOS`."""
    unit = np.eye(size)
    rows = [
        first * unit[i] + sign * second * unit[j]
        for i, j in itertools.combinations(range(size), 2)
        for first, second in _RATIOS[:ratios]
        for sign in (-1, 1)
    ]
    return np.reshape(rows, (len(rows), size))


def _open_pairs(pairs: np.ndarray, drops: Tensor) -> np.ndarray:
    """The `pairs` that are possible somewhere, while neither coordinate can change alone there.

    `drops` `[sign, change, place]` has the falls in log-density, for single changes and then `pairs`.
    """
    size, least = pairs.shape[1], drops.nan_to_num(math.inf).amin(0).cpu().numpy()
    barred = (pairs != 0) @ (least[:size] > _BARRED).astype(float) == 2
    return pairs[(barred & (least[size:] < _OPEN)).any(1)]


def ties_in_units(latents: Latents, state: Tensor) -> Tensor | None:
    """Directions `[direction, coordinate]` in which some units' integers can move jointly but not singly."""
    whole = latents.discrete.any(1).nonzero()[:, 0]
    if latents.kind == "carried" or len(whole) < 2:
        return None
    pairs = _pairs(len(whole), len(_RATIOS) if len(whole) <= 4 else 1)
    changes = state.new_zeros(len(whole) + len(pairs), latents.dimension)
    changes[:, whole] = state.new_tensor(np.concatenate([np.eye(len(whole)), pairs]))
    steps = torch.cat([changes[:1] * 0, changes, -changes])[..., None] * latents.discrete
    values, chunk = latents.read(state) + steps, max(1, _NUMBERS // (30 * latents.group.size))
    # Candidates are passed as points, so that a Markov chain does not evaluate all pairs of them.
    weights = torch.cat(
        [
            latents.log_factors(state[None, None], part[None, :, None])[1].expand(
                1, len(part), 1, latents.units
            )[0, :, 0]
            for part in values.split(chunk)
        ]
    )
    found = _open_pairs(pairs, (weights[:1] - weights[1:]).unflatten(0, (2, -1)))
    return (
        state.new_zeros(len(found), latents.dimension).index_copy(1, whole, state.new_tensor(found))
        if len(found)
        else None
    )


def ties_across(model: Model, coordinates: np.ndarray, state: Tensor) -> Ties | None:
    """The ties among these integer coordinates, from the exact observations or else by trying pairs."""
    fast, size = isinstance(model, RecordedModel), len(coordinates)
    if not 2 <= size <= _MOST_SOLVED:
        return None
    index, chunk = model.layout.tensor(coordinates), max(1, _NUMBERS // (10 * len(state)))

    def at(function: Callable[[Tensor], Tensor], changes: np.ndarray) -> Tensor:
        parts = state.new_tensor(changes).split(chunk)
        return torch.cat([function(state.expand(len(part), -1).index_add(1, index, part)) for part in parts])

    found = [np.zeros((0, size))]
    if model.gaps(state[None]).numel():
        up, down = (at(model.gaps, sign * np.eye(size)).nan_to_num(0.0).cpu().numpy() for sign in (1, -1))
        # A step over a fixed bound changes nothing, so take the side that does.
        found.append(_kernel(np.where((up != 0).any(1, keepdims=True), up, -down)))
    if size <= (_MOST_PAIRED if fast else _MOST_PAIRED_SLOWLY) and not len(found[-1]):
        level = model.log_density(state[None])

        def drops(changes: np.ndarray) -> Tensor:
            return (level - at(model.log_density, np.concatenate([changes, -changes]))).reshape(2, -1, 1)

        singles, pairs = drops(np.eye(size)), _pairs(size, len(_RATIOS) if size <= 4 else 1)
        if (singles.amin(0) > _BARRED).sum() >= 2:
            found.append(_open_pairs(pairs, torch.cat([singles, drops(pairs)], 1)))
    directions = _with_differences(np.concatenate(found))
    if not (used := directions.any(0)).any():
        return None
    index = model.layout.tensor(coordinates[used])
    return Ties(index, state.new_tensor(directions[:, used]), 1 + 2 * float(state[index].abs().mean().sqrt()))


def _with_differences(rows: np.ndarray) -> np.ndarray:
    """The basis `rows`, and those of their differences that are no longer than the longer of the two.

    A basis for a fixed sum pairs each count with one other. The differences let any two exchange directly.
    """
    found, lengths = [rows], np.abs(rows).sum(1)
    for shift in range(1, min(len(rows), _NUMBERS // (rows.size + 1))):
        differences = rows[shift:] - rows[:-shift]
        found.append(differences[np.abs(differences).sum(1) <= np.maximum(lengths[shift:], lengths[:-shift])])
    return np.concatenate(found)


def _kernel(effects: np.ndarray) -> np.ndarray:
    """An integer basis of the changes that cancel. `effects[i]` is the effect of a step in coordinate i."""
    rows = np.flatnonzero(effects.any(1))
    work = effects[rows][:, effects.any(0)].astype(float)
    basis = np.eye(len(effects))[rows]
    for column in range(work.shape[1]):
        tiny = 1e-6 * np.abs(effects).max()
        # Euclid's algorithm on the rows. The one that is left with an effect cannot be used.
        while len(live := np.flatnonzero(np.abs(work[:, column]) > tiny)) > 1:
            pivot = live[np.argmin(np.abs(work[live, column]))]
            others = live[live != pivot]
            times = np.round(work[others, column] / work[pivot, column])[:, None]
            work[others] -= times * work[pivot]
            basis[others] -= times * basis[pivot]
        work, basis = np.delete(work, live, 0), np.delete(basis, live, 0)
    return basis
