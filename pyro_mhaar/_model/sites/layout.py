"""Where each latent site lies in the flat vector that is the state of a chain."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

# An integer site with at most this many values is treated as categorical. A heuristic: enumerating the values
# avoids a random walk, but costs an evaluation for each.
_FEW_VALUES = 16


class Output(NamedTuple):
    """The shape and type of one draw of a site."""

    shape: torch.Size
    dtype: torch.dtype


@dataclass
class Site:
    """A latent site, and its slice of the state, which begins at `start`."""

    name: str
    shape: torch.Size
    dtype: torch.dtype
    device: torch.device
    unconstrained_shape: torch.Size
    start: int
    discrete: bool
    bounds: tuple[float, float]
    unordered: bool
    #: The lines of the model that made it. Sites of one loop share them, as do sites that are recorded alike.
    origin: Hashable
    #: The range to which values are clamped, so that rounding never puts one on a bound of the support.
    limits: tuple[float, float]
    #: Whether its value can round onto a bound, where its density would then be wrong.
    can_blur: bool
    #: Whether torch or Pyro wrote its sampler and its density, which is then known to be normalised.
    trusted: bool = False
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
        """Whether its values are treated as categories: they are unordered, or few."""
        return self.discrete and (self.unordered or self.bounds[1] - self.bounds[0] < _FEW_VALUES)

    @property
    def categories(self) -> int:
        """The number of its values if it is categorical, and else 0."""
        return int(self.bounds[1] - self.bounds[0] + 1) if self.categorical else 0

    def inside(self, value: Tensor) -> Tensor:
        """A copy of the value, within `limits`."""
        return value.clone() if self.limits == (-math.inf, math.inf) else value.clamp(*self.limits)

    def read(self, state: Tensor) -> Tensor:
        """The site's coordinates `[..., *unconstrained_shape]` in a state `[..., coordinate]`."""
        return state[..., self.start : self.start + self.size].reshape(
            state.shape[:-1] + self.unconstrained_shape
        )


class Layout:
    """The positions of all latent sites in the state.

    The state is float64 and unconstrained. Its last entry is scratch space, used to pad blocks of unequal
    size.
    """

    def __init__(self, sites: Sequence[Site], device: torch.device, unnormalized: Sequence[str] = ()) -> None:
        self.sites = {site.name: site for site in sites}
        self.device = device
        #: Whether the model computes anything on another device than the CPU.
        self.uses_gpu = device.type != "cpu"
        #: The observed sites whose normalising constant is unknown.
        self.unnormalized = list(unnormalized)
        #: `[2, coordinate]`: the prior's rough median and standard deviation, given typical parents.
        self.prior = torch.zeros(2, 1, dtype=torch.float64, device=device)
        #: `[coordinate]`: the coordinate at which the site's value is zero. Infinite if zero is a bound of
        #: the support, and NaN if there is no such coordinate.
        self.zero = torch.full((1,), math.nan, dtype=torch.float64, device=device)
        #: The observed multinomial sites whose total may depend on latent values, and so must be enforced.
        self.exact_totals: set[str] = set()
        #: The deterministic sites whose draws are kept. They are functions of the state, and no part of it.
        self.derived: dict[str, Output] = {}
        sizes = [site.size for site in sites] + [1]
        self.size = sum(sizes)
        self.site_of = np.repeat(np.arange(len(sizes)), sizes)
        self.discrete = np.array([site.discrete for site in sites] + [False])[self.site_of]
        self.categorical = np.array([site.categorical for site in sites] + [False])[self.site_of]
        bounds = np.array([site.bounds for site in sites] + [(-math.inf, math.inf)], dtype=float)
        self.low, self.high = bounds[self.site_of].T

    def coordinates(self, names: Iterable[str]) -> np.ndarray:
        return np.concatenate([np.arange(0), *[self.sites[name].coordinates for name in names]])

    def shape_of(self, name: str) -> torch.Size:
        """The shape of the value of a latent site, or of a deterministic one that is kept."""
        return (self.sites.get(name) or self.derived[name]).shape

    def tensor(self, array: np.ndarray) -> Tensor:
        return torch.tensor(np.ascontiguousarray(array), device=self.device)


def families(sites: Iterable[Site]) -> list[list[Site]]:
    """The non-empty sites, grouped by the line of the model that makes them and by whether discrete."""
    found = defaultdict(list)
    for site in sites:
        if site.size:
            found[site.origin, site.discrete].append(site)
    return list(found.values())


class AsWritten:
    """Base for a model in its original parameterisation. A reparameterised model overrides every member."""

    #: The sites whose entries in the state hold something other than their own unconstrained coordinates.
    reparameterised: Sequence[str] = ()

    @property
    def written(self) -> Any:
        """The model in its original parameterisation."""
        return self

    def inward(self, states: Tensor) -> Tensor:
        """Map states from the sites' own coordinates to this model's."""
        return states

    def outward(self, states: Tensor) -> Tensor:
        """The inverse of `inward`."""
        return states
