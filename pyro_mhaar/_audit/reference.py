"""The reference log-density, against which the recorded model is checked.

It runs the user's model under a plain Pyro handler, with torch's own transforms, densities and constraints.
"""

import copy
import math
from contextlib import nullcontext
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch import distributions as td

from pyro_mhaar._compat import TorchDispatchMode
from pyro_mhaar._model.sites.intake import Program
from pyro_mhaar._model.sites.layout import Layout, Site
from pyro_mhaar._model.sites.links import link_to
from pyro_mhaar._model.sites.unnormalized import Unnormalized

from .validity import validated_log_prob

# The floating-point types of less than double precision, which need looser tolerances.
_NARROW = (torch.float32, torch.float16, torch.bfloat16)
# The largest unconstrained coordinate that is compared. Beyond e to this power, torch's formulas overflow
# where the density is still finite.
_SQUARE_OVERFLOWS = 300.0
# Parameters whose log-gamma functions torch subtracts from each other.
_CONCENTRATIONS = ("concentration", "concentration0", "concentration1", "df", "total_count")
# Beyond this value of one, the rounding error of that difference can exceed the audit's tolerance.
_CANCELS = 1e7


def _cancels(distribution: Any) -> bool:
    """Whether the distribution, or a part of it, has a parameter at which torch's `log_prob` is imprecise."""
    return any(
        _cancels(part)
        if isinstance(part, td.Distribution)
        else name in _CONCENTRATIONS and isinstance(part, Tensor) and bool((part > _CANCELS).any())
        for name, part in vars(distribution).items()
    )


def _doubled(part: Any) -> Any:
    """A tensor or a distribution in float64. Anything else is returned as it is."""
    if isinstance(part, Tensor):
        return part.double() if part.dtype in _NARROW else part
    if isinstance(part, td.Distribution):
        part = copy.copy(part)
        vars(part).update({name: _doubled(held) for name, held in vars(part).items()})
    return part


def _widened(item: Any) -> Any:
    """An operation's arguments or results in float64. It is several times as fast as torch's `tree_map`."""
    if isinstance(item, list | tuple):
        return type(item)([_widened(each) for each in item])
    return torch.float64 if isinstance(item, torch.dtype) and item in _NARROW else _doubled(item)


