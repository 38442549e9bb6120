"""The density that a Hamiltonian trajectory follows, in the standardised coordinates in which it runs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from pyro_mhaar._model.program.gradients import differentiating, leaf, vector_jacobian_product

from .acceptance import Info, choose, log_weight
from .candidates import Candidates, Enumeration, Source
from .integrator import DIVERGENT
from .marginal_density import PLAIN, Shortcuts, exact_marginal, over_candidates
from .refresh import refresh_only
from .transforms.base import Transform, forward, inverse

if TYPE_CHECKING:
    from pyro_mhaar._model.structure.marginal_target import MarginalTarget


@dataclass(frozen=True)
class Target:
    """The density that HMC samples: that of the continuous coordinates, with one group summed out.

    `source` gives that group's candidates. They must not depend on the coordinates that move.
    """

    marginal: "MarginalTarget"
    #: The reparameterisation, from the standardised coordinates that HMC moves to the model's own.
    transforms: Sequence[Transform]
    source: Source | None
    shortcuts: Shortcuts = PLAIN
    #: Transforms that come before those. They take only the position, which may be far shorter than a state.
    skews: Sequence[Transform] = ()

    @property
    def is_exact(self) -> bool:
        """Whether the density is the true marginal, and so needs no candidates from the current state."""
        return self.source is None or isinstance(self.source, Enumeration)

    def constants(self, state: Tensor) -> list[Tensor]:
        """The tensors that are constant along a trajectory: the state, then the fields of any candidates."""
        if self.source is None or self.is_exact:
            return [state]
        found = self.source(state[:, None], state)
        return [state, *[part for part in (found.values, found.log_proposal) if part is not None]]

    def position(self, state: Tensor) -> Tensor:
        """The standardised continuous coordinates."""
        return inverse(self.skews, self.marginal.read_position(inverse(self.transforms, state)[0]))[0]

    def _with(self, state: Tensor, position: Tensor) -> Tensor:
        return state.scatter(1, self.marginal.index.expand(position.shape), position)

    def gradient(
        self,
        position: Tensor,
        constants: Sequence[Tensor],
        start: Tensor | None = None,
        with_density: bool = True,
    ) -> tuple[Tensor, Tensor]:
        """Return the log-density and its gradient. `start` is the position of the state in `constants`."""
        (state, *fields), marginal = constants, self.marginal
        with differentiating():
            moving = leaf(position)
            values, log_det = forward([each.for_autograd() for each in self.skews], moving)
            transforms = [each.for_autograd() for each in self.transforms]
            placed, more = forward(transforms, self._with(state.clone(), values))
            values, log_det = marginal.read_position(placed) if transforms else values, log_det + more
        transformed = transforms or self.skews
        if self.is_exact:
            rest = marginal.read_rest(placed.detach())
            if start is not None and transformed:
                # The transforms and their inverses round, which would hide that this state has been seen.
                rest = choose((position == start).all(1), marginal.read_rest(state), rest)
            density, gradient = exact_marginal(marginal, self.shortcuts, rest, with_density)
        else:
            density, gradient = over_candidates(marginal, placed.detach(), Candidates(*fields))
            gradient = marginal.read_position(gradient).nan_to_num(0.0, 0.0, 0.0)
        if not transformed:
            return log_weight(density), gradient
        with differentiating():
            (gradient,) = vector_jacobian_product(
                [values, log_det], [gradient, torch.ones_like(log_det)], [moving]
            )
        return log_weight(density + log_det.detach()), gradient.nan_to_num(0.0, 0.0, 0.0)

    def ended(
        self, state: Tensor, position: Tensor, info: Info, constants: Sequence[Tensor]
    ) -> tuple[Tensor, Info]:
        """The result of a trajectory that ends at `position`, with the group redrawn unless `is_exact`.

        If the group is summed within windows, only a chain whose counts are inside them may move.
        """
        if (summed := self.marginal.summed) and summed.whole:
            inside = summed.contains(state)
            info = Info(info.accepted & inside, info.log_ratio.masked_fill(~inside, DIVERGENT))
        read, position = self.marginal.read_position, forward(self.skews, position)[0]
        values = read(forward(self.transforms, self._with(state, position))[0])
        state = self._with(state, choose(info.accepted, values, read(state)))
        if self.is_exact:
            return state, info
        assert summed is not None
        return refresh_only(state, summed, lambda *_: Candidates(*constants[1:]))[0], info
