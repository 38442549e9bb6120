"""Inspection of distribution objects: their wrappers, components and tensors, and who wrote their methods."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, Transform, constraints

from pyro_mhaar._compat import InverseTransform

#: Immutable types that hold no tensor, so a copy of a distribution can share them.
PLAIN = (int, float, bool, str, type(None), torch.Size, torch.dtype, torch.device)
# The attributes in which torch's and Pyro's compound distributions keep their components.
_PARTS = ("base_dist", "_component_distribution", "component0", "component1")


class Opaque(Exception):
    """The distribution holds something, such as a function, that may hide tensors."""


class Weighted(NamedTuple):
    """A site's distribution without its wrappers, and masks and scale aligned with its `log_prob`."""

    base: Any
    masks: list[Tensor]
    scale: Tensor | float
    ignored: bool
    #: Whether counts must add up to the distribution's total, which its `log_prob` does not check.
    exact_total: bool = False


def owner(kind: type, attribute: str) -> type:
    """The class from which `kind` has the attribute."""
    return next((base for base in kind.__mro__ if attribute in vars(base)), kind)


def in_library(kind: type) -> bool:
    """Whether torch, Pyro or this package wrote the class, so that its methods are known to be sound."""
    return kind.__module__.startswith(("torch.", "pyro.", "pyro_mhaar.distributions"))


def follows(distribution: Any, *kinds: type) -> bool:
    """Whether the distribution has the density of one of `kinds`. Overriding `log_prob` rules that out."""
    own = getattr(type(distribution), "log_prob", None)
    return any(isinstance(distribution, kind) and own is getattr(kind, "log_prob", None) for kind in kinds)


def unwrap(site: Any) -> Weighted:
    """The site's distribution without its `Independent` and mask wrappers, with its masks and scale.

    Event dimensions made by `to_event` become batch dimensions again: dependence analysis, and not the
    declaration, decides whether their elements are independent.
    """
    base, masks, scale = site["fn"], [site["mask"]], site["scale"]
    while True:
        if follows(base, Independent):
            more = (...,) + (None,) * base.reinterpreted_batch_ndims
            masks = [mask[more] if isinstance(mask, Tensor) else mask for mask in masks]
            scale = scale[more] if isinstance(scale, Tensor) else scale
        elif follows(base, dist.MaskedDistribution):
            masks.append(base._mask)
        else:
            tensors = [mask for mask in masks if isinstance(mask, Tensor)]
            return Weighted(base, tensors, scale, any(mask is False for mask in masks))
        base = base.base_dist


def innermost(base: Any) -> Any:
    """The distribution inside an `ExpandedDistribution`, or else `base` itself."""
    return base.base_dist if follows(base, dist.ExpandedDistribution) else base


def given_precision(base: Any) -> Tensor | None:
    """The precision matrix of a multivariate normal that was given one, not repeated over its plates."""
    given = vars(base).keys() & {"precision_matrix", "covariance_matrix", "scale_tril"}
    if not follows(base, dist.MultivariateNormal) or given != {"precision_matrix"}:
        return None
    shape = base._unbroadcasted_scale_tril.shape
    extra = base.precision_matrix.dim() - len(shape)
    matrix = base.precision_matrix[(0,) * extra + tuple(map(slice, shape))]
    return matrix.reshape(shape[-2:]) if shape[:-2].numel() == 1 else matrix


def nested(distribution: Any) -> Iterator[Any]:
    """The distribution, and those that it is made of, outermost first."""
    yield distribution
    for name in _PARTS:
        if isinstance(part := vars(distribution).get(name), Distribution):
            yield from nested(part)


def steps_of(transforms: list) -> list:
    """The transforms as a flat list, with each `ComposeTransform` replaced by its parts."""
    composed = torch.distributions.ComposeTransform
    return [
        step for each in transforms for step in (steps_of(each.parts) if type(each) is composed else [each])
    ]


def attributes(part: Any) -> dict[str, Any]:
    """The object's attributes, with a transform's caches cleared."""
    found = vars(part)
    if isinstance(part, Transform):
        found = dict(found)
        if not isinstance(part, InverseTransform):
            found["_inv"] = None  # a cached inverse, which refers back to this
        if "_cached_x_y" in found:
            found["_cached_x_y"] = (None, None)
    return found


def rebuilt(part: Any, change: Callable[[Tensor], Tensor], visit: Callable[[Any], None] | None = None) -> Any:
    """A copy of `part` with `change` applied to each tensor, and with validation off.

    `visit` is called on each distribution, transform and constraint in it. Raises `Opaque` if it holds an
    object of unknown type.
    """
    if isinstance(part, Tensor):
        return change(part)
    if isinstance(part, PLAIN):
        return part
    if type(part) in (list, tuple):
        return type(part)([rebuilt(item, change, visit) for item in part])
    if not isinstance(part, Distribution | Transform | constraints.Constraint):
        raise Opaque
    if visit:
        visit(part)
    if not vars(part):
        return part
    copy = object.__new__(type(part))
    vars(copy).update({name: rebuilt(value, change, visit) for name, value in attributes(part).items()})
    if isinstance(copy, Distribution):
        copy._validate_args = False
    return copy


def _refuse_users_code(part: Any) -> None:
    method = (
        "log_prob" if isinstance(part, Distribution) else "_call" if isinstance(part, Transform) else "check"
    )
    # This `log_prob` of torch's compares a parameter with a tensor of the default type.
    if not in_library(owner(type(part), method)) or isinstance(part, torch.distributions.GeneralizedPareto):
        raise Opaque


def widened(distribution: Any) -> Any | None:
    """A float64 copy of the distribution, or None if it runs user code, whose tensors may differ in dtype."""
    try:
        return rebuilt(distribution, lambda x: x.double() if x.is_floating_point() else x, _refuse_users_code)
    except Opaque:
        return None
