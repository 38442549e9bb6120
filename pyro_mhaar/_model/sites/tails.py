"""Densities and draws in free coordinates, for laws with mass closer to a bound than floats can tell.

A Beta(1, 0.1) has 20% of its mass within 1e-7 of 1, and 3% within 1e-16. Through the value, that would be
lost.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from torch import Tensor
from torch import distributions as td
from torch.nn.functional import logsigmoid

from .anatomy import follows, owner
from .links import Triangle, log_sticks, stick_offsets


class FreeLaw(NamedTuple):
    #: The value's log-density, from the distribution and the free coordinates. None if `log_prob` will do.
    log_prob: Callable[[Any, Tensor], Tensor] | None
    draw: Callable[[Any], Tensor]


def _log_gamma_draw(shape: Tensor) -> Tensor:
    return torch._standard_gamma(shape + 1).log() + torch.rand_like(shape).log() / shape


def _beta(law: Any, free: Tensor) -> Tensor:
    a, b = law.concentration1, law.concentration0
    return (
        (a - 1) * logsigmoid(free)
        + (b - 1) * logsigmoid(-free)
        + ((a + b).lgamma() - a.lgamma() - b.lgamma())
    )


def _beta_draw(law: Any) -> Tensor:
    return _log_gamma_draw(law.concentration1) - _log_gamma_draw(law.concentration0)


def _dirichlet(law: Any, free: Tensor) -> Tensor:
    shape = law.concentration
    return ((shape - 1) * log_sticks(free)[0]).sum(-1) + (shape.sum(-1).lgamma() - shape.lgamma().sum(-1))


def _dirichlet_draw(law: Any) -> Tensor:
    logs = _log_gamma_draw(law.concentration)
    rest = logs.flip(-1).logcumsumexp(-1).flip(-1)[..., 1:]
    return logs[..., :-1] - rest + stick_offsets(logs, rest.shape[-1])


def _gamma(law: Any, free: Tensor) -> Tensor:
    shape, rate = law.concentration, law.rate
    return (shape - 1) * free - rate * free.exp() + (shape * rate.log() - shape.lgamma())


def _gamma_draw(law: Any) -> Tensor:
    return _log_gamma_draw(law.concentration) - law.rate.log()


def _kumaraswamy(law: Any, free: Tensor) -> Tensor:
    a, b, log_value = law.concentration1, law.concentration0, logsigmoid(free)
    return (a - 1) * log_value + (b - 1) * (-(a * log_value).expm1()).log() + (a * b).log()


def _kumaraswamy_draw(law: Any) -> Tensor:
    log_value = (
        -(torch.rand_like(law.concentration0).log() / law.concentration0).exp()
    ).log1p() / law.concentration1
    return log_value - (-log_value.expm1()).log()


def _wishart_draw(law: Any) -> Tensor:
    """By Bartlett's decomposition. Torch's sampler redraws what it takes for singular, in Python."""
    root = law.scale_tril
    shape = (law.df.unsqueeze(-1) - torch.arange(root.shape[-1], device=root.device)) / 2
    diagonal = (2 * torch._standard_gamma(shape)).sqrt()
    return Triangle.flattened(root @ (torch.randn_like(root).tril(-1) + diagonal.diag_embed()))


_LAWS: dict[type, FreeLaw] = {
    td.Beta: FreeLaw(_beta, _beta_draw),
    td.Dirichlet: FreeLaw(_dirichlet, _dirichlet_draw),
    td.Gamma: FreeLaw(_gamma, _gamma_draw),
    td.Kumaraswamy: FreeLaw(_kumaraswamy, _kumaraswamy_draw),
    td.Wishart: FreeLaw(None, _wishart_draw),
    dist.InverseGamma: FreeLaw(
        lambda law, free: _gamma(law, -free) - 2 * free, lambda law: -_gamma_draw(law)
    ),
    dist.AffineBeta: FreeLaw(
        lambda law, free: _beta(law.base_dist, free) - law.scale.log(), lambda law: _beta_draw(law.base_dist)
    ),
}
_LAWS[td.InverseGamma] = _LAWS[dist.InverseGamma]


def free_law(law: Any) -> FreeLaw | None:
    kind = owner(type(law), "support")
    return _LAWS[kind] if kind in _LAWS and follows(law, kind) else None
