"""What a distribution is made of, and which of its methods are the libraries' own."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, Transform, constraints
from torch.distributions.transforms import _InverseTransform

PLAIN = (int, float, bool, str, type(None), torch.Size, torch.dtype, torch.device)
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
    return kind.__module__.startswith(("torch.", "pyro."))


def follows(distribution: Any, *kinds: type) -> bool:
    """Whether its density is that of one of the classes. A subclass with a `log_prob` of its own is not."""
    own = getattr(type(distribution), "log_prob", None)
    return any(isinstance(distribution, kind) and own is getattr(kind, "log_prob", None) for kind in kinds)


def unwrap(site: Any) -> Weighted:
    """Event dimensions made by `to_event` are reopened: the computation says whether they are independent."""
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
    return base.base_dist if follows(base, dist.ExpandedDistribution) else base


def nested(distribution: Any) -> Iterator[Any]:
    """The distribution, and those that it is made of, outermost first."""
    yield distribution
    for name in _PARTS:
        if isinstance(part := vars(distribution).get(name), Distribution):
            yield from nested(part)


def steps_of(transforms: list) -> list:
    """The transforms, with each composition opened."""
    composed = torch.distributions.ComposeTransform
    return [
        step for each in transforms for step in (steps_of(each.parts) if type(each) is composed else [each])
    ]


def attributes(part: Any) -> dict[str, Any]:
    found = vars(part)
    if isinstance(part, Transform):
        found = dict(found)
        if not isinstance(part, _InverseTransform):
            found["_inv"] = None  # a cached inverse, which refers back to this
        if "_cached_x_y" in found:
            found["_cached_x_y"] = (None, None)
    return found


def rebuilt(part: Any, change: Callable[[Tensor], Tensor], visit: Callable[[Any], None] | None = None) -> Any:
    """A copy of `part` with each tensor changed. `visit` sees each object in it."""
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
    """The law in float64. None if it runs code of the user's, which may hold tensors of another type."""
    try:
        return rebuilt(distribution, lambda x: x.double() if x.is_floating_point() else x, _refuse_users_code)
    except Opaque:
        return None
