"""A batch of chains on one model: the state, the tuning, and one draw at a time."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._errors import name_some
from pyro_mhaar._model.sites.handlers import Program
from pyro_mhaar._model.sites.survey import Survey
from pyro_mhaar._moves.common import Info

from .explain import explain
from .memory import check_memory
from .options import Options
from .plan.choosing import Recipe
from .problem import Problem
from .start import find_starts
from .sweeper import Sweeper
from .warmup import schedule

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
        self.problem = problem = Problem.analyse(program, options, given[0], exchange=recipe is None)
        check_memory(problem, len(given))
        self.outputs: Mapping[str, Output] = {
            name: Output(site.shape, site.dtype) for name, site in problem.layout.sites.items()
        }
        self.slow_reason = problem.slow_reason
        self.state = find_starts(problem, given)
        if problem.simulator:
            problem.simulator.check(self.state[0])
        self.warmup_steps, self.done = warmup_steps, 0
        self._sweeper = Sweeper(problem, schedule.of_length(warmup_steps if options.adapt else 0), recipe)
        self.tuner = self._sweeper.tuner
        self._range = torch.stack([self.state, self.state])

    @property
    def sweeper(self) -> Sweeper:
        # Tuned on first use: Pyro also sets a kernel up just to ask for its transforms.
        if not self.tuner.plan:
            self.tuner.begin(self.state)
        return self._sweeper

    @torch.inference_mode()
    def step(self) -> Info:
        sweeper = self.sweeper
        sweeper.compile_when_tuned(self.state)
        self.state, info = sweeper.sweep(self.state, self.done)
        self.done += 1
        if self.tuner.adapting:
            self.state = sweeper.learn(self.state)
        if self.done == self.warmup_steps:
            self.tuner.settle()
            sweeper.compile_when_tuned(self.state)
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
        return self.sweeper.step_size()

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
        return explain(self.problem, self.tuner.plan)

    def state_dict(self) -> dict[str, Any]:
        own = {"done": self.done, "state": self.state, "range": self._range.clone()}
        return own | self.sweeper.tuner.state_dict()

    @torch.inference_mode()
    def load_state_dict(self, saved: Mapping[str, Any]) -> None:
        self.done, self.state, self._range = saved["done"], saved["state"], saved["range"].clone()
        self._sweeper.load_state_dict(saved)


def never_moved(names: list[str]) -> list[str]:
    if not names:
        return []
    return [
        f"Site {name_some(names)} never moved after warm-up. Unless the data leave only one value, the "
        "draws do not show its posterior. Run a longer warm-up, raise `num_particles`, and read "
        "`kernel.explain()`."
    ]
