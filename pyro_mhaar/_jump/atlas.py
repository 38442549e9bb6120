"""The models, the jumps between them and their tuning, each made when a chain first needs it."""

import warnings
from collections.abc import Mapping

import torch
from torch import Tensor

from .._errors import ModelError, SlowPathWarning
from .._model.handlers import Program
from .._model.layout import name_some
from .._model.survey import Survey, survey
from .._options import Options
from .index import Index
from .link import JumpOptions, Link
from .space import Space
from .tracing import aside
from .within import Within

_ATTEMPTS = 60


class Atlas:
    def __init__(self, program: Program, options: Options, own: JumpOptions) -> None:
        self._options, self._own = options, own
        self.index = Index(program, own.index, own.max_index)
        self.spaces: dict[int, Space] = {}
        self.links: dict[tuple[int, int], Link] = {}
        self.moves: dict[int, Within] = {}
        #: Whether there is no need to tell the user of a part that is slow.
        self.quiet = True

    def _report(self, part: str, reason: str | None) -> None:
        if reason and not self.quiet:
            self.quiet = True
            message = f"{part} cannot be recorded: {reason}. Sampling is still exact, but slow."
            warnings.warn(message, SlowPathWarning, stacklevel=2)

    def space(self, k: int) -> Space:
        if k not in self.spaces:
            self.spaces[k] = space = Space(self.index, k)
            self._report(f"The model at {space.label}", space.slow_reason)
        return self.spaces[k]

    def link(self, k: int, other: int, kind: int) -> Link:
        key = min(k, other), kind
        if key not in self.links:
            low, high, own = self.space(key[0]), self.space(max(k, other)), self._own
            self.links[key] = Link(
                low, high, own.jumps[kind], self._options.num_particles, own.annealing_steps
            )
            self._report(f"The jump from {low.label}", self.links[key].slow_reason)
        return self.links[key]

    def within(self, k: int) -> Within:
        if k not in self.moves:
            tuned = sorted(other for other, moves in self.moves.items() if moves.fits)
            teacher = self.moves[min(tuned, key=lambda other: abs(other - k))] if tuned else None
            with aside():
                self.moves[k] = Within(self.space(k), self._options, teacher)
        return self.moves[k]

    def start(self, given: Mapping[str, Tensor]) -> tuple[int, Tensor]:
        """A model, and a state of positive density in it. `given` has unconstrained values for some sites."""
        index, strategy = self.index, self._options.init_strategy
        for attempt in range(_ATTEMPTS):
            first = attempt < _ATTEMPTS // 4
            k = index.start(strategy if first else None, given)
            if (
                attempt >= _ATTEMPTS // 2 and index.name not in given
            ):  # the data may rule out the likely models
                k = index.values[int(torch.randint(len(index.values), ()))]
            space = self.space(k)
            own = {name: value for name, value in given.items() if name in space.layout.sites}
            state = space.examples[0]
            if space.layout.sites:
                state = Survey(space.layout, strategy if first else None, own, 9 if first else 1).run(
                    space.program
                )[1]
            options = (
                state[None] if own or not attempt else torch.cat([state[None], space.examples[attempt::8]])
            )
            if (found := space.log_density(options).isfinite()).any():
                return k, space.jittered(options[found][0])
        if space.layout.sites:
            survey(space.program, None, {})  # names any fault in the data
        failed = [name for (name, _), term in space.model.terms(state).items() if not term.isfinite().all()]
        raise ModelError(
            f"No start of positive density was found. At {space.label}, the density of site "
            f"{name_some(failed[:1])} is zero or NaN. Check the data, or pass `initial_params` or "
            "`init_strategy`."
        )
