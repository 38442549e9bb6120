"""Supports of distributions, and tensor-valued checks that values and parameters satisfy their constraints.

Validation is off during MCMC, and without it `log_prob` can be finite where the density is zero.
"""

import functools
import math
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    GeneralizedPareto,
    MixtureSameFamily,
    TransformedDistribution,
    constraints,
)
from torch.distributions.utils import lazy_property

from .anatomy import follows, in_library, innermost, owner

#: Location-scale families. They need no parameter check: their log(scale) is NaN for a negative scale.
LOCATION_SCALE = (dist.Normal, dist.Laplace, dist.Cauchy, dist.StudentT, dist.LogNormal, dist.Logistic)
#: Vectors of counts with a given total, so that the last count is determined by the others.
MULTINOMIALS = (torch.distributions.Multinomial, dist.DirichletMultinomial)
# Constraint classes that are checked through their `lower_bound` and `upper_bound`.
_BOUNDS: tuple[type, ...] = (constraints.greater_than, constraints.greater_than_eq, constraints.less_than)
_BOUNDS += (constraints.interval, constraints.half_open_interval, constraints.integer_interval)
_BOUNDS += (type(constraints.positive_integer),)
# Largest probability accepted. Probabilities that sum to 1 in float32 can exceed it in float64, and
# `log_prob` clamps them.
_CERTAIN = 1 + 1e-7
# Compound distributions that do not check their components' parameters, with the attributes that hold those
# components.
_WRAPPERS: tuple[tuple[Any, tuple[str, ...]], ...] = (
    ((torch.distributions.Independent, dist.ExpandedDistribution, dist.SineSkewed), ("base_dist",)),
    ((dist.ZeroInflatedDistribution, dist.FoldedDistribution), ("base_dist",)),
    (MixtureSameFamily, ("_mixture_distribution", "_component_distribution")),
    (dist.DiscreteHMM, ("observation_dist",)),
)


def elementwise(constraint: Any) -> Any:
    """The constraint without its `independent` wrappers."""
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    return constraint


def support_of(base: Any) -> Any:
    """The declared support. For a mixture whose components differ in support, one that contains them all."""
    try:
        support = base.support or constraints.real
    except NotImplementedError:
        return constraints.real
    if isinstance(distribution := innermost(base), GeneralizedPareto):
        # Its upper bound is infinite for some parameters. `densities.log_prob` checks it.
        return constraints.greater_than_eq(distribution.loc)
    if isinstance(support, constraints.MixtureSameFamilyConstraint):
        parts = [support.base_constraint]
        if not any(isinstance(bound, Tensor) for bound in vars(elementwise(parts[0])).values()):
            return parts[0]
    elif isinstance(support, dist.mixture.MaskedConstraint):
        parts = [support.constraint0, support.constraint1]
    else:
        return support
    if not all(elementwise(part).event_dim == 0 for part in parts):
        return support
    return dist.constraints.integer if all(part.is_discrete for part in parts) else constraints.real


def is_discrete(base: Any) -> bool:
    return isinstance(innermost(base), MULTINOMIALS) or support_of(base).is_discrete


def fixed_bounds(base: Any) -> tuple[float, float]:
    """The range of a discrete site's coordinates. A tensor bound may vary, so it counts as infinite."""
    support = elementwise(support_of(base))
    if support is constraints.one_hot:
        return 0, base.event_shape[-1] - 1
    if support is constraints.boolean:
        return 0, 1
    if isinstance(innermost(base), MULTINOMIALS):
        return 0, math.inf
    if hasattr(support, "fixed_bounds"):  # a truncated or censored count
        return support.fixed_bounds
    low, high = getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)
    return -math.inf if isinstance(low, Tensor) else low, math.inf if isinstance(high, Tensor) else high


def within(constraint: Any, value: Tensor, keep: int) -> list[Tensor]:
    """Masks of where `value` meets the constraint, reduced to the first `keep` dimensions.

    Endpoints pass, since rounding can put a valid value on one.
    """
    constraint = elementwise(constraint)
    if constraint is constraints.simplex or isinstance(constraint, constraints.multinomial):
        checks = [value >= 0]
    elif constraint is constraints.boolean:
        checks = [value >= 0, value <= 1]
    elif isinstance(constraint, _BOUNDS):
        checks = [value >= constraint.lower_bound] if hasattr(constraint, "lower_bound") else []
        checks += [value <= constraint.upper_bound] if hasattr(constraint, "upper_bound") else []
    elif constraint in (dist.constraints.ordered_vector, dist.constraints.positive_ordered_vector):
        checks = [value.diff() >= 0] + [value >= 0] * (constraint is not dist.constraints.ordered_vector)
    elif not in_library(type(constraint)):
        checks = [constraint.check(value)[(...,) + (None,) * constraint.event_dim]]
    else:
        return []
    return [_reduced(check, keep) for check in checks]


