"""Censoring: a variable that is clamped to an interval."""

import math
from typing import Any

import torch
from torch import Tensor

from pyro_mhaar._model.sites import densities
from pyro_mhaar._model.sites.supports import only_where, parameter_checks

from ._bounded import Bounded
from ._lookup import cumulative_of, in_double, parameter_of
from ._ranges import End, greater, is_unbounded, lesser


def _in_single(bound: End) -> End:
    """The bound as float32 data would hold it."""
    return bound.float().double() if isinstance(bound, Tensor) and bound.dtype == torch.float64 else bound


class Censored(Bounded):
    """The distribution of `X.clamp(low, high)` for X ~ `base`.

    A value at `low` has probability P(X <= low), a value at `high` has P(X >= high), and a value between them
    has the density of `base`. The tails are computed in float64 on the log scale. A censored count may be a
    latent site. A censored real number has point masses, so it may only be observed.

    :param base: A univariate distribution of real numbers or counts.
    :param low: The lower bound, or None. A tensor may be sampled, and is infinite in rows that have no bound.
    :param high: The upper bound, likewise.
    """

    #: Tells the model's first run that a real-valued latent site cannot have this distribution.
    _clamps = True

    def _ends(self) -> tuple[End, End]:
        whole = cumulative_of(self.base_dist)
        low, high = (
            lesser(greater(whole.low, self.low), self.high),
            greater(lesser(whole.high, self.high), self.low),
        )
        if self._discrete:
            return low, high
        return lesser(low, _in_single(low)), greater(high, _in_single(high))

    def _at(self, value: Tensor, bound: End) -> Tensor:
        equal = value == bound
        return equal if self._discrete else equal | (value == _in_single(bound))

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        base, point = in_double(self.base_dist), value.double()
        whole = cumulative_of(base)
        at_low, at_high = self._at(point, self.low), self._at(point, self.high)
        inside = (point > self.low) & (point < self.high) & ~(at_low | at_high)
        # The density may be infinite at a bound, which would give a NaN gradient.
        plain = torch.where(inside, point, whole.inner_point(point))
        term = torch.where(inside, densities.log_prob(base, plain.to(parameter_of(base).dtype)), -math.inf)
        if not is_unbounded(self.low):
            term = torch.where(at_low, whole.tails(self.low, point).log_cdf, term)
        if not is_unbounded(self.high):
            term = torch.where(at_high, whole.tails(whole.before(self.high), point).log_sf, term)
        checks = parameter_checks(base, strict=True)
        if not (is_unbounded(self.low) or is_unbounded(self.high)):
            term = torch.where(at_low & at_high, 0.0, term)
            checks.append(torch.as_tensor(self.low <= self.high, device=point.device))
        return self._finished(only_where(checks, term), value)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        with torch.no_grad():
            drawn = self.base_dist.expand(self.batch_shape).sample(torch.Size(sample_shape))
            return torch.as_tensor(lesser(greater(drawn, self.low), self.high)).to(self._dtype())
