"""The course of warm-up: what is learned when."""

import torch
from torch import Tensor

from .._moves.common import Info
from .._moves.proposals import Gaussian
from .._plan import Entry, Tuning, first_steps
from .._problem import Problem
from .covariance import update_fit
from .framing import fit_frames
from .leap import Leap
from .planning import make_plan
from .quadrature import Quadrature
from .step_size import Record, adapt_share, adapt_steps
from .trials import first_record

# The share of warm-up at which each window ends, whether its draws are kept for the next, and whether moves
# are tried. Only step sizes change after the last.
_WINDOWS = (
    (0.04, False, False),
    (0.12, False, False),
    (0.28, False, True),
    (0.5, True, False),
    (0.82, True, True),
)
_SHORTEST_WINDOW = 15
_LARGEST_DENSE = 2000
_VISITS = 32


class Warmup:
    def __init__(self, problem: Problem, length: int) -> None:
        self.problem = problem
        self.length = length if problem.options.adapt else 0
        self.draws: list[Tensor] = []
        self.visited: list[Tensor] = []
        self.records: dict[str, Record] = {}
        framed = problem.options.candidates in ("auto", "learned", "local")
        self._quadratures = [
            Quadrature(latents, problem.first_state) if framed and latents.kind != "carried" else None
            for latents in problem.groups
        ]
        self._ends, last = {}, 0
        for share, keep, trial in _WINDOWS:
            if (end := int(share * self.length)) - last >= _SHORTEST_WINDOW:
                self._ends[end], last = (keep, trial), end

    def begin(self, state: Tensor) -> Tuning:
        """A tuning that works before anything is learned."""
        problem, options = self.problem, self.problem.options
        theta = state[0, problem.index]
        scale = torch.where(problem.real, 0.1, 1 + 0.3 * theta.abs().sqrt())
        scale = torch.full_like(theta, options.step_size) if options.step_size else scale
        fit = Gaussian.of(problem.index, theta, scale if len(theta) > _LARGEST_DENSE else scale.diag())
        tuning = Tuning(fit, [None] * len(problem.groups))
        fit_frames(tuning, self._quadratures, state[0], slopes=self.length < 2)
        self._replan(tuning, state, None)
        return tuning

    def observe(self, tuning: Tuning, entry: Entry, info: Info, details: tuple) -> None:
        if details:
            key = entry.key
            tuning.steps[key], self.records[key] = adapt_steps(
                tuning.steps[key], self.records[key], info, *details
            )

    def advance(self, tuning: Tuning, state: Tensor, done: int) -> Tensor | None:
        """Called after each draw. If the moves have changed, returns the state to go on from."""
        if done == 1 < self.length:
            return self._leap(tuning, state, with_integers=False)
        self.draws.append(tuning.fit.read(state))
        end = min((end for end in self._ends if end >= done), default=0)
        gap = max(1, end * len(state) // (4 * _VISITS))
        if end and (end - done) % gap == 0:
            self.visited = [*self.visited, state][-max(1, _VISITS // len(state)) :]
        if done == self.length:
            self._adapt_shares(tuning)
            self.draws, self.visited = [], []
        if done != end:
            return None
        keep, trial = self._ends[done]
        if done == min(self._ends) and len(self._ends) > 2 and not self.problem.real.all():
            # Integers often start on the edge of their support, where there is no curvature to measure.
            self.draws, self.visited = [], []
            return self._leap(tuning, state, with_integers=True)
        if len(tuning.fit.index):
            tuning.fit = update_fit(tuning.fit, torch.stack(self.draws))
        visited = torch.cat(self.visited[::-1])
        fit_frames(tuning, self._quadratures, self._central(tuning.fit, visited), visited=visited)
        self._adapt_shares(tuning)
        self._replan(
            tuning, state, visited if trial else None, keep_plan=not trial and done > self.length // 3
        )
        self.draws, self.visited = self.draws if keep else [], []
        return state

    def _adapt_shares(self, tuning: Tuning) -> None:
        tuning.steps |= {key: adapt_share(tuning.steps[key], record) for key, record in self.records.items()}

    def _central(self, fit: Gaussian, states: Tensor) -> Tensor:
        """The state nearest the centre, moved to it unless the centre has no density."""
        nearest = states[fit.whiten(fit.read(states)).square().sum(-1).argmin()]
        moved = fit.write(nearest, fit.centre)
        return moved if self.problem.model.log_density(moved[None]).isfinite() else nearest

    def _replan(
        self, tuning: Tuning, state: Tensor, trial_states: Tensor | None, keep_plan: bool = False
    ) -> None:
        problem = self.problem
        if not keep_plan:
            tuning.plan = make_plan(problem, tuning, len(state), trial_states)
        proposing = [entry for entry in tuning.plan if entry.block >= 0]
        tuning.steps = {
            entry.key: tuning.steps.get(entry.key) or first_steps(problem, entry) for entry in proposing
        }
        if self.length:
            self.records = {entry.key: first_record(problem, tuning, entry, state) for entry in proposing}

    def _leap(self, tuning: Tuning, state: Tensor, with_integers: bool) -> Tensor:
        moved = Leap(self.problem, tuning, self._quadratures)(state, with_integers)
        state = state if moved is None else moved
        self._replan(tuning, state, None)
        return state
