"""Windowed adaptation: learns a model's tuning and its plan of moves from the draws of warm-up."""

from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from pyro_mhaar._core.acceptance import Info, staying
from pyro_mhaar._core.mixture import Modes
from pyro_mhaar._core.proposals import Gaussian
from pyro_mhaar._fitting.affine import fit_affine
from pyro_mhaar._fitting.autocorrelation import monitored_reals, time_in_sweeps
from pyro_mhaar._fitting.covariance import update_fit
from pyro_mhaar._fitting.step_size import Record, StepSizes, acceptance, new_record
from pyro_mhaar._fitting.tolerance_quadrature import quadrature_for
from pyro_mhaar._model.density.saturation import Saturation
from pyro_mhaar._model.progress import ADAPTING
from pyro_mhaar._plan.binding import Binder
from pyro_mhaar._plan.choice import Choice, first_choice, winner
from pyro_mhaar._plan.plans import build
from pyro_mhaar._plan.rules import AVERAGED, PLANS, Plan, Recipe, named_plans
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._problem.stored_tuning import StaleTuning
from pyro_mhaar._problem.tuning import Tuning
from pyro_mhaar._samplers.base import Evidence, Move, Situation
from pyro_mhaar._samplers.hmc import HMC
from pyro_mhaar._samplers.mixture_proposals import IndependenceSampler, ModeJump

from . import thinning
from .exploration import Exploration
from .final_run import FinalRun
from .mode_decision import Finding
from .relabelling import relabelled
from .schedule import Schedule

# The most parameters for a dense covariance. A larger one takes too long to factor and to apply.
_LARGEST_DENSE = 2000
# The states from the last quarter of a window that an affine fit must cover. Each adds to its cost.
_VISITS = 32
# The most whole states kept from all over a window, to fit moves to. More fit better, but more slowly.
_STATES = 400
# The most numbers in those states, which bounds their memory.
_NUMBERS = 2_000_000
# A first guess at a real parameter's standard deviation. Too short a step costs less than too long a one.
_FIRST_SCALE = 0.1
# The least and the most states for measuring a noisy ratio. The budget decides between them.
_NOISY_STATES = (4, 64)
# The least share of what is left of the budget for fitting the plan in use. The last windows get more.
_FITTING_SHARE = 0.25
# The same for a race. It is larger, since other plans must be fitted from nothing.
_RACE_SHARE = 0.6


