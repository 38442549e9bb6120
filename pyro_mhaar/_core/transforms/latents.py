"""Affine transforms of a group of latents, z = location(θ) + scale(θ) ε, in the shape `[coordinate, unit]`.

They place the candidates of MHAAR-RB, and move latents along with θ in a non-centred step. States may have
any batch dimensions.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from .base import Affine, Bijection, Transform

if TYPE_CHECKING:
    from pyro_mhaar._model.structure.latents import Latents

# Indices of the parts of an `AffineFit`. `AR_COEFFICIENT` is the autoregressive coefficient.
LOCATION, LOG_SCALE, AR_COEFFICIENT, LOG_INNOVATION = range(4)
# The most that θ may shift a log scale. A linear fit is not to be trusted beyond a factor of 20.
_SCALE_RANGE = 3.0


class AffineFit(NamedTuple):
    """The latents' conditional moments, as linear functions of the parameters at `index`.

    `base` `[part, coordinate, unit]` holds them at `centre`, and `coefficients` is
    `[parameter, part, coordinate, unit]`. The parts are the location and log scale, and for a Markov chain
    also the autoregressive coefficient and the log scale of the innovation. `mixing` is
    `[2, coordinate, coordinate, unit]`: the Cholesky factor of the correlation within a unit, and its
    inverse. `bounds` is `[2, 1, unit]`, for units of one count: its least and greatest possible value.
    """

    index: Tensor  # type: ignore[assignment]
    centre: Tensor
    base: Tensor
    coefficients: Tensor
    mixing: Tensor | None
    bounds: Tensor | None = None

    def shifts(self, states: Tensor, parts: int) -> tuple[Tensor, ...]:
        """How far the parameters in `states` move each of the first `parts` parts from `base`."""
        offset = states.gather(-1, self.index.expand(*states.shape[:-1], -1)) - self.centre
        return (
            (offset @ self.coefficients[:, :parts].flatten(1))
            .unflatten(-1, (parts, *self.base.shape[1:]))
            .unbind(-3)
        )

    def _log_scale(self, part: int, shift: Tensor) -> Tensor:
        return self.base[part] + shift.clamp(-_SCALE_RANGE, _SCALE_RANGE)

    def place(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """The location and log scale, each `[..., coordinate, unit]`."""
        location, log_scale = self.shifts(states, 2)
        return self.base[LOCATION] + location, self._log_scale(LOG_SCALE, log_scale)

    def gauss_markov(self, states: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """A Markov chain's location, autoregressive coefficient, and log scale of the innovation."""
        location, _, ar_coefficient, innovation = self.shifts(states, 4)
        return (
            self.base[LOCATION] + location,
            self.base[AR_COEFFICIENT] + ar_coefficient,
            self._log_scale(LOG_INNOVATION, innovation),
        )

    def without_parameters(self) -> "AffineFit":
        """The fit without its dependence on the parameters."""
        return self._replace(index=self.index[:0], centre=self.centre[:0], coefficients=self.coefficients[:0])

    def widened(self, latents: "Latents") -> "AffineFit":
        """One fit pooled over all units, wide enough to find a mode that a unit's own fit has missed."""
        location, variance = self.base[LOCATION], (2 * self.base[LOG_SCALE]).exp()
        weights = latents.present & ~latents.categorical
        weights = weights / weights.sum(-1, keepdim=True).clamp(min=1)
        middle = (weights * location).sum(-1, keepdim=True)
        spread = (weights * ((location - middle).square() + variance)).sum(-1, keepdim=True)
        pooled = torch.stack([middle, 0.5 * (2 * spread).clamp(min=1e-200).log()])
        base = torch.where(latents.categorical, self.base[:2], pooled)
        return AffineFit(self.index[:0], self.centre[:0], base, self.coefficients[:0], None)


@dataclass(frozen=True)
class BlockTransform(Transform):
    """A transform of the coordinates of one group of latents."""

    latents: "Latents"

    @property
    def index(self) -> Tensor:
        return self.latents.index

    def read(self, state: Tensor) -> Tensor:
        return self.latents.read(state)

    def write(self, state: Tensor, values: Tensor) -> Tensor:
        return self.latents.write(state, values)


