"""Hamiltonian Monte Carlo on the averaged target.

With the candidates v held still, prior times Z(θ; v), the sum over all paths through them, is a smooth
density of the real coordinates. Any move that keeps it, followed by a path drawn at the end, keeps the
posterior. The slope of log Z is that of each term, weighed by the chance that a path has it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from pyro_mhaar._model.program.gradients import differentiating, leaf, pulled_back

from .candidates import Candidates, Labels, Source
from .common import Info, choose, decide, log_weight, normal, row
from .integrator import integrate, jittered, tell_bounds_apart
from .lattice import Lattice, follow, lattice_of
from .transforms.base import Transform, forward, inverse
from .transforms.metric import Metric

if TYPE_CHECKING:
    from pyro_mhaar._model.structure.alike import Alike
    from pyro_mhaar._model.structure.smooth import Smooth

MOST_LEAPFROGS = 512
_USUAL_STEP = 0.5


@dataclass(frozen=True)
class Target:
    """`source` gives the summed group's candidates. They must not depend on the coordinates that move."""

    smooth: "Smooth"
    #: HMC moves the real coordinates as these standardise them.
    transforms: Sequence[Transform]
    source: Source | None
    #: As in `Latents.weigh`.
    heads: int | None = None
    #: What gives the slope, if the candidates are all the labels.
    alike: "Alike | None" = None

    def still(self, state: Tensor) -> list[Tensor]:
        """What stays as it is along a trajectory: the state, and the parts of the candidates."""
        if self.source is None:
            return [state]
        found = self.source(state[:, None], state)
        return [
            state,
            *[part for part in (found.values, found.log_proposal, found.current) if part is not None],
        ]

    def candidates(self, still: Sequence[Tensor]) -> Candidates:
        return (
            Candidates(still[1], current=still[2])
            if isinstance(self.source, Labels)
            else Candidates(*still[1:])
        )

    def position(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """The standardised real coordinates, and the log-determinant of the transforms there."""
        standard, log_det = inverse(self.transforms, state)
        return standard.gather(1, self.smooth.index.expand(len(state), -1)), log_det

    def placed(self, state: Tensor, position: Tensor) -> tuple[Tensor, Tensor]:
        """The state at a position, and the log-determinant."""
        return forward(self.transforms, self._with(state, position))

    def _with(self, state: Tensor, position: Tensor) -> Tensor:
        return state.scatter(1, self.smooth.index.expand(position.shape), position)

    def slope(self, position: Tensor, still: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """The log-density and its gradient. With series that are `alike`, only the gradient is of use."""
        with differentiating():
            position, still = leaf(position), [part.clone() for part in still]
            transforms = [transform.for_autograd() for transform in self.transforms]
            state, log_jacobian = forward(transforms, self._with(still[0], position))
            ones = torch.ones_like(log_jacobian)
            if (latents := self.smooth.summed) is None:
                total = self.smooth.model.total(state)
                outputs, weights, density = [total], [ones], total.detach()
            else:
                points, alike = state[:, None], self.alike
                candidates = Candidates(still[1]) if alike else self.candidates(still)
                weighed = (
                    alike.weigh(points, candidates.values)
                    if alike
                    else latents.weigh(points, candidates.values, whole=True, heads=self.heads)
                )
                detached = [None if part is None else part.detach() for part in weighed]
                lattice = lattice_of(alike or latents, detached, points, candidates)
                outputs = [part for part in weighed if part is not None]
                chances = [part for part in lattice.marginals() if part is not None]
                weights = [ones[:, None], *[part * alike.counts if alike else part for part in chances]]
                density = 0 * ones if alike else lattice.log_total[:, 0]
            (slope,) = pulled_back([log_jacobian, *outputs], [ones, *weights], [position])
            return log_weight(density + log_jacobian.detach()), slope.nan_to_num(0.0, 0.0, 0.0)

    def lattice(self, points: Tensor, candidates: Candidates, whole: bool = False) -> Lattice:
        latents = self.smooth.summed
        assert latents is not None
        weighed = latents.weigh(points, candidates.values, whole=whole, heads=self.heads)
        return lattice_of(latents, weighed, points, candidates)

    def with_a_path(self, state: Tensor, candidates: Candidates, lattice: Lattice, point: Tensor) -> Tensor:
        assert self.smooth.summed is not None
        chosen = follow(candidates.values[:, 0], lattice.draw(point)).squeeze(1)
        moved = self.smooth.summed.write(state, candidates.as_coordinates(chosen))
        return choose(row(lattice.log_total, point).isfinite(), moved, state)


def hamiltonian(
    state: Tensor, step: Tensor, leapfrogs: int | Tensor, target: Target, metric: Metric
) -> tuple[Tensor, Info]:
    """`step` is `[chain, 1]`."""

    def drift(position: Tensor, momentum: Tensor, time: Tensor) -> tuple[Tensor, Tensor]:
        return torch.addcmul(position, time, metric.velocity(momentum)), momentum

    still, (start, first_log_det) = target.still(state), target.position(state)
    step, white = jittered(step.expand(len(state), 1), _USUAL_STEP), normal(state, *start.shape)
    position, momentum, first, last = integrate(
        start,
        metric.momentum(white),
        step,
        leapfrogs,
        MOST_LEAPFROGS,
        drift,
        lambda position, *still: target.slope(position, still),
        still,
        gradient_at_ends=True,
    )
    kinetic = ((momentum * metric.velocity(momentum)).sum(-1) - white.square().sum(-1)) / 2
    end, log_det = target.placed(state, position)
    if target.alike:
        lattice = target.lattice(torch.stack([state, end], 1), target.candidates(still), whole=True)
        first, last = (lattice.log_total + torch.stack([first_log_det, log_det], 1)).unbind(1)
    info = tell_bounds_apart(decide(last - first - kinetic), last, kinetic)
    state, point = choose(info.accepted, end, state), info.accepted.long()
    if target.smooth.summed is None:
        return state, info
    if not target.alike:
        lattice, point = target.lattice(state[:, None], target.candidates(still)), torch.zeros_like(point)
    return target.with_a_path(state, target.candidates(still), lattice, point), info
