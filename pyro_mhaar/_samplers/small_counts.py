"""Metropolis steps of the small counts that HMC through counts holds fixed, where nothing sums them out.

In a series, to change one count alone shifts every later total. So most steps change a few counts at once,
such as moving an event to the next day. They are short vectors of integers in the metric of the Hessian,
found by greedy lattice reduction.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_mhaar._core.acceptance import Info, Proposal, choose
from pyro_mhaar._core.variates import uniform
from pyro_mhaar._errors import name_some
from pyro_mhaar._model.structure.marginal_target import RelaxedTarget
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._problem.tuning import Tuning

from .base import Evidence, Learner, Situation, Transition
from .metropolis import metropolis

# The number of steps for each count that change a second count too, each a different one.
_PARTNERS = 4
# The further counts that such a step may change.
_FURTHER = 2


class LatticeSteps(NamedTuple):
    """A table `[step, place]` of coordinates and of integers to add, and the steps' cumulative shares."""

    coordinates: Tensor
    changes: Tensor
    levels: Tensor

    @classmethod
    def fit(cls, target: RelaxedTarget, precision: Tensor, small: Tensor) -> "LatticeSteps":
        """The steps that begin with the `small` counts. `precision` is `[block, count, count]`."""
        size = precision.shape[-1]
        own = torch.arange(size, device=precision.device).expand_as(small)[..., None]
        diagonal = precision.diagonal(dim1=1, dim2=2).masked_fill(~target.present, torch.inf)[:, None]
        partners = (
            (2 * precision.abs() - diagonal)
            .scatter(2, own, -torch.inf)
            .topk(min(_PARTNERS, size - 1))
            .indices
        )
        alone = torch.cat([torch.ones_like(own), 0 * own.expand(-1, -1, 1 + _FURTHER)], 2).to(precision)
        places, changes = [own.expand_as(alone)], [alone]
        for partner in partners.split(1, 2) if size > 1 else ():
            # Row i is the precision times the step that begins with count i.
            product, taken, signs = precision, [own], [alone[..., :1]]
            for added in range(1 + _FURTHER):
                gains = (2 * product.abs() - diagonal).scatter(2, torch.cat(taken, 2), -torch.inf)
                best, place = gains.max(2, keepdim=True)
                taken.append(place if added else partner)
                signs.append(-product.gather(2, taken[-1]).sign() * (best > 0 if added else 1))
                product = product + signs[-1] * precision.gather(1, taken[-1].expand_as(precision))
            places.append(torch.cat(taken, 2))
            changes.append(torch.cat(signs, 2))
        coordinates = target.counts.gather(1, torch.stack(places, 2).flatten(1)).view(-1, 2 + _FURTHER)
        shares = small.flatten().repeat_interleave(len(places)).cumsum(0).to(precision)
        steps = torch.stack(changes, 2).view_as(coordinates) * torch.isin(
            coordinates, target.counts[target.present]
        )
        return cls(coordinates.to(precision), steps, shares / shares[-1])

    def propose(self, state: Tensor) -> Proposal:
        """One of the steps, forwards or backwards with equal probability."""
        which, direction = uniform(state, 2, len(state), 1)
        rows = torch.searchsorted(self.levels, which, right=True)[:, 0].clamp(max=len(self.levels) - 1)
        changes = self.changes[rows] * torch.where(direction < 0.5, -1.0, 1.0)
        return Proposal(
            state.scatter_add(1, self.coordinates[rows].long(), changes), torch.zeros_like(state[:, 0])
        )


@dataclass(frozen=True, kw_only=True)
class SmallCounts(Learner):
    """One step of a small count and a few others. HMC through counts fits it, and offers it beside itself."""

    name = "small counts"

    @classmethod
    def learn(cls, situation: Situation, evidence: Evidence) -> Sequence[Learner]:
        return ()

    def moves(self, problem: Problem) -> Sequence[str]:
        assert problem.relaxed is not None
        return problem.relaxed.names

    def bind(self, problem: Problem, tuning: Tuning) -> Transition:
        steps, model = LatticeSteps(**tuning.learned[self.name]), problem.model

        def move(state: Tensor, _: Proposal) -> tuple[Tensor, Info]:
            written = model.outward(state)
            moved, info = metropolis(written, steps.propose(written), model.written.log_density)
            return choose(info.accepted, model.inward(moved), state), info

        return move

    def describe(self, problem: Problem) -> str:
        return f"Metropolis step of a small count among {name_some(self.moves(problem))}"
