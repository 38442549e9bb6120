"""The power transform of Yeo and Johnson (2000), for parameters that are skewed.

The logarithm of a scale is skewed if the scale could be zero. A Gaussian proposal fits its transform better.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from pyro_mhaar._model.medians import median

# The largest distance of an exponent from 1. At 1, one tail would be bounded.
_MOST_SKEW = 0.75
# The number of evenly spaced exponents that are tried. It is odd, so that the identity is among them.
_GRID = 13
# The weight of a Gaussian prior on the skew, which keeps a few draws from deciding it.
_PRIOR_WEIGHT = 10.0
# The least standard deviation, for a coordinate that has not moved.
_LEAST_SCALE = 1e-6


def standard_deviations(states: Tensor) -> Tensor:
    """The standard deviation of each coordinate of `[draw, coordinate]`, kept above zero."""
    return states.std(0).clamp(min=_LEAST_SCALE)


class YeoJohnson(NamedTuple):
    """ε is a power of (z - centre) / scale. The exponent is 1 ± `skew`, above and below the centre."""

    centre: Tensor
    scale: Tensor
    skew: Tensor

    @classmethod
    def fit(cls, draws: Tensor) -> "YeoJohnson":
        """Gives each coordinate of `[draw, coordinate]` the skew that makes its ε most nearly normal."""
        if not draws.numel():
            return cls(draws[0], draws[0], draws[0])
        skews = torch.linspace(-_MOST_SKEW, _MOST_SKEW, _GRID).to(draws)
        tried = cls(median(draws, 0), standard_deviations(draws), skews[:, None, None])
        standard = tried.inverse(draws)
        spreads = standard.std(1).clamp(min=_LEAST_SCALE)
        log_likelihoods = -tried._log_derivatives(standard).sum(1) - len(draws) * spreads.log()
        return tried._replace(
            skew=skews[(log_likelihoods - _PRIOR_WEIGHT * skews[:, None].square()).argmax(0)]
        )

    def forward(self, standard: Tensor) -> Tensor:
        power = 1 + self.skew * standard.sign()
        return self.centre + self.scale * standard.sign() * ((power * standard.abs()).log1p() / power).expm1()

    def inverse(self, values: Tensor) -> Tensor:
        offset = (values - self.centre) / self.scale
        power = 1 + self.skew * offset.sign()
        return offset.sign() * (power * offset.abs().log1p()).expm1() / power

    def log_det(self, standard: Tensor) -> Tensor:
        return self._log_derivatives(standard).sum(-1)

    def _log_derivatives(self, standard: Tensor) -> Tensor:
        power = 1 + self.skew * standard.sign()
        return (1 / power - 1) * (power * standard.abs()).log1p() + self.scale.log()
