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

#: The fewest states of a window that show a skew.
FEWEST_STATES = 200
# The most parameters that are transformed, since each costs two logarithms and an exponential a gradient.
_MOST_PARAMETERS = 64
# A smaller skew is not worth a second fit of the metric.
_LEAST_SKEW = 0.2
# The transform is used if it leaves less than this share of the misfit. It needs new code, and bends ridges.
_LARGEST_SHARE = 0.7


def _bounded(marginal: MarginalTarget) -> Tensor:
    """The places in a position of the coordinates that have a bound, and are in no level of the hierarchy."""
    model = marginal.model
    own = model.layout.coordinates([name for name, latent in model.latents.items() if latent.jacobian])
    lower = [index for level in marginal.levels for index in level.index.tolist()]
    return model.layout.tensor(np.flatnonzero(np.isin(marginal.coordinates, np.setdiff1d(own, lower))))


def _misfit(metric: Metric, positions: Tensor, gradients: Tensor, places: Tensor) -> float:
    """The Fisher divergence between the posterior and the normal distribution that the metric stands for.

    It is summed over the `places` alone, since many random effects would hide what a few scales gain.
    """
    residuals = metric.inverse(positions - positions.mean(0)) + metric.whitened_gradient(gradients)
    return float(residuals[:, places].square().sum(1).mean())


def with_skew(
    marginal: MarginalTarget, positions: Tensor, gradients: Tensor, plain: Metric
) -> tuple[Metric, Tensor | None]:
    """The fields of a `YeoJohnson` transform with its metric, or the `plain` metric if that fits as well."""
    places = _bounded(marginal)
    if not 0 < len(places) <= _MOST_PARAMETERS:
        return plain, None
    if (skew := YeoJohnson.fit(positions[:, places])).skew.abs().max() < _LEAST_SKEW:
        return plain, None
    transforms = [Fixed(places, skew)]
    standard = inverse(transforms, positions)[0]
    pulled = pulled_back(lambda _: (gradients[:, 0], gradients), transforms, standard)[1]
    metric = Metric.fit(standard, pulled)
    if _misfit(metric, standard, pulled, places) < _LARGEST_SHARE * _misfit(
        plain, positions, gradients, places
    ):
        return metric, torch.stack(skew)
    return plain, None


def skew_transform(marginal: MarginalTarget, fields: Tensor) -> Transform:
    """The transform of positions that has these `fields`."""
    return Fixed(_bounded(marginal), YeoJohnson(*fields))
