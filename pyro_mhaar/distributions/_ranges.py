"""Supports whose ends may differ by element and may be infinite, and the bijection onto them."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints, transform_to
from torch.nn.functional import logsigmoid

#: An end of a range. A number is the same in every run of the model, and a tensor may be sampled.
End = Tensor | float


def is_unbounded(end: End) -> bool:
    """Whether it is known to be infinite, without reading a tensor."""
    return not isinstance(end, Tensor) and math.isinf(end)


def greater(first: End, second: End) -> End:
    if isinstance(first, Tensor):
        if isinstance(second, Tensor):
            return torch.where(first > second, first, second)
        return first if second == -math.inf else first.clamp(min=second)
    return greater(second, first) if isinstance(second, Tensor) else max(first, second)


def lesser(first: End, second: End) -> End:
    if isinstance(first, Tensor):
        if isinstance(second, Tensor):
            return torch.where(first < second, first, second)
        return first if second == math.inf else first.clamp(max=second)
    return lesser(second, first) if isinstance(second, Tensor) else min(first, second)


def _finite(end: End, like: Tensor) -> tuple[Tensor, Tensor]:
    """Where the end is finite, and the end with zero in the other places."""
    end = end.to(like.dtype) if isinstance(end, Tensor) else like.new_tensor(end)
    finite = end.abs() < math.inf
    return finite, torch.where(finite, end, 0.0)


def interior(low: End, high: End, like: Tensor) -> Tensor:
    """A point strictly between the ends."""
    (has_low, start), (has_high, stop) = _finite(low, like), _finite(high, like)
    one_sided = torch.where(has_low, start + start.abs() + 1, stop - stop.abs() - 1)
    return torch.where(has_low & has_high, (start + stop) / 2, one_sided).detach()


class Reals(constraints.interval):  # type: ignore[misc, valid-type]
    """A closed interval. Any element of either end may be infinite."""


class Counts(constraints.integer_interval):  # type: ignore[misc, valid-type]
    """An interval of integers. `fixed_bounds` are numbers that contain it, whatever is sampled."""

    def __init__(self, low: End, high: End, fixed_bounds: tuple[float, float]) -> None:
        super().__init__(low, high)
        self.fixed_bounds = fixed_bounds


class OntoReals(Transform):
    """For each element: a scaled logistic if both ends are finite, else an exponential, else the identity."""

    domain, bijective = constraints.real, True

    def __init__(self, support: Reals) -> None:
        super().__init__()
        self.codomain = self.support = support

    def _ends(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        return *_finite(self.support.lower_bound, like), *_finite(self.support.upper_bound, like)

    def _call(self, unconstrained: Tensor) -> Tensor:
        has_low, low, has_high, high = self._ends(unconstrained)
        distance = torch.where(has_low ^ has_high, unconstrained, 0.0).exp()
        value = torch.where(has_low, low + distance, torch.where(has_high, high - distance, unconstrained))
        if is_unbounded(self.support.lower_bound) or is_unbounded(self.support.upper_bound):
            return value
        # Measured from the nearer end, so that rounding cannot cross it.
        near_low = unconstrained < 0
        distance = (high - low) * torch.where(near_low, unconstrained, -unconstrained).sigmoid()
        return torch.where(has_low & has_high, torch.where(near_low, low + distance, high - distance), value)

    def _inverse(self, value: Tensor) -> Tensor:
        has_low, low, has_high, high = self._ends(value)
        tiny = torch.finfo(value.dtype).tiny
        left, right = (value - low).clamp(min=tiny).log(), (high - value).clamp(min=tiny).log()
        return torch.where(
            has_low, torch.where(has_high, left - right, left), torch.where(has_high, right, value)
        )

    def log_abs_det_jacobian(self, unconstrained: Tensor, value: Tensor) -> Tensor:
        has_low, low, has_high, high = self._ends(unconstrained)
        one_sided = torch.where(has_low | has_high, unconstrained, 0.0)
        if is_unbounded(self.support.lower_bound) or is_unbounded(self.support.upper_bound):
            return one_sided
        both = has_low & has_high
        log_width = torch.where(both & (high > low), high - low, 1.0).log()
        return torch.where(both, log_width + 2 * logsigmoid(unconstrained) - unconstrained, one_sided)


biject_to.register(Reals, OntoReals)
transform_to.register(Reals, OntoReals)


def real_support(low: End, high: End) -> Any:
    """The constraint low ≤ x ≤ high. It is torch's own for the whole line."""
    return constraints.real if is_unbounded(low) and is_unbounded(high) else Reals(low, high)
