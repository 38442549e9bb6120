"""Truncation: a distribution conditioned on an interval."""

import math
from typing import Any

import torch
from torch import Tensor

from pyro_mhaar._model.sites import densities

from ._bounded import Bounded
from ._cumulative import Cumulative, between
from ._draws import draw_between
from ._lookup import cumulative_of, in_double, parameter_of
from ._ranges import End, greater, is_unbounded, lesser

# An interval with less than this share of either tail is too narrow for a difference of tails, which would
# have a relative error above 1e-8. The midpoint rule is then accurate to the square of this.
_NARROW = 1e-5


class Truncated(Bounded):
    """The distribution of X ~ `base`, given that `low <= X <= high`.

    Its density is that of `base`, divided by the probability of the interval. That is computed in float64
    from log tail probabilities, so it may be far below 1e-308. Draws are exact.

    :param base: A univariate distribution of real numbers or counts.
    :param low: The lower bound, or None. A tensor may be sampled, and may have infinite elements.
    :param high: The upper bound, likewise. Both bounds are possible values of a count.
    """

    def _number(self, number: float, name: str, dtype: torch.dtype) -> float:
        """The outer of the number and its rounding, so that data on the bound pass in either precision."""
        rounded = torch.tensor(number, dtype=dtype, device="cpu").item()
        return min(number, rounded) if name == "low" else max(number, rounded)

    def _ends(self) -> tuple[End, End]:
        whole = cumulative_of(self.base_dist)
        return greater(whole.low, self.low), lesser(whole.high, self.high)

    def _in_double(self) -> tuple[Any, Cumulative, End, End, Tensor]:
        """The base, its distribution function, the bounds, and a float64 zero on their device."""
        base = in_double(self.base_dist)
        low, high = (end.double() if isinstance(end, Tensor) else end for end in (self.low, self.high))
        return base, cumulative_of(base), low, high, parameter_of(base).new_zeros((), dtype=torch.float64)

    def _cumulative(self) -> Cumulative:
        _, whole, low, high, like = self._in_double()
        return whole.truncated(low, high, like)

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        base, whole, low, high, like = self._in_double()
        log_mass = _log_mass(base, whole, low, high, like)
        # The bounds are compared in the value's own precision, in which it may have rounded onto one.
        inside = (value >= self.low) & (value <= self.high) & (log_mass > -math.inf)
        term = densities.log_prob(base, value.to(parameter_of(base).dtype)) - log_mass
        return self._finished(torch.where(inside, term, -math.inf), value)

    def cdf(self, value: Tensor) -> Tensor:
        point = value.double().floor() if self._discrete else value.double()
        return self._finished(self._cumulative().tails(point, point).log_cdf.exp(), value)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        with torch.no_grad():
            base, whole, low, high, like = self._in_double()
            return draw_between(base, whole, low, high, self._extended_shape(sample_shape), like).to(
                self._dtype()
            )


def _log_mass(base: Any, whole: Cumulative, low: End, high: End, like: Tensor) -> Tensor:
    """log P(low ≤ X ≤ high): a tail, a difference of tails, or the midpoint rule for a very narrow interval."""
    if is_unbounded(high):
        return like if is_unbounded(low) else whole.tails(whole.before(low), like).log_sf
    if is_unbounded(low):
        return whole.tails(high, like).log_cdf
    first, last = whole.tails(whole.before(low), like), whole.tails(high, like)
    log_mass = between(first, last)
    if whole.discrete:
        return log_mass
    start, stop = like + greater(whole.low, low), like + lesser(whole.high, high)
    # A density may be singular at an end of its range, so the interval must be far from those too.
    narrow = (stop > start) & (stop - start < _NARROW * torch.minimum(start - whole.low, whole.high - stop))
    narrow = narrow & (log_mass < torch.minimum(last.log_cdf, first.log_sf) + math.log(_NARROW))
    middle = torch.where(narrow, (start + stop) / 2, whole.inner_point(like))
    density = densities.log_prob(base, middle.to(parameter_of(base).dtype), drawn=True)
    return torch.where(narrow, density + torch.where(narrow, stop - start, 1.0).log(), log_mass)
