"""Compares the recorded values of deterministic sites with those of plain Pyro."""

from collections.abc import Iterable, Mapping

import numpy as np
from torch import Tensor

from .reference import ReferenceDensity

# The tolerance relative to an element. It is far above the rounding error of a plain float32 formula.
_OF_THE_ELEMENT = 1e-4
# The tolerance relative to the site's largest element, for one that is small because its terms cancel.
_OF_THE_SITE = 1e-6
# The absolute tolerance, for a whole site that cancels to zero, such as the sum of centred effects.
_ABSOLUTE = 1e-12


def faulty_derived(
    ours: Tensor, sizes: Mapping[str, int], references: Iterable[ReferenceDensity], magnified: float
) -> str | None:
    """The first site at which rounding does not explain `ours`, the sites' values end to end. Or None.

    The `references` should differ only by rounding, and are run only while an element is in doubt. It passes
    if it agrees with one, or is within `magnified` times their distance from the first.
    """
    own, owner = ours.numpy(force=True), np.repeat(np.arange(len(sizes)), list(sizes.values()))
    doubtful, first = np.full(len(own), True), None
    for reference in references:
        parts = [reference.values.get(name) for name in sizes]
        found = [
            part for part, size in zip(parts, sizes.values()) if part is not None and part.numel() == size
        ]
        if len(found) < len(sizes):
            if first is None:  # the model has left a site out, or changed its shape
                return next(name for name, part in zip(sizes, parts) if all(part is not x for x in found))
            continue
        theirs = np.concatenate([part.double().numpy(force=True).ravel() for part in found])
        first, largest = theirs if first is None else first, np.zeros(len(sizes))
        np.maximum.at(largest, owner, np.where(np.isfinite(theirs), np.abs(theirs), 0.0))
        with np.errstate(all="ignore"):
            spread = magnified * np.nan_to_num(np.abs(theirs - first), posinf=0.0)
            allowed = _OF_THE_ELEMENT * np.abs(theirs) + _OF_THE_SITE * largest[owner] + _ABSOLUTE + spread
            close = np.isfinite(theirs) & (np.abs(own - theirs) <= allowed)
        doubtful &= ~(close | (own == theirs) | (np.isnan(own) & np.isnan(theirs)))
        if not doubtful.any():
            return None
    return list(sizes)[owner[doubtful.argmax()]]
