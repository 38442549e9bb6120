"""What one site contributes: its free coordinates, and a log-density that is minus infinity off its support.

Both the recorded and the slow path use these functions, so they agree on what a model means. An integer site
is the rounding of a real coordinate. Its density is then constant between half-integers, and moves made for
real coordinates serve it too.
"""

import functools
import math
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import biject_to, constraints

from pyro_mhaar._errors import ModelError

from .quirks import hidden_atoms, within_one_turn
from .unnormalized import Unnormalized

Distribution = Any
# The logarithm in these densities already makes a negative scale NaN.
_LOCATION_SCALE = (dist.Normal, dist.Laplace, dist.Cauchy, dist.StudentT, dist.LogNormal, dist.Logistic)
_MULTINOMIALS = (torch.distributions.Multinomial, dist.DirichletMultinomial)
_BOUNDS: tuple[type, ...] = (
    constraints.greater_than,
    constraints.greater_than_eq,
    constraints.less_than,
    constraints.interval,
)
_BOUNDS += (constraints.half_open_interval, constraints.integer_interval, type(constraints.positive_integer))


class Weighted(NamedTuple):
    """A site's distribution without its wrappers, and masks and scale aligned with its `log_prob`."""

    base: Distribution
    masks: list[Tensor]
    scale: Tensor | float
    ignored: bool


def unwrap(site: Any) -> Weighted:
    """Event dimensions made by `to_event` are reopened: the computation says whether they are independent."""
    base, masks, scale = site["fn"], [site["mask"]], site["scale"]
    while True:
        if isinstance(base, torch.distributions.Independent):
            more = (...,) + (None,) * base.reinterpreted_batch_ndims
            masks = [mask[more] if isinstance(mask, Tensor) else mask for mask in masks]
            scale = scale[more] if isinstance(scale, Tensor) else scale
        elif isinstance(base, dist.MaskedDistribution):
            masks.append(base._mask)
        else:
            tensors = [mask for mask in masks if isinstance(mask, Tensor)]
            return Weighted(base, tensors, scale, any(mask is False for mask in masks))
        base = base.base_dist


def innermost(base: Distribution) -> Distribution:
    return base.base_dist if isinstance(base, dist.ExpandedDistribution) else base


def _elementwise(constraint: Any) -> Any:
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    return constraint


def _within(constraint: Any, value: Tensor) -> list[Tensor]:
    """Checks of the constraint's bounds. Ends are let in: rounding can land on them."""
    constraint = _elementwise(constraint)
    if constraint is constraints.simplex:
        return [value >= 0]
    if constraint is constraints.boolean:
        return [value >= 0, value <= 1]
    if not isinstance(constraint, _BOUNDS):
        return []
    checks = [value >= constraint.lower_bound] if hasattr(constraint, "lower_bound") else []
    return checks + ([value <= constraint.upper_bound] if hasattr(constraint, "upper_bound") else [])


def _parameter_checks(base: Distribution) -> list[Tensor]:
    base = innermost(base)
    checks: list[Tensor] = []
    if isinstance(base, _LOCATION_SCALE):
        return checks
    try:
        declared = dict(base.arg_constraints)
    except NotImplementedError:
        return checks
    for name, constraint in declared.items():
        lazy = isinstance(getattr(type(base), name, None), torch.distributions.utils.lazy_property)
        value = vars(base).get(name) if lazy else getattr(base, name, None)
        if isinstance(value, Tensor) and not constraints.is_dependent(constraint):
            checks += [_per_term(check, len(base.batch_shape), True) for check in _within(constraint, value)]
    return checks


def _per_term(check: Tensor, count: int, keep: bool = False) -> Tensor:
    """Reduce over the last `count` dimensions, or with `keep` over all but the first `count`."""
    for _ in range(check.dim() - count if keep else count):
        check = check.all(-1)
    return check


def support_of(base: Distribution) -> Any:
    try:
        support = base.support or constraints.real
    except NotImplementedError:
        return constraints.real
    if isinstance(support, constraints.MixtureSameFamilyConstraint):
        bounds = vars(_elementwise(support.base_constraint)).values()
        if not any(isinstance(bound, Tensor) for bound in bounds):  # then the components share it
            return support.base_constraint
    return support


