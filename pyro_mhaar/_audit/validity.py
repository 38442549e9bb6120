"""Torch's checks of parameters and supports, element by element, so that masked elements may fail them."""

import math
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor
from torch import distributions as td
from torch.distributions import constraints

# How far rounding may put a value beyond a bound, relative to its size.
_SLACK = 2e-7


def _runs(distribution: Any, kind: type) -> bool:
    """Whether the distribution is a `kind` that has not overridden `log_prob`."""
    return isinstance(distribution, kind) and type(distribution).log_prob is kind.log_prob  # type: ignore[attr-defined]


def _is_library(kind: type) -> bool:
    return kind.__module__.split(".")[0] in ("torch", "pyro")


def _fold(flags: Any, dims: int) -> Any:
    """Logical and over the last `dims` axes. `flags` is a boolean tensor, or True if all hold."""
    return flags.flatten(-dims).all(-1) if flags is not True and 0 < dims <= flags.dim() else flags


def _satisfies(constraint: Any, value: Tensor, exactly: bool) -> Any:
    """Whether `value` meets the constraint: one flag for each event, or True for all.

    Constraints on matrices, such as positive definiteness, are left to `log_prob`.
    """
    events = constraint.event_dim
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    if constraint is constraints.simplex or isinstance(constraint, constraints.multinomial):
        return _fold(value >= 0, events)
    if constraint is constraints.real or (constraint.event_dim and _is_library(type(constraint))):
        return True
    if constraint.is_discrete or constraint.event_dim:
        # With validation off, torch takes a count that is not whole as a parameter.
        holds = constraint.check(value if exactly or not value.is_floating_point() else value.floor())
    elif constraint.check(value).all():
        return True
    else:
        value = value if value.is_floating_point() else value.double()
        margin = value.abs() * _SLACK + torch.finfo(value.dtype).tiny
        holds = constraint.check(value) | constraint.check(value - margin) | constraint.check(value + margin)
    return _fold(holds, events - constraint.event_dim)


def _parameters_valid(distribution: Any) -> Tensor | bool:
    valid: Any = True
    try:
        declared = distribution.arg_constraints
    except NotImplementedError:
        declared = {}
    for name, constraint in declared.items():
        if name not in vars(distribution) and isinstance(
            getattr(type(distribution), name, None), td.utils.lazy_property
        ):
            continue
        if isinstance(value := getattr(distribution, name, None), Tensor) and not constraints.is_dependent(
            constraint
        ):
            if (holds := _satisfies(constraint, value, exactly=False)) is True:
                continue
            holds = holds | _fold(value.isnan(), constraint.event_dim)  # `log_prob` will tell
            try:
                valid = valid & holds.expand(distribution.batch_shape)
            except RuntimeError:
                valid = valid & _fold(holds, holds.dim() - len(distribution.batch_shape))
    for name, extra in (("base_dist", None), ("_mixture_distribution", 0), ("_component_distribution", 1)):
        if isinstance(part := vars(distribution).get(name), td.Distribution) and not _declares_itself(
            distribution
        ):
            inner = _parameters_valid(part)
            if isinstance(inner, Tensor):
                inner = _fold(
                    inner, len(part.batch_shape) - len(distribution.batch_shape) if extra is None else extra
                )
            valid = valid & inner
    return valid


def _declares_itself(distribution: Any) -> bool:
    """Whether it is a named transformed distribution of torch or Pyro, such as `LogNormal`.

    Those declare their own support, and their base distribution is only a means of computing them.
    """
    source = next(kind for kind in type(distribution).__mro__ if "support" in vars(kind))
    named = source is not td.TransformedDistribution and _is_library(source)
    return (
        isinstance(distribution, td.TransformedDistribution)
        and named
        and not isinstance(distribution, dist.FoldedDistribution)
    )


