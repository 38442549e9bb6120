"""A distribution function on the log scale, and the probability of an interval."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ._incomplete import Tails, log_complement
from ._ranges import End, greater, interior, lesser


@dataclass(frozen=True)
class Cumulative:
    """A univariate distribution's range, tail probabilities and quantiles, on float64 tensors."""

    #: The tails at points within the range. For a count those run from `low` to `high - 1`.
    within: Callable[[Tensor], Tails]
    low: End = -math.inf
    high: End = math.inf
    #: The point that has these tails, if it has a closed form.
    quantile: Callable[[Tails], Tensor] | None = None
    discrete: bool = False
    #: A count's tails at zero, if they have a closed form.
    at_zero: Callable[[], Tails] | None = None

    def tails(self, point: End, like: Tensor) -> Tails:
        """The tails at any point, which may be infinite. `like` is a float64 tensor on the right device."""
        if not isinstance(point, Tensor) and point == 0 and self.at_zero:
            return self.at_zero()
        point = point.double() if isinstance(point, Tensor) else like.new_tensor(point)
        below, above = point < self.low if self.discrete else point <= self.low, point >= self.high
        # A masked branch must be finite, or its gradient is NaN.
        log_cdf, log_sf = self.within(torch.where(below | above, self.inner_point(like), point))
        return Tails(
            torch.where(below, -math.inf, torch.where(above, 0.0, log_cdf)),
            torch.where(below, 0.0, torch.where(above, -math.inf, log_sf)),
        )

    def inner_point(self, like: Tensor) -> Tensor:
        """Some point at which the density and the tails can be evaluated."""
        if self.discrete:
            return torch.as_tensor(self.low, dtype=like.dtype, device=like.device)
        return interior(self.low, self.high, like)

    def before(self, low: End) -> End:
        """The point whose upper tail is P(X ≥ low)."""
        return low - 1 if self.discrete else low

    def truncated(self, low: End, high: End, like: Tensor) -> "Cumulative":
        """The distribution given that low ≤ X ≤ high."""

        def ends() -> tuple[Tails, Tails, Tensor]:
            first, last = self.tails(self.before(low), like), self.tails(high, like)
            return first, last, between(first, last)

        def within(point: Tensor) -> Tails:
            (first, last, mass), here = ends(), self.tails(point, like)
            return Tails(between(first, here) - mass, between(here, last) - mass)

        def quantile(level: Tails) -> Tensor:
            assert self.quantile
            return self.quantile(rescaled(level, *ends()))

        return Cumulative(
            within,
            greater(self.low, low),
            lesser(self.high, high),
            quantile if self.quantile else None,
            self.discrete,
        )


def between(first: Tails, last: Tails) -> Tensor:
    """log(F(b) - F(a)) from the tails at a and at b, as a difference of whichever tails are the smaller."""
    lower = last.log_cdf < first.log_sf
    outer, inner = (
        torch.where(lower, last.log_cdf, first.log_sf),
        torch.where(lower, first.log_cdf, last.log_sf),
    )
    some = outer > inner
    return torch.where(some, outer + log_complement(torch.where(some, inner - outer, -1.0)), -math.inf)


def rescaled(level: Tails, first: Tails, last: Tails, log_mass: Tensor) -> Tails:
    """The whole distribution's tails at the point where the part from `first` to `last` has tails `level`."""
    return Tails(
        torch.logaddexp(first.log_cdf, level.log_cdf + log_mass),
        torch.logaddexp(last.log_sf, level.log_sf + log_mass),
    )
