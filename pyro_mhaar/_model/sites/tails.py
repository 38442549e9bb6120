"""Densities and draws computed directly in unconstrained coordinates, for mass very close to a bound.

A Beta(1, 0.1) has 20% of its mass within 1e-7 of 1, and 3% within 1e-16. Computing through the constrained
value would round that mass onto the bound.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from torch import Tensor
from torch import distributions as td
from torch.nn.functional import logsigmoid

from pyro_mhaar._compat import standard_gamma

from .anatomy import follows, owner
from .concentrations import beta_log_density, dirichlet_log_density, gamma_log_density
from .links import Triangle, log_sticks, stick_offsets


class UnconstrainedForm(NamedTuple):
    """A distribution's log-density and sampler, both in terms of unconstrained coordinates."""

    #: The value's log-density (no Jacobian), from the distribution and coordinates. None if `log_prob`
    #: serves.
    log_prob: Callable[[Any, Tensor], Tensor] | None
    draw: Callable[[Any], Tensor]


def _log_gamma_draw(shape: Tensor) -> Tensor:
    """The log of a Gamma(shape, 1) draw, as Gamma(shape + 1) U^(1/shape), so that it cannot underflow."""
    return standard_gamma(shape + 1).log() + torch.rand_like(shape).log() / shape


def _beta(distribution: Any, unconstrained: Tensor) -> Tensor:
    a, b = distribution.concentration1, distribution.concentration0
    return beta_log_density(a, b, logsigmoid(unconstrained), logsigmoid(-unconstrained))


def _beta_draw(distribution: Any) -> Tensor:
    return _log_gamma_draw(distribution.concentration1) - _log_gamma_draw(distribution.concentration0)


def _dirichlet(distribution: Any, unconstrained: Tensor) -> Tensor:
    return dirichlet_log_density(distribution.concentration, log_sticks(unconstrained)[0])


def _dirichlet_draw(distribution: Any) -> Tensor:
    logs = _log_gamma_draw(distribution.concentration)
    rest = logs.flip(-1).logcumsumexp(-1).flip(-1)[..., 1:]
    return logs[..., :-1] - rest + stick_offsets(logs, rest.shape[-1])


def _gamma(distribution: Any, unconstrained: Tensor) -> Tensor:
    return gamma_log_density(distribution.concentration, distribution.rate, unconstrained)


def _gamma_draw(distribution: Any) -> Tensor:
    return _log_gamma_draw(distribution.concentration) - distribution.rate.log()


def _kumaraswamy(distribution: Any, unconstrained: Tensor) -> Tensor:
    a, b, log_value = distribution.concentration1, distribution.concentration0, logsigmoid(unconstrained)
    return (a - 1) * log_value + (b - 1) * (-(a * log_value).expm1()).log() + (a * b).log()


def _kumaraswamy_draw(distribution: Any) -> Tensor:
    log_value = (
        -(torch.rand_like(distribution.concentration0).log() / distribution.concentration0).exp()
    ).log1p() / distribution.concentration1
    return log_value - (-log_value.expm1()).log()


def _wishart_draw(distribution: Any) -> Tensor:
    """A draw in log-Cholesky coordinates, by Bartlett's decomposition.

    Torch's sampler cannot be traced: it redraws, in Python, matrices that it takes for singular.
    """
    scale_tril = distribution.scale_tril
    shape = (distribution.df.unsqueeze(-1) - torch.arange(scale_tril.shape[-1], device=scale_tril.device)) / 2
    diagonal = (2 * standard_gamma(shape)).sqrt()
    return Triangle.flattened(scale_tril @ (torch.randn_like(scale_tril).tril(-1) + diagonal.diag_embed()))


# The distributions that have such a form, keyed by the class that declares their support.
_DISTRIBUTIONS: dict[type, UnconstrainedForm] = {
    td.Beta: UnconstrainedForm(_beta, _beta_draw),
    td.Dirichlet: UnconstrainedForm(_dirichlet, _dirichlet_draw),
    td.Gamma: UnconstrainedForm(_gamma, _gamma_draw),
    td.Kumaraswamy: UnconstrainedForm(_kumaraswamy, _kumaraswamy_draw),
    td.Wishart: UnconstrainedForm(None, _wishart_draw),
    dist.InverseGamma: UnconstrainedForm(
        lambda distribution, unconstrained: _gamma(distribution, -unconstrained) - 2 * unconstrained,
        lambda distribution: -_gamma_draw(distribution),
    ),
    dist.AffineBeta: UnconstrainedForm(
        lambda distribution, unconstrained: (
            _beta(distribution.base_dist, unconstrained) - distribution.scale.log()
        ),
        lambda distribution: _beta_draw(distribution.base_dist),
    ),
}
_DISTRIBUTIONS[td.InverseGamma] = _DISTRIBUTIONS[dist.InverseGamma]


def unconstrained_form(distribution: Any) -> UnconstrainedForm | None:
    kind = owner(type(distribution), "support")
    return _DISTRIBUTIONS[kind] if kind in _DISTRIBUTIONS and follows(distribution, kind) else None
