"""Log-densities that are minus infinity off the support, in float64 wherever the distribution allows.

Both the recorded graph and the slow path (plain Pyro) use these functions, so they agree on what a model
means.
"""

import math
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from pyro.ops.special import log_binomial
from torch import Tensor
from torch.distributions import GeneralizedPareto, Independent, MixtureSameFamily, TransformedDistribution
from torch.distributions.utils import clamp_probs

from .anatomy import Weighted, follows, given_precision, innermost, steps_of, widened
from .concentrations import precise_log_prob
from .supports import all_of, is_composed, is_discrete, only_where, parameter_checks, value_checks, within
from .unnormalized import Unnormalized

# Distributions that are not cast to float64: their `log_prob` indexes with the value, or compares it exactly.
_AS_GIVEN = (dist.SpanningTree, dist.OneOneMatching, dist.OneTwoMatching, dist.Delta)
# Penalty per unit by which an exact observation is missed. It is large so that it dominates the prior in the
# search for an initial state.
_GAP_PENALTY = 1e4
# A few rounding errors, by which a precision's diagonal is raised in a quadratic form. Far along a nearly
# singular direction, cancellation could otherwise make the form negative, and the density enormous.
_ROUNDING = 2.0**-47


def summed(term: Tensor, dims: int) -> Tensor:
    """`term` summed over its last `dims` dimensions."""
    return term.sum(tuple(range(-dims, 0))) if dims > 0 else term


def log_prob(base: Any, value: Tensor, drawn: bool = False) -> Tensor:
    """The log-density of `base` at `value`, or minus infinity where the value or a parameter is invalid.

    `drawn` says that the value comes from unconstrained coordinates, so if continuous it lies in the declared
    support. A compound distribution is evaluated component by component, since its own `log_prob` would not
    check theirs.
    """
    if follows(base, dist.ExpandedDistribution):
        term = log_prob(base.base_dist, value, drawn)
        return term.expand(np.broadcast_shapes(term.shape, base.batch_shape))
    if follows(base, Independent):
        return summed(log_prob(base.base_dist, value, drawn), base.reinterpreted_batch_ndims)
    if follows(base, dist.MaskedDistribution):
        mask = (
            base._mask if isinstance(base._mask, Tensor) else value.new_full((), base._mask, dtype=torch.bool)
        )
        return torch.where(mask, log_prob(base.base_dist, value, drawn), 0.0)
    if follows(base, dist.MaskedMixture):
        return torch.where(base.mask, log_prob(base.component1, value), log_prob(base.component0, value))
    if follows(base, MixtureSameFamily):
        parts = log_prob(base.component_distribution, value.unsqueeze(-1 - len(base.event_shape)))
        term = (parts + base.mixture_distribution.logits.log_softmax(-1)).logsumexp(-1)
        return only_where(parameter_checks(base), term)
    if drawn and follows(base, dist.NanMaskedNormal, dist.NanMaskedMultivariateNormal):
        # A latent value has no missing entries, and looking for them would read it into Python.
        plain = dist.Normal if isinstance(base, dist.Normal) else dist.MultivariateNormal
        return only_where(parameter_checks(base), plain.log_prob(base, value))
    composed = is_composed(base) and all(step.bijective for step in steps_of(base.transforms))
    checks = [] if drawn and not is_discrete(base) else value_checks(base, value, drawn)
    # The value's own checks often read only the data, and then what follows from it is a constant too.
    valid = list(checks)
    checks += parameter_checks(base)
    if isinstance(base, GeneralizedPareto):
        checks.append(value <= base.support.upper_bound)
    if composed:
        term = transformed(base.base_dist, steps_of(base.transforms), value, len(base.event_shape))
        if follows(base, TransformedDistribution):
            return only_where(checks, term)
        checks.append(term > -torch.inf)
        valid = checks
    if is_discrete(base) and not drawn and not base.event_shape:
        value = torch.where(all_of(valid), value, 0) if valid else value  # `log_prob` may index with it
    return only_where(checks, _own_log_prob(base, value))