def log_prob(base: Distribution, value: Tensor, check_value: bool = True) -> Tensor:
    """Validation is off during MCMC, and without it `log_prob` can be finite where the density is zero."""
    checks, events = _parameter_checks(base), len(base.event_shape)
    if check_value:
        checks += [_per_term(check, events) for check in _within(support_of(base), value)]
    inner, point = innermost(base), value
    while type(inner) in (dist.TransformedDistribution, torch.distributions.TransformedDistribution):
        # A shifted or scaled positive law claims all the real line for its support.
        if _elementwise(support_of(inner.base_dist)) is not constraints.real:
            for transform in reversed(inner.transforms):
                point = transform.inv(point)
            checks += [_per_term(check, events) for check in _within(support_of(inner.base_dist), point)]
            inner = inner.base_dist
        else:
            break
    result = base.log_prob(value)
    if isinstance(innermost(base), _MULTINOMIALS) and check_value:
        checks.append((value >= 0).all(-1))
    if not checks:
        return result
    valid = checks[0]
    for check in checks[1:]:
        valid = valid & check
    return torch.where(valid, result, -math.inf)


def is_discrete(base: Distribution) -> bool:
    return isinstance(innermost(base), _MULTINOMIALS) or support_of(base).is_discrete


def fixed_bounds(base: Distribution) -> tuple[float, float]:
    """The range of a discrete site's coordinates, as far as no tensor sets it."""
    support = _elementwise(support_of(base))
    if support is constraints.one_hot:
        return 0, base.event_shape[-1] - 1
    if support is constraints.boolean:
        return 0, 1
    if isinstance(innermost(base), _MULTINOMIALS):
        return 0, math.inf
    low, high = getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)
    return -math.inf if isinstance(low, Tensor) else low, math.inf if isinstance(high, Tensor) else high


def check_latent(name: str, base: Distribution) -> None:
    """Refuse a site whose law no free coordinates can stand for."""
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
    elif hidden_atoms(base):
        fault = (
            "claims a continuous support, but has mass on single values. Sample the discrete part as a site "
            "of its own, and compute the value from it"
        )
    else:
        try:
            biject_to(support_of(base))
            return
        except NotImplementedError:
            fault = (
                f"has the support {base.support}, which has no smooth map from real coordinates. Sample "
                "unconstrained values and transform them, or use `poutine.reparam`"
            )
    raise ModelError(f"The {type(innermost(base)).__name__} at latent site '{name}' {fault}.")


def to_free(base: Distribution, value: Tensor) -> Tensor:
    if not is_discrete(base):
        return biject_to(support_of(base)).inv(value).double()
    if _elementwise(support_of(base)) is constraints.one_hot:
        return value.argmax(-1).double()
    return (value[..., :-1] if isinstance(innermost(base), _MULTINOMIALS) else value).double()


def from_free(base: Distribution, free: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor | None]:
    """A site's value, and the term that the change of coordinates adds to the log-density."""
    if not is_discrete(base):
        free = free.to(dtype)
        if _elementwise(support_of(base)) is constraints.real:
            return free, within_one_turn(base, free)
        transform = biject_to(support_of(base))
        while isinstance(transform, torch.distributions.transforms.IndependentTransform):
            transform = transform.base_transform
        value = transform(free)
        return value, transform.log_abs_det_jacobian(free, value)
    low, high = fixed_bounds(base)
    rounded = free.round()
    # The model only ever sees values in range, since it may use them as indices.
    value = rounded.clamp(low, high)
    outside = torch.where(value == rounded, 0.0, -math.inf)
    if _elementwise(support_of(base)) is constraints.one_hot:
        value = value.unsqueeze(-1) == torch.arange(base.event_shape[-1], device=free.device)
    elif isinstance(innermost(base), _MULTINOMIALS):
        total = innermost(base).total_count
        value = torch.cat([value, (total - value.sum(-1)).unsqueeze(-1)], -1)
    return value.to(dtype), outside


def location_and_scale(base: Distribution) -> tuple[Tensor, Tensor] | None:
    """Where the prior puts the site's free coordinates, if it says so."""
    return (base.loc, base.scale) if isinstance(base, _LOCATION_SCALE) else None


def combined_mask(masks: list[Tensor]) -> Tensor:
    return functools.reduce(torch.logical_and, masks)


def weigh(term: Tensor, masks: list[Tensor], scale: Tensor | float) -> Tensor:
    if isinstance(scale, Tensor) or scale != 1:
        term = term * scale
    return torch.where(combined_mask(masks), term, 0.0) if masks else term


def observed_term(base: Distribution, value: Tensor, masks: list[Tensor], scale: Tensor | float) -> Tensor:
    if isinstance(base, Unnormalized):
        return torch.as_tensor(base._log_density(value))
    if masks and is_discrete(base) and not base.event_shape:
        # What lies under a mask may be any filler, and `log_prob` may use it as an index.
        value = torch.where(combined_mask(masks), value, 0)
    return weigh(log_prob(base, value), masks, scale)
