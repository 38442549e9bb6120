"""Fits HMC's metric, after a power transform of the bounded parameters if that fits better.

The logit of a probability that may be near 1 has one long tail, as has the logarithm of a scale that may be
near 0. Trajectories of a length that suits the bulk cross such a tail like a random walk.
"""

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._core.transforms.base import Fixed, Transform, inverse
from pyro_mhaar._core.transforms.metric import Metric
from pyro_mhaar._core.transforms.yeo_johnson import YeoJohnson
from pyro_mhaar._model.structure.marginal_target import MarginalTarget

from .curvature import pulled_back

# The fewest states that show a skew.
_FEWEST_STATES = 200
# The most parameters that are transformed, since each costs two logarithms and an exponential a gradient.
_MOST_PARAMETERS = 64
# The transform is used if it leaves less than this share of the misfit. It needs new code, and bends ridges.
_LARGEST_SHARE = 0.7


def _bounded(marginal: MarginalTarget) -> Tensor:
    """The places in a position of the coordinates that have a bound, and are in no level of the hierarchy."""
    model = marginal.model
    own = model.layout.coordinates([name for name, latent in model.latents.items() if latent.jacobian])
    lower = [index for level in marginal.levels for index in level.index.tolist()]
    return model.layout.tensor(np.flatnonzero(np.isin(marginal.coordinates, np.setdiff1d(own, lower))))


def _misfit(metric: Metric, positions: Tensor, gradients: Tensor) -> float:
    """The Fisher divergence between the posterior and the normal distribution that the metric stands for."""
    residuals = metric.inverse(positions - positions.mean(0)) + metric.whitened_gradient(gradients)
    return float(residuals.square().sum(1).mean())


def with_skew(marginal: MarginalTarget, positions: Tensor, gradients: Tensor) -> tuple[Metric, Tensor | None]:
    """The metric for these draws, and the fields of the `YeoJohnson` transform that it assumes, if any."""
    plain, places = Metric.fit(positions, gradients), _bounded(marginal)
    if len(positions) < _FEWEST_STATES or not 0 < len(places) <= _MOST_PARAMETERS:
        return plain, None
    skew = YeoJohnson.fit(positions[:, places])
    transforms = [Fixed(places, skew)]
    standard = inverse(transforms, positions)[0]
    pulled = pulled_back(lambda _: (gradients[:, 0], gradients), transforms, standard)[1]
    metric = Metric.fit(standard, pulled)
    if _misfit(metric, standard, pulled) < _LARGEST_SHARE * _misfit(plain, positions, gradients):
        return metric, torch.stack(skew)
    return plain, None


def skew_transform(marginal: MarginalTarget, fields: Tensor) -> Transform:
    """The transform of positions that has these `fields`."""
    return Fixed(_bounded(marginal), YeoJohnson(*fields))
