"""Averaged exchange: Algorithm 1 with simulated data sets as the auxiliary draws.

The simulator is the user's Python, so this is the one move that reads the host and takes its chains in turn.
It comes in three parts, so that those before and after the simulator can be compiled.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .common import LogDensity, choose, decide, uniform
from .mhaar import average

#: `(state, given data sets, count)` to `count` new data sets, and the log g of the given and then the new.
Simulator = Callable[[Tensor, dict, int], tuple[dict, Tensor]]


def _log_ratios(simulator: Simulator, current: Tensor, proposed: Tensor, count: int, first: bool) -> Tensor:
    """c=1: log g_a(u)/g_b(u) for N draws at b. c=2: log g_b(u)/g_a(u) for one draw at b and N-1 at a."""
    forward = count if first else 1
    from_b, at_b = simulator(proposed, {}, forward)
    from_a, at_a = simulator(current, from_b, count - forward)
    if from_a:
        at_b = torch.cat([at_b, simulator(proposed, from_a, 0)[1]])
    return at_a - at_b if first else at_b - at_a


def opening(
    state: Tensor, proposed: Tensor, log_ratio: Tensor, log_density: LogDensity
) -> tuple[Tensor, Tensor]:
    """The part of the ratio that needs no simulator, and where c=1."""
    densities = log_density(torch.stack([state, proposed], 1))
    return densities[:, 1] - densities[:, 0] + log_ratio, uniform(state, len(state)) < 0.5


def simulated(
    state: Tensor, proposed: Tensor, known: Tensor, first: Tensor, simulator: Simulator, count: int
) -> Tensor:
    ratios = [
        _log_ratios(simulator, current, target, count, mechanism) if possible else state.new_zeros(count)
        for current, target, mechanism, possible in zip(
            state, proposed, first.tolist(), known.isfinite().tolist()
        )
    ]
    return torch.stack(ratios)


def closing(
    state: Tensor, proposed: Tensor, known: Tensor, first: Tensor, ratios: Tensor
) -> tuple[Tensor, ...]:
    """The next state, and an `Info`'s parts."""
    info = decide(known + average(ratios, first)[0])
    return choose(info.accepted, proposed, state), *info