class Tuner:
    """Holds one model's tuning and plan. Call `begin`, then `learn` after each sweep, and then `settle`.

    A `recipe` fixes the plan, so that only its tuning is learned.
    """

    tuning: Tuning
    step_sizes: StepSizes

    def __init__(self, problem: Problem, schedule: Schedule, recipe: Recipe | None = None) -> None:
        self.problem, self.schedule, self._recipe = problem, schedule, recipe
        problem.budget.for_length(schedule.length)
        #: Whether the user chose the start.
        self.pinned = False
        #: What the search for modes has to tell the user.
        self.findings: list[Finding] = []
        self._modes: Modes | None = None
        #: Empty until `begin` or `load_state_dict`.
        self.plan: list[Move] = []
        #: The plan as the rules name it, and the latest score of each plan that has been raced.
        self.named, self.scores = AVERAGED, dict[str, float]()
        self.adapting = schedule.length > 0
        #: The number of draws that it has learned from, and of those that the budget has counted.
        self.seen = self._counted = 0
        self._draws: list[Tensor] = []
        #: Whole states from all over the window.
        self._states: list[Tensor] = []
        #: The number of sweeps in each draw after warm-up.
        self._thinning = 1
        fitted = problem.options.candidates in ("auto", "learned", "local")
        self._quadratures = [
            quadrature_for(problem, latents) if fitted and latents.kind != "carried" else None
            for latents in problem.groups
        ]

    @property
    def fitted(self) -> bool:
        """Whether a window has ended, so that the fits rest on draws."""
        return any(end <= self.seen for end in self.schedule.windows)

    @property
    def _learning(self) -> bool:
        """Whether warm-up is long enough to fit the leader of a plan, or the user insists on one."""
        return self.schedule.thorough or (self.schedule.starts_at_map and bool(self.problem.options.samplers))

    @property
    def stage(self) -> str:
        """What the next draw of warm-up will be busy with."""
        if not self.plan:
            return "finding a start"
        if (window := self.schedule.windows.get(self.seen + 1)) is None:
            return ADAPTING
        return (
            "searching for modes"
            if self._searches(self.seen + 1)
            else "racing plans"
            if window.race
            else "fitting"
        )

    def _searches(self, end: int) -> bool:
        """Whether the window with this end searches for modes. The last cannot: no tuning follows it."""
        windows = self.schedule.windows
        return windows[end].search or (self.tuning.peaks is not None and end < max(windows))

    def begin(self, state: Tensor, scale_tril: Tensor | None = None) -> Tensor:
        """Set a tuning and a plan, and return the states from which the chains should begin.

        `scale_tril` is a guess at the parameters' Cholesky factor, or at their standard deviations.
        """
        problem, options = self.problem, self.problem.options
        theta, problem.example = state[0, problem.index], state[0]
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
        self.tuning.first_scale, around = self.tuning.fit.scale, None
        if self.schedule.starts_at_map:
            plans = [] if self._recipe else named_plans(problem, self._learning)
            state, around = self._exploration().initialise(state, self.schedule.length, plans)
        self._replan(state, around, None, race=False)
        return state

    def _exploration(self) -> Exploration:
        return Exploration(self.problem, self.tuning, self._quadratures, self.schedule.thorough, self.pinned)

    def learn(self, state: Tensor) -> Tensor | None:
        """Adapt to a sweep's result. Returns the state to go on from if the moves changed, else None."""
        self.seen += 1
        tuning, windows, seen = self.tuning, self.schedule.windows, self.seen
        end = min((end for end in windows if end >= seen), default=0)
        if not end:
            return None
        self._draws.append(tuning.fit.read(state))
        room = min(_STATES, max(_NUMBERS // state.shape[1], _VISITS))
        begin = max(
            (start for start, window in windows.items() if start < end and not window.keep), default=0
        )
        if (end - seen) % -(-(end - begin) * len(state) // room) == 0:
            self._states.append(state[:room])
        if seen != end:
            return None
        window, draws, states = windows[seen], self._draws, torch.cat(self._states)
        self._draws, self._states = (draws, self._states[::2]) if window.keep else ([], [])
        self._count_sweeps(len(state))
        shown = 1.0
        if len(tuning.fit.index):
            chains = min(map(len, draws))  # jumps change their number
            values = torch.stack([draw[:chains] for draw in draws])
            if window.race:
                sweeps = self._while_fitting(self.sweep_cost(1))
                shown = time_in_sweeps(values, monitored_reals(self.problem), sweeps)
            tuning.fit = update_fit(tuning.fit, values)
        self.step_sizes.adapt_shares()
        late = states[-max(len(states) // 4, min(_VISITS, len(states) // 2), 1) :]
        visited: Tensor | None = late[:: -(-len(late) // _VISITS)]
        # The last window is left alone, since no fit could follow it.
        free = self.problem.learns_from_states and not self.pinned and seen < max(windows)
        if free and not torch.equal(better := relabelled(self.problem, state[None])[0], state):
            state, self._draws, self._states = better, [], []
            tuning.fit = tuning.fit._replace(centre=tuning.fit.read(state)[0])
        if self._searches(seen):
            found = self._exploration().search(state, self.plan, self.step_sizes)
            if not found.inconclusive:
                self._modes, self.findings = found.modes, found.findings
            state = state if found.state is None else found.state
            if found.around is not None:  # the window was spent in another mode
                states, visited, self.plan = found.around, None, []
                self._draws, self._states, self.scores = [], [], {}
        self._replan(state, states, visited, window.race and bool(self.plan), shown)
        return state

    def _count_sweeps(self, chains: int) -> None:
        """Tell the budget the work of the draws since it was last told, and of those to come."""
        budget, cost = self.problem.budget, self.sweep_cost(chains)
        each = (
            cost * self._while_fitting(cost)
            if self._counted < max(self.schedule.windows, default=0)
            else cost
        )
        budget.sweeps += (self.seen - self._counted) * each
        budget.expected, self._counted = (self.schedule.length - self.seen) * each, self.seen

    def _while_fitting(self, cost: float) -> int:
        return thinning.while_fitting(self.problem, cost, any(move.is_hamiltonian for move in self.plan))

    @property
    def sweeps(self) -> int:
        """The number of sweeps in each draw."""
        if not self.problem.chooses_sweeps:
            return 1
        if not self.adapting:
            return self._thinning
        return (
            self._while_fitting(self.sweep_cost(1))
            if self.seen < max(self.schedule.windows, default=0)
            else 1
        )

    def sweep_cost(self, chains: int, eager: bool = False) -> float:
        """Rough microseconds for one sweep, on the engine in use or in `eager` torch."""
        cost = Binder(self.problem, self.tuning).sweep_cost(self.plan, chains, eager)
        return max(cost, 0.1) * self.problem.options.moves_per_draw

    def settle(self, state: Tensor) -> None:
        """End warm-up: complete the plan, check it by a last run, and choose the thinning."""
        if not self.adapting:
            return
        problem, tuning = self.problem, self.tuning
        self._count_sweeps(len(state))
        self.step_sizes.adapt_shares()
        states, self.adapting, tuning.modes = self._states, False, self._modes
        self._draws, self._states = [], []
        completes = self.schedule.thorough and not self._recipe
        if completes:
            self._add_mixtures(state, states or [state])
        final = FinalRun(problem, tuning, self.step_sizes, torch.cat(states) if states else state)
        with problem.budget.optional("checking the final plan", _RACE_SHARE):
            if completes and isinstance(self.plan[0], HMC):
                self.plan = final.without_divergences(self.plan)
                self._tabulate({})
            elif thinning.most_sweeps(problem, self.sweep_cost(1)) > 1:
                final.run(self.plan)
        if final.states is not None:
            binder = Binder(problem, tuning)
            deferred = binder.deferred(self.plan)
            cost = self.sweep_cost(1) - (binder.cost(deferred, 1) if deferred else 0.0)
            self._thinning = thinning.when_sampling(problem, max(cost, 0.1), final.states)

    def _add_mixtures(self, state: Tensor, states: list[Tensor]) -> None:
        """Add mode jumps and an independence sampler, where they apply.

        Until now no chain has jumped, so that the fits are to one mode. `states` are the last window's.
        """
        problem, tuning = self.problem, self.tuning
        if not self.named.leaders:
            tuning.mixture = self._exploration().mixture(state)
        situation = self._situation(state, None)
        for kind in (ModeJump, IndependenceSampler):
            added = [] if problem.options.forbids(kind.name) else kind.offers(situation, self.plan)
            situation.fit_latents(group for move in added for group in move.fitted_groups(problem))
            if modes := tuning.modes:
                added = [move.after(states, modes) if isinstance(move, ModeJump) else move for move in added]
            self.plan = [*self.plan, *added]

    def _situation(self, state: Tensor, visited: Tensor | None) -> Situation:
        """The situation at `state`. Its affine fits, to the `visited` states, are made once, on request."""
        problem, tuning, done = self.problem, self.tuning, set[int]()
        settled = bool(self.plan) and not self.adapting

        def fit_latents(groups: Iterable[int]) -> None:
            for group in groups:
                quadrature, old = self._quadratures[group], tuning.affine_fits[group]
                if quadrature and group not in done and not (settled and old):
                    centre = state[0] if visited is None else self._central(visited)
                    room = problem.budget.room / (len(problem.groups) - len(done))
                    tuning.affine_fits[group] = fit_affine(quadrature, centre, tuning.fit, old, visited, room)
                    done.add(group)

        return Situation(problem, tuning, len(state), Binder(problem, tuning), self.plan, fit_latents)

    def _central(self, states: Tensor) -> Tensor:
        """The state nearest the centre, moved to it unless the centre has no density."""
        fit = self.tuning.fit
        nearest = states[fit.whiten(fit.read(states)).square().sum(-1).argmin()]
        moved = fit.write(nearest, fit.centre)
        return moved if self.problem.model.log_density(moved[None]).isfinite() else nearest

    def _replan(
        self, state: Tensor, states: Tensor | None, visited: Tensor | None, race: bool, shown: float = 1.0
    ) -> None:
        """Fit the plan in use to `states`, or with none in use choose one. Then set up its step sizes.

        `shown` is the plan's autocorrelation time in the window, which a `race` takes into account.
        """
        problem, tuning, budget = self.problem, self.tuning, self.problem.budget
        situation, problem.example = self._situation(state, visited), state[0]
        later, evidence = sum(end > self.seen for end in self.schedule.windows), None
        if states is not None and self.schedule.starts_at_map:
            evidence = Evidence.of(problem, states, last=not later)
        with budget.stage("fitting", max(_FITTING_SHARE, 1 / (later + 1.5))):
            if self._recipe:
                choice = Choice(AVERAGED, self._recipe.plan(problem))
            elif (
                not self.plan
                or not (choice := Choice(self.named, build(self.named, situation, evidence))).moves
            ):
                choice = first_choice(situation, evidence, self._learning)
        if race and evidence and not self._recipe:
            with budget.optional("racing plans", _RACE_SHARE):
                choice = winner(situation, evidence, choice, self.scores, self.step_sizes.records(), shown)
        self.named, self.plan = choice
        proposing = [move for move in self.plan if move.adapts]
        tuning.steps = {
            move.key: tuning.steps.get(move.key) or move.first_steps(problem) for move in proposing
        }
        with budget.stage("fitting", _FITTING_SHARE):
            self._tabulate({move.key: self._first_record(move, state) for move in proposing if self.adapting})
        if self.adapting:
            self._count_sweeps(len(state))

    def _first_record(self, move: Move, state: Tensor) -> Record:
        """The move's initial adaptation record. For a noisy ratio, it has the acceptance at step zero."""
        if not move.noisy:
            return new_record(state.new_ones(()))
        binder, budget, (least, most) = Binder(self.problem, self.tuning), self.problem.budget, _NOISY_STATES
        count = min(max(int(budget.room / 4 / (binder.cost(move, 2) - binder.cost(move, 1))), least), most)
        budget.charge(binder.cost(move, count))
        copies, transition = (
            state[torch.arange(count, device=state.device) % len(state)],
            binder.transition(move),
        )
        results = [transition(part, *staying(part))[1:] for part in copies.split(binder.batch(move))]
        log_ratio = Info(*map(torch.cat, zip(*results))).log_ratio
        offset = (
            log_ratio.nan_to_num(torch.nan, torch.nan, torch.nan).nanmedian().nan_to_num(0.0).clamp(max=0)
        )
        return new_record(acceptance(log_ratio, offset).mean().clamp(min=0.02), offset)

    def _tabulate(self, records: Mapping[str, Record]) -> None:
        """Rebuild the table of step sizes. The moves that have `records` go on adapting."""
        targets = {move.key: move.acceptance_target(self.problem) for move in self.plan if move.adapts}
        self.step_sizes = StepSizes(self.tuning.steps, records, targets, self.problem.first_state)
        self.tuning.steps = dict(self.step_sizes.steps)

    def state_dict(self) -> dict[str, Any]:
        return self.tuning.state_dict() | {
            "plan": [] if self._recipe else [move.state_dict() for move in self.plan],
            "named": self.named.name,
            "scores": dict(self.scores),
            "structure": self._structure(),
            "adapting": self.adapting,
            "thinning": self._thinning,
            "seen": [self.seen, self._counted],
            "budget": self.problem.budget.state_dict(),
            "found modes": self._modes and self._modes.state_dict(),
            "findings": list(map(list, self.findings)),
            "records": {key: record._asdict() for key, record in self.step_sizes.records().items()},
            "draws": list(self._draws),
            "states": list(self._states),
        }

    def load_state_dict(self, saved: Mapping[str, Any]) -> None:
        if saved["structure"] != self._structure():
            raise StaleTuning
        self.tuning, self.scores = Tuning.from_state_dict(saved), dict(saved["scores"])
        self.plan = (
            self._recipe.plan(self.problem)
            if self._recipe
            else list(map(Move.from_state_dict, saved["plan"]))
        )
        known: list[Plan] = [*named_plans(self.problem), *PLANS.values()]
        self.named = {plan.name: plan for plan in known[::-1]}[saved["named"]]
        self.adapting, (self.seen, self._counted) = saved["adapting"], saved["seen"]
        self._modes = Modes.from_state_dict(saved["found modes"])
        self.findings = [Finding(*each) for each in saved["findings"]]
        self.problem.budget.load_state_dict(saved["budget"])
        self._thinning = saved["thinning"]
        self._tabulate({key: Record(**record) for key, record in saved["records"].items()})
        self._draws, self._states = list(saved["draws"]), list(saved["states"])

    def _structure(self) -> dict[str, Any]:
        """The structure that a stored tuning must match. Another release may analyse a model otherwise."""
        problem = self.problem
        return {
            "parameters": problem.index.tolist(),
            "groups": [[each.kind, list(each.names), *each.group.table.shape] for each in problem.groups],
            "reparameterised": list(problem.model.reparameterised),
        }
