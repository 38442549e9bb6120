"""Fits the coordinates in which a Hamiltonian move sees a hierarchy, from its lowest level up."""

from collections.abc import Callable

import torch
from torch import Tensor

from pyro_mhaar._model.structure.smooth import Centring, Level, Smooth

#: From states to the slopes of the density by their positions in a form.
Slopes = Callable[[Tensor, Centring], Tensor]

# A vector is not centred if its typical precision is below this multiple of its prior's.
_PRIOR_RULES = 3.0
_ROUNDS = 3
# The most numbers in the states that look for parents, and the gap at which two curvatures disagree.
_MOST_NUMBERS, _DISAGREEING = 8e6, 0.2


def centred(smooth: Smooth, like: Tensor) -> Centring:
    size, most = len(smooth.index), max([1, *[level.parents for level in smooth.levels]])
    share, precision, pull = like.new_zeros(3, size)
    return Centring(share, precision + 1, pull, *like.new_zeros(2, most, size))


def _finite(values: Tensor) -> Tensor:
    return values.nan_to_num(0.0, 0.0, 0.0)


def _of_the_data(level: Level, states: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
    """The level's slopes without those of a normal prior, and that prior's variance."""
    location, scale = level.tape(states)
    variance = scale.square().expand(len(states), -1)
    return slopes[:, level.places] + (states[:, level.index] - location) / variance, variance


def _weights(variance: Tensor, precision: Tensor) -> Tensor:
    """Of each draw. The steep slopes in a neck must not drown the rest."""
    weights = variance / (1 + precision * variance)
    return weights / weights.sum(0)


def _precision(own: Tensor, slopes: Tensor, variance: Tensor) -> Tensor:
    """By parts, the data's curvature is the mean product of their slope and the whole one."""
    precision = torch.zeros_like(own[0])
    for _ in range(_ROUNDS):
        precision = _finite((_weights(variance, precision) * own * slopes).sum(0)).clamp(min=0)
    return precision


def _parents(
    smooth: Smooth, level: Level, centring: Centring, states: Tensor, slopes: Tensor, slopes_at: Slopes
) -> tuple[Tensor, Tensor]:
    """Those that shift each coordinate most, and the slope of its conditional mean in each.

    They come from differences of the gradient at the middle of the states, a standard deviation to each side.
    """
    places = torch.searchsorted(smooth.index, level.above)
    if 2 * len(places) * states.shape[1] > _MOST_NUMBERS:
        zeros = states.new_zeros(level.parents, len(level.places))
        return zeros, zeros
    widths = _finite(slopes.square().mean(0).rsqrt())
    steps = widths.new_zeros(len(places) + 2, len(widths))
    steps[torch.arange(len(places), device=places.device), places] = widths[places]
    # Two steps move the whole level at once. They agree on a coordinate that reads none of its siblings.
    steps[-2:, level.places] = widths[level.places]
    steps[-1, level.places] *= torch.randn_like(widths[level.places]).sign()
    points = smooth.position(states, centring).mean(0) + torch.cat([steps, -steps])
    moved = smooth.placed(states[-1].expand(len(points), -1), points, centring)[0]
    whole = slopes_at(moved, centring)
    changes = torch.sub(*_of_the_data(level, moved, whole)[0].chunk(2))[:-2]
    first, second = -torch.sub(*whole.chunk(2))[-2:, level.places] / steps[-2:, level.places]
    shifts = _finite(changes / first) * ((first - second).abs() < _DISAGREEING * first)
    chosen = shifts.abs().topk(min(level.parents, len(places)), 0).indices
    return chosen.to(states), _finite(shifts.gather(0, chosen) / widths[places][chosen])


def fit_centring(smooth: Smooth, states: Tensor, slopes_at: Slopes) -> Centring:
    """A level sees those below it in their new form, and so as if they were integrated out."""
    centring = centred(smooth, states)
    for level in reversed(smooth.levels):
        slopes, places = slopes_at(states, centring), level.places
        new = Centring(*map(Tensor.clone, centring))
        if level.width:
            # All or nothing: rows with different shares would not undo the prior's correlations.
            pulls = slopes[:, places].unflatten(1, (-1, 1, level.width)) @ level.roots(level.tape(states)[1])
            new.share[places] = pulls.square().mean(0).median().lt(_PRIOR_RULES).to(states)
        else:
            own, variance = _of_the_data(level, states, slopes)
            precision = _precision(own, slopes[:, places], variance)
            pulls = own + precision * states[:, level.index]
            if level.parents:
                parents, shifts = _parents(smooth, level, centring, states, slopes, slopes_at)
                whole = precision + (-variance.log().mean(0)).exp()
                new.parents[: len(parents), places] = parents
                new.weights[: len(parents), places] = _finite(shifts * whole)
                pulls = pulls - level.inherited(states, new)
            new.share[places], new.precision[places] = 1.0, precision
            new.pull[places] = _finite((_weights(variance, precision) * pulls).sum(0))
        centring = new
    return centring
