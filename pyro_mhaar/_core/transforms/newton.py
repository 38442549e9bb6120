"""Places a window of candidates around each count's conditional mode, by Newton steps at each θ.

A count grows as exp(θ), which no linear fit follows far. But the slope of its log-density is nearly linear in
the logit of its position between its bounds, as it is for a Poisson or a binomial. So Newton's method in that
coordinate converges from any distance in a step or two. The result depends on θ alone, so any error in it
costs only efficiency.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .base import Affine, Bijection
from .latents import LOCATION, LOG_SCALE, LatentTransform

# Newton steps. The first finds the mode's order of magnitude, and the second a fraction of its spread.
_STEPS = 2
# The longest step, in logits. It bounds the effect of a curvature near zero.
_LONGEST_STEP = 12.0
# Differences span this share of a Poisson's spread, or rounding error would swamp those of large counts.
_DIFFERENCE = 0.1
# The least width of a window, in standard deviations.
_REACH = 7.0
# The share of a window that lies below the mode. Counts are skewed to the right.
_BELOW = 0.4
# The share of the units in which the method must work. The others get a window that stays put.
_AGREEING = 0.9


@dataclass(frozen=True)
class NewtonWindow(LatentTransform):
    """Maps ε from 0 to `count` onto a window that holds nearly all of each count's conditional mass.

    Each unit interval of ε covers a whole number of integers: the fewest that make the window wide enough.
    The group must have one count in each unit, and the fit its `bounds`.
    """

    count: int

    def moments(self, state: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mode, the spread, and whether the log-density is concave there. Where not, they are the fit's.

        States are `[chain, point, 1, coordinate]`, and the results `[chain, point, 1, 1, unit]`.
        """
        fit, latents = self.affine_fit, self.latents
        assert fit.bounds is not None
        low, high = fit.bounds
        mode, variance = fit.base[LOCATION].expand(*state.shape[:3], -1, -1), (2 * fit.base[LOG_SCALE]).exp()
        sides, span = (
            torch.arange(-1, 2, dtype=state.dtype, device=state.device)[:, None, None],
            high - low + 1,
        )
        for _ in range(_STEPS):
            step = (_DIFFERENCE * torch.minimum(mode - low, high - mode).clamp(min=1).sqrt()).ceil()
            centre = mode.round().clamp(low + step, high - step)
            single = latents.log_factors(state[:, :, 0], centre + step * sides)[1]
            before, at, after = single.expand(*state.shape[:2], 3, -1).unsqueeze(3).split(1, 2)
            slope, curvature = (after - before) / (2 * step), (2 * at - after - before) / step.square()
            below, above = centre - low + 0.5, high - centre + 0.5
            # The derivative of the count in its logit is `below * above / span`.
            each = span / (curvature * below * above)
            odds = below / above * (slope * each).clamp(-_LONGEST_STEP, _LONGEST_STEP).exp()
            below = span * odds / (1 + odds)
            usable = (curvature > 0) & (curvature < torch.inf)
            mode = torch.where(usable, low - 0.5 + below, mode)
            variance = torch.where(usable, each * below / (1 + odds), variance)
        return mode, variance.sqrt(), usable

    def suits(self, state: Tensor) -> bool:
        """Whether Newton's method agrees with the quadrature, at a `state` with the fit's own parameters.

        It does not if the conditional distributions are rough, flat, or have several modes.
        """
        fit = self.affine_fit
        assert fit.bounds is not None
        mode, spread, concave = self.moments(state[None, None, None])
        scale = fit.base[LOG_SCALE].exp()
        near = ((mode - fit.base[LOCATION]).abs() < 2 * scale + 1) & (spread < 2 * scale + 1)
        # A fit beside other groups is widened to cover their variation too.
        wide = (2 * spread + 1 > scale) | self.latents.beside_others
        whole = fit.bounds[1] - fit.bounds[0] < self.count
        return bool((whole | (concave & near & wide)).double().mean() >= _AGREEING)

    def given(self, state: Tensor) -> Bijection:
        assert self.affine_fit.bounds is not None
        (mode, spread, _), (low, high) = self.moments(state), self.affine_fit.bounds
        stride = (_REACH / self.count * spread).minimum((high - low) / self.count).ceil().clamp(min=1)
        width = self.count * stride
        # At an upper bound the last cell is spare, since a source may shift the window down by one.
        first = (mode + 0.5 - _BELOW * width).round().minimum(high + 1 + stride - width).maximum(low)
        return Affine(first - 0.5, stride, stride.log().sum((-1, -2)))