def _in_support(distribution: Any, value: Tensor) -> Tensor | bool:
    if isinstance(distribution, td.MixtureSameFamily):
        return torch.as_tensor(
            _in_support(
                distribution.component_distribution, value.unsqueeze(-1 - len(distribution.event_shape))
            )
        ).any(-1)
    try:
        support = distribution.support
    except NotImplementedError:
        return True
    if support is None or constraints.is_dependent(support):
        return True
    inside = _fold(
        _satisfies(support, value, exactly=True), len(distribution.event_shape) - support.event_dim
    )
    if isinstance(distribution, td.TransformedDistribution) and not _declares_itself(distribution):
        chain = td.ComposeTransform(distribution.transforms)
        if chain.bijective:
            # An inverse that clamps its argument does not lead back to a value outside its range.
            before = chain.inv(value)
            returns = torch.isclose(chain(before), value.to(before), rtol=1e-4, atol=1e-6) | value.isinf()
            extra = (
                before.dim()
                - value.dim()
                + len(distribution.event_shape)
                - len(distribution.base_dist.event_shape)
            )
            inner = torch.as_tensor(_in_support(distribution.base_dist, before), device=value.device)
            inside = inside & _fold(returns, len(distribution.event_shape)) & _fold(inner, extra)
            inside = inside & _in_ranges(chain, value, len(distribution.event_shape))
    return inside


def _in_ranges(transform: Any, value: Tensor, events: int) -> Any:
    """Whether `value`, inverted one transform at a time, lies in the range of each.

    A round trip cannot tell: just outside the range, an inverse that clamps gives almost the same value back.
    """
    if not isinstance(transform, td.ComposeTransform):
        flags = _satisfies(transform.codomain, value, exactly=True)
        return _fold(flags, events - transform.codomain.event_dim)
    inside: Any = True
    for step in reversed(transform.parts):
        inside = inside & _in_ranges(step, value, events)
        value, events = step.inv(value), events + step.domain.event_dim - step.codomain.event_dim
    return inside


def validated_log_prob(distribution: Any, value: Tensor) -> tuple[Tensor, Tensor]:
    """`log_prob`, and a mask of where validation would pass. Elsewhere the first is minus infinity."""
    if _runs(distribution, td.Independent):
        term, valid = validated_log_prob(distribution.base_dist, value)
        dims = distribution.reinterpreted_batch_ndims
        return term.flatten(-dims).sum(-1) if dims else term, _fold(valid, dims)
    if _runs(distribution, dist.ExpandedDistribution):
        term, valid = validated_log_prob(distribution.base_dist, value)
        shape = np.broadcast_shapes(term.shape, distribution.batch_shape)
        return term.expand(shape), valid.expand(shape)
    if _runs(distribution, dist.MaskedDistribution):
        mask = torch.as_tensor(distribution._mask, device=value.device)
        term, valid = validated_log_prob(distribution.base_dist, value)
        return torch.where(mask, term, 0.0), valid | ~mask
    if _runs(distribution, dist.MaskedMixture):
        first, second = (
            validated_log_prob(part, value) for part in (distribution.component0, distribution.component1)
        )
        return torch.where(distribution.mask, second[0], first[0]), torch.where(
            distribution.mask, second[1], first[1]
        )
    valid = torch.as_tensor(
        _in_support(distribution, value) & _parameters_valid(distribution), device=value.device
    )
    if _runs(distribution, td.MixtureSameFamily):
        parts = validated_log_prob(
            distribution.component_distribution, value.unsqueeze(-1 - len(distribution.event_shape))
        )[0]
        term = (parts + distribution.mixture_distribution.logits).logsumexp(-1)
    elif isinstance(distribution, td.Categorical | dist.DiscreteHMM):  # these index with the value
        term = distribution.log_prob(
            torch.where(valid[(...,) + (None,) * len(distribution.event_shape)], value, 0)
        )
    else:
        term = distribution.log_prob(value)
    if not valid.dim() and valid:
        return term, valid.expand(term.shape)
    term = torch.where(valid, term, -math.inf)
    return term, valid.expand(term.shape)