def _reduced(check: Tensor, keep: int) -> Tensor:
    for _ in range(check.dim() - keep):
        check = check.all(-1)
    return check


def value_checks(base: Any, value: Tensor, drawn: bool = False) -> list[Tensor]:
    """Masks of where `value` lies in the support.

    A `drawn` value comes from unconstrained coordinates, so it needs no check that it is an integer.
    """
    events = len(base.event_shape)
    keep, support = max(value.dim() - events, len(base.batch_shape)), support_of(base)
    value = value[(None,) * (keep + events - value.dim())]
    checks = within(support, value, keep)
    if isinstance(innermost(base), dist.DirichletMultinomial):
        checks.append((value >= 0).all(-1))
    if not drawn and value.is_floating_point() and is_discrete(base):
        checks.append(_reduced(value == value.round(), keep))
    return checks


def is_composed(base: Any) -> bool:
    """Whether it is a transformed distribution whose support follows from its base and transforms alone.

    The library's named ones, such as `Gumbel`, declare their own support and parameters.
    """
    if not isinstance(base, TransformedDistribution):
        return False
    declaring = owner(type(base), "support")
    return declaring is TransformedDistribution or not in_library(declaring)


def parameter_checks(base: Any, strict: bool = False) -> list[Tensor]:
    """Masks of where the parameters are valid. Each broadcasts to the batch shape.

    Unless `strict`, checks that `log_prob` itself makes are left out.
    """
    if follows(base, *LOCATION_SCALE) and not is_composed(base) and not strict:
        return []
    checks, keep = [], len(base.batch_shape)
    try:
        declared = dict(base.arg_constraints)
    except NotImplementedError:
        declared = {}
    for name, constraint in declared.items():
        lazy = isinstance(getattr(type(base), name, None), lazy_property)
        value = vars(base).get(name) if lazy else getattr(base, name, None)
        if isinstance(value, Tensor) and not constraints.is_dependent(constraint):
            if name in ("probs", "gate") and isinstance(constraint, constraints.interval):
                constraint = constraints.interval(0.0, _CERTAIN)
            if strict and constraint is constraints.real and name != "logits":
                checks.append(value.isfinite())
            elif strict and constraint is constraints.positive:
                checks.append(value > 0)
                continue
            # A parameter may lack batch dimensions, but not those of its own events.
            own = min(constraint.event_dim, value.dim())
            checks += [
                _fitted(check, base) for check in within(constraint, value, min(keep, value.dim() - own))
            ]
    names = ("base_dist",) if is_composed(base) else ()
    for name in names or next((names for kinds, names in _WRAPPERS if isinstance(base, kinds)), ()):
        part: Distribution = getattr(base, name)
        # Dimensions that the part has and the whole has not: components, time steps or events.
        extra = 2 if name == "observation_dist" else 1 if name == "_component_distribution" else 0
        if name == "base_dist":
            extra = max(len(part.batch_shape) - keep, 0)
        for check in parameter_checks(part, strict=strict or isinstance(base, MixtureSameFamily)):
            checks.append(_reduced(check, max(check.dim() - extra, 0)))
    return checks


def _fitted(check: Tensor, base: Any) -> Tensor:
    """The check, reduced to a scalar if it does not fit the batch shape, as a user's parameter need not."""
    fits = all(size in (1, wanted) for size, wanted in zip(reversed(check.shape), reversed(base.batch_shape)))
    return check if fits else check.all()


def all_of(checks: list[Tensor]) -> Tensor:
    return functools.reduce(torch.logical_and, checks)


def only_where(checks: list[Tensor], term: Tensor) -> Tensor:
    """`term` where all the checks pass, and minus infinity elsewhere."""
    return torch.where(functools.reduce(torch.bitwise_and, checks), term, -math.inf) if checks else term
