"""Birth and death moves, the default jump: new elements are drawn from their prior, and the rest are kept.

What is kept retains its unconstrained coordinates, so it follows a support that moves with the index.
"""

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._core.variates import uniform
from pyro_mhaar._errors import ModelError, name_some

from .multiple_jump import JumpProposal
from .space import Space


def matching_axes(name: str, first: Space, second: Space) -> int | None:
    """The number of axes along which the site's elements can be born and die. None if it is redrawn whole."""
    if name not in first.layout.sites or name not in second.layout.sites:
        return None
    one, other = first.fields[name], second.fields[name]
    unconstrained = [space.layout.sites[name].unconstrained_shape for space in (first, second)]
    axes = len(one.batch_shape)
    compatible = one.discrete == other.discrete and axes == len(other.batch_shape)
    return axes if compatible and unconstrained[0][axes:] == unconstrained[1][axes:] else None


def _count_places(first: Space, second: Space) -> int:
    """The number of positions at which a birth can insert elements, in the site that has most."""
    places = [1]
    for name in first.layout.sites:
        if matching_axes(name, first, second) is not None:
            sizes = zip(first.fields[name].batch_shape, second.fields[name].batch_shape)
            places += [min(pair) + 1 for pair in sizes if pair[0] != pair[1]]
    return max(places)


def _kept(space: Space, other: Space, names: list[str], fraction: float) -> np.ndarray:
    """The coordinates that `space` shares with `other`, if the rest lie at `fraction` along each site."""
    kept = [np.arange(0)]
    for name in names:
        site = space.layout.sites[name]
        coordinates = site.coordinates.reshape(site.unconstrained_shape)
        sizes = zip(space.fields[name].batch_shape, other.fields[name].batch_shape)
        for axis, (mine, theirs) in enumerate(sizes):
            if mine > theirs:
                place = int(fraction * (theirs + 1))
                coordinates = np.delete(coordinates, np.arange(place, place + mine - theirs), axis)
        kept.append(coordinates.ravel())
    return np.concatenate(kept)


class Births:
    """One direction of a birth and death move, from `here` to `there`. `back` is the reverse direction.

    An auxiliary draw is the position of the birth or death, followed by a state that holds the new elements.
    """

    back: "Births"

    def __init__(self, here: Space, there: Space) -> None:
        self._there, self._places = there, _count_places(here, there)
        layout = there.layout
        shared = [name for name in layout.sites if matching_axes(name, here, there) is not None]
        # New elements are first copied from the state's last coordinate, which belongs to no site.
        sources = np.full((self._places, layout.size), here.layout.size - 1)
        for place, source in enumerate(sources):
            fraction = (place + 0.5) / self._places
            source[_kept(there, here, shared, fraction)] = _kept(here, there, shared, fraction)
        born = sources == here.layout.size - 1
        born[:, -1] = False
        self._sources, self._born = layout.tensor(sources), layout.tensor(born)
        #: The number of coordinates drawn, and their sites.
        self.size = int(born[0].sum())
        self.names = [name for name, site in layout.sites.items() if born[:, site.coordinates].any()]
        self.slow_reason: str | None = None
        for name in self.names:
            if fault := layout.sites[name].sampler_fault:
                raise ModelError(
                    f"Births at {there.label} come from the prior of '{name}', but {fault}. Correct the "
                    "distribution, or pass a `Jump` of your own."
                )
        if self.size:
            try:
                self._priors, self._fill = there.priors(self.names), there.filler(self.names)
            except NotImplementedError:
                raise ModelError(
                    f"Births at {there.label} come from the prior of {name_some(self.names)}, which cannot "
                    "be sampled. Give the site a proper prior with a `sample` method, or pass a `Jump` of "
                    "your own."
                ) from None
            if self._priors.slow_reason:
                self._fill.unrecord()
            self.slow_reason = self._priors.slow_reason or self._fill.slow_reason

    def draw(self, state: Tensor) -> Tensor:
        # Half of all births go at the end, which is the only good place when the order has a meaning.
        place = (uniform(state, len(state), 1) * (2 * self._places)).floor().clamp(max=self._places - 1)
        rows = place[:, 0].long()
        end = state.gather(1, self._sources[rows])
        if self.size:
            born = self._born[rows]
            end = torch.where(born, self._there.jittered(self._fill(torch.cat([end, born], 1))), end)
        return torch.cat([place, end], 1)

    def _log_prior(self, end: Tensor, rows: Tensor) -> Tensor:
        """The prior log-density `[row]` of the new elements of `end`, born at the positions `rows`."""
        if not self.size:
            return end.new_zeros(len(end))
        return torch.where(self._born[rows], self._priors(end), 0.0).sum(1)

    def apply(self, state: Tensor, auxiliary: Tensor) -> JumpProposal:
        # Both directions draw the position from the same distribution, which therefore cancels.
        place, rows = auxiliary[:, :1], auxiliary[:, 0].long()
        end = torch.where(self._born[rows], auxiliary[:, 1:], state.gather(1, self._sources[rows]))
        forward, back = self._log_prior(end, rows), self.back._log_prior(state, rows)
        return JumpProposal(self._there.point(end), torch.cat([place, state], 1), forward, back)


def birth_and_death(low: Space, high: Space) -> tuple[Births, Births]:
    up, down = Births(low, high), Births(high, low)
    up.back, down.back = down, up
    return up, down
