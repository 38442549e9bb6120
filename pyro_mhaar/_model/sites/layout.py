"""Where each latent site lies in the flat vector that is the state of a chain."""

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

_FEW_VALUES = 16


@dataclass
class Site:
    name: str
    shape: torch.Size
    dtype: torch.dtype
    device: torch.device
    unconstrained_shape: torch.Size
    start: int
    discrete: bool
    bounds: tuple[float, float]
    unordered: bool
    #: The lines of the model that made it. Sites of one loop share them.
    origin: Hashable
    #: The least and greatest value to hand out, so that rounding never puts one on a bound.
    limits: tuple[float, float]
    #: Whether its value can round onto a bound, where its density would then be wrong.
    can_blur: bool
    #: Why its `sample` must not be used for proposals, or None.
    sampler_fault: str | None = None

    @property
    def size(self) -> int:
        return self.unconstrained_shape.numel()

    @property
    def coordinates(self) -> np.ndarray:
        return np.arange(self.start, self.start + self.size)

    @property
    def categorical(self) -> bool:
        """Whether its values are best treated as a list of labels."""
        return self.discrete and (self.unordered or self.bounds[1] - self.bounds[0] < _FEW_VALUES)

    def inside(self, value: Tensor) -> Tensor:
        """A copy of the value, within `limits`."""
        return value.clone() if self.limits == (-math.inf, math.inf) else value.clamp(*self.limits)

    def read(self, state: Tensor) -> Tensor:
        return state[..., self.start : self.start + self.size].reshape(
            state.shape[:-1] + self.unconstrained_shape
        )


class Layout:
    """The state is float64 and unconstrained. Its last entry is scratch space, for the padding of groups."""

    def __init__(self, sites: Sequence[Site], device: torch.device, unnormalized: Sequence[str] = ()) -> None:
        self.sites = {site.name: site for site in sites}
        self.device = device
        #: The observed sites whose normalising constant is unknown.
        self.unnormalized = list(unnormalized)
        #: `[2, coordinate]`: the prior's middle and rough standard deviation, given typical parents.
        self.prior = torch.zeros(2, 1, dtype=torch.float64, device=device)
        #: `[coordinate]`: where each value is zero. It is infinite for a bound, and NaN if there is none.
        self.zero = torch.full((1,), math.nan, dtype=torch.float64, device=device)
        #: The observed counts whose total is itself sampled.
        self.exact_totals: set[str] = set()
        sizes = [site.size for site in sites] + [1]
        self.size = sum(sizes)
        self.site_of = np.repeat(np.arange(len(sizes)), sizes)
        self.discrete = np.array([site.discrete for site in sites] + [False])[self.site_of]
        self.categorical = np.array([site.categorical for site in sites] + [False])[self.site_of]
        bounds = np.array([site.bounds for site in sites] + [(-math.inf, math.inf)], dtype=float)
        self.low, self.high = bounds[self.site_of].T

    def coordinates(self, names: Iterable[str]) -> np.ndarray:
        return np.concatenate([np.arange(0), *[self.sites[name].coordinates for name in names]])

    def tensor(self, array: np.ndarray) -> Tensor:
        return torch.tensor(np.ascontiguousarray(array), device=self.device)


class AsWritten:
    """A model whose states hold its sites' own free coordinates. Another form overrides all of this."""

    #: The sites whose places hold something else.
    reparameterised: Sequence[str] = ()

    @property
    def written(self) -> Any:
        return self

    def inward(self, states: Tensor) -> Tensor:
        """From the sites' own coordinates to this model's."""
        return states

    def outward(self, states: Tensor) -> Tensor:
        return states
