"""Windowed adaptation: learns a model's tuning and its plan of moves from the draws of warm-up."""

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

# The most parameters for a dense covariance. A larger one takes too long to factor and to apply.
_LARGEST_DENSE = 2000
# The states kept from the last quarter of a window, for pilot runs and affine fits. Each adds to their cost.
_VISITS = 32
# The most whole states kept from all over a window, for a `Learner`. More fit better, but more slowly.
_STATES = 400
# The most numbers in those states, which bounds their memory.
_NUMBERS = 2_000_000
# The fewest such states from which to compare plans. Fewer say too little of the variances.
_FEWEST_STATES = 15
# The most parameters for a mixture proposal. Importance sampling cannot fit one to more.
_MOST_MIXED = 8
# A first guess at a real parameter's standard deviation. Too short a step costs less than too long a one.
_FIRST_SCALE = 0.1
# The share of warm-up's work for the search for modes. It trades time against the risk of missing one.
_SEARCH_SHARE = 0.15
# The least microseconds for that search, so that a cheap model still gets a useful one.
_LEAST_SEARCH = 2e5
# A shorter warm-up is taken for a trial run, and neither searches for modes nor compares plans.
_SHORTEST_SEARCHED = 100
# With native sweeps, a search by quadrature gets at most these microseconds plus its share of their work.
_NATIVE_SEARCH = 5e5
# The factor on that budget with several latent groups. The search holds all but one fixed, so it can tell
# apart only distant modes, which take less work.
_BESIDE_OTHERS = 0.3


class Tuner:
    """Holds one model's tuning and plan. Call `begin`, then `learn` after each sweep, and then `settle`.

    A `recipe` fixes the plan, so that only its tuning is learned.
    """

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
        #: The number of sweeps that it has learned from.
        self.seen = 0
        self._draws: list[Tensor] = []
        self._visited: list[Tensor] = []
        #: Whole states from all over the window. `_usual` is the plan as it would be without any `Learner`.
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
        """Whether a window has ended, so that the fits rest on draws."""
        return any(end <= self.seen for end in self.schedule.windows)

    @property
    def _initialises_again(self) -> bool:
        """Whether MAP initialisation is repeated after the first window, with the integer parameters."""
        return self.schedule.starts_at_map and len(self.schedule.windows) > 2 and not self.problem.real.all()

    @property
    def _weighs_plans(self) -> bool:
        """Whether whole plans are compared by pilot runs, for which states must be kept."""
        return (
            not self._recipe
            and self.problem.learns_from_states
            and self.schedule.length >= _SHORTEST_SEARCHED
        )

    def begin(self, state: Tensor, scale_tril: Tensor | None = None) -> None:
        """Set a tuning and a plan that work before anything is learned.

        `scale_tril` is a guess at the parameters' Cholesky factor, or at their standard deviations.
        """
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
        """Adapt to a sweep's result. Returns the state to go on from if the moves changed, else None."""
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
        # Under a `Learner`, continuous groups need affine fits only for the rare moves and their pilot runs.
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
        """The number of sweeps in each draw."""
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
        """The budget in microseconds for the search for modes, or 0 if there is to be none."""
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
        """End warm-up, and add mode jumps and an independence sampler where they apply.

        Until now the chains have kept to one mode, so that the fits are to that one.
        """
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
        """A mixture proposal fitted to the marginal posterior, or None.

        It is tried only for a few real parameters, whose marginal density is exact or is estimated by a
        filter.
        """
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
        """Choose the moves, and set up their step sizes.

        Pilot runs of single moves start from `trial_states`, if given. Whole plans are compared on `states`.
        With `keep_plan` the plan is not chosen anew, but its HMC move may be refitted to `states`.
        """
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
        if self.schedule.starts_at_map and not self.seen:  # MAP initialisation will soon replan
            self._tabulate(dict.fromkeys(learning, new_record(state.new_ones(()))))
        else:
            self._tabulate(
                {key: first_record(problem, tuning, move, state) for key, move in learning.items()}
            )

    def _tabulate(self, records: Mapping[str, Record]) -> None:
        """Rebuild the table of step sizes. The moves that have `records` go on adapting."""
        targets = {move.key: move.acceptance_target(self.problem) for move in self.plan if move.adapts}
        self.step_sizes = StepSizes(self.tuning.steps, records, targets, self.problem.first_state)
        self.tuning.steps = dict(self.step_sizes.steps)

    def _initialise(self, state: Tensor, with_integers: bool) -> Tensor:
        """Run MAP initialisation and choose the moves anew. Returns the state to go on from."""
        # Integers may be far from their bulk at the first initialisation, so the search waits for the second.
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
        """The structure that a stored tuning must match. Another release may analyse a model otherwise."""
        problem = self.problem
        return {
            "parameters": problem.index.tolist(),
            "groups": [[each.kind, list(each.names), *each.group.table.shape] for each in problem.groups],
            "restated": list(problem.model.reparameterised),
        }

    def _read_plan(self, saved: list[Mapping[str, Any]]) -> list[Move]:
        return self._recipe.plan(self.problem) if self._recipe else list(map(Move.from_state_dict, saved))
