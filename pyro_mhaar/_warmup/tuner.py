"""Holds a model's tuning and plan, and improves them from the draws of warm-up."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_mhaar._core.mixture import Mixture
from pyro_mhaar._core.proposals import Gaussian
from pyro_mhaar._fitting.affine import fit_affine
from pyro_mhaar._fitting.covariance import update_fit
from pyro_mhaar._fitting.step_size import Record, StepSizes, new_record
from pyro_mhaar._fitting.tolerance_quadrature import quadrature_for
from pyro_mhaar._model.density.saturation import Saturation
from pyro_mhaar._plan.rules import Recipe, choose_moves
from pyro_mhaar._plan.selection import by_evidence, relearned
from pyro_mhaar._plan.trials import first_record
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._problem.stored_tuning import StaleTuning
from pyro_mhaar._problem.tuning import Tuning
from pyro_mhaar._samplers.base import Learner, Move, Situation, plan_cost
from pyro_mhaar._samplers.mixture_proposals import LEAST_VALUES, IndependenceSampler, ModeJump, fit_mixture

from .map_initialisation import MapInitialisation
from .marginal_posterior import MarginalPosterior
from .schedule import Schedule
from .thinning import Thinning

# A covariance of more parameters takes too long to factor and to apply.
_LARGEST_DENSE = 2000
# The states that are kept from the last quarter of a window, for trials and frames.
_VISITS = 32
# The most that are kept from the whole of it, and the most numbers in those.
_STATES, _NUMBERS, _FEWEST_STATES = 400, 2_000_000, 15
# Importance sampling cannot fit a mixture to more parameters than this.
_MOST_MIXED = 8
# A first guess at a real parameter's standard deviation. Too short a step costs less than too long a one.
_FIRST_SCALE = 0.1
# The search for modes takes this share of warm-up's work, or at least so many microseconds. A warm-up shorter
# than the last figure is a trial run, and has none.
_SEARCH_SHARE, _LEAST_SEARCH, _SHORTEST_SEARCHED = 0.15, 2e5, 100
_NATIVE_SEARCH = 5e5
# A search holds all groups but one still, and can then tell only modes that are far apart. Those take less.
_BESIDE_OTHERS = 0.3


class Tuner:
    tuning: Tuning
    step_sizes: StepSizes

    def __init__(self, problem: Problem, schedule: Schedule, recipe: Recipe | None = None) -> None:
        self.problem, self.schedule, self._recipe = problem, schedule, recipe
        #: Whether the user chose the start.
        self.pinned = False
        #: What the search for modes has to tell the user.
        self.findings: list[str] = []
        self._modes: Mixture | None = None
        #: Empty until `begin` or `load_state_dict`.
        self.plan: list[Move] = []
        self.adapting = schedule.length > 0
        #: The sweeps that it has learned from.
        self.seen = 0
        self._draws: list[Tensor] = []
        self._visited: list[Tensor] = []
        #: Whole states from all over the window, and the moves that the plan would have without any
        #: `Learner`.
        self._states: list[Tensor] = []
        self._usual: list[Move] = []
        self.thinning = Thinning(problem)
        framed = problem.options.candidates in ("auto", "learned", "local")
        self._quadratures = [
            quadrature_for(latents, problem.first_state) if framed and latents.kind != "carried" else None
            for latents in problem.groups
        ]

    @property
    def fitted(self) -> bool:
        return any(end <= self.seen for end in self.schedule.windows)

    @property
    def _initialises_again(self) -> bool:
        return self.schedule.starts_at_map and len(self.schedule.windows) > 2 and not self.problem.real.all()

    @property
    def _weighs_plans(self) -> bool:
        return (
            not self._recipe
            and self.problem.learns_from_states
            and self.schedule.length >= _SHORTEST_SEARCHED
        )

    def begin(self, state: Tensor, scale_tril: Tensor | None = None) -> None:
        """Make a tuning that works before anything is learned. `scale_tril` is a guess at the fit's."""
        problem, options = self.problem, self.problem.options
        theta = state[0, problem.index]
        if scale_tril is None:
            scale_tril = torch.where(problem.real, _FIRST_SCALE, 1 + 0.3 * theta.abs().sqrt())
            if options.step_size:
                scale_tril = torch.full_like(theta, options.step_size)
            elif options.adapt:
                scale_tril = Saturation(problem.model).steps(
                    problem.model.outward(state[0]), problem.index, scale_tril
                )
        if scale_tril.dim() == 1 and len(theta) <= _LARGEST_DENSE:
            scale_tril = scale_tril.diag()
        self.tuning = Tuning(Gaussian.of(problem.index, theta, scale_tril), [None] * len(problem.groups))
        fit_affine(self.tuning, self._quadratures, state[0], coefficients=not self.schedule.starts_at_map)
        self._replan(state, None)

    def learn(self, state: Tensor) -> Tensor | None:
        """Called after each sweep. If the moves have changed, returns the state to go on from."""
        self.seen += 1
        tuning, windows, seen = self.tuning, self.schedule.windows, self.seen
        if seen == 1 and self.schedule.starts_at_map:
            return self._initialise(state, with_integers=False)
        end = min((end for end in windows if end >= seen), default=0)
        if not end:
            self.thinning.add(state)
            return None
        self._draws.append(tuning.fit.read(state))
        if (end - seen) % max(1, end * len(state) // (4 * _VISITS)) == 0:
            self._visited = [*self._visited, state][-max(1, _VISITS // len(state)) :]
        if self._weighs_plans:
            room = min(_STATES, max(_NUMBERS // state.shape[1], _VISITS))
            begin = max(
                (start for start, window in windows.items() if start < end and not window.keep), default=0
            )
            if (end - seen) % -(-(end - begin) * len(state) // room) == 0:
                self._states.append(state[:room])
        if seen != end:
            return None
        window, visited = windows[seen], torch.cat(self._visited[::-1])
        draws, self._draws, self._visited = self._draws, self._draws if window.keep else [], []
        states, self._states = self._states, self._states[::2] if window.keep else []
        if seen == min(windows) and self._initialises_again:
            # Integers often start on the edge of their support, where there is no curvature to measure.
            self._draws = []
            return self._initialise(state, with_integers=True)
        if len(tuning.fit.index):
            chains = min(map(len, draws))  # jumps change their number
            tuning.fit = update_fit(tuning.fit, torch.stack([draw[:chains] for draw in draws]))
        # Under a `Learner` the frames of real groups serve only the rare moves, and their trials.
        idle = not window.trial and any(isinstance(move, Learner) for move in self.plan)
        needed = [
            each if each and (each.latents.has_discrete or not idle) else None for each in self._quadratures
        ]
        fit_affine(tuning, needed, self._central(visited), visited=visited)
        self.step_sizes.adapt_shares()
        self._replan(state, visited if window.trial else None, not window.replan, states)
        return state

    @property
    def sweeps(self) -> int:
        """In each draw."""
        if not self.thinning.is_free:
            return 1
        if not self.adapting:
            return self.thinning.when_sampling(self.sweep_cost(1))
        fitting = self.seen < max(self.schedule.windows, default=0)
        return (
            self.thinning.while_fitting(self.sweep_cost(1), any(move.is_hamiltonian for move in self.plan))
            if fitting
            else 1
        )

    def sweep_cost(self, chains: int, eager: bool = False) -> float:
        """Rough microseconds for one sweep, on the engine in use or in `eager` torch."""
        return plan_cost(self.problem, self.plan, chains, eager) * self.problem.options.moves_per_draw

    def _search_work(self, chains: int) -> float:
        if not self.schedule.starts_at_map or self.schedule.length < _SHORTEST_SEARCHED:
            return 0.0
        problem, plan = self.problem, self._usual or self.plan
        share = _SEARCH_SHARE * self.schedule.length * problem.options.moves_per_draw
        work = share * plan_cost(problem, plan, chains, eager=True)
        if problem.engine.native and any(self._quadratures):
            # Quadrature stays in eager torch, and would take longer than all the rest of the run.
            work = min(work, _NATIVE_SEARCH + share * plan_cost(problem, plan, chains))
            work *= _BESIDE_OTHERS if len(problem.groups) > 1 else 1
        return max(work, _LEAST_SEARCH)

    def settle(self, state: Tensor) -> None:
        """End warm-up. Until now the chains have kept to one mode, so that the fits are to that one."""
        if not self.adapting:
            return
        self.step_sizes.adapt_shares()
        self.adapting, self._draws, self._visited, self._states = False, [], [], []
        if self._recipe or not self._search_work(len(state)):
            self.tuning.modes = self._modes
            return
        self.tuning.modes, self.tuning.mixture = self._modes, self._mixture(state)
        situation = Situation(self.problem, self.tuning, len(state))
        added = [
            move for kind in (ModeJump, IndependenceSampler) for move in kind.offers(situation, self.plan)
        ]
        self.plan = [*self.plan, *added]

    def _mixture(self, state: Tensor) -> Mixture | None:
        """For a few real parameters whose own density is known exactly, or is estimated by a filter."""
        problem, fit, options = self.problem, self.tuning.fit, self.problem.options
        known = len(problem.groups) <= 1 and all(
            latents.kind == "carried" or (latents.all_categorical and quadrature)
            for latents, quadrature in zip(problem.groups, self._quadratures)
        )
        free = options.proposal == options.candidates == "auto" and not problem.simulator
        if not (known and free and 0 < len(fit.index) <= _MOST_MIXED and problem.real.all()):
            return None
        alone = Mixture.of(
            fit.index, fit.centre[None], (fit.scale_tril @ fit.scale_tril.mT)[None], fit.centre.new_zeros(1)
        )
        posterior = MarginalPosterior(problem, next(iter(self._quadratures), None), state[0], fit.index)
        # A few hundred weights can miss a thin curved tail, and a filter has no gradient to follow it by.
        always = bool(posterior.noise) and len(fit.index) > 1
        values = int(self._search_work(len(state)) / posterior.each)
        with problem.exploring():
            return fit_mixture(posterior, self._modes or alone, max(values, always * LEAST_VALUES), always)

    def _central(self, states: Tensor) -> Tensor:
        """The state nearest the centre, moved to it unless the centre has no density."""
        fit = self.tuning.fit
        nearest = states[fit.whiten(fit.read(states)).square().sum(-1).argmin()]
        moved = fit.write(nearest, fit.centre)
        return moved if self.problem.model.log_density(moved[None]).isfinite() else nearest

    def _replan(
        self,
        state: Tensor,
        trial_states: Tensor | None,
        keep_plan: bool = False,
        states: Sequence[Tensor] = (),
    ) -> None:
        problem, tuning = self.problem, self.tuning
        situation = Situation(problem, tuning, len(state), self.plan)
        # In eager torch, running whole plans takes too long to be done after every window.
        weighs = sum(map(len, states)) >= _FEWEST_STATES and (
            problem.engine.native or trial_states is not None
        )
        if self._recipe:
            self.plan = self._usual = self._recipe.plan(problem)
        elif weighs and keep_plan:
            self.plan = relearned(situation, torch.cat(list(states)))
        elif weighs:
            usual = self._usual if trial_states is not None else choose_moves(situation)
            self.plan, self._usual = by_evidence(situation, torch.cat(list(states)), usual, trial_states)
        elif not keep_plan:
            self.plan = self._usual = choose_moves(situation, trial_states)
        proposing = [move for move in self.plan if move.adapts]
        tuning.steps = {
            move.key: tuning.steps.get(move.key) or move.first_steps(problem) for move in proposing
        }
        learning = {move.key: move for move in proposing if self.adapting}
        if self.schedule.starts_at_map and not self.seen:  # the leap comes after one sweep, and plans anew
            self._tabulate(dict.fromkeys(learning, new_record(state.new_ones(()))))
        else:
            self._tabulate(
                {key: first_record(problem, tuning, move, state) for key, move in learning.items()}
            )

    def _tabulate(self, records: Mapping[str, Record]) -> None:
        targets = {move.key: move.acceptance_target(self.problem) for move in self.plan if move.adapts}
        self.step_sizes = StepSizes(self.tuning.steps, records, targets, self.problem.first_state)
        self.tuning.steps = dict(self.step_sizes.steps)

    def _initialise(self, state: Tensor, with_integers: bool) -> Tensor:
        # Integers may be far from their bulk at the first leap, so with those the search waits for the
        # second.
        last = with_integers or not self._initialises_again
        initialisation = MapInitialisation(self.problem, self.tuning, self._quadratures)
        moved = initialisation(state, with_integers, self._search_work(len(state)) * last, self.pinned)
        if initialisation.verdict:
            self._modes, self.findings = initialisation.verdict.modes, initialisation.verdict.findings
        state = state if moved is None else moved
        self._replan(state, None)
        return state

    def state_dict(self) -> dict[str, Any]:
        return self.tuning.state_dict() | {
            "plan": [] if self._recipe else [move.state_dict() for move in self.plan],
            "structure": self._structure(),
            "adapting": self.adapting,
            "pace": self.thinning.state_dict(),
            "seen": self.seen,
            "found modes": self._modes and self._modes._asdict(),
            "findings": list(self.findings),
            "records": {key: record._asdict() for key, record in self.step_sizes.records().items()},
            "draws": list(self._draws),
            "visited": list(self._visited),
            "states": list(self._states),
            "usual": [] if self._recipe else [move.state_dict() for move in self._usual],
        }

    def load_state_dict(self, saved: Mapping[str, Any]) -> None:
        if saved["structure"] != self._structure():
            raise StaleTuning
        self.tuning = Tuning.from_state_dict(saved)
        self.plan, self._usual = self._read_plan(saved["plan"]), self._read_plan(saved["usual"])
        self.adapting, self.seen = saved["adapting"], saved["seen"]
        self._modes = saved["found modes"] and Mixture(**saved["found modes"])
        self.findings = list(saved["findings"])
        self.thinning.load_state_dict(saved["pace"])
        self._tabulate({key: Record(**record) for key, record in saved["records"].items()})
        self._draws, self._visited, self._states = (
            list(saved[key]) for key in ("draws", "visited", "states")
        )

    def _structure(self) -> dict[str, Any]:
        """What the tuning is laid out by. Another release may find another structure in the same model."""
        problem = self.problem
        return {
            "parameters": problem.index.tolist(),
            "groups": [[each.kind, list(each.names), *each.group.table.shape] for each in problem.groups],
            "restated": list(problem.model.reparameterised),
        }

    def _read_plan(self, saved: list[Mapping[str, Any]]) -> list[Move]:
        return self._recipe.plan(self.problem) if self._recipe else list(map(Move.from_state_dict, saved))
