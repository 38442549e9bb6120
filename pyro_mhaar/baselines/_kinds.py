"""The baselines' kinds of move. They make no offers: only a recipe puts them in a plan."""

import functools
from dataclasses import dataclass

from torch import Tensor

from pyro_mhaar._errors import name_some
from pyro_mhaar._moves.annealing import along_a_line, geometrically
from pyro_mhaar._moves.common import Info, Proposal, staying
from pyro_mhaar._moves.gibbs import redraw, wander
from pyro_mhaar._moves.pseudo_marginal import first_estimate, pseudo_marginal
from pyro_mhaar._sampler.kinds.base import GroupMove, Transition
from pyro_mhaar._sampler.kinds.particle_filter import ParticleFilter
from pyro_mhaar._sampler.kinds.sources import stepwise
from pyro_mhaar._sampler.problem import Problem
from pyro_mhaar._sampler.tuning import Tuning


@dataclass(frozen=True, kw_only=True)
class _Update(GroupMove):
    #: That of the latents' random walk. Without one they are redrawn from prior candidates.
    scale: float | None

    def _over(self, problem: Problem) -> str:
        latents = self.latents(problem)
        how = f"{self.count} candidates from the prior" + ", by conditional SMC" * (latents.steps > 1)
        return f"over {name_some(latents.names)}: {'a random walk' if self.scale else how}"


@dataclass(frozen=True, kw_only=True)
class GibbsUpdate(_Update):
    name = "gibbs"

    #: The steps of the random walk.
    steps: int

    def bind(self, problem: Problem, tuning: Tuning) -> Transition:
        latents = self.latents(problem)
        if scale := self.scale:
            return lambda state, _: wander(state, latents, scale, self.steps)
        source = stepwise(latents, self.count)
        return lambda state, _: redraw(state, source)

    def describe(self, problem: Problem) -> str:
        return f"Gibbs update {self._over(problem)}" + f", {self.steps} steps" * bool(self.scale)


@dataclass(frozen=True, kw_only=True)
class AnnealedMove(_Update):
    name = "annealing"

    bridges: int

    def bind(self, problem: Problem, tuning: Tuning) -> Transition:
        latents = self.latents(problem)
        if self.scale:
            return functools.partial(geometrically, latents=latents, scale=self.scale, bridges=self.bridges)
        density, source = problem.model.log_density, stepwise(latents, self.count)
        return functools.partial(along_a_line, log_density=density, source=source, bridges=self.bridges)

    def describe(self, problem: Problem) -> str:
        return f"AIS with {self.bridges} bridge{'s' * (self.bridges > 1)} {self._over(problem)}"


class Held:
    """The last state that a pseudo-marginal move returned, with that state's estimate."""

    state: Tensor | None = None
    estimate: Tensor | None = None


@dataclass(frozen=True, kw_only=True)
class PseudoMarginal(ParticleFilter):
    """Any state but the one `held`, such as a start or one that warm-up tries, first gets an estimate."""

    name = "pseudo-marginal"
    pure = False

    held: Held

    def bind(self, problem: Problem, tuning: Tuning) -> Transition:
        latents, held = self.latents(problem), self.held

        def pure(state: Tensor, estimate: Tensor, *parts: Tensor) -> tuple[Tensor, ...]:
            proposal = Proposal(*parts)
            if self.block < 0 and problem.neighbours:
                proposal = staying(problem.neighbours(state, state, 1)[0][:, 0])
            state, estimate, info = pseudo_marginal(state, estimate, proposal, latents, self.count)
            return state, estimate, *info

        compiled = problem.engine.function(self.form, lambda: pure)

        def move(state: Tensor, proposal: Proposal) -> tuple[Tensor, Info]:
            if state is not held.state or held.estimate is None:
                held.estimate = first_estimate(state, latents, self.count)
            held.state, held.estimate, *info = compiled(state, held.estimate, *proposal)
            return held.state, Info(*info)

        return move

    def describe(self, problem: Problem) -> str:
        latents = self.latents(problem)
        how = "particle filter" if latents.steps > 1 else "importance sampling"
        return f"pseudo-marginal MH over {name_some(latents.names)}: {how}, {self.count} particles"
