"""The no-U-turn sampler (Hoffman and Gelman, 2014), with multinomial sampling (Betancourt, 2017).

It follows the same density as `hmc`, with the same metric. Its trajectory doubles, forwards or backwards at
random, until it turns back on itself. So it is long where the posterior is wide and short where that is
narrow. It takes about twice the gradients of a well-tuned fixed length where the curvature is the same
everywhere.

The recursion is written as one loop over leapfrog steps (Phan, Pradhan and Jankowiak, 2019). Positions and
momenta are whitened by the metric.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from pyro_mhaar._core.acceptance import Info, choose, decide, log_weight
from pyro_mhaar._core.hamiltonian_target import Target
from pyro_mhaar._core.integrator import DIVERGENT
from pyro_mhaar._core.proposals import Steps
from pyro_mhaar._core.transforms.metric import Metric
from pyro_mhaar._core.variates import normal, uniform_like
from pyro_mhaar._model.program.staging import stage
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._problem.tuning import Tuning

from .base import Evidence, Move, Situation
from .hmc import HMC, MOST_LEAPFROGS

# The step is shortened at random by up to this share, so that no length always resonates with an orbit.
_JITTER = 0.3
# The most doublings. Within each, every subtree is tested for a U-turn.
_DEPTH = MOST_LEAPFROGS.bit_length() - 1


class _Path(NamedTuple):
    """A part of a trajectory: a position drawn from it, the log of its weight, and the sum of its momenta."""

    drawn: Tensor
    log_weight: Tensor
    momenta: Tensor


class _Loop(NamedTuple):
    """What one leapfrog step passes to the next. Each tensor begins with the chain."""

    going: Tensor
    #: `[chain, 3, coordinate]`: the position, momentum and gradient at the end that grows, and at the other.
    front: Tensor
    back: Tensor
    #: The step size, which is negative backwards in time.
    step: Tensor
    #: The leapfrog steps in this doubling so far, and in all.
    new_steps: Tensor
    steps: Tensor
    #: `[chain, subtree size, 3, coordinate]`: for each open subtree, the fields of its `_Start`.
    starts: Tensor
    #: The sum of the steps' acceptance probabilities, and whether the last step diverged.
    acceptance: Tensor
    diverged: Tensor


class _Start(NamedTuple):
    """Where a part of a trajectory begins: its first momentum, the one before, and the sum of all before."""

    first: Tensor
    previous: Tensor
    earlier: Tensor


def _turns(left: _Start, right: _Start, last: Tensor, total: Tensor) -> Tensor:
    """Whether two neighbouring parts have made a U-turn, given the `last` momentum and the `total` of all.

    As in Stan, each part is also tested with one point of the other. Or a whole orbit could go unnoticed.
    """

    def apart(momenta: Tensor, first: Tensor, last: Tensor) -> Tensor:
        return ((momenta * first).sum(-1) > 0) & ((momenta * last).sum(-1) > 0)

    return ~(
        apart(total - left.earlier, left.first, last)
        & apart(right.earlier - left.earlier + right.first, left.first, right.first)
        & apart(total - right.earlier + right.previous, right.previous, last)
    )


def _joined(old: _Path, new: _Path, log_ratio: Tensor) -> _Path:
    """Two parts as one, whose position is the new one's if a Metropolis test with this ratio accepts."""
    drawn = choose(decide(log_ratio).accepted, new.drawn, old.drawn)
    return _Path(drawn, torch.logaddexp(old.log_weight, new.log_weight), old.momenta + new.momenta)


def _either(condition: Tensor, chosen: _Path, other: _Path) -> _Path:
    return _Path(*[choose(condition, *parts) for parts in zip(chosen, other)])


