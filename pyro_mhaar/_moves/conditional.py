"""Draws a whole table of parameters from its conditional law, where that is Normal, Gamma, Beta or Dirichlet.

In free coordinates each of those has independent elements, and a log-density whose slope is a - b φ(u). A
Dirichlet is its sticks, which are Beta. So the slopes at two fixed points give a and b for every element. The
draw is a proposal, and so is exact even where the terms turn out not to be conjugate.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from pyro_mhaar._model.program.gradients import differentiating, leaf, pulled_back
from pyro_mhaar._model.program.operations import draw_gamma

from .common import Info, LogDensity, choose, decide, log_weight, normal, uniform_like


def _log_gamma(shape: Tensor) -> Tensor:
    """The logarithm of a Gamma draw, which itself could underflow."""
    return draw_gamma(shape + 1).log() + (-uniform_like(shape)).log1p() / shape


class Family(NamedTuple):
    """Laws of u = sign * (coordinate - shift), with the log-density a u - b Φ(u)."""

    name: str
    sign: float = 1.0

    def bend(self, u: Tensor) -> Tensor:
        """φ, the slope of Φ."""
        return u if self.name == "Normal" else u.exp() if self.name == "Gamma" else u.sigmoid()

    def log_density(self, u: Tensor, a: Tensor, b: Tensor) -> Tensor:
        return a * u - b * (
            u.square() / 2 if self.name == "Normal" else u.exp() if self.name == "Gamma" else -logsigmoid(-u)
        )

    def draw(self, a: Tensor, b: Tensor) -> Tensor:
        if self.name == "Normal":
            return a / b + normal(a, *a.shape) * b.rsqrt()
        if self.name == "Gamma":
            return _log_gamma(a) - b.log()
        return torch.sub(*_log_gamma(torch.stack([a, b - a], 1)).unbind(1))

    def through(self, u: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
        """a and b, from two points `[2, element]` and the slopes there, `[chain, 2, element]`."""
        bends, slopes = self.bend(u), self.sign * slopes
        b = (slopes[:, 0] - slopes[:, 1]) / (bends[1] - bends[0])
        return slopes[:, 0] + b * bends[0], b


def slopes_at(state: Tensor, index: Tensor, points: Tensor, total: LogDensity) -> Tensor:
    """`[chain, point, element]`, with the coordinates `index` put at each of the `points`."""
    with differentiating():
        values = leaf(points.expand(len(state), *points.shape))
        states = (
            state.clone()[:, None].expand(-1, len(points), -1).scatter(2, index.expand(values.shape), values)
        )
        return pulled_back([total(states)], [values.new_ones(values.shape[:2])], [values])[0]


def conditional(
    state: Tensor, index: Tensor, family: Family, shift: Tensor, anchors: Tensor, total: LogDensity
) -> tuple[Tensor, Info]:
    """`total` sums the terms that read the coordinates `index`. `anchors` are the two points."""
    a, b = family.through(family.sign * (anchors - shift), slopes_at(state, index, anchors, total))
    places = index.expand(len(state), -1)
    old, new = family.sign * (state.gather(1, places) - shift), family.draw(a, b)
    proposed = state.scatter(1, places, family.sign * new + shift)
    here, there = log_weight(total(torch.stack([state, proposed], 1))).unbind(1)
    log_ratio = there - here + (family.log_density(old, a, b) - family.log_density(new, a, b)).sum(-1)
    # Without a proper law the draw did not follow the density above.
    proper = (b > 0) & ((a > 0) | (family.name == "Normal")) & ((a < b) | (family.name != "Beta"))
    info = decide(log_ratio.masked_fill(~proper.all(-1), -torch.inf))
    return choose(info.accepted, proposed, state), info
