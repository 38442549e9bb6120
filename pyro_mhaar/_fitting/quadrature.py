"""Each latent's posterior moments at given parameters, by adaptive quadrature.

The nodes are placed by the current moments, which are then updated in turn: a shifted grid in one dimension,
and shifted Sobol points in more. Moments taken from warm-up draws would be too noisy, because an acceptance
ratio multiplies the errors of all T units.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_mhaar._core.candidates import Candidates, Stratified
from pyro_mhaar._core.refresh import refresh_only
from pyro_mhaar._core.transforms.latents import AffineFit, Learned, total
from pyro_mhaar._core.trellis import Trellis, build_trellis, follow
from pyro_mhaar._model.structure.latents import Latents
from pyro_mhaar._problem.costs import elements

# States are evaluated in chunks of about ten times this many elements, which bounds the memory in use.
_ELEMENTS = 4e6
# Keeps the denominator of a correlation above zero.
_TINY = 1e-200


class Moments(NamedTuple):
    """The mean, covariance and lag-one correlation of each unit's latents.

    `location` is `[point, coordinate, unit]`, and the Cholesky factor `scale_tril` is
    `[point, unit, coordinate, coordinate]`. `correlation`, shaped as `location`, is with the same coordinate
    one step before.
    """

    location: Tensor
    scale_tril: Tensor
    correlation: Tensor

    @property
    def scale(self) -> Tensor:
        return self.scale_tril.square().sum(-1).sqrt().mT


def moments_of(affine_fit: AffineFit, states: Tensor) -> Moments:
    """The moments that an affine fit predicts at `states`, with zero lag-one correlation."""
    location, log_scale = affine_fit.place(states)
    scale_tril = log_scale.exp().mT.unsqueeze(-1)
    return Moments(
        location,
        scale_tril if affine_fit.mixing is None else scale_tril * affine_fit.mixing[0].permute(2, 0, 1),
        0 * location,
    )


class Quadrature:
    """A quadrature rule for one block of latents. A `crude` one has few nodes: enough to rank states."""

    def __init__(self, latents: Latents, like: Tensor, crude: bool = False) -> None:
        self.latents, width = latents, latents.dimension
        sizes = ([48, 32, 24, 16] if latents.steps > 1 else [256, 128, 64, 32, 16])[-2 if width == 1 else 0 :]
        # A Markov chain's work is quadratic in the nodes, and a long one needs little accuracy in each step.
        sizes = [32, *sizes, *[12, 8] * (latents.steps > 1)] if width == 1 else sizes
        if width == 1 and latents.steps > 1 and latents.all_discrete and not latents.has_categorical:
            sizes = [16, 12, 8]  # counts mostly have fewer likely values than that
        count = next((size for size in sizes if elements(latents, size) < 1e7), sizes[-1])
        # It conditions on one value of any other blocks, an error that more nodes would not reduce.
        if latents.beside_others:
            count = min(count, max(16 * width**2, 2 * math.prod(latents.category_counts)))
        if crude:
            count = min(count, max(8 * width, 2 * math.prod(latents.category_counts)))
        if latents.all_categorical and width == 1:
            # One node for each category is exact.
            count = min(
                count, math.lcm(*(latents.high - latents.low + 1)[latents.present].long().unique().tolist())
            )
        self.count = count
        generator = torch.Generator().manual_seed(0)
        shift = torch.rand(width, latents.units, generator=generator, dtype=like.dtype, device="cpu").to(like)
        if width == 1:
            levels = (torch.arange(count).to(like)[:, None, None] + shift) / count
            nodes, log_proposal = 9 * levels - 4.5, torch.zeros_like(levels)
        else:
            sobol = torch.quasirandom.SobolEngine(width).draw(count, dtype=like.dtype).to(like)
            levels = ((sobol[..., None] + shift) % 1).clamp(1e-4, 1 - 1e-4)
            nodes = torch.special.ndtri(levels)
            nodes, log_proposal = (1 + 0.7 / width) * nodes, -0.5 * nodes.square()
        #: The coordinates that have a location and a scale to learn.
        self.fitted = latents.present & ~latents.categorical
        self._nodes = torch.where(self.fitted, nodes, 2 * levels - 1)
        self._log_proposal = (log_proposal * self.fitted).sum(1)[None]
        self._chunk = max(1, int(_ELEMENTS * 10 / elements(latents, count)))

    def initial(self, state: Tensor) -> Moments:
        """Wide moments around the values in `state`."""
        latents = self.latents
        location = latents.read(state[None])
        scale = torch.where(latents.discrete, location.abs().sqrt() + 1, 1.0)
        location = torch.where(latents.categorical, (latents.low + latents.high) / 2, location)
        scale = torch.where(latents.categorical, (latents.high - latents.low + 1) / 2, scale)
        return Moments(location, torch.diag_embed(scale.mT), torch.zeros_like(location))

    def _candidates(self, moments: Moments) -> Candidates:
        offsets = (moments.scale_tril.permute(0, 2, 3, 1).unsqueeze(1) * self._nodes.unsqueeze(1)).sum(-2)
        return Candidates((moments.location.unsqueeze(1) + offsets).unsqueeze(1), self._log_proposal)

    def log_marginal(self, states: Tensor, affine_fit: AffineFit) -> Tensor:
        """The log-density of `states` `[point, :]` with the block integrated out, up to a constant."""
        parts = []
        for chunk in states.split(self._chunk):
            # Nodes that do not depend on θ are made once, as are the terms that depend only on them.
            placed = chunk if len(affine_fit.index) else chunk[:1]
            candidates = self._candidates(moments_of(affine_fit, placed))
            candidates = candidates._replace(values=candidates.values.transpose(0, 1))
            jacobian = total(self.latents, affine_fit.place(placed)[1])
            parts.append(build_trellis(self.latents, chunk[None], candidates).log_total[0] + jacobian)
        return torch.cat(parts)

    def log_marginal_from(self, states: Tensor, moments: Moments) -> Tensor:
        """As `log_marginal`, on nodes placed by each state's own `moments`."""
        volume = moments.scale_tril.slogdet().logabsdet.sum(-1)
        return (
            build_trellis(self.latents, states[:, None], self._candidates(moments)).log_total[:, 0] + volume
        )

    def draw(self, states: Tensor, moments: Moments) -> Tensor:
        """The states with their latents drawn from among the nodes."""
        candidates = self._candidates(moments)
        trellis = build_trellis(self.latents, states[:, None], candidates)
        path = trellis.draw(torch.zeros_like(states[:, 0], dtype=torch.long))
        return self.latents.write(states, follow(candidates.values[:, 0], path)[:, 0])

    def refreshed(self, states: Tensor, affine_fit: AffineFit) -> Tensor:
        """The states with their latents redrawn by one step of conditional importance sampling."""
        return refresh_only(states, self.latents, Stratified(Learned(self.latents, affine_fit), 8))[0]

    def refine(self, states: Tensor, moments: Moments, rounds: int) -> Moments:
        """The moments at each of `states`, after at most `rounds` updates that start from `moments`."""
        moments = Moments(*[part.expand(len(states), *part.shape[1:]) for part in moments])
        results = []
        for chunk, *parts in zip(*[part.split(self._chunk) for part in (states, *moments)]):
            new = Moments(*parts)
            for _ in range(rounds if self.fitted.any() else 0):
                old, new = new, self._update(chunk, new)
                change = (new.location - old.location).abs() / new.scale + 3 * (
                    new.scale / old.scale
                ).log().abs()
                if (change > 0.8).sum() <= 0.002 * change.numel():
                    break
            results.append(new)
        return Moments(*map(torch.cat, zip(*results)))

    def _weighed(self, states: Tensor, old: Moments) -> tuple[Trellis, Tensor]:
        candidates = self._candidates(old)
        return build_trellis(self.latents, states.unsqueeze(1), candidates), candidates.values

    def _update(self, states: Tensor, old: Moments) -> Moments:
        latents, (trellis, values) = self.latents, self._weighed(states, old)
        single, pair = trellis.marginals()
        values, weights = values[:, 0], single[:, 0].unsqueeze(2)
        # Where all nodes have zero weight, move towards the current value, whose density is positive.
        alive = weights.isfinite().all(1)
        weights = weights.nan_to_num(0.0)
        location = torch.where(alive, (weights * values).sum(1), latents.read(states))
        location = torch.where(self.fitted, location, old.location)
        offsets = (values - location.unsqueeze(1)) * self.fitted
        covariance = torch.einsum("pkdu,pkeu->pude", weights * offsets, offsets)
        variance = covariance.diagonal(dim1=-2, dim2=-1).mT

        # With the weight on few nodes the variance is unknown: shrink it, unless the mean has moved far.
        effective = 1 / weights.square().sum(1).mT.unsqueeze(-1).clamp(min=1 / self.count)
        doubt = torch.where(alive.mT.unsqueeze(-1), ((1 - effective) / latents.dimension).exp(), 1.0)
        before, moved = old.scale_tril @ old.scale_tril.mT, (location - old.location).mT.unsqueeze(-1)
        guess = (0.06 if latents.dimension == 1 else 0.3) * before + 0.5 * moved * moved.mT
        covariance = (1 - doubt) * covariance + doubt * guess
        # An integer's coordinate is uniform over at least a unit interval, so its variance is at least 1/12.
        least = (latents.discrete.mT / 12 - covariance.diagonal(dim1=-2, dim2=-1)).clamp(min=0)
        fitted = self.fitted.mT.unsqueeze(-1)
        covariance = torch.where(fitted & fitted.mT, covariance + torch.diag_embed(least), before)
        scale_tril, failed = torch.linalg.cholesky_ex(covariance)
        usable = (failed == 0)[..., None, None] & scale_tril.isfinite().all(-1, keepdim=True).all(
            -2, keepdim=True
        )
        correlation = old.correlation
        if pair is not None:
            earlier = offsets.roll(latents.series, -1)
            lagged = (pair[:, 0].nan_to_num(0.0).unsqueeze(3) * earlier.unsqueeze(2)).sum(1)
            spread = (variance * variance.roll(latents.series, -1)).sqrt() + _TINY
            correlation = ((lagged * offsets).sum(1) / spread).clamp(-0.995, 0.995)
            correlation[..., : latents.series] = 0
        return Moments(location.nan_to_num(0.0), torch.where(usable, scale_tril, old.scale_tril), correlation)
