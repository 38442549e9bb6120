"""The baselines' fixed lists of moves."""

from typing import NamedTuple

from pyro_mhaar._errors import ModelError, name_some
from pyro_mhaar._sampler.kinds.base import Move
from pyro_mhaar._sampler.kinds.neighbours import OneChange
from pyro_mhaar._sampler.kinds.particle_filter import COUNTS
from pyro_mhaar._sampler.kinds.sources import SOURCES
from pyro_mhaar._sampler.kinds.transport import Transport
from pyro_mhaar._sampler.problem import Problem

from ._kinds import AnnealedMove, GibbsUpdate, Held, PseudoMarginal


def _label_moves(problem: Problem) -> list[Move]:
    """Discrete parameters change one at a time, since the Gaussian proposal leaves labels out."""
    return [OneChange(repeats=len(problem.neighbours.index))] if problem.neighbours else []


def _updates(problem: Problem, scale: float | None) -> list[dict]:
    """The fields of each group's update."""
    for latents in problem.groups if scale else ():
        if cause := "they are a series" if latents.steps > 1 else latents.filter_obstacle():
            raise ModelError(
                f"{name_some(latents.names)} cannot take a walk: {cause}. Leave out `latent_step_size`."
            )
    count = problem.options.num_particles or SOURCES["prior"].counts[0]
    return [{"group": group, "count": count, "scale": scale} for group in range(len(problem.groups))]


class Gibbs(NamedTuple):
    """`scale` is that of the latents' random walk, if they take one."""

    scale: float | None
    updates: int

    def plan(self, problem: Problem) -> list[Move]:
        repeats = 1 if self.scale else self.updates
        moves = [
            GibbsUpdate(**each, steps=self.updates, repeats=repeats) for each in _updates(problem, self.scale)
        ]
        return [*moves, *Transport().for_each_block(problem), *_label_moves(problem)]


class Annealing(NamedTuple):
    """Each group is annealed in a move of its own: one update after another would not be reversible."""

    scale: float | None
    bridges: int

    def plan(self, problem: Problem) -> list[Move]:
        moves = [AnnealedMove(**each, bridges=self.bridges) for each in _updates(problem, self.scale)]
        return [
            *(each for move in moves for each in move.for_each_block(problem) or [move]),
            *_label_moves(problem),
        ]


class Estimating(NamedTuple):
    held: Held

    def plan(self, problem: Problem) -> list[Move]:
        move = PseudoMarginal(group=0, count=problem.options.num_particles or COUNTS[0], held=self.held)
        labels = [move.but(repeats=each.repeats) for each in _label_moves(problem)]
        return [*move.for_each_block(problem), *labels] or [move]
