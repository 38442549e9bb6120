"""Fits the parameters of a banded series, and the expansion of its log-density, to whole states."""

from dataclasses import replace

import torch
from torch import Tensor

from pyro_mhaar._model.density.fast import RecordedModel
from pyro_mhaar._model.structure.bands import Bands
from pyro_mhaar._moves.banded import Expansion, Series
from pyro_mhaar._moves.bordered import times
from pyro_mhaar._moves.proposals import Gaussian
from pyro_mhaar._moves.skewed import Skew

# A finite difference's step, in standard deviations. Rounding spoils a short one, and curvature a long one.
_NUDGE = 0.01
# The least standard deviation, for a coordinate that has not moved.
_LEAST_SCALE = 1e-6
# The greatest lean, the number that are tried, and the weight of the prior on its square.
_MOST_LEAN, _LEANS, _UPRIGHT = 0.75, 13, 10.0
# Correlations shrink as if so many draws for each parameter had shown none.
_DOUBT = 0.1
# The states that are averaged over: at most, at least, and the numbers that their gradients may have.
_MOST_AVERAGED, _FEWEST_AVERAGED, _NUMBERS = 64, 16, 2e5
# A relative error of a slope that is put down to rounding.
_ROUNDING = 1e-8


def scales(states: Tensor) -> Tensor:
    return states.std(0).clamp(min=_LEAST_SCALE)


def _skew(theta: Tensor) -> Skew:
    """Each coordinate's lean is the likeliest on a grid, under a prior that favours none."""
    if not theta.numel():
        return Skew(theta[0], theta[0], theta[0])
    leans = torch.linspace(-_MOST_LEAN, _MOST_LEAN, _LEANS).to(theta)
    skew = Skew(theta.median(0).values, scales(theta), leans[:, None, None])
    straight, log_slopes = skew.straightened(theta)
    merits = log_slopes.sum(1) - len(theta) * straight.std(1).clamp(min=_LEAST_SCALE).log()
    return skew._replace(lean=leans[(merits - _UPRIGHT * leans[:, None].square()).argmax(0)])


def _gaussian(values: Tensor) -> Gaussian:
    count, size = values.shape
    identity, centre = torch.eye(size).to(values), values.mean(0)
    scale = scales(values) if size else centre
    standard = (values - centre) / scale
    between = standard.mT @ standard * (1 - identity) / (count + _DOUBT * size)
    root = scale[:, None] * torch.linalg.cholesky(identity + between)
    return Gaussian.of(torch.arange(size, device=values.device), centre, root)


def fit_series(model: RecordedModel, bands: Bands, states: Tensor, linear: bool) -> Series:
    """For a series whose slope is `linear` in it, the anchor does not matter."""
    theta, series = states[:, bands.parameters], bands.read(states)
    skew = _skew(theta)
    fit = _gaussian(straight := skew.straightened(theta)[0])
    anchor, white = series.mean(0), fit.whiten(straight)[:, : 0 if linear else None]
    drift, nothing = white.mT @ (series - anchor) / len(states), states.new_zeros(bands.places.shape)
    plain = Series(
        model, bands, skew, fit, Expansion(anchor, drift, _NUDGE * scales(series), nothing[0], nothing)
    )
    return plain if linear else replace(plain, expansion=_averaged(plain, states))


def _averaged(series: Series, states: Tensor) -> Expansion:
    """The best Gaussian has the mean slope and curvature over the series' spread, not those at a point."""
    count = min(max(int(_NUMBERS / series.bands.colours.numel()), _FEWEST_AVERAGED), _MOST_AVERAGED)
    states = states[:: -(-len(states) // count)]
    anchor = series.anchor(states)
    (slope, precision), (own_slope, own_precision) = map(
        series.expanded, (series.bands.write(states, anchor), states)
    )
    gained = (own_precision - precision).nan_to_num(0.0, 0.0, 0.0).mean(0)
    missed = (
        own_slope
        - slope
        + times(precision + gained, series.bands.read(states) - anchor, *series.bands.effects.shape)
    )
    return series.expansion._replace(slope=missed.nan_to_num(0.0, 0.0, 0.0).mean(0), precision=gained)


def is_linear(model: RecordedModel, bands: Bands, states: Tensor) -> bool:
    """Whether the slope halfway between the series of two states is the mean of theirs."""
    series = bands.read(states)
    ends = series, series.roll(1, 0) + _NUDGE * scales(series)
    first, last, middle = (
        bands.slope(model, bands.write(states, each)) for each in (*ends, (ends[0] + ends[1]) / 2)
    )
    return bool(((first + last - 2 * middle).abs() <= _ROUNDING * (first.abs() + last.abs()).amax(0)).all())