class _InDouble(TorchDispatchMode):
    """Runs the model's own operations in float64, so that rounding can be told from a fault."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # the default imports the compiler, which takes seconds

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func.is_view or func._schema.is_mutable:
            return func(*args, **(kwargs or {}))
        options = {name: _widened(value) for name, value in (kwargs or {}).items()}
        return _widened(func(*_widened(args), **options))


class ReferenceDensity(Messenger):
    """One reference run of the model at an unconstrained state. With `double`, it runs in float64."""

    def __init__(self, program: Program, layout: Layout, state: Tensor, double: bool = False) -> None:
        super().__init__()
        self._layout, self._state, self._double = layout, state, double
        #: For each site, its term of the log-density, and the magnitude of the summands, which scales the
        #: tolerance.
        self.terms: dict[str, tuple[float, float]] = {}
        self.values: dict[str, Tensor] = {}
        #: The site at which validation failed or the model raised an error, if any.
        self.refusal: str | None = None
        #: The sites whose value has rounded onto a bound, so that it no longer determines their unconstrained
        #: coordinates.
        self.blurred: list[str] = []
        #: The sites whose term cannot be compared, because large numbers cancel in it.
        self.imprecise: set[str] = set()
        #: Whether it met a number of less than double precision.
        self.narrow = self.overflowed = False
        self._last = "the first"
        try:
            with _InDouble() if double else nullcontext():
                program.run(self)
        except Exception as error:
            # A matrix can be positive definite and not seem so in the model's precision.
            self.overflowed = isinstance(error, torch.linalg.LinAlgError)
            self.refusal = self.refusal or self._last

    @property
    def total(self) -> float:
        """The joint log-density. Minus infinity if it is not finite, or if the run failed."""
        total = sum(term for term, _ in self.terms.values())
        return total if math.isfinite(total) and not self.refusal else -math.inf

    def _pyro_sample(self, message: Any) -> None:
        if site_is_subsample(message):
            return
        name, distribution, jacobian = message["name"], message["fn"], None
        distribution, self._last = _doubled(distribution) if self._double else distribution, name
        if name in self._layout.sites:
            message["value"], jacobian = self._value(self._layout.sites[name], distribution)
        elif message["value"] is None:
            message["value"] = distribution.sample()  # a `Delta`
        message["done"], value = True, message["value"]
        if name in self._layout.derived:
            self.values[name] = value.clone()
        term = self._term(message, distribution, _doubled(value) if self._double else value)
        if _cancels(distribution):
            self.imprecise.add(name)
        self.narrow |= term.dtype in _NARROW or value.dtype in _NARROW
        if jacobian is None and term.numel() == 1:  # as in each step of a long loop
            self.terms[name] = float(term), 1.01 * abs(float(term))
            return
        parts = [part.flatten() for part in (term, jacobian) if part is not None]
        flat = np.concatenate([part.detach().cpu().double().numpy() for part in parts])
        with np.errstate(all="ignore"):
            total, size = float(flat.sum()), float(np.linalg.norm(flat) + 0.01 * np.abs(flat).sum())
        self.terms[name] = total, size

    def _term(self, message: Any, distribution: Any, value: Tensor) -> Tensor:
        mask = message["mask"]
        if mask is False or getattr(distribution, "_mask", None) is False:
            return value.new_zeros((), dtype=torch.float64)
        if isinstance(unnormalized := _within(distribution), Unnormalized):
            return torch.as_tensor(unnormalized._log_density(value))
        try:
            term, valid = validated_log_prob(distribution, value)
        except RuntimeError:  # data of another type than the distribution's
            term, valid = validated_log_prob(
                distribution, value.to(torch.float64 if self._double else torch.get_default_dtype())
            )
        if message["name"] in self._layout.exact_totals:
            right = value.sum(-1) == _within(distribution).total_count
            valid = valid & right.reshape(*right.shape[: valid.dim()], -1).all(-1)
        if isinstance(message["scale"], Tensor) or message["scale"] != 1:
            term = term * message["scale"]
        if isinstance(mask, Tensor):
            term, valid = torch.where(mask, term, 0.0), valid | ~mask
        if not valid.all():
            self.refusal = self.refusal or message["name"]
        return term

    def _value(self, site: Site, distribution: Any) -> tuple[Tensor, Tensor | None]:
        """The site's constrained value, and the log-Jacobian of its transform if it has one."""
        unconstrained, jacobian, inner = (
            site.read(self._state).to(site.device, copy=True),
            None,
            _within(distribution),
        )
        link = None if site.discrete else _link(inner)
        if link == td.transforms.identity_transform:
            value = unconstrained
        elif link is not None:
            value = link(unconstrained)
            jacobian = link.log_abs_det_jacobian(unconstrained, value)
            returns = torch.allclose(link.inv(value), unconstrained, rtol=0, atol=1e-7, equal_nan=True)
            if not returns or (unconstrained.abs() > _SQUARE_OVERFLOWS).any():
                self.blurred.append(site.name)
        elif site.unconstrained_shape == site.shape:
            value = unconstrained.round()
        elif len(site.unconstrained_shape) < len(site.shape):
            value = torch.nn.functional.one_hot(unconstrained.round().long(), site.shape[-1])
        else:
            value = torch.cat(
                [unconstrained.round(), (inner.total_count - unconstrained.round().sum(-1)).unsqueeze(-1)], -1
            )
        self.values[site.name] = value.clone()
        return value.to(site.dtype), jacobian


def _within(distribution: Any) -> Any:
    """The distribution inside any `Independent`, masked or expanded wrappers."""
    while isinstance(distribution, td.Independent | dist.MaskedDistribution | dist.ExpandedDistribution):
        distribution = distribution.base_dist
    return distribution


def _link(inner: Any) -> Any:
    """The bijection from unconstrained space onto the distribution's support."""
    support = inner.support
    if isinstance(support, td.constraints.MixtureSameFamilyConstraint):
        shared = support.base_constraint
        while isinstance(shared, td.constraints.independent):
            shared = shared.base_constraint
        support = td.constraints.real if any(isinstance(x, Tensor) for x in vars(shared).values()) else shared
    elif isinstance(support, dist.mixture.MaskedConstraint):
        support = td.constraints.real
    elif isinstance(inner, td.GeneralizedPareto):  # torch's map onto an interval needs both ends finite
        support = td.constraints.greater_than(inner.loc)
    while isinstance(support, td.constraints.independent):
        support = support.base_constraint
    try:
        return td.biject_to(support)
    except NotImplementedError:
        return link_to(support)
