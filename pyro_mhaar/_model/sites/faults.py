"""Detects observations that are impossible for all latent values: NaNs, and data outside a fixed support."""

from torch import Tensor
from torch.distributions import constraints

from . import densities, supports
from .anatomy import Weighted, innermost
from .unnormalized import Unnormalized


def data_fault(name: str, site: Weighted, value: Tensor) -> str | None:
    """An error message if the observation is invalid whatever the parameters are, or else None."""
    base, events = innermost(site.base), len(site.base.event_shape)
    bad, cause = value.isnan(), "is NaN"
    if events:
        bad = bad.flatten(-events).any(-1)
    mask = supports.all_of(site.masks) if site.masks else True
    if (bad & mask).any():
        # Some distributions take NaN for a missing value.
        if not isinstance(base, Unnormalized) and densities.observed_term(site, value).isfinite().all():
            return None
    else:
        support = supports.support_of(base)
        cause = f"is outside the support of {type(base).__name__}"
        if not constraints.is_dependent(getattr(type(base), "support", constraints.dependent)):
            bad = ~support.check(value if value.is_floating_point() or value.is_complex() else value.double())
        elif support.is_discrete and not events:
            low, high = supports.fixed_bounds(base)
            bad = (value < low) | (value > high) | (value.double() % 1 != 0)
    bad = bad & mask
    if not bad.any():
        return None
    where = f" at index {bad.nonzero()[0].tolist()}" if bad.dim() else ""
    return (
        f"The observation at site '{name}' {cause}{where}. Correct the data or the distribution, or hide "
        "missing values with `pyro.poutine.mask` or `obs_mask`."
    )
