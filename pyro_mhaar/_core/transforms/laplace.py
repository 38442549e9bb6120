"""The Laplace approximation of a real-valued series given its parameters θ, for a banded Hessian.

It is one Newton step from an expansion point, the anchor, that depends on θ alone. It costs a few gradients
and a banded Cholesky factorisation. Sampling in its coordinates follows Kleppe (2019). The anchor and
corrections to the step are fitted to warm-up draws.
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

# The anchor follows θ up to this many standard deviations from its centre, so the linear fit is not
# extrapolated.
_FOLLOWED = 3.0
# A finite difference's step, in standard deviations. Rounding spoils a short one, and curvature a long one.
_PERTURBATION = 0.01
# Shrinks the correlations of θ, as if this many extra draws for each parameter had shown none.
_SHRINKAGE = 0.1
# The most states that the corrections are averaged over. More reduce noise, but each costs a Hessian.
_MOST_AVERAGED = 64
# The fewest states to aim for, however large the model, so that the average is not too noisy.
_FEWEST_AVERAGED = 16
# Between those limits, the elements that all the states' gradients may have together. It bounds the work.
_NUMBERS = 2e5
# In `is_linear`, a relative error of the gradient below this is put down to rounding.
_ROUNDING = 1e-8


class Expansion(NamedTuple):
    """The expansion point of the log-density, and corrections to the expansion. Any values are valid."""

    #: The anchor at the centre of θ's fit `[row]`, and its change with whitened θ `[parameter, row]`.
    anchor: Tensor
    drift: Tensor
    #: The finite-difference step for each row.
    perturbation: Tensor
    #: Additive corrections to the gradient and precision, for the series' average spread around the anchor.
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
    """Standardises a series by its Laplace approximation. `fit` is to θ after the power transform `skew`."""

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
        """The gradient with respect to the series at `state`, and the bands of the negative Hessian."""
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
    between = standard.mT @ standard * (1 - identity) / (count + _SHRINKAGE * size)
    cholesky = scale[:, None] * torch.linalg.cholesky(identity + between)
    return Gaussian.of(torch.arange(size, device=values.device), centre, cholesky)


def fit_series(model: RecordedModel, bands: Bands, states: Tensor, linear: bool) -> Laplace:
    """Fits the transform to warm-up `states`.

    If the gradient is `linear` in the series, the anchor does not matter, so it is fixed and not corrected.
    """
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
    """The expansion with corrections, averaged over `states`.

    The best Gaussian approximation matches the mean gradient and curvature over the series' distribution, not
    those at one point.
    """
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
    """Whether the gradient is linear in the series: halfway between two series, it is the mean of theirs."""
    series = bands.read(states)
    ends = series, series.roll(1, 0) + _PERTURBATION * standard_deviations(series)
    first, last, middle = (
        bands.gradient(model, bands.write(states, each)) for each in (*ends, (ends[0] + ends[1]) / 2)
    )
    return bool(((first + last - 2 * middle).abs() <= _ROUNDING * (first.abs() + last.abs()).amax(0)).all())
