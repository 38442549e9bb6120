"""Fits the coordinates of Hamiltonian moves to draws and the slopes at them.

For a normal law the covariance of the slopes is the inverse of that of the draws. Using both gives the right
scales from a few draws, even from a chain that has not yet crossed the posterior.
"""

import math

import torch
from torch import Tensor

from pyro_mhaar._model.program.gradients import differentiating, leaf, pulled_back
from pyro_mhaar._model.structure.smooth import Centring, Smooth
from pyro_mhaar._moves.hamiltonian import Metric

#: The most directions that get a scale of their own. With no more coordinates than that, the metric is dense.
MOST_DIRECTIONS = 48
_TINY, _RIDGE = 1e-150, 0.1
# A vector is not centred if its typical precision is below this multiple of its prior's.
_PRIOR_RULES = 3.0


def centred(smooth: Smooth, like: Tensor) -> Centring:
    return Centring(*like.new_zeros(2, len(smooth.index)))


def _prior_part(offsets: Tensor, scale: Tensor, slopes: Tensor) -> Tensor:
    # In doubt the prior gets more, since it is the centred form that has a neck.
    part = ((1 + 2 * math.sqrt(2 / len(slopes))) / (scale * slopes).square().mean(0)).nan_to_num(0.0)
    # Crossed effects pin each other, and may each still be as wide as its prior.
    return part.maximum((offsets / scale).var(0).nan_to_num(0.0)).clamp(max=1)


def fit_centring(smooth: Smooth, states: Tensor, slopes: Tensor) -> Centring:
    """A coordinate's share is the prior's part of its precision. `slopes` are for the centred form."""
    share, offset = centred(smooth, states)
    for level in smooth.levels:
        location, scale = (part.expand(len(states), -1) for part in level.tape(states))
        if level.width:
            # All or nothing: rows with different shares would not undo the prior's correlations.
            pulls = slopes[:, level.places].unflatten(1, (-1, 1, level.width)) @ level.roots(scale)
            part = pulls.square().mean(0).median().lt(_PRIOR_RULES).to(states).expand(len(level.places))
        else:
            part = _prior_part(states[:, level.index] - location, scale, slopes[:, level.places])
        # Values shrink towards the prior's location. Any other pivot would make a neck of its own.
        share[level.places], offset[level.places] = part, (1 - part) * location.mean(0)
    return Centring(share, offset.nan_to_num(0.0, 0.0, 0.0))


def in_form(smooth: Smooth, centring: Centring, states: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
    """The positions, and the slopes by those, from the centred form's."""
    positions = smooth.position(states, centring)
    if not smooth.levels:
        return positions, slopes
    with differentiating():
        moving = leaf(positions)
        placed, log_jacobian = smooth.placed(states.clone(), moving, Centring(*map(Tensor.clone, centring)))
        outputs = [placed.index_select(1, smooth.index), log_jacobian]
        return positions, pulled_back(outputs, [slopes, torch.ones_like(slopes[:, 0])], [moving])[0]


def _power(matrix: Tensor, power: float) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors * values.clamp(min=_TINY) ** power) @ vectors.mT


def fit_metric(positions: Tensor, slopes: Tensor) -> Metric:
    """Both are `[draw, coordinate]`."""
    count, size = positions.shape
    x, g = positions - positions.mean(0), slopes - slopes.mean(0)
    spread, steepness = x.square().mean(0).sqrt(), g.square().mean(0).sqrt()
    # A coordinate may have no slope, or may not have moved.
    scale = torch.where(steepness * spread > 1e-6, (spread / steepness).sqrt(), spread)
    scale = torch.where(spread > 0, scale, 1 / slopes.square().mean(0).sqrt().clamp(min=1.0)).nan_to_num(
        1.0, 1.0
    )
    x, g = (x / scale).nan_to_num(0.0, 0.0, 0.0), (g * scale).nan_to_num(0.0, 0.0, 0.0)
    span = torch.linalg.qr(torch.cat([x, g]).mT).Q if size > 2 * count else torch.eye(size).to(x)
    x, g = x @ span, g @ span
    # The fewer the draws, the more of their covariance is noise.
    ridge = (1e-8 + _RIDGE * min(size / count, 1.0) ** 2) * torch.eye(x.shape[1]).to(x)
    draws, pulls = x.mT @ x / count + ridge, g.mT @ g / count + ridge
    root, inverse = _power(pulls, 0.5), _power(pulls, -0.5)
    values, vectors = torch.linalg.eigh(inverse @ _power(root @ draws @ root, 0.5) @ inverse)
    logs = values.clamp(1e-12, 1e12).log()
    order = logs.abs().argsort(descending=True)[:MOST_DIRECTIONS]
    basis, stretch = x.new_zeros(min(size, MOST_DIRECTIONS), size), x.new_ones(min(size, MOST_DIRECTIONS))
    basis[: len(order)], stretch[: len(order)] = (span @ vectors[:, order]).mT, logs[order].exp()
    return Metric(scale, basis, stretch)
