"""Reversible multiple jump: Algorithm 2 of Andrieu, Yıldırım, Doucet and Chopin (arXiv:2101.01253).

It is reversible jump (Green, 1995) with the acceptance ratio averaged over several proposals, each of which
may be annealed (Karagiannis and Andrieu, 2013). Each function serves chains that are all in one model, so
that their states have one size.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from pyro_mhaar._core.acceptance import LogDensity, choose, decide, log_weight, row
from pyro_mhaar._core.variates import normal, uniform, uniform_like
from pyro_mhaar._model.program.staging import Looped, loop
from pyro_mhaar._samplers.mhaar import average


class Point(NamedTuple):
    """States `[row, coordinate]` with their log-densities `[row]`."""

    state: Tensor
    density: Tensor

    def where(self, condition: Tensor, other: "Point") -> "Point":
        return Point(*[choose(condition, mine, theirs) for mine, theirs in zip(self, other)])

    def at(self, rows: Tensor) -> "Point":
        return Point(self.state[rows], self.density[rows])

    def repeated(self, count: int) -> "Point":
        return self if count == 1 else Point(*[part.repeat_interleave(count, 0) for part in self])


class JumpProposal(NamedTuple):
    """The image (z', u') of a state z and an auxiliary draw u under a jump's map.

    With Q the auxiliary density, `log_forward` is log Q(u), and `log_back` is log Q(u') plus the log
    Jacobian.
    """

    end: Point
    auxiliary: Tensor
    log_forward: Tensor
    log_back: Tensor

    def log_ratio(self, start: Point) -> Tensor:
        return log_weight(self.end.density + self.log_back - start.density - self.log_forward)


class JumpDirection(Protocol):
    """One direction of a jump between two models. All tensors are `[row, element]`."""

    def draw(self, state: Tensor) -> Tensor: ...

    def apply(self, state: Tensor, auxiliary: Tensor) -> JumpProposal: ...


#: One proposal from each row: the proposed points, and their log acceptance ratios `[row]`.
Attempt = Callable[[Point], tuple[Point, Tensor]]


def direct(start: Point, direction: JumpDirection) -> tuple[Point, Tensor]:
    """An ordinary reversible jump proposal from each row, and its log acceptance ratio."""
    proposed = direction.apply(start.state, direction.draw(start.state))
    return proposed.end, proposed.log_ratio(start)


def annealed(
    start: Point, up: JumpDirection | None, down: JumpDirection, upper: LogDensity, scales: Tensor, steps: int
) -> tuple[Point, Tensor]:
    """An annealed proposal and its log ratio: upwards if `up` is given, else downwards.

    It makes a Metropolis step on each of `steps` geometric bridges between the two models. Both directions
    move the upper model's state, with the downward jump's auxiliary draw held fixed. So they make the same
    reversible moves, in opposite orders.
    """
    if up:
        first = up.apply(start.state, up.draw(start.state))
        high, auxiliary = first.end, first.auxiliary
    else:
        high, auxiliary = start, down.draw(start.state)
    proposed = down.apply(high.state, auxiliary)
    low, log_density, log_ratio = proposed.end, high.density + proposed.log_forward, proposed.log_ratio(high)
    total = first.log_ratio(start) if up else log_ratio

    def bridge(_: int, carry: Sequence[Tensor], level: Sequence[Tensor]) -> Looped:
        high, low, (log_density, log_ratio, total) = Point(*carry[:2]), Point(*carry[2:4]), carry[4:]
        state = _perturbed(high.state, scales)
        moved, proposed = Point(state, upper(state)), down.apply(state, auxiliary)
        new_log_density, new_log_ratio = moved.density + proposed.log_forward, proposed.log_ratio(moved)
        accepted = decide(new_log_density - log_density + level[0] * (new_log_ratio - log_ratio)).accepted
        high, low = moved.where(accepted, high), proposed.end.where(accepted, low)
        log_density, log_ratio = (
            torch.where(accepted, new_log_density, log_density),
            torch.where(accepted, new_log_ratio, log_ratio),
        )
        return [*high, *low, log_density, log_ratio, total - log_ratio if up else total + log_ratio], ()

    levels = torch.arange(1, steps + 1, dtype=scales.dtype, device=scales.device) / (steps + 1)
    carry = loop(
        bridge, [*high, *low, log_density, log_ratio, total], [1 - levels if up else levels], [0] * steps
    )[0]
    return Point(*(carry[:2] if up else carry[2:4])), log_weight(carry[-1] / (steps + 1))


def _perturbed(state: Tensor, scales: Tensor) -> Tensor:
    """A symmetric proposal that moves about two coordinates, by steps of mixed sizes."""
    moving = uniform(state, *state.shape) * len(scales) < 2
    return state + moving * scales * normal(state, *state.shape) * (1 - 3 * uniform_like(state)).exp()


def multiple_jump(
    start: Point, there: Attempt, back: Attempt, count: int, first: bool
) -> tuple[Point, Tensor]:
    """The proposed points and their log acceptance ratios, averaged over `count` attempts, without ω.

    If `first` (c=1), it makes them all `there`, and picks one in proportion to its ratio. Otherwise (c=2) it
    makes one `there` and the rest `back`, and inverts the mean of the reverse ratios.
    """
    chains = len(start.state)
    ends, log_ratios = there(start.repeated(count if first else 1))
    log_ratios = log_ratios.reshape(chains, -1)
    if count == 1:
        return ends, log_ratios[:, 0]
    if not first:
        others = back(ends.repeated(count - 1))[1].reshape(chains, -1)
        log_ratios = torch.cat([-log_ratios, others], 1)
    log_ratio, picked = average(log_ratios, torch.full_like(start.density, first, dtype=torch.bool))
    if first:
        ends = Point(*[row(part.unflatten(0, (chains, count)), picked) for part in ends])
    return ends, log_ratio
