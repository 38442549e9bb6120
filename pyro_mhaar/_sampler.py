"""A batch of chains on one model: the state, the tuning, and one draw at a time."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ._compiled import Sweep, compile_sweeps, stay_eager
from ._explain import explain
from ._model.handlers import Program
from ._model.layout import name_some
from ._model.slow import SlowModel
from ._model.survey import Survey
from ._moves.common import Info
from ._moves.frames import Frame
from ._moves.looping import loop
from ._moves.proposals import Gaussian, Steps
from ._options import Options
from ._plan import Entry, Move, Recipe, Tuning, bind, proposal_for
from ._problem import Problem
from ._warmup.adaptation import Warmup
from ._warmup.menu import check_memory
from ._warmup.start import find_starts
from ._warmup.step_size import Record

_ENOUGH_TO_JUDGE = 20


class Output(NamedTuple):
    """The shape and type of one draw of a site."""

    shape: torch.Size
    dtype: torch.dtype


class Chains(Protocol):
    """What a runner needs of a sampler."""

    outputs: Mapping[str, Output]
    #: Why the model takes the slow path, or None.
    slow_reason: str | None

    def step(self) -> Info:
        """Make one draw in every chain. The result is that of the main move."""

    def reader(self, names: list[str]) -> Callable[[], Tensor]:
        """A function that returns the sites' current values, float64, as `[chain, all elements]`."""

    def restart(self, values: Mapping[str, Tensor]) -> None:
        """Put the only chain at these constrained values."""

    def step_size(self) -> float: ...

    def concerns(self) -> list[str]:
        """Signs, at the end of a run, that the draws do not cover the posterior."""

    def explain(self) -> str: ...

    def state_dict(self) -> dict[str, Any]:
        """All that changes as it runs, bar the random state, as tensors and plain Python values."""

    def load_state_dict(self, saved: Mapping[str, Any]) -> None: ...


