"""Moves of a continuous series together with its parameters, wherever its Hessian is banded."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from pyro_mhaar._model.density.fast import RecordedModel
from pyro_mhaar._model.structure.bands import Bands, find_bands, may_have_bands
from pyro_mhaar._moves.band_algebra import BLOCK
from pyro_mhaar._moves.banded import MOST_KICKS, ROUNDS, carried, redrawn
from pyro_mhaar._moves.common import Info
from pyro_mhaar._moves.proposals import Gaussian, Steps
from pyro_mhaar._moves.transforms.laplace import Expansion, Laplace, fit_series, is_linear
from pyro_mhaar._moves.transforms.yeo_johnson import YeoJohnson, standard_deviations
from pyro_mhaar._sampler.costs import Work
from pyro_mhaar._sampler.fitting.step_size import acceptance
from pyro_mhaar._sampler.problem import Problem
from pyro_mhaar._sampler.tuning import Tuning

from .base import Evidence, Learner, Move, Situation

# A gradient's operations and elements over those of a density, as for a Hamiltonian move.
_OPERATIONS, _ELEMENTS = 6.0, 2.5
# The autocorrelation time to expect before any trial.
_GUESSED_TIME = 1.5
# The chains that it runs to improve its fit; microseconds for a run, its least and most moves; the most runs.
_CHAINS, _RUN, _FEWEST_MOVES, _MOST_MOVES, _MOST_RUNS = 16, 4e4, 6, 40, 8
# The change of a fit, in its standard deviations, at which it has settled.
_SETTLED = 0.35
# The acceptance rates to aim for, of the parameters and of the residual; and one that many kicks must reach.
_PULLED, _TURNED, _HOPELESS = 0.3, 0.75, 0.35
_WALK, _SHARE, _FIRST_KICKS = 2.0, 0.8, 2
# The longest rotation. Most are shorter, and a quarter of a turn forgets the residual.
_ROTATION = 1.75
# The parts of a `Laplace`, which are kept field by field.
_PARTS: dict[str, Any] = {"bands": Bands, "skew": YeoJohnson, "fit": Gaussian, "expansion": Expansion}


def _recorded(problem: Problem) -> RecordedModel:
    assert isinstance(problem.model, RecordedModel)
    return problem.model


def _part(learned: dict[str, Tensor], prefix: str) -> Any:
    return _PARTS[prefix](*[learned[f"{prefix} {name}"] for name in _PARTS[prefix]._fields])


def _named(parts: Any, prefix: str) -> dict[str, Tensor]:
    return {f"{prefix} {name}": part for name, part in parts._asdict().items()}


def _has_settled(old: Tensor, new: Tensor) -> bool:
    """Whether two sets of draws have much the same means and standard deviations."""
    if not new.numel():
        return True
    changes = torch.cat(
        [
            (new.mean(0) - old.mean(0)) / standard_deviations(new),
            (standard_deviations(new) / standard_deviations(old)).log(),
        ]
    )
    return bool(changes.abs().max() < _SETTLED)


@dataclass(frozen=True, kw_only=True)
class Banded(Learner):
    name = "banded"
    steered = True

    #: The matrix's rows, the widths of its band and border, the gradients that give it, and the other reals.
    rows: int
    width: int
    effects: int
    gradients: int
    parameters: int
    #: In each move of the residual. With none it is drawn afresh, which suits a series that is Gaussian.
    kicks: int = 0

    @classmethod
    def _bands(cls, situation: Situation, evidence: Evidence) -> Bands | None:
        """They are looked for once."""
        problem, learned, states = situation.problem, situation.tuning.learned, evidence.states
        if cls.name not in learned:
            model, groups = _recorded(problem), problem.groups
            possible = problem.smooth and may_have_bands(model, groups) and problem.differentiable
            found = possible and find_bands(model, groups, states[-1], standard_deviations(states))
            learned[cls.name] = _named(found, "bands") if found else {}
        return _part(learned[cls.name], "bands") if learned[cls.name] else None

    @classmethod
    def _untuned(cls, situation: Situation, evidence: Evidence) -> "Banded | None":
        if (bands := cls._bands(situation, evidence)) is None:
            return None
        linear = is_linear(_recorded(situation.problem), bands, evidence.spread(4))
        last = next((old.kicks for old in situation.before if isinstance(old, Banded)), 0)
        return cls(
            rows=len(bands.index),
            width=len(bands.places) - 1 - bands.effects.shape[1],
            effects=bands.effects.shape[1],
            gradients=len(bands.colours),
            parameters=len(bands.parameters),
            kicks=0 if linear else last or _FIRST_KICKS,
        )

    @classmethod
    def guess(cls, situation: Situation) -> float:
        """Microseconds for an effective draw, if the real coordinates were the plainest of series."""
        rows = int((~situation.problem.layout.discrete).sum())
        move = cls(rows=rows, width=1, effects=0, gradients=4, parameters=1, kicks=1)
        return _GUESSED_TIME * move.cost(situation.problem, situation.chains)

    @classmethod
    def learn(cls, situation: Situation, evidence: Evidence) -> Sequence[Learner]:
        return cls.explore(situation, evidence)[0]

    @classmethod
    def explore(cls, situation: Situation, evidence: Evidence) -> tuple[list["Banded"], Tensor]:
        """The window may have mixed badly, so it is fitted to its own draws, which it gives too."""
        if (move := cls._untuned(situation, evidence)) is None:
            return [], evidence.states
        problem, tuning = situation.problem, situation.tuning
        old = tuning.steps.get(move.key)
        pull, states = float(old.pull) if old else 1.0, evidence.spread(min(_CHAINS, move.batch(problem)))
        draws, theta = evidence.states, tuning.learned[cls.name]["bands parameters"]
        # The window began before the chains had reached the draws that its move was fitted to.
        if not any(each.form == move.form for each in situation.before):
            move._fit(situation, draws)
        target = problem.options.target_accept_prob or _TURNED
        for _ in range(_MOST_RUNS):
            path, pulled, turned = move._run(situation, evidence, states, pull)
            if (2 * move.kicks >= MOST_KICKS and turned < _HOPELESS) or not path.diff(dim=0).any():
                return [], evidence.states
            pull = min(pull * math.exp(2 * (pulled - _PULLED)), 1.0)
            tried, move, states = move, move._with_kicks_for(turned, target), path[-1]
            before, draws = draws, path[len(path) // 4 :].flatten(0, 1)
            settled = move.kicks <= tried.kicks and _has_settled(before[:, theta], draws[:, theta])
            move._fit(situation, torch.cat([before, draws]) if settled else draws)
            if settled:
                break
        tuning.steps[move.key] = Steps(*move._steps(states, pull)[0])
        return [move], draws

    def _with_kicks_for(self, rate: float, target: float) -> Self:
        """The chance of a rejection goes as the square of the angle between kicks."""
        wanted = self.kicks * math.sqrt((1 - rate) / (1 - target))
        return self.but(kicks=min(max(math.ceil(wanted - 0.1), 1), MOST_KICKS)) if self.kicks else self

    def _steps(self, like: Tensor, pull: float) -> Tensor:
        return like.new_tensor([[pull * _WALK / math.sqrt(max(self.parameters, 1)), pull, _SHARE]])

    def _fit(self, situation: Situation, states: Tensor) -> None:
        learned = situation.tuning.learned
        bands = _part(learned[self.name], "bands")
        series = fit_series(_recorded(situation.problem), bands, states, linear=not self.kicks)
        learned[self.name] = {"angle": states.new_tensor([_ROTATION / max(self.kicks, 1)])}
        for name in _PARTS:
            learned[self.name] |= _named(getattr(series, name), name)

    def _run(
        self, situation: Situation, evidence: Evidence, states: Tensor, pull: float
    ) -> tuple[Tensor, float, float]:
        """The states `[step, chain, coordinate]`, and the acceptance rates of parameters and of residuals."""
        count = min(int(_RUN / self.cost(situation.problem, len(states))), _MOST_MOVES)
        count = max(count, (_FEWEST_MOVES + 2 * self.parameters) * _CHAINS // len(states))
        move, steps, visited, ratios = evidence.bound(self), self._steps(states, pull), [states], []
        for _ in range(count):
            states, _, log_ratio = move(states, steps)
            visited.append(states)
            ratios.append(log_ratio)
        path = torch.stack(visited)
        theta = path[..., situation.tuning.learned[self.name]["bands parameters"]]
        stayed = float((theta.diff(dim=0) == 0).all(-1).double().mean())
        return path, 1 - stayed ** (1 / ROUNDS), float(acceptance(torch.stack(ratios[count // 4 :])).mean())

    @property
    def form(self) -> Move:
        return self.but(kicks=min(self.kicks, 1), repeats=1, every=1, phase=0)

    @property
    def abridged(self) -> Self:
        return self.but(kicks=min(self.kicks, 2), repeats=1)

    @property
    def turns(self) -> int:
        return max(self.kicks, 1)

    def first_steps(self, problem: Problem) -> Steps:
        return Steps(*self._steps(problem.first_state, 1.0)[0])

    def acceptance_target(self, problem: Problem) -> float:
        return _PULLED

    def moves(self, problem: Problem) -> Sequence[str]:
        return [name for name, site in problem.layout.sites.items() if not site.discrete]

    def work(self, problem: Problem) -> Work:
        operations, numbers = Work.of_tape(problem.model.cost)
        gradient = Work(60 + _OPERATIONS * operations, _ELEMENTS * numbers + 10 * self.rows)
        solve = self.rows * (8 + 3 * self.width + 2 * self.effects)
        approximation = self.gradients * gradient.elements + (2 + self.effects) * solve + numbers
        approximation += self.rows * (60 + 12 * self.width + 2 * self.width**2)
        kicks = self.kicks * (gradient.elements + 2 * solve) + bool(self.kicks) * (numbers + 4 * solve)
        return Work(
            (ROUNDS + 1) * (150 + operations + gradient.operations)
            + ROUNDS * self.kicks * gradient.operations,
            (ROUNDS + 1) * approximation + ROUNDS * kicks,
        )

    def _in_blocks(self) -> Work:
        """What torch does besides, as it has no routine for bands."""
        passes = (5 + self.effects) * (ROUNDS + 1) + ROUNDS * (2 * self.kicks + bool(self.kicks))
        return Work(passes * (12 + 14 * math.ceil(self.rows / BLOCK)), passes * 4 * BLOCK * self.rows)

    def cost(self, problem: Problem, chains: int, eager: bool = False) -> float:
        own = super().cost(problem, chains, eager)
        in_torch = eager or not problem.engine.native
        return own + in_torch * self._in_blocks().microseconds(problem, chains, eager)

    def bind(self, problem: Problem, tuning: Tuning) -> Callable[..., tuple[Tensor, Info]]:
        learned = tuning.learned[self.name]
        series = Laplace(_recorded(problem), *[_part(learned, name) for name in _PARTS])
        if not self.kicks:
            return lambda state, steps, _: redrawn(state, steps, series)
        return lambda state, steps, kicks: carried(state, steps, kicks, learned["angle"], series)

    def describe(self, problem: Problem) -> str:
        residual = f"{self.kicks} gradient step{'s' * (self.kicks > 1)}" if self.kicks else "drawn afresh"
        return (
            f"move of {self.parameters} parameter{'s' * (self.parameters != 1)} with a series of {self.rows} "
            f"coordinates, in a band of width {self.width}, {residual}"
        )
