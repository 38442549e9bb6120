"""The Laplace approximation of a real series given its parameters θ, where its Hessian is banded.

It is one Newton step from an anchor that depends on θ alone, and costs a few gradients and a banded Cholesky
factorisation. Sampling in its coordinates follows Kleppe (2019). The anchor and corrections to the step are
fitted to warm-up draws.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_mhaar._core.bordered import BandedCholesky, times
from pyro_mhaar._core.proposals import Gaussian
from pyro_mhaar._model.density.fast import RecordedModel
from pyro_mhaar._model.structure.bands import Bands

from .base import Transform
from .yeo_johnson import YeoJohnson, standard_deviations

# The standard deviations of θ within which the anchor follows it.
_FOLLOWED = 3.0
# A finite difference's step, in standard deviations. Rounding spoils a short one, and curvature a long one.
_PERTURBATION = 0.01
# Correlations shrink as if so many draws for each parameter had shown none.
_DOUBT = 0.1
# The states that are averaged over: at most, at least, and the numbers that their gradients may have.
_MOST_AVERAGED, _FEWEST_AVERAGED, _NUMBERS = 64, 16, 2e5
# A relative error of a slope that is put down to rounding.
_ROUNDING = 1e-8


class Expansion(NamedTuple):
    """Where the log-density is expanded, and how. Any values make a valid move."""

    #: The anchor at the centre of θ's fit `[row]`, and its change with whitened θ `[parameter, row]`.
    anchor: Tensor
    drift: Tensor
    #: Each row's step in a finite difference.
    perturbation: Tensor
    #: What the slope and the precision gain, on average, from the series' spread around the anchor.
    gradient: Tensor
    precision: Tensor


class Approximation(NamedTuple):
    """z = anchor + G⁻ᵀ (shift + ε), where G is the `cholesky` of the precision."""

    anchor: Tensor
    shift: Tensor
    cholesky: BandedCholesky

    @classmethod
    def of(cls, parts: Sequence[Tensor]) -> "Approximation":
        return cls(parts[0], parts[1], BandedCholesky(*parts[2:]))

    @property
    def parts(self) -> list[Tensor]:
        return [self.anchor, self.shift, *self.cholesky.parts]

    def forward(self, standard: Tensor) -> Tensor:
        return self.anchor + self.cholesky.up(self.shift + standard)

    def inverse(self, values: Tensor) -> Tensor:
        return self.cholesky.whitened(values - self.anchor) - self.shift

    def log_det(self, standard: Tensor) -> Tensor:
        return -self.cholesky.log_determinant


@dataclass(frozen=True)
class Laplace(Transform):
    """A series in the coordinates of its approximation. `fit` is to θ as `skew` standardises it."""

    model: RecordedModel
    bands: Bands
    skew: YeoJohnson
    fit: Gaussian
    expansion: Expansion

    @property
    def index(self) -> Tensor:
        return self.bands.index

    def anchor(self, state: Tensor) -> Tensor:
        anchor, drift = self.expansion[:2]
        if not len(drift):
            return anchor.expand(len(state), -1)
        straight = self.skew.inverse(state.index_select(1, self.bands.parameters))
        return anchor + self.fit.whiten(straight).clamp(-_FOLLOWED, _FOLLOWED) @ drift

    def expanded(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """The slope along the series at that state, and the bands of minus the Hessian."""
        return self.bands.expanded(self.model, state, self.expansion.perturbation)

    def given(self, state: Tensor) -> Approximation:
        anchor = self.anchor(state)
        gradient, precision = self.expanded(self.bands.write(state, anchor))
        cholesky = BandedCholesky.of(precision + self.expansion.precision, *self.bands.effects.shape)
        return Approximation(anchor, cholesky.down(gradient + self.expansion.gradient), cholesky)


def _gaussian(values: Tensor) -> Gaussian:
    count, size = values.shape
    identity, centre = torch.eye(size).to(values), values.mean(0)
    scale = standard_deviations(values) if size else centre
    standard = (values - centre) / scale
    between = standard.mT @ standard * (1 - identity) / (count + _DOUBT * size)
    cholesky = scale[:, None] * torch.linalg.cholesky(identity + between)
    return Gaussian.of(torch.arange(size, device=values.device), centre, cholesky)


def fit_series(model: RecordedModel, bands: Bands, states: Tensor, linear: bool) -> Laplace:
    """For a series whose slope is `linear` in it, the anchor does not matter."""
    theta, series = states[:, bands.parameters], bands.read(states)
    skew = YeoJohnson.fit(theta)
    fit = _gaussian(straight := skew.inverse(theta))
    anchor, white = series.mean(0), fit.whiten(straight)[:, : 0 if linear else None]
    drift, nothing = white.mT @ (series - anchor) / len(states), states.new_zeros(bands.places.shape)
    plain = Laplace(
        model,
        bands,
        skew,
        fit,
        Expansion(anchor, drift, _PERTURBATION * standard_deviations(series), nothing[0], nothing),
    )
    return plain if linear else replace(plain, expansion=_averaged(plain, states))


def _averaged(series: Laplace, states: Tensor) -> Expansion:
    """The best Gaussian has the mean slope and curvature over the series' spread, not those at a point."""
    count = min(max(int(_NUMBERS / series.bands.colours.numel()), _FEWEST_AVERAGED), _MOST_AVERAGED)
    states = states[:: -(-len(states) // count)]
    anchor = series.anchor(states)
    (gradient, precision), (own_gradient, own_precision) = map(
        series.expanded, (series.bands.write(states, anchor), states)
    )
    gained = (own_precision - precision).nan_to_num(0.0, 0.0, 0.0).mean(0)
    missed = (
        own_gradient
        - gradient
        + times(precision + gained, series.bands.read(states) - anchor, *series.bands.effects.shape)
    )
    return series.expansion._replace(gradient=missed.nan_to_num(0.0, 0.0, 0.0).mean(0), precision=gained)


def is_linear(model: RecordedModel, bands: Bands, states: Tensor) -> bool:
    """Whether the slope halfway between the series of two states is the mean of theirs."""
    series = bands.read(states)
    ends = series, series.roll(1, 0) + _PERTURBATION * standard_deviations(series)
    first, last, middle = (
        bands.gradient(model, bands.write(states, each)) for each in (*ends, (ends[0] + ends[1]) / 2)
    )
    return bool(((first + last - 2 * middle).abs() <= _ROUNDING * (first.abs() + last.abs()).amax(0)).all())
