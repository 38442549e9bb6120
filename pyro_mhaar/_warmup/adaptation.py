"""The course of warm-up: what is learned when."""

import torch
from torch import Tensor

from .._moves.common import Info, normal
from .._moves.proposals import Gaussian
from .._moves.rao_blackwell import refresh_only
from .._plan import Entry, Tuning, first_steps, source_for
from .._problem import Problem
from .climbing import Summit, Surface, climb
from .covariance import update_fit
from .framing import cover, fit_frame, moments_of
from .menu import entry_for
from .planning import make_plan
from .quadrature import Quadrature, elements
from .step_size import Record, adapt_share, adapt_steps, new_record
from .trials import ceiling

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
_CLIMBS = 4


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
        self._fit_frames(tuning, state[0], slopes=self.length < 2)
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
            return self._leap(tuning, state)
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
        if len(tuning.fit.index):
            tuning.fit = update_fit(tuning.fit, torch.stack(self.draws))
        visited = torch.cat(self.visited[::-1])
        self._fit_frames(tuning, self._central(tuning.fit, visited), visited=visited)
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

    def _fit_frames(
        self, tuning: Tuning, state: Tensor, slopes: bool = True, visited: Tensor | None = None
    ) -> None:
        for group, quadrature in enumerate(self._quadratures):
            if quadrature:
                frame = fit_frame(quadrature, state, tuning.fit, tuning.frames[group], slopes)
                if visited is not None and len(visited) >= 8:
                    frame = cover(frame, quadrature, visited, alone=len(self._quadratures) == 1)
                tuning.frames[group] = frame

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
            self.records = {
                entry.key: new_record(ceiling(problem, tuning, entry, state)) for entry in proposing
            }

    def _leap(self, tuning: Tuning, state: Tensor) -> Tensor:
        """Climb from a few of the starts, and spread the chains around the summits.

        More than one climb lets chains disagree if there are several modes, so that R-hat can tell.
        """
        problem, fit = self.problem, tuning.fit
        real = problem.real
        known = all(self._quadratures) and not problem.simulator  # the density of the parameters, that is
        if known and real.any() and fit.root.dim() == 2 and not callable(problem.options.proposal):
            climbs = [self._climb(tuning, start) for start in state[:_CLIMBS]]
            reached = [(summit, top) for summit, top in climbs if summit]
            if reached:
                state = self._scatter(state, [climbs[chain % len(climbs)] for chain in range(len(state))])
                summit, top = max(reached, key=lambda pair: pair[0].score)
                root = fit.root.clone()
                root[real[:, None] & real] = summit.root.reshape(-1)
                tuning.fit, tuning.steps = Gaussian.of(fit.index, fit.read(top), root), {}
                self._fit_frames(tuning, top)
                state = self._refreshed(tuning, state, 3)
        self._replan(tuning, state, None)
        return state

    def _scatter(self, state: Tensor, climbs: list[tuple[Summit | None, Tensor]]) -> Tensor:
        index, rows = self.problem.index[self.problem.real], []
        for start, (summit, top) in zip(state, climbs):
            options = [start]
            if summit:
                noise = summit.root @ normal(state, len(index)) * (1.0 if len(state) == 1 else 1.5)
                options = [top.index_add(0, index, noise), top, start]
            rows.append(
                next(
                    row
                    for row in options
                    if row is start or self.problem.model.log_density(row[None]).isfinite()
                )
            )
        return torch.stack(rows)

    def _refreshed(self, tuning: Tuning, state: Tensor, times: int) -> Tensor:
        for group in list(range(len(self.problem.groups))) * times:
            entry = entry_for(self.problem, group, "learned")._replace(count=8)
            state = refresh_only(state, self.problem.groups[group], source_for(self.problem, tuning, entry))[
                0
            ]
        return state

    def _climb(self, tuning: Tuning, start: Tensor) -> tuple[Summit | None, Tensor]:
        """The summit of the parameters' density with the largest group integrated out, and a state there."""
        problem, index = self.problem, self.problem.index[self.problem.real]
        quadrature = self._quadratures[0] if problem.groups else None
        state, chunk = start, max(1, int(2e4 / (problem.model.cost[1] + 1e-3 * len(start))))

        def at(thetas: Tensor) -> Tensor:
            return state.expand(len(thetas), -1).index_copy(1, index, thetas)

        def surface_at(theta: Tensor) -> Surface:
            nonlocal state
            state = at(theta[None])[0]
            if quadrature is None:
                return lambda thetas: torch.cat(
                    [problem.model.log_density(at(part)) for part in thetas.split(chunk)]
                )
            self._fit_frames(tuning, state, slopes=False)
            state = self._refreshed(tuning, state[None], 1)[0]
            assert tuning.frames[0] is not None
            moments = moments_of(tuning.frames[0], state[None])
            return lambda thetas: torch.cat(
                [quadrature.log_marginal(at(part), moments) for part in thetas.split(chunk)]
            )

        each = (
            1e-3 * elements(quadrature.latents, quadrature.count)
            if quadrature
            else problem.model.cost[1] + 0.2
        )
        summit = climb(surface_at, start[index], each, fixed=quadrature is None)
        if summit:
            surface_at(summit.centre)
        return summit, state
