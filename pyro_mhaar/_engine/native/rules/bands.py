"""Rules for the banded factorisation and triangular solves of `_core/band_algebra`, by `c/bands.c`."""

import functools
from collections.abc import Callable

from torch import Tensor

from pyro_mhaar._engine.native.nodes import FLOAT
from pyro_mhaar._engine.native.views import View

from .lowering import Lowering

# The largest bandwidth that `c/bands.c` can factor. Wider bands are left to torch.
_WIDEST = 64


def _factor(to: Lowering, bands: Tensor) -> View | None:
    count, depth, size = bands.shape
    if depth - 1 > _WIDEST:
        return None
    return to.graph.routine(
        "band_factor", FLOAT, tuple(bands.shape), [to.view(bands)], count, size, depth - 1
    )


def _solve(step: int, to: Lowering, factor: Tensor, vector: Tensor) -> View:
    (count, depth, size), views = factor.shape, [to.view(factor), to.view(vector)]
    return to.graph.routine("band_solve", FLOAT, tuple(vector.shape), views, count, size, depth - 1, step)


#: Rules for opaque functions, which are traced as one operation, by the name that their caller gives.
OPAQUE: dict[str, Callable[..., View | None]] = {
    "band factor": _factor,
    "band solve down": functools.partial(_solve, 1),
    "band solve up": functools.partial(_solve, -1),
}
