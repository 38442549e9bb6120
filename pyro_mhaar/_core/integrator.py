"""The integrator of Hamiltonian dynamics: Strang splitting into an exact flow and a momentum update.

With straight-line motion as the flow it is the leapfrog (Neal, 2011). With the rotation that a standard
normal gives, it is split HMC (Shahbaba, Lan, Johnson and Neal, 2014).
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_mhaar._model.program.staging import repeat

from .acceptance import Info
from .variates import uniform

#: A trajectory whose log acceptance ratio is below this has diverged. Stan uses the same threshold.
DIVERGENT = -1000.0
#: An exact flow: maps a position, a momentum and a time `[chain, 1]` to the later position and momentum.
Flow = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]


class Trajectory(NamedTuple):
    """The final position and momentum, and the log-densities at the first and last gradient evaluations."""

    position: Tensor
    momentum: Tensor
    first: Tensor
    last: Tensor


def rotate(position: Tensor, momentum: Tensor, angle: Tensor) -> tuple[Tensor, Tensor]:
    """The exact Hamiltonian flow of a standard normal target: a rotation by `angle`."""
    cos, sin = angle.cos(), angle.sin()
    return cos * position + sin * momentum, cos * momentum - sin * position


def jittered(step: Tensor, usual: float) -> Tensor:
    """The `step` `[chain, 1]` times a random factor, which prevents periodic trajectories.

    The factor is mostly between `usual` and 1. About one in ten is smaller, which lets the chain enter and
    leave regions of high curvature.
    """
    level = uniform(step, len(step), 1)
    return step * torch.minimum(10 * usual * level, level * (1 - usual) + usual)


def integrate(
    position: Tensor,
    momentum: Tensor,
    step: Tensor,
    count: int | Tensor,
    most: int,
    flow: Flow,
    gradient: Callable[..., tuple[Tensor, Tensor]],
    fixed: Sequence[Tensor],
    gradient_at_ends: bool,
    interior: Callable[..., tuple[Tensor, Tensor]] | None = None,
) -> Trajectory:
    """Integrates for `count` steps, at most `most`, of the size `step` `[chain, 1]`.

    `gradient(position, *fixed)` gives a log-density `[chain]`, and the gradient of the part of it that `flow`
    leaves out. With `gradient_at_ends` the trajectory begins and ends with half a momentum update, and
    otherwise with half a step of the flow. In the first case `interior` may take the place of `gradient`
    between the ends, where no density is read. The trajectory is reversible even if their gradients differ.
    """

    # The first pass differs only in its step lengths, so the gradient is traced and compiled once.
    def advance(
        carry: Sequence[Tensor], step: Tensor, *fixed: Tensor, gradient: Callable = gradient
    ) -> list[Tensor]:
        position, momentum, begun, first, _, _ = carry
        halved = (1 + begun) / 2 * step
        position, momentum = flow(position, momentum, begun * step if gradient_at_ends else halved)
        density, force = gradient(position, *fixed)
        momentum = torch.addcmul(momentum, halved if gradient_at_ends else step, force)
        first = torch.where(begun[:, 0] > 0, first, density)
        return [position, momentum, torch.ones_like(begun), first, density, force]

    zero, extra = torch.zeros_like(position[:, 0]), int(gradient_at_ends)
    carry = [position, momentum, zero[:, None], zero, zero, torch.zeros_like(momentum)]
    if interior:
        between = functools.partial(advance, gradient=interior)
        ended = advance(
            repeat(between, advance(carry, step, *fixed), count - 1, [step, *fixed], most), step, *fixed
        )
    else:
        ended = list(repeat(advance, carry, count + extra, [step, *fixed], most + extra))
    position, momentum, _, first, last, force = ended
    if gradient_at_ends:
        return Trajectory(position, momentum - step / 2 * force, first, last)
    return Trajectory(*flow(position, momentum, step / 2), first, last)


def tell_bounds_apart(info: Info, log_density: Tensor, kinetic: Tensor) -> Info:
    """Sets the log ratio to exactly `DIVERGENT` where a stable trajectory ended outside the support.

    `log_density` is that at the end, and `kinetic` the rise in kinetic energy. Such a trajectory has met a
    hard constraint, which does not show that the step size is too large. It is rejected, but does not count
    as a divergence.
    """
    at_a_bound = ~log_density.isfinite() & (kinetic < -DIVERGENT)
    return info._replace(log_ratio=info.log_ratio.masked_fill(at_a_bound, DIVERGENT))