def nuts(
    state: Tensor, step: Tensor, most: int | Tensor, target: Target, metric: Metric
) -> tuple[Tensor, Info, Tensor]:
    """One transition, and its number of leapfrog steps. No doubling begins once there are `most` of those.

    The log ratio is that of the steps' mean acceptance probability, or is below `DIVERGENT` after a
    divergence.
    """
    constants, start = target.constants(state), target.position(state)
    sizes = torch.arange(_DEPTH, dtype=state.dtype, device=state.device).exp2().round()

    def at(position: Tensor) -> tuple[Tensor, Tensor]:
        density, gradient = target.gradient(start + metric.forward(position), constants, start)
        return density, metric.whitened_gradient(gradient)

    origin, momentum = torch.zeros_like(start), normal(state, *start.shape)
    density, gradient = at(origin)
    zero, first_kinetic = torch.zeros_like(density), momentum.square().sum(-1) / 2
    level, empty = density - first_kinetic, _Path(origin, zero - torch.inf, origin)

    def advance(carry: Sequence[Tensor]) -> list[Tensor]:
        now, whole, new = _Loop(*carry[:-6]), _Path(*carry[-6:-3]), _Path(*carry[-3:])
        position, previous, gradient = now.front.unbind(1)
        momentum = torch.addcmul(previous, now.step / 2, gradient)
        position = torch.addcmul(position, now.step, momentum)
        density, gradient = at(position)
        momentum = torch.addcmul(momentum, now.step / 2, gradient)
        kinetic = momentum.square().sum(-1) / 2
        weight = log_weight(density - kinetic - level)
        # A stable trajectory that meets a hard constraint ends too, but has not diverged.
        lost, at_a_bound = weight < DIVERGENT, ~density.isfinite() & (kinetic - first_kinetic < -DIVERGENT)

        opens, closes = (((now.new_steps[:, None] + ahead) / sizes).frac() == 0 for ahead in (0, 1))
        here = torch.stack([momentum, previous, new.momenta], 1)
        starts = torch.where(opens[..., None, None], here[:, None], now.starts)
        new = _joined(
            new, _Path(position, weight, momentum), weight - torch.logaddexp(new.log_weight, weight)
        )
        # The second half of a subtree that closes is the open one of the next size down.
        left, right = (_Start(*part.unbind(2)) for part in (starts[:, 1:], starts[:, :-1]))
        turned = closes[:, 1:] & _turns(left, right, momentum[:, None], new.momenta[:, None])
        usable, new_steps, steps = ~(lost | turned.any(1)), now.new_steps + 1, now.steps + 1

        # A finished doubling is favoured over the rest, which moves further and keeps the same distribution.
        doubled = usable & (2 * new_steps > steps)
        older = _Start(now.back[:, 1], origin, -whole.momenta)
        ended = doubled & (
            _turns(older, _Start(*starts[:, -1].unbind(1)), momentum, new.momenta) | (steps >= most)
        )
        whole = _either(doubled, _joined(whole, new, new.log_weight - whole.log_weight), whole)
        front, reverses = torch.stack([position, momentum, gradient], 1), doubled & (uniform_like(zero) < 0.5)
        following = _Loop(
            going=usable & ~ended,
            front=choose(reverses, now.back, front),
            back=choose(reverses, front, now.back),
            step=choose(reverses, -now.step, now.step),
            new_steps=torch.where(doubled, 0.0, new_steps),
            steps=steps,
            starts=starts,
            acceptance=now.acceptance + weight.clamp(max=0).exp(),
            diverged=lost & ~at_a_bound,
        )
        return [*following, *whole, *_either(doubled, empty, new)]

    # The first doubling can go forwards, since the momentum's sign is random.
    end = torch.stack([origin, momentum, gradient], 1)
    step = step * (1 - _JITTER * uniform_like(zero)[:, None])
    starts = torch.zeros_like(end)[:, None].expand(-1, len(sizes), -1, -1)
    first = _Loop(zero == 0, end, end, step, zero, zero, starts, zero, zero != 0)
    carry = stage().repeat_while(advance, [*first, origin, zero, momentum, *empty], MOST_LEAPFROGS)
    last, drawn = _Loop(*carry[:-6]), carry[-6]
    moved, log_ratio = (drawn != 0).any(1), (last.acceptance / last.steps).log().clamp(min=DIVERGENT)
    info = Info(moved, torch.where(last.diverged, 2 * DIVERGENT, log_ratio))
    return *target.ended(state, start + metric.forward(drawn), info, constants), last.steps


@dataclass(frozen=True, kw_only=True)
class NUTS(HMC):
    """HMC whose trajectories end at a U-turn. `leapfrogs` is their mean length, which says what it costs."""

    name = "NUTS"

    #: No doubling begins after so many steps.
    most: int = MOST_LEAPFROGS - 1
    #: Whether it reports its number of steps in place of the log ratio, for a trial.
    measures: bool = False

    @property
    def form(self) -> Move:
        return super().form.but(most=0)

    @property
    def abridged(self) -> Self:
        return super().abridged.but(most=3)

    @property
    def leapfrog_steps(self) -> int:
        return self.most

    @property
    def _interior_share(self) -> float:
        return 0.0

    def passes(self, problem: Problem) -> int:
        return self.leapfrogs

    def _length_in_trials(self, last: int) -> int:
        return max(last, super()._length_in_trials(last))

    def _with_length(self, situation: Situation, evidence: Evidence, step: float) -> tuple[Self, float]:
        states, bindings = evidence.spread(self._trial_size(situation, evidence)), situation.bindings
        function, steps = bindings.with_leapfrogs(self.but(measures=True)), states.new_full((1, 3), step)
        lengths = torch.cat([function(part, steps)[2] for part in states.split(bindings.batch(self))])
        move = self.but(leapfrogs=round(float(lengths.mean())))
        situation.problem.budget.charge(bindings.cost(move, len(states)))
        return move, step

    def bind(self, problem: Problem, tuning: Tuning) -> Callable[..., tuple[Tensor, Info]]:
        target, metric = self._fitted(problem, tuning)

        def move(state: Tensor, steps: Steps, most: int | Tensor) -> tuple[Tensor, Info]:
            state, info, length = nuts(state, steps.random_walk_step, most, target, metric)
            return state, info._replace(log_ratio=length) if self.measures else info

        return move

    def _length(self) -> str:
        return f"until a U-turn, {super()._length()} on average"