@dataclass(frozen=True)
class LatentTransform(BlockTransform):
    """A transform of one group, with the coefficients that warm-up has fitted to it."""

    affine_fit: AffineFit

    def _affine(self, location: Tensor, log_scale: Tensor) -> Affine:
        return Affine(location, log_scale.exp(), total(self.latents, log_scale))


@dataclass(frozen=True)
class Learned(LatentTransform):
    """Each unit's fitted posterior mean and standard deviation, and the correlation within the unit."""

    def given(self, state: Tensor) -> Bijection:
        affine, mixing = self._affine(*self.affine_fit.place(state)), self.affine_fit.mixing
        return affine if mixing is None else _Correlated(affine, mixing)


@dataclass(frozen=True)
class FromPrior(LatentTransform):
    """The prior's own location and scale: the non-centred form. Sites that have none use the fitted ones."""

    def given(self, state: Tensor) -> Bijection:
        (location, scale, known), fitted = self.latents.prior_moments(state), self.affine_fit.base
        return self._affine(
            torch.where(known, location, fitted[LOCATION]), torch.where(known, scale.log(), fitted[LOG_SCALE])
        )


@dataclass(frozen=True)
class GaussMarkov(LatentTransform):
    """A fitted first-order autoregression, whose standardised innovations are ε."""

    def given(self, state: Tensor) -> Bijection:
        location, ar_coefficient, log_scale = self.affine_fit.gauss_markov(state)
        innovations = self._affine(torch.zeros_like(log_scale), log_scale)
        return _Autoregression(location, ar_coefficient, innovations, self.latents.series)


def non_centring_of(latents: "Latents", affine_fit: AffineFit) -> LatentTransform:
    """The transform for a non-centred move. It omits the constant correlation, which would cancel."""
    return (
        GaussMarkov(latents, affine_fit)
        if latents.steps > 1
        else Learned(latents, affine_fit._replace(mixing=None))
    )


class _Correlated(NamedTuple):
    """`mixing` is as in `AffineFit`. Its determinant is constant and cancels, so it is left out."""

    affine: Affine
    mixing: Tensor

    def forward(self, standard: Tensor) -> Tensor:
        return self.affine.forward((self.mixing[0] * standard.unsqueeze(-3)).sum(-2))

    def inverse(self, values: Tensor) -> Tensor:
        return (self.mixing[1] * self.affine.inverse(values).unsqueeze(-3)).sum(-2)

    def log_det(self, standard: Tensor) -> Tensor:
        return self.affine.log_scale


def _delayed(values: Tensor, places: int) -> Tensor:
    return torch.constant_pad_nd(values, (places, -places))


class _Autoregression(NamedTuple):
    """An AR(1) in each of `series` series: r_t = memory_t r_{t-1} + innovation_t, with r = z - location."""

    location: Tensor
    ar_coefficient: Tensor
    innovations: Affine
    series: int

    def forward(self, standard: Tensor) -> Tensor:
        # A parallel scan, in log T passes.
        offsets, ar_coefficient, places = self.innovations.forward(standard), self.ar_coefficient, self.series
        while places < offsets.shape[-1]:
            offsets = torch.addcmul(offsets, ar_coefficient, _delayed(offsets, places))
            ar_coefficient, places = ar_coefficient * _delayed(ar_coefficient, places), 2 * places
        return self.location + offsets

    def inverse(self, values: Tensor) -> Tensor:
        offsets = values - self.location
        return self.innovations.inverse(offsets - self.ar_coefficient * _delayed(offsets, self.series))

    def log_det(self, standard: Tensor) -> Tensor:
        return self.innovations.log_scale


def total(latents: "Latents", values: Tensor) -> Tensor:
    """The sum over a group's coordinates and units, without its padding."""
    return (values * latents.present if latents.padded else values).sum((-1, -2))
