"""What `Truncated` and `Censored` share: their arguments, shapes and supports."""

import copy
import math
import numbers
from typing import Any, Self

import numpy as np
import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import Distribution, constraints

from pyro_mhaar._compat import is_all_true
from pyro_mhaar._model.sites.anatomy import innermost
from pyro_mhaar._model.sites.supports import fixed_bounds

from ._lookup import NoCumulative, cumulative_of, parameter_of
from ._ranges import Counts, End, is_unbounded, real_support


class Bounded(TorchDistribution):
    """A univariate distribution with a lower and an upper bound. An absent bound is an infinite number."""

    arg_constraints: dict[str, Any] = {}

    def __init__(
        self,
        base: Distribution,
        low: Tensor | float | None = None,
        high: Tensor | float | None = None,
        *,
        validate_args: bool | None = None,
    ) -> None:
        name = type(self).__name__
        if not isinstance(base, Distribution):
            raise TypeError(f"`base` of {name} is {base!r}. Pass a distribution, such as `Normal(0.0, 1.0)`.")
        if base.event_shape:
            raise ValueError(
                f"`base` of {name} has event shape {tuple(base.event_shape)}, but must be univariate. If its "
                "elements are independent, call `.to_event(...)` on the result instead."
            )
        self.base_dist = innermost(base)
        try:
            self._discrete = cumulative_of(self.base_dist).discrete
        except NoCumulative as cause:
            raise ValueError(f"{name} needs the distribution function of `base`, but {cause}.") from None
        self.low, self.high = self._bound("low", low, -math.inf), self._bound("high", high, math.inf)
        shapes = [tuple(getattr(end, "shape", ())) for end in (self.low, self.high)]
        try:
            shape = torch.Size(np.broadcast_shapes(base.batch_shape, *shapes))
        except ValueError:
            raise ValueError(
                f"`low` and `high` of {name} have shapes {shapes[0]} and {shapes[1]}, and `base` has batch "
                f"shape {tuple(base.batch_shape)}. Give them shapes that broadcast together."
            ) from None
        super().__init__(shape, validate_args=validate_args)
        ordered = self.low <= self.high if self._discrete else self.low < self.high
        if ordered is False or (ordered is not True and self._validate_args and not is_all_true(ordered)):
            raise ValueError(
                f"`low` and `high` of {name} leave no values between them, or are NaN. Put `low` below "
                "`high`, and use an infinite bound for a row that has none."
            )

    def _bound(self, name: str, given: Any, absent: float) -> End:
        """A bound as a floating-point tensor or a number. That of a count is rounded inwards."""
        if given is None:
            return absent
        like = parameter_of(self.base_dist)
        if isinstance(given, numbers.Real):
            number = float(given)
            if math.isnan(number) or number == -absent:
                raise ValueError(f"`{name}` of {type(self).__name__} is {number}. For no bound, pass None.")
            if number == absent:
                return number
            if self._discrete:
                return math.ceil(number) if name == "low" else math.floor(number)
            if number in (0, 1):  # the sampler keeps draws strictly inside these, if they are numbers
                return number
            # As tensors, the bounds of a loop's sites share one template.
            return like.new_tensor(self._number(number, name, like.dtype), dtype=torch.float64)
        bound = given if isinstance(given, Tensor) else torch.as_tensor(np.array(given), device=like.device)
        if not bound.is_floating_point():
            return bound.to(like.dtype)
        return (bound.ceil() if name == "low" else bound.floor()) if self._discrete else bound

    def _number(self, number: float, name: str, dtype: torch.dtype) -> float:
        """The bound `name` of a base of this dtype, where the user gave this number."""
        return number

    def _ends(self) -> tuple[End, End]:
        """The least and the greatest possible value."""
        raise NotImplementedError

    def _dtype(self, *values: Tensor) -> torch.dtype:
        """The dtype of a result. As in torch, a bound with no dimensions does not widen it."""
        dtype = parameter_of(self.base_dist).dtype
        for each in (
            *[end for end in (self.low, self.high) if isinstance(end, Tensor) and end.dim()],
            *values,
        ):
            dtype = torch.promote_types(dtype, each.dtype)
        return dtype

    def _finished(self, term: Tensor, value: Tensor) -> Tensor:
        """A float64 result at `value`, in the dtype and the shape that the caller expects."""
        return term.to(self._dtype(value)).expand(np.broadcast_shapes(term.shape, self.batch_shape))

    def _fixed_bounds(self) -> tuple[float, float]:
        low, high = fixed_bounds(self.base_dist)
        return (
            low if isinstance(self.low, Tensor) else max(low, self.low),
            high if isinstance(self.high, Tensor) else min(high, self.high),
        )

    @constraints.dependent_property(event_dim=0)
    def support(self) -> Any:
        return Counts(*self._ends(), self._fixed_bounds()) if self._discrete else real_support(*self._ends())

    @property
    def has_enumerate_support(self) -> bool:  # type: ignore[override]
        return self._discrete and all(map(math.isfinite, self._fixed_bounds()))

    def enumerate_support(self, expand: bool = True) -> Tensor:
        if not self.has_enumerate_support:
            raise NotImplementedError("Only a count whose bounds are finite numbers can be enumerated.")
        low, high = self._fixed_bounds()
        values = torch.arange(low, high + 1, dtype=self._dtype(), device=parameter_of(self.base_dist).device)
        values = values.reshape(-1, *[1] * len(self.batch_shape))
        return values.expand(-1, *self.batch_shape) if expand else values

    def expand(self, batch_shape: Any, _instance: Any = None) -> Self:
        """The base and the bounds keep their shapes, so that rows which share them share their tails too."""
        shape = torch.Size(batch_shape)
        if np.broadcast_shapes(self.batch_shape, shape) != shape:
            raise ValueError(f"Batch shape {tuple(self.batch_shape)} cannot be expanded to {tuple(shape)}.")
        expanded = copy.copy(self)
        expanded._batch_shape = shape
        return expanded

    def __repr__(self) -> str:
        bounds = {"low": self.low, "high": self.high}
        given = "".join(f", {name}={end}" for name, end in bounds.items() if not is_unbounded(end))
        return f"{type(self).__name__}({self.base_dist!r}{given})"
