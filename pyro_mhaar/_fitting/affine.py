"""Fits the affine transform of each group of latents, which places candidates and makes non-centred moves.

The conditional moments come from quadrature at one value of the parameters. Their derivatives come from
central differences, one posterior standard deviation to each side.
"""

import torch
from torch import Tensor

from pyro_mhaar._core.proposals import Gaussian
from pyro_mhaar._core.transforms.latents import LOCATION, LOG_INNOVATION, LOG_SCALE, AffineFit
from pyro_mhaar._model.sites.coordinates import LARGEST_INTEGER
from pyro_mhaar._model.structure.latents import Latents

from .quadrature import Moments, Quadrature, moments_of

# The most updates of the moments to each side. They start from the centre's, and so need few.
_SIDE_ROUNDS = 4
# The most coefficients in a fit, which every move multiplies by θ. Beyond it the fit ignores θ.
_LARGEST_FIT = 3e7
# A unit whose standardised warm-up draws have a root mean square above this is taken to be missed by its fit.
_OUTLYING = 2.5
# The fewest states from which to tell that.
_FEWEST_VISITED = 8


def _parts(moments: Moments, series: int, chain: bool) -> Tensor:
    """The moments as the parts of an `AffineFit`: `[point, part, coordinate, unit]`."""
    scale, correlation = moments.scale, moments.correlation
    parts = [moments.location, scale.log()]
    if chain:
        parts += [
            correlation * scale / scale.roll(series, -1),
            (scale * (1 - correlation.square()).sqrt()).log(),
        ]
    return torch.stack(parts, 1)


def _fit_group(
    quadrature: Quadrature, state: Tensor, fit: Gaussian, old: AffineFit | None, room: float
) -> AffineFit:
    """One block's fit, at the parameters and the values of the other blocks in `state`."""
    latents, size = quadrature.latents, len(fit.centre)
    guess = moments_of(old, state[None]) if old else quadrature.initial(state[None])
    centre = quadrature.refine(state[None], guess, 6 if old else 15)
    base = _parts(centre, latents.series, latents.steps > 1)[0]
    mixing = None
    if latents.dimension > 1:
        scale_tril = centre.scale_tril[0] / centre.scale[0].mT.unsqueeze(-1)
        mixing = torch.stack([scale_tril, torch.linalg.inv(scale_tril)]).permute(0, 2, 3, 1).contiguous()
    possible = size and fit.scale_tril.dim() == 2 and size * base.numel() < _LARGEST_FIT
    if latents.all_categorical or not possible or _SIDE_ROUNDS / 2 * quadrature.cost(2 * size) > room:
        if old and len(old.index):  # stale coefficients are better than none
            return old._replace(centre=fit.read(state), base=base, mixing=mixing)
        return AffineFit(fit.index[:0], fit.centre[:0], base, base[None][:0], mixing)
    theta = fit.read(state)
    points = fit.write(state, theta + torch.cat([fit.scale_tril.mT, -fit.scale_tril.mT]))
    if old and len(old.index):
        centre = centre._replace(location=centre.location + old.place(points)[0] - guess.location)
    sides = _parts(quadrature.refine(points, centre, _SIDE_ROUNDS), latents.series, latents.steps > 1)
    along_axes = ((sides[:size] - sides[size:]) / 2).nan_to_num(0.0, 0.0, 0.0)
    return AffineFit(fit.index, theta, base, torch.tensordot(fit.inverse.mT, along_axes, 1), mixing)


def _cover(affine_fit: AffineFit, quadrature: Quadrature, visited: Tensor, alone: bool) -> AffineFit:
    """Shifts and widens the fit to cover the states that warm-up `visited`.

    The quadrature sees one mode, and one value of the other blocks. If this is the only block (`alone`), only
    units that lie far outside their fit are changed.
    """
    location, log_scale = affine_fit.place(visited)
    residual = (quadrature.latents.read(visited) - location) / log_scale.exp()
    shift, spread = residual.mean(0), residual.std(0).clamp(min=1)
    outlying = quadrature.fitted & (residual.square().mean(0) > _OUTLYING**2)
    changed = outlying if alone else quadrature.fitted
    base = affine_fit.base.clone()
    base[LOCATION] += changed * shift * base[LOG_SCALE].exp()
    base[LOG_SCALE : LOG_INNOVATION + 1 : 2] += changed * spread.log()
    return affine_fit._replace(base=base)


def _has_single_counts(latents: Latents) -> bool:
    """Whether the group's units are independent, and each is one count."""
    return latents.dimension == latents.steps == 1 and latents.all_discrete and not latents.has_categorical


def _bounds(latents: Latents, state: Tensor) -> Tensor:
    """The least and greatest value of each count that has positive density at `state`, by bisection."""

    def possible(values: Tensor) -> Tensor:
        return latents.log_factors(state[None, None], values[None, None])[1][0, 0, :, None].isfinite()

    current = latents.read(state).round()
    limits = torch.stack([latents.low, latents.high]).clamp(-LARGEST_INTEGER, LARGEST_INTEGER)
    inside, outside = torch.where(possible(limits), limits, current), limits
    while ((outside - inside).abs() > 1).any():
        middle = ((inside + outside) / 2).round()
        holds = possible(middle)
        inside, outside = torch.where(holds, middle, inside), torch.where(holds, outside, middle)
    return inside


def fit_affine(
    quadrature: Quadrature,
    state: Tensor,
    fit: Gaussian,
    old: AffineFit | None,
    visited: Tensor | None,
    room: float,
) -> AffineFit:
    """One group's fit at `state`, which covers the `visited` states. With little `room`, it ignores θ."""
    affine_fit = _fit_group(quadrature, state, fit, old, room)
    if _has_single_counts(latents := quadrature.latents):
        known = old.bounds if old and not latents.beside_others else None
        affine_fit = affine_fit._replace(bounds=_bounds(latents, state) if known is None else known)
    if visited is None or len(visited) < _FEWEST_VISITED:
        return affine_fit
    return _cover(affine_fit, quadrature, visited, alone=not quadrature.latents.beside_others)
