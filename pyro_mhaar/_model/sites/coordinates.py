"""Maps between a latent site's value and its unconstrained real coordinates, with the log Jacobian.

An integer site is the rounding of a real coordinate. Its density is then constant between half-integers, so
moves for real coordinates apply to it too.
"""

import math
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import TransformedDistribution, constraints, transforms

from pyro_mhaar._errors import ModelError

from .anatomy import follows, innermost, steps_of, widened
from .densities import log_prob, summed, transformed
from .links import link_to
from .quirks import hidden_atoms, is_censored, within_one_turn
from .supports import (
    MULTINOMIALS,
    elementwise,
    fixed_bounds,
    is_discrete,
    only_where,
    parameter_checks,
    support_of,
)
from .tails import unconstrained_form

# Transforms that equal the link (the map from unconstrained coordinates) to their codomain. A distribution
# that ends in one can be evaluated without a round trip through its value.
_LINKS = (transforms.ExpTransform, transforms.SigmoidTransform, transforms.StickBreakingTransform)
#: The largest latent integer. The rounding error in the log-probability of a count is 0.03 here, and grows in
#: proportion, so that beyond it a chain would stay wherever the error is positive.
LARGEST_INTEGER = 1e13


class Placed(NamedTuple):
    """A site's value in its own dtype, the change-of-variables term, and the prior log-density."""

    value: Tensor
    jacobian: Tensor | None
    prior: Tensor


def check_latent(name: str, base: Any) -> None:
    """Raise `ModelError` if the site's distribution cannot be written in unconstrained coordinates."""
    try:
        declared = base.support is not None
    except NotImplementedError:
        declared = False
    if not declared:
        fault = "declares no support. Give its class a `support`"
    elif isinstance(innermost(base), dist.SpanningTree):
        fault = "has a density that is finite off its support. Use a site an edge, and `pyro.factor`"
    elif is_discrete(base):
        return
    elif is_censored(base):
        fault = (
            "has mass on its bounds, and a density between them. Observe it, or sample its base distribution "
            "and take `value.clamp(low, high)`"
        )
    elif hidden_atoms(base):
        fault = (
            "claims a continuous support, but has mass on single values. Sample the discrete part as a site "
            "of its own, and compute the value from it"
        )
    else:
        try:
            link_to(support_of(base))
            return
        except NotImplementedError:
            support = type(elementwise(base.support)).__name__.lstrip("_")
            fault = (
                f"has the support {support}, which has no smooth map from real coordinates. Sample "
                "unconstrained values and transform them, or use `poutine.reparam`"
            )
    raise ModelError(f"The {type(innermost(base)).__name__} at latent site '{name}' {fault}.")


def unconstrain(base: Any, value: Tensor) -> Tensor:
    """The float64 coordinates of a value. One-hot values become indices; multinomials drop the last count."""
    if not is_discrete(base):
        return link_to(support_of(base)).inv(value.double())
    if elementwise(support_of(base)) is constraints.one_hot:
        return value.argmax(-1).double()
    return (value[..., :-1] if isinstance(innermost(base), MULTINOMIALS) else value).double()


def constrain(base: Any, unconstrained: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor | None]:
    """A site's value, and the term that the change of coordinates adds to the log-density.

    The term is the log Jacobian for a continuous site, and None if there is nothing to add. For an integer or
    an angle it is zero in range and minus infinity outside.
    """
    support = elementwise(support_of(base))
    if not is_discrete(base):
        if support is constraints.real:
            return unconstrained.to(dtype), within_one_turn(base, unconstrained)
        link = link_to(support)
        value = link(unconstrained)
        return value.to(dtype), link.log_abs_det_jacobian(unconstrained, value)
    low, high = fixed_bounds(base)
    rounded = unconstrained.round()
    # The model only ever sees values in range, since it may use them as indices.
    value = rounded.clamp(low, high)
    limited = rounded.clamp(max(low, -LARGEST_INTEGER), min(high, LARGEST_INTEGER))
    outside = torch.where(limited == rounded, 0.0, -math.inf)
    if support is constraints.one_hot:
        value = value.unsqueeze(-1) == torch.arange(base.event_shape[-1], device=unconstrained.device)
    elif isinstance(innermost(base), MULTINOMIALS):
        total = innermost(base).total_count
        value = torch.cat([value, (total - value.sum(-1)).unsqueeze(-1)], -1)
    return value.to(dtype), outside


def before_link(distribution: Any) -> list | None:
    """If the distribution's last transform is the link to its support, the earlier transforms; else None."""
    if not follows(distribution, TransformedDistribution) or not (steps := steps_of(distribution.transforms)):
        return None
    last = steps[-1]
    if (
        type(last) in _LINKS
        and elementwise(support_of(distribution)) is last.codomain
        and all(s.bijective for s in steps)
    ):
        return steps[:-1]
    return None


def can_blur(base: Any) -> bool:
    """Whether the site's value can round onto a bound of its support, which would make its density wrong."""
    distribution = innermost(base)
    if (
        is_discrete(base)
        or elementwise(support_of(base)) is constraints.real
        or before_link(distribution) is not None
    ):
        return False
    known = unconstrained_form(distribution)
    return not (known and known.log_prob) and not follows(distribution, dist.Uniform, dist.Exponential)


def place(base: Any, unconstrained: Tensor, dtype: torch.dtype) -> Placed:
    """Evaluate a site at `unconstrained`: in float64, and without going through the value, where possible."""
    wide = widened(base)
    if wide is None:
        value, jacobian = constrain(base, unconstrained, dtype)
        return Placed(value, jacobian, log_prob(base, value, drawn=True))
    value, jacobian = constrain(wide, unconstrained, torch.float64 if dtype.is_floating_point else dtype)
    distribution = innermost(wide)
    if (known := unconstrained_form(distribution)) and known.log_prob:
        prior = only_where(parameter_checks(distribution), known.log_prob(distribution, unconstrained))
    elif (steps := before_link(distribution)) is not None and jacobian is not None:
        events = len(distribution.event_shape)
        prior = transformed(distribution.base_dist, steps, unconstrained, events)
        prior = only_where(
            parameter_checks(distribution), prior - summed(jacobian, jacobian.dim() - prior.dim())
        )
    else:
        prior = log_prob(wide, value, drawn=True)
    return Placed(value.to(dtype), jacobian, prior)


def limits_of(base: Any, dtype: torch.dtype) -> tuple[float, float]:
    """Limits that keep a value in `dtype` strictly inside a support that ends at 0 or 1. Else infinite."""
    support = elementwise(support_of(base))
    if not dtype.is_floating_point or is_discrete(base):
        return -math.inf, math.inf
    ends = [getattr(support, name, None) for name in ("lower_bound", "upper_bound")]
    low, high = (
        (0, 1)
        if support is constraints.simplex
        else [end if isinstance(end, int | float) else None for end in ends]
    )
    limits = torch.finfo(dtype)
    return limits.tiny if low == 0 else -math.inf, 1 - limits.eps / 2 if high == 1 else math.inf


def mean_and_scale_tril(base: Any) -> tuple[Tensor, Tensor] | None:
    """A multivariate normal's mean, and the Cholesky factor of its covariance."""
    return (base.loc, base._unbroadcasted_scale_tril) if follows(base, dist.MultivariateNormal) else None
