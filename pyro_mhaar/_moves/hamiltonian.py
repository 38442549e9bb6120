"""Hamiltonian Monte Carlo on the averaged target.

With the candidates v held still, prior times Z(θ; v), the sum over all paths through them, is a smooth
density of the real coordinates. Any move that keeps it, followed by a path drawn at the end, keeps the
posterior. The slope of log Z is that of each term, weighed by the chance that a path has it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from pyro_mhaar._model.program.gradients import differentiating, leaf, pulled_back
from pyro_mhaar._model.program.staging import repeat

from .candidates import Candidates, Labels, Source
from .common import Info, choose, decide, log_weight, normal, row, step_share
from .lattice import Lattice, follow, lattice_of

if TYPE_CHECKING:
    from pyro_mhaar._model.structure.alike import Alike
    from pyro_mhaar._model.structure.smooth import Centring, Smooth

#: A trajectory whose log ratio is below this has diverged.
DIVERGENT = -1000.0
MOST_LEAPFROGS = 512
_USUAL_STEP = 0.5


class Metric(NamedTuple):
    """A covariance D (I + Uᵀ (Λ - I) U) D: `scale` is D, and U's rows are orthonormal or zero."""

    scale: Tensor
    basis: Tensor
    stretch: Tensor

    def _stretched(self, x: Tensor, power: float) -> Tensor:
        return x + ((x @ self.basis.mT) * (self.stretch**power - 1)) @ self.basis

    def momentum(self, white: Tensor) -> Tensor:
        return self._stretched(white, -0.5) / self.scale

    def velocity(self, momentum: Tensor) -> Tensor:
        return self.scale * self._stretched(self.scale * momentum, 1)


@dataclass(frozen=True)
class Target:
    """`source` gives the summed group's candidates. They must not depend on the coordinates that move."""

    smooth: "Smooth"
    centring: "Centring"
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

    def slope(self, position: Tensor, still: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """The log-density and its gradient. With series that are `alike`, only the gradient is of use."""
        with differentiating():
            position, still = leaf(position), [part.clone() for part in still]
            centring = type(self.centring)(*map(Tensor.clone, self.centring))
            state, log_jacobian = self.smooth.placed(still[0], position, centring)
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

    # The first turn goes nowhere, and gives the slope at the start. So the gradient is written once.
    def turn(carry: Sequence[Tensor], step: Tensor, *still: Tensor) -> list[Tensor]:
        position, momentum, begun, first, _, _ = carry
        position = torch.addcmul(position, begun * step, metric.velocity(momentum))
        density, slope = target.slope(position, still)
        momentum = torch.addcmul(momentum, (1 + begun) / 2 * step, slope)
        return [
            position,
            momentum,
            torch.ones_like(begun),
            torch.where(begun[:, 0] > 0, first, density),
            density,
            slope,
        ]

    still, start = target.still(state), target.smooth.position(state, target.centring)
    step = step * step_share(state, _USUAL_STEP)
    white, zero = normal(state, *start.shape), torch.zeros_like(state[:, 0])
    carry = [start, metric.momentum(white), zero[:, None], zero, zero, torch.zeros_like(start)]
    position, momentum, _, first, last, slope = repeat(
        turn, carry, leapfrogs + 1, [step, *still], MOST_LEAPFROGS + 1
    )
    momentum = momentum - step / 2 * slope
    kinetic = ((momentum * metric.velocity(momentum)).sum(-1) - white.square().sum(-1)) / 2
    end, log_jacobian = target.smooth.placed(state, position, target.centring)
    if target.alike:
        lattice = target.lattice(torch.stack([state, end], 1), target.candidates(still), whole=True)
        first = log_weight(lattice.log_total[:, 0] + target.smooth.placed(state, start, target.centring)[1])
        last = log_weight(lattice.log_total[:, 1] + log_jacobian)
    info = decide(last - first - kinetic)
    state, point = choose(info.accepted, end, state), info.accepted.long()
    if target.smooth.summed is None:
        return state, info
    if not target.alike:
        lattice, point = target.lattice(state[:, None], target.candidates(still)), torch.zeros_like(point)
    return target.with_a_path(state, target.candidates(still), lattice, point), info