def _normal_by_precision(offset: Tensor, precision: Tensor) -> Tensor:
    """A multivariate normal's log-density, without the inverse that torch takes, which is dense."""
    size = precision.shape[-1]
    # Like torch, it reads only the upper triangle.
    factor = torch.linalg.cholesky_ex(precision.flip(-2, -1))[0]
    ones = torch.ones(size, size, dtype=torch.float64, device=precision.device)
    upper = (precision * (ones.triu() + ones.triu(1) + _ROUNDING * ones.triu().tril())).to(precision.dtype)
    if precision.dim() == 2:
        weighted = (offset.reshape(-1, size) @ upper).reshape(offset.shape)
    else:
        weighted = (offset.unsqueeze(-2) @ upper).squeeze(-2)
    constant = factor.diagonal(0, -2, -1).log().sum(-1) - size / 2 * math.log(2 * math.pi)
    return constant - (offset * weighted).sum(-1) / 2


def _own_log_prob(base: Any, value: Tensor) -> Tensor:
    """`base.log_prob(value)`, with half the logarithms for a Bernoulli or binomial given by `probs`.

    Torch would convert those probabilities to logits and back.
    """
    if (precision := given_precision(base)) is not None:
        return _normal_by_precision(value - base.loc, precision)
    if (
        not follows(base, dist.Bernoulli, dist.Binomial)
        or "probs" not in vars(base)
        or "logits" in vars(base)
    ):
        return precise_log_prob(base, value)
    probs = clamp_probs(base.probs)
    if isinstance(base, dist.Bernoulli):
        return value * probs.log() + (1 - value) * (-probs).log1p()
    total = base.total_count
    ways = log_binomial(total, value, tol=base.approx_log_prob_tol)
    return value * probs.log() + (total - value) * (-probs).log1p() + ways


def transformed(base: Any, transforms: list, value: Tensor, events: int) -> Tensor:
    """The log-density of `base` pushed through `transforms`, at a value with `events` event dimensions."""
    checks: list[Tensor] = []
    jacobian: Any = 0.0
    for transform in reversed(transforms):
        checks += within(transform.codomain, value, max(value.dim() - events, 0))
        before = transform.inv(value)
        events += transform.domain.event_dim - transform.codomain.event_dim
        jacobian = jacobian + summed(
            transform.log_abs_det_jacobian(before, value), events - transform.domain.event_dim
        )
        value = before
    return only_where(checks, summed(log_prob(base, value), events - len(base.event_shape)) - jacobian)


def masked_and_scaled(term: Tensor, masks: list[Tensor], scale: Tensor | float) -> Tensor:
    if isinstance(scale, Tensor) or scale != 1:
        term = term * scale
    return torch.where(all_of(masks), term, 0.0) if masks else term


def observed_term(site: Weighted, value: Tensor, widen: bool = True) -> Tensor:
    """An observed site's masked and scaled log-likelihood. With `widen`, in float64 where possible."""
    base = site.base
    if isinstance(base, Unnormalized):
        return torch.as_tensor(base._log_density(value))
    if site.masks and is_discrete(base):
        # What lies under a mask may be any filler, and `log_prob` may use it as an index.
        value = torch.where(
            all_of(site.masks)[(...,) + (None,) * len(base.event_shape)], value, value.new_zeros(())
        )
    if widen and not isinstance(innermost(base), _AS_GIVEN) and (wide := widened(base)) is not None:
        term = log_prob(wide, value if value.is_complex() else value.double())
    else:
        try:
            term = log_prob(base, value)
        except RuntimeError as error:
            if value.dtype == torch.get_default_dtype() or isinstance(error, torch.linalg.LinAlgError):
                raise
            term = log_prob(base, value.to(torch.get_default_dtype()))
    if site.exact_total:
        term = only_where([value.sum(-1) == innermost(base).total_count], term)
    return masked_and_scaled(term, site.masks, site.scale)


def gap(site: Weighted, value: Tensor) -> Tensor | None:
    """The residual of an exact observation (a `Delta`, or a multinomial's total), or None for other sites.

    The likelihood is zero unless the residual is zero.
    """
    base = innermost(site.base)
    if follows(base, dist.Delta) and base.v is not value:
        difference, events = (
            torch.where(base.v == value, 0.0, base.v.double() - value.double()),
            len(base.event_shape),
        )
    elif site.exact_total:
        difference, events = value.double().sum(-1) - base.total_count, 0
    else:
        return None
    return masked_and_scaled(difference, [mask[(...,) + (None,) * events] for mask in site.masks], 1)


def gap_term(difference: Tensor) -> Tensor:
    """An L1 penalty on a `gap`: zero wherever the density is positive, and elsewhere a guide to searches."""
    return -_GAP_PENALTY * difference.abs()
