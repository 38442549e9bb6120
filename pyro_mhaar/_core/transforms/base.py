"""The interface of a reparameterisation, and the ways in which a sampler can use any of them.

States are `[chain, coordinate]`. A standardised state has ε in the place of z. A sequence of transforms is
applied in order by `forward`, so an upper level of a hierarchy comes before a lower one. Every
log-determinant is that of dz/dε, with one value for each chain.
"""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor

from pyro_mhaar._compat import tree_map_only
from pyro_mhaar._core.acceptance import Info, LogDensity, Proposal
from pyro_mhaar._core.variates import normal
from pyro_mhaar._model.program.operations import pick


class Bijection(Protocol):
    """An invertible map of some coordinates, with all others fixed."""

    def forward(self, standard: Tensor) -> Tensor:
        """z from ε."""

    def inverse(self, values: Tensor) -> Tensor:
        """ε from z."""

    def log_det(self, standard: Tensor) -> Tensor:
        """log |dz/dε|."""


class Affine(NamedTuple):
    """z = location + scale ε, element by element. `log_scale` is summed over the elements."""

    location: Tensor
    scale: Tensor
    log_scale: Tensor

    def forward(self, standard: Tensor) -> Tensor:
        return torch.addcmul(self.location, self.scale, standard)

    def inverse(self, values: Tensor) -> Tensor:
        return (values - self.location) / self.scale

    def log_det(self, standard: Tensor) -> Tensor:
        return self.log_scale


@dataclass(frozen=True)
class Transform(ABC):
    """A bijection of some coordinates of the state, which may depend on the others."""

    @property
    @abstractmethod
    def index(self) -> Tensor:
        """The indices in the state of the coordinates that are transformed."""

    @abstractmethod
    def given(self, state: Tensor) -> Bijection:
        """The bijection at this state. It must not read the transform's own coordinates."""

    def read(self, state: Tensor) -> Tensor:
        """The transform's own coordinates, in the shape that its bijection takes."""
        return pick(state, self.index)

    def write(self, state: Tensor, values: Tensor) -> Tensor:
        return state.scatter(-1, self.index.expand(values.shape), values)

    def for_autograd(self) -> Self:
        """A copy with cloned tensors. Autograd refuses those that warm-up made in inference mode."""
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return dataclasses.replace(self, **tree_map_only(Tensor, Tensor.clone, fields))


@dataclass(frozen=True)
class Fixed(Transform):
    """The same bijection at every state."""

    coordinates: Tensor
    bijection: Bijection

    @property
    def index(self) -> Tensor:
        return self.coordinates

    def given(self, state: Tensor) -> Bijection:
        return self.bijection


def forward(transforms: Sequence[Transform], state: Tensor) -> tuple[Tensor, Tensor]:
    """The state that a standardised one maps to, and the log-determinant."""
    log_det = state.new_zeros(len(state))
    for transform in transforms:
        bijection, standard = transform.given(state), transform.read(state)
        state, log_det = (
            transform.write(state, bijection.forward(standard)),
            log_det + bijection.log_det(standard),
        )
    return state, log_det


def inverse(transforms: Sequence[Transform], state: Tensor) -> tuple[Tensor, Tensor]:
    """The standardised state, and the log-determinant of the forward map there."""
    log_det = state.new_zeros(len(state))
    for transform in reversed(transforms):
        bijection = transform.given(state)
        standard = bijection.inverse(transform.read(state))
        state, log_det = transform.write(state, standard), log_det + bijection.log_det(standard)
    return state, log_det


def pull_back(transforms: Sequence[Transform], log_density: LogDensity) -> LogDensity:
    """The log-density of standardised states `[*batch, coordinate]`."""

    def of_standard(states: Tensor) -> Tensor:
        placed, log_det = forward(transforms, states.flatten(0, -2))
        return (log_density(placed) + log_det).reshape(states.shape[:-1])

    return of_standard


def _changed(standard: Tensor, state: Tensor, proposed: Tensor) -> Tensor:
    """The standardised state, with the coordinates that a proposal has changed."""
    return torch.where(proposed == state, standard, proposed)


def reparameterised(
    state: Tensor,
    proposal: Proposal,
    transforms: Sequence[Transform],
    step: Callable[[Tensor, Proposal], tuple[Tensor, Info]],
) -> tuple[Tensor, Info]:
    """Runs any sampler's `step` in standardised coordinates.

    The step must leave the density of `pull_back` invariant. The proposal may change only coordinates that no
    transform maps.
    """
    standard, _ = inverse(transforms, state)
    moved, info = step(standard, Proposal(_changed(standard, state, proposal.state), proposal.log_ratio))
    return forward(transforms, moved)[0], info


@dataclass(frozen=True)
class NonCentred:
    """A non-centred move (Papaspiliopoulos, Roberts and Sköld, 2007): z follows the parameters at fixed ε.

    It serves as the auxiliary draw of MHAAR, in which ε also takes a normal step of standard deviation
    `spread`.
    """

    transforms: Sequence[Transform]
    spread: float = 0.0

    def __call__(self, start: Tensor, target: Tensor, count: int) -> tuple[Tensor, Tensor]:
        standard, before = inverse(self.transforms, start)
        standard = _changed(standard, start, target)[:, None].expand(-1, count, -1).flatten(0, 1)
        for transform in self.transforms if self.spread else ():
            values = transform.read(standard)
            standard = transform.write(standard, values + self.spread * normal(values, *values.shape))
        ends, after = (part.unflatten(0, (-1, count)) for part in forward(self.transforms, standard))
        return ends, after - before[:, None]

    def along(self, state: Tensor, proposal: Proposal) -> Proposal:
        """The proposal with z moved too, and the Jacobian in its ratio."""
        if not self.transforms:
            return proposal
        ends, log_det = self(state, proposal.state, 1)
        return Proposal(ends[:, 0], proposal.log_ratio + log_det[:, 0])
