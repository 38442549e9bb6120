"""Finds the distribution function of a distribution object: by its family, by its parts, or by its `cdf`."""

import copy
import math
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch import distributions as td

from pyro_mhaar._model.sites.anatomy import (
    Opaque,
    follows,
    in_library,
    innermost,
    owner,
    rebuilt,
    steps_of,
    widened,
)

from ._cumulative import Cumulative
from ._families import FAMILIES
from ._incomplete import TINY, Tails
from ._ranges import End, greater, is_unbounded, lesser

# The families that take either `probs` or `logits`.
_BY_LOGITS = (td.Binomial, td.NegativeBinomial, td.Geometric)
# The largest float64 below 1.
_NEARLY_ONE = 1 - 2.0**-53
# A tail from a plain `cdf` counts as zero below this many rounding errors. Dividing by such noise would make
# spikes in a density, on which a chain would stay.
_ROUNDINGS = 100


class NoCumulative(Exception):
    """The distribution function is unknown. The message says why, and what to do."""


def parameter_of(base: Any) -> Tensor:
    """One of the distribution's floating-point tensors, from which to take a dtype and a device."""
    for held in vars(base).values():
        if isinstance(held, td.Distribution):
            return parameter_of(held)
        if isinstance(held, Tensor) and held.is_floating_point():
            return held
    return torch.zeros(())


def in_double(base: Any) -> Any:
    """A float64 copy of the distribution where that is possible, with `probs` turned into `logits`.

    Torch would clamp a small probability in the density. Divided by an exact mass, that is far from right.
    """
    wide = widened(base) or copy.copy(base)
    given = next((name for name in vars(wide) if name in ("probs", "logits")), None)
    if isinstance(wide, _BY_LOGITS) and given == "probs":
        probs = vars(wide).pop("probs")
        inside = probs.clamp(TINY, _NEARLY_ONE)
        # As elsewhere in the package, rounding may put a probability just above 1.
        valid = (probs >= 0) & (probs <= 1 + torch.finfo(torch.float32).eps)
        wide.logits = torch.where(valid, inside.log() - (-inside).log1p(), math.nan)
    return wide


def cumulative_of(base: Any) -> Cumulative:
    """Raises `NoCumulative` if there is none. Only the range is computed now, and the rest when it is asked."""
    base, kind = innermost(base), type(innermost(base))
    if hasattr(base, "_cumulative"):
        return base._cumulative()
    if in_library(owner(kind, "log_prob")):
        for ancestor in kind.__mro__:
            if ancestor in FAMILIES:
                return FAMILIES[ancestor](base)
    if follows(base, td.TransformedDistribution):
        found = cumulative_of(base.base_dist)
        for step in steps_of(base.transforms):
            found = _transformed(found, step, parameter_of(base))
        return found
    if follows(base, dist.ZeroInflatedDistribution):
        return _zero_inflated(base)
    if follows(base, td.MixtureSameFamily):
        return _mixture(base)
    if follows(base, dist.MaskedDistribution):
        raise NoCumulative("it is masked. Call `.mask(...)` on the result instead")
    # An inherited `cdf` does not belong to a density that was overridden.
    if owner(kind, "cdf") is td.Distribution or not issubclass(owner(kind, "cdf"), owner(kind, "log_prob")):
        raise NoCumulative(
            f"{kind.__name__} has no `cdf` for its density. Give it one in a subclass, or use one of the "
            "families in docs/truncation.md"
        )
    return _from_cdf(base)


def _declared_range(support: Any) -> tuple[End, End]:
    return getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)


def _from_cdf(base: Any) -> Cumulative:
    def within(point: Tensor) -> Tails:
        try:
            wide = rebuilt(base, lambda x: x.double() if x.is_floating_point() else x)
        except Opaque:
            wide = base
        dtype = parameter_of(wide).dtype
        cdf, least = wide.cdf(point.to(dtype)).double(), _ROUNDINGS * torch.finfo(dtype).eps
        return Tails(*[torch.where(p < least, -math.inf, p.clamp(min=least).log()) for p in (cdf, 1 - cdf)])

    support = base.support
    low, high = _declared_range(support)
    if support.is_discrete and is_unbounded(low):
        raise NoCumulative(f"{type(base).__name__} has no least value. Declare a `support` that has one")
    return Cumulative(within, low, high, discrete=support.is_discrete)


def _image(step: td.Transform, end: End, like: Tensor) -> Tensor:
    """The transform at an end of a range, with no gradient where either is infinite."""
    end = end if isinstance(end, Tensor) else like.new_tensor(end)
    limit = step(end).detach()
    finite = (end.abs() < math.inf) & (limit.abs() < math.inf)
    return torch.where(finite, step(torch.where(finite, end, 0.5)), limit)


def _transformed(inner: Cumulative, step: td.Transform, like: Tensor) -> Cumulative:
    if inner.discrete:
        raise NoCumulative("it is a transformed count. Put the bounds on the count, and transform its value")
    try:
        sign: Any = step.sign if step.bijective and not step.domain.event_dim else None
    except NotImplementedError:
        sign = None
    if sign is None:
        raise NoCumulative(
            f"its {type(step).__name__} is not known to be monotone. Use a bijective transform of single "
            "numbers that has a `sign`"
        )
    falls, inverse = sign < 0, inner.quantile
    given, domain = (inner.low, inner.high), _declared_range(step.domain)
    if not any(isinstance(end, Tensor) for end in given + domain) and given == domain:
        low, high = _declared_range(step.codomain)
    else:
        ends = [_image(step, end, like) for end in given]
        low, high = lesser(*ends), greater(*ends)
    return Cumulative(
        lambda x: inner.tails(step.inv(x), x).swapped(falls),
        low,
        high,
        (lambda level: step(inverse(level.swapped(falls)))) if inverse else None,
    )


def _zero_inflated(base: Any) -> Cumulative:
    inner = cumulative_of(base.base_dist)
    if not inner.discrete or isinstance(inner.low, Tensor) or inner.low != 0:
        raise NoCumulative("only a count that starts at zero may be zero-inflated. Sample the gate as a site")

    def within(k: Tensor) -> Tails:
        here, logit = inner.tails(k, k), base.gate_logits
        kept = torch.nn.functional.logsigmoid(-logit)
        return Tails(kept + torch.logaddexp(logit, here.log_cdf), kept + here.log_sf)

    return Cumulative(within, 0, inner.high, discrete=True)


def _mixture(base: Any) -> Cumulative:
    inner = cumulative_of(base.component_distribution)

    def within(point: Tensor) -> Tails:
        weights = base.mixture_distribution.logits.log_softmax(-1)
        return Tails(*[(weights + side).logsumexp(-1) for side in inner.tails(point[..., None], point)])

    low = torch.atleast_1d(inner.low).amin(-1) if isinstance(inner.low, Tensor) else inner.low
    high = torch.atleast_1d(inner.high).amax(-1) if isinstance(inner.high, Tensor) else inner.high
    return Cumulative(within, low, high, discrete=inner.discrete)
