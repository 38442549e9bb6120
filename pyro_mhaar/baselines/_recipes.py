"""The fixed lists of moves behind the Gibbs and annealing baselines."""

import functools
from typing import NamedTuple

from .._errors import ModelError
from .._model.latents import Latents
from .._model.layout import name_some
from .._model.timeline import Unsupported
from .._moves.annealing import along_a_line, geometrically
from .._moves.conditional_smc import ConditionalSMC
from .._moves.gibbs import redraw, wander
from .._plan import Entry, Move, Tuning, source_for, standard_move
from .._problem import Problem
from .._warmup.menu import entry_for


def filter_obstacle(latents: Latents) -> str | None:
    """Why a group's density cannot be split into its prior and a weight, if it cannot."""
    if not latents.covered:
        return "their prior is masked"
    try:
        latents.carried()
    except Unsupported as cause:
        return str(cause)
    return None


def label_moves(problem: Problem) -> list[Entry]:
    """Discrete parameters change one at a time, since the Gaussian proposal leaves labels out."""
    return [Entry("neighbours", repeats=len(problem.neighbours.index))] if problem.neighbours else []


def _latent_moves(problem: Problem, kind: str, scale: float | None) -> list[Entry]:
    for latents in problem.groups if scale else ():
        if cause := "they are a series" if latents.steps > 1 else filter_obstacle(latents):
            raise ModelError(
                f"{name_some(latents.names)} cannot take a walk: {cause}. Leave out `latent_step_size`."
            )
    return [entry_for(problem, group, "prior")._replace(kind=kind) for group in range(len(problem.groups))]


def _source(problem: Problem, tuning: Tuning, entry: Entry) -> ConditionalSMC:
    source = source_for(problem, tuning, entry)
    assert isinstance(source, ConditionalSMC)
    return source


def _describe(problem: Problem, entry: Entry, title: str, scale: float | None) -> str:
    if entry.group < 0:
        return "Metropolis-Hastings" + " on one discrete parameter" * (entry.kind == "neighbours")
    latents = problem.groups[entry.group]
    how = f"{entry.count} candidates from the prior" + ", by conditional SMC" * (latents.steps > 1)
    return f"{title} over {name_some(latents.names)}: {'a random walk' if scale else how}"


class Gibbs(NamedTuple):
    """`scale` is that of the latents' random walk, if they take one."""

    scale: float | None
    updates: int

    def plan(self, problem: Problem) -> list[Entry]:
        entries = _latent_moves(problem, "gibbs", self.scale)
        entries = [entry._replace(repeats=1 if self.scale else self.updates) for entry in entries]
        return (
            entries + [Entry("transport", block=i) for i in range(len(problem.blocks))] + label_moves(problem)
        )

    def bind(self, problem: Problem, tuning: Tuning, entry: Entry) -> Move:
        if entry.kind != "gibbs":
            return standard_move(problem, tuning, entry)
        if scale := self.scale:
            return lambda state, _: wander(state, problem.groups[entry.group], scale, self.updates)
        source = _source(problem, tuning, entry)
        return lambda state, _: redraw(state, source)

    def describe(self, problem: Problem, entry: Entry) -> str:
        steps = f", {self.updates} steps" if self.scale and entry.group >= 0 else ""
        return _describe(problem, entry, "Gibbs update", self.scale) + steps


class Annealing(NamedTuple):
    """Each group is annealed in a move of its own: one update after another would not be reversible."""

    scale: float | None
    bridges: int

    def plan(self, problem: Problem) -> list[Entry]:
        entries, blocks = _latent_moves(problem, "annealing", self.scale), range(len(problem.blocks)) or [-1]
        return [entry._replace(block=i) for entry in entries for i in blocks] + label_moves(problem)

    def bind(self, problem: Problem, tuning: Tuning, entry: Entry) -> Move:
        if entry.kind != "annealing":
            return standard_move(problem, tuning, entry)
        if self.scale:
            latents = problem.groups[entry.group]
            return functools.partial(geometrically, latents=latents, scale=self.scale, bridges=self.bridges)
        density, source = problem.model.log_density, _source(problem, tuning, entry)
        return functools.partial(along_a_line, log_density=density, source=source, bridges=self.bridges)

    def describe(self, problem: Problem, entry: Entry) -> str:
        title = f"AIS with {self.bridges} bridge{'s' * (self.bridges > 1)}"
        return _describe(problem, entry, title, self.scale)