class Sampler:
    """`given` has an entry for each chain: unconstrained starting values for some sites, or for none."""

    def __init__(
        self,
        program: Program,
        options: Options,
        warmup_steps: int,
        given: Sequence[Mapping[str, Tensor]],
        recipe: Recipe | None = None,
    ) -> None:
        self.problem = problem = Problem(program, options, given[0], recipe)
        check_memory(problem, len(given))
        self.outputs: Mapping[str, Output] = {
            name: Output(site.shape, site.dtype) for name, site in problem.layout.sites.items()
        }
        self.slow_reason = problem.model.reason if isinstance(problem.model, SlowModel) else None
        self.state = find_starts(problem, given)
        if problem.simulator:
            problem.simulator.check(self.state[0])
        self.warmup_steps, self.warmup = warmup_steps, Warmup(problem, warmup_steps)
        self.done = 0
        self._tuning: Tuning | None = None
        self._sweeps: list[Sweep] = []
        self._compiled = False
        self._range = torch.stack([self.state, self.state])

    @property
    def tuning(self) -> Tuning:
        # Made on first use: Pyro also sets a kernel up just to ask for its transforms.
        if self._tuning is None:
            self._tuning = self.warmup.begin(self.state)
        return self._tuning

    def _bind(self) -> None:
        plan = [(entry, bind(self.problem, self.tuning, entry)) for entry in self.tuning.plan]
        steady = [(entry, move) for entry, move in plan if entry.every == 1]
        rare = [(entry, move) for entry, move in plan if entry.every > 1]
        sweep = _repeated(functools.partial(self._make, steady), self.problem.options.moves_per_draw)
        self._sweeps = [sweep] * bool(steady) + [functools.partial(self._make, [move]) for move in rare]
        self._periods = [(1, 0)] * bool(steady) + [(entry.every, entry.phase) for entry, _ in rare]
        self._compiled = False

    def _make(self, moves: Sequence[tuple[Entry, Move]], state: Tensor) -> tuple[Tensor, Info]:
        """Make the moves in turn. The result is that of the first to propose parameters."""
        results = []
        for entry, move in moves:
            state, info = _repeated(functools.partial(self._once, entry, move), entry.repeats)(state)
            results.append((entry.block < 0, info))
        return state, min(results, key=lambda result: result[0])[1]

    def _once(self, entry: Entry, move: Move, state: Tensor) -> tuple[Tensor, Info]:
        proposal, details = proposal_for(self.problem, self.tuning, entry, state)
        state, info = move(state, proposal)
        if self.done < self.warmup.length:
            self.warmup.observe(self.tuning, entry, info, details)
        return state, info

    def sweep(self, state: Tensor, number: int) -> tuple[Tensor, Info]:
        """Make the moves that the plan has for draw `number`."""
        if not self._sweeps:
            self._bind()
        results = []
        for sweep, (every, phase) in zip(self._sweeps, self._periods):
            if number % every == phase:
                state, info = sweep(state)
                results.append(info)
        return state, results[0]

    def _compile_when_tuned(self) -> None:
        if self._compiled or not self.problem.options.jit_compile or self.done < self.warmup.length:
            return
        if not self._sweeps:
            self._bind()
        self._compiled = True
        if self.slow_reason or self.problem.simulator:
            stay_eager("the model's own Python code runs at every step.")
        else:
            self._sweeps = compile_sweeps(self._sweeps, self.state)

    @torch.inference_mode()
    def step(self) -> Info:
        self._compile_when_tuned()
        adapting = self.done < self.warmup.length
        self.state, info = self.sweep(self.state, self.done)
        self.done += 1
        if adapting and (state := self.warmup.advance(self.tuning, self.state, self.done)) is not None:
            self.state = state
            self._bind()
        if self.done == self.warmup_steps:
            self._compile_when_tuned()
            self._range = torch.stack([self.state, self.state])
        torch.minimum(self._range[0], self.state, out=self._range[0])
        torch.maximum(self._range[1], self.state, out=self._range[1])
        return info

    def reader(self, names: list[str]) -> Callable[[], Tensor]:
        read = self.problem.model.reader(names)
        return lambda: read(self.state).clone()

    def restart(self, values: Mapping[str, Tensor]) -> None:
        layout = self.problem.layout
        state = Survey(layout, lambda site: values.get(site["name"])).run(self.problem.program)[1]
        self.state = (state + layout.tensor(layout.discrete) * (torch.rand_like(state) - 0.5))[None]

    def step_size(self) -> float:
        """The main move's random-walk step along the first parameter, in unconstrained units."""
        steps, root = next(iter(self.tuning.steps.values()), None), self.tuning.fit.root
        return float(steps.walk * root.reshape(-1)[0]) if steps else 0.0

    def concerns(self) -> list[str]:
        layout = self.problem.layout
        if self.done - self.warmup_steps < _ENOUGH_TO_JUDGE:
            return []
        low, high = self._range.cpu().numpy()
        moved = np.where(layout.discrete, low.round() != high.round(), high - low > 1e-11 * np.abs(high))
        still = [
            site
            for site in layout.sites.values()
            if site.size and not moved[:, site.coordinates].any(1).all()
        ]
        # One step of a discrete series may well be certain. It is a concern when no step moves.
        names = {site.name for site in still}
        alive = {site.origin for site in layout.sites.values() if site.name not in names}
        return never_moved([site.name for site in still if not (site.discrete and site.origin in alive)])

    def explain(self) -> str:
        return explain(self.problem, self._tuning)

    def state_dict(self) -> dict[str, Any]:
        tuning, warmup = self.tuning, self.warmup
        return {
            "done": self.done,
            "state": self.state,
            "range": self._range.clone(),
            "fit": tuning.fit._asdict(),
            "frames": [frame and frame._asdict() for frame in tuning.frames],
            "plan": [entry._asdict() for entry in tuning.plan],
            "steps": {key: steps._asdict() for key, steps in tuning.steps.items()},
            "records": {key: record._asdict() for key, record in warmup.records.items()},
            "draws": list(warmup.draws),
            "visited": list(warmup.visited),
        }

    @torch.inference_mode()
    def load_state_dict(self, saved: Mapping[str, Any]) -> None:
        self.done, self.state, self._range = saved["done"], saved["state"], saved["range"].clone()
        self._tuning = Tuning(
            Gaussian(**saved["fit"]),
            [frame and Frame(**frame) for frame in saved["frames"]],
            [Entry(**entry) for entry in saved["plan"]],
            {key: Steps(**steps) for key, steps in saved["steps"].items()},
        )
        self.warmup.records = {key: Record(**record) for key, record in saved["records"].items()}
        self.warmup.draws, self.warmup.visited = list(saved["draws"]), list(saved["visited"])
        self._bind()


def _repeated(sweep: Sweep, times: int) -> Sweep:
    def body(_: int, carry: Sequence[Tensor], inputs: Sequence[Tensor]) -> tuple[list, Info]:
        state, info = sweep(carry[0])
        return [state], info

    def run(state: Tensor) -> tuple[Tensor, Info]:
        (state,), (accepted, log_ratio) = loop(body, [state], [state.new_zeros(times)], [0] * times)
        return state, Info(accepted[-1], log_ratio[-1])

    return run if times > 1 else sweep


def never_moved(names: list[str]) -> list[str]:
    if not names:
        return []
    return [
        f"Site {name_some(names)} never moved after warm-up. Unless the data leave only one value, the "
        "draws do not show its posterior. Run a longer warm-up, raise `num_particles`, and read "
        "`kernel.explain()`."
    ]
