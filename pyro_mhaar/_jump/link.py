"""One kind of reversible jump between two neighbouring models, in both directions.

With probability ω, a jump averages the acceptance ratios of N forward proposals (mechanism c=1 of MHAAR).
Otherwise it averages those of the reverse jump (c=2).
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_mhaar._core.acceptance import Info, decide
from pyro_mhaar._engine.engine import Engine
from pyro_mhaar._errors import ModelError, name_some
from pyro_mhaar._model.isolation import forked_generator
from pyro_mhaar._problem.options import Options

from .births import birth_and_death, matching_axes
from .custom import Jump, user_directions
from .multiple_jump import Attempt, JumpDirection, Point, annealed, direct, multiple_jump
from .space import Space
from .tracing import Batched

# The largest N that is chosen by default. More raise the acceptance rate less and less.
_MOST_DRAWS = 64
# The rough cost of an eager jump besides its densities. It counts towards the work that justifies compiling.
_OWN_MICROSECONDS = 400


@dataclass(frozen=True)
class JumpOptions:
    """The options that only reversible jump has. None in `jumps` stands for births from the prior."""

    index: str
    jumps: Sequence[Jump | None]
    max_index: int | None
    annealing_steps: int


def _affordable(space: Space, most: int) -> int:
    """A batch size at which the density costs about twice what it does for one state."""
    fixed, each = space.model.cost
    return 2 if space.slow_reason else int(min(max((fixed + 200) / (each + 1), 4), most))


class Link:
    """The jump between the models `low` and `high`: the user's `jump`, or with None births from the prior.

    `count` is N, the number of ratios averaged: `options.num_particles`, or else chosen from the model's
    cost.
    """

    def __init__(self, low: Space, high: Space, jump: Jump | None, options: Options, annealing_steps: int):
        self.spaces, self._annealing_steps = (low, high), annealing_steps
        self._directions: tuple[JumpDirection, JumpDirection]
        with forked_generator():
            if jump:
                self._directions = directions = user_directions(jump, low, high)
                omega, self.summary = jump.omega, "your own jump"
                reasons = [direction.slow_reason for direction in directions]
            else:
                self._directions = up, down = birth_and_death(low, high)
                # Averaging pays most in the direction that draws more.
                omega, reasons = float(up.size >= down.size), [up.slow_reason, down.slow_reason]
                self.summary = f"births of {name_some(up.names) or 'nothing'} from the prior"
                shared = [name for name in up.names if name in low.layout.sites]
                if whole := [name for name in shared if matching_axes(name, low, high) is None]:
                    self.summary += f" ({name_some(whole)} redrawn whole: its elements are not independent)"
            #: ω for the upward and the downward jump: a number, or a function of packed values.
            self._omegas: Sequence[Batched | float] = (
                [_batched_omega(omega, low, high), _batched_omega(omega, high, low)]
                if callable(omega)
                else [omega, 1 - omega]
            )
        self.slow_reason = next(filter(None, reasons), None)
        self.count = options.num_particles or (
            2 if self.slow_reason or low.slow_reason else _affordable(high, _MOST_DRAWS)
        )
        slow = self.slow_reason or low.slow_reason or high.slow_reason
        self.engine = Engine(False if slow else options.jit_compile, low.layout.device)

    def cost(self, chains: int) -> float:
        """Rough microseconds for a jump in eager torch."""
        fixed, each = self.spaces[1].model.cost
        return (1 + self._annealing_steps) * (_OWN_MICROSECONDS + 3 * fixed + chains * self.count * each)

    def _multiple(
        self, start: Point, side: int, scales: Tensor | None, first: bool, decided: bool = False
    ) -> Sequence[Tensor]:
        """A multiple jump by one mechanism, which is c=1 if `first`.

        Returns the proposed `Point`'s parts, and then the log ratio, or if `decided` an `Info`'s parts.
        """

        def attempt(state: Tensor, density: Tensor, *scales: Tensor) -> Sequence[Tensor]:
            there, back = (self._attempt(each, scales[0][0] if scales else None) for each in (side, 1 - side))
            end, log_ratio = multiple_jump(Point(state, density), there, back, self.count, first=first)
            return *end, *(decide(log_ratio) if decided else [log_ratio])

        function = self.engine.function((side, first, decided), lambda: attempt)
        return function(*start, *([] if scales is None else [scales[None]]))

    def _attempt(self, side: int, scales: Tensor | None) -> Attempt:
        if scales is None:
            return functools.partial(direct, direction=self._directions[side])
        up, down = self._directions
        upper, steps = self.spaces[1].log_density, self._annealing_steps
        return lambda start: annealed(start, None if side else up, down, upper, scales, steps)

    def _omega(self, side: int, state: Tensor) -> Tensor:
        """ω at each state, `[row]`: the probability of mechanism c=1."""
        omega = self._omegas[side]
        if not isinstance(omega, Batched):
            return state.new_full((len(state),), omega)
        probability = omega(self.spaces[side].leave(state)[:, :-1])[:, 0]
        if ((probability < 0) | (probability > 1)).any():
            raise ModelError(
                f"`omega` leaves the range 0 to 1 at {self.spaces[side].label}. Return a probability."
            )
        return probability

    def jump(self, start: Point, side: int, scales: Tensor | None) -> tuple[Point, Info]:
        """The proposed points in the other model, and whether each is accepted.

        `side` is 0 from the lower model and 1 from the upper. With `scales`, the step size for each
        coordinate of the upper model, the jump is annealed.
        """
        omega = self._omegas[side]
        if omega in (0.0, 1.0):
            state, density, *info = self._multiple(start, side, scales, omega == 1, decided=True)
            return Point(state, density), Info(*info)
        probability = self._omega(side, start.state)
        first = torch.rand_like(probability) < probability
        state = probability.new_empty(len(probability), self.spaces[1 - side].layout.size)
        end, log_ratio = Point(state, torch.empty_like(probability)), torch.empty_like(probability)
        for mechanism, rows in ((True, first), (False, ~first)):
            if rows.any():
                end.state[rows], end.density[rows], log_ratio[rows] = self._multiple(
                    start.at(rows), side, scales, mechanism
                )
        reverse = self._omega(1 - side, end.state)
        return end, decide(
            log_ratio + torch.where(first, (1 - reverse) / probability, reverse / (1 - probability)).log()
        )


def _batched_omega(function: Callable, here: Space, there: Space) -> Batched:
    def omega(packed: Tensor) -> Tensor:
        probability = function(here.packing.unpack(packed) | here.fixed, there.k)
        return torch.as_tensor(probability).to(packed).reshape(1)

    return Batched(omega, here.leave(here.examples[:4])[:, :-1])
