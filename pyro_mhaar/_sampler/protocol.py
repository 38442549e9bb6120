"""What runners need of a sampler, whether or not its model has a fixed size."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from pyro_mhaar._moves.common import Info

from .checks.mixing import Watch


class Output(NamedTuple):
    """The shape and type of one draw of a site."""

    shape: torch.Size
    dtype: torch.dtype


class Chains(Protocol):
    """What a runner needs of a sampler."""

    outputs: Mapping[str, Output]
    #: Why the model takes the slow path, or None.
    slow_reason: str | None
    #: The draws since warm-up, summed up.
    watch: Watch

    def step(self) -> Info:
        """Make one draw in every chain. The result is that of the main move."""

    def reader(self, names: list[str]) -> Callable[[], Tensor]:
        """A function that returns the sites' current values, float64, as `[chain, all elements]`."""

    def restart(self, values: Mapping[str, Tensor]) -> None:
        """Put the only chain at these constrained values."""

    def step_size(self) -> float: ...

    def concerns(self) -> list[str]:
        """Signs, at the end of a run, that the draws do not cover the posterior, besides the `watch`'s."""

    def explain(self) -> str: ...

    def state_dict(self) -> dict[str, Any]:
        """All that changes as it runs, bar the random state, as tensors and plain Python values."""

    def load_state_dict(self, saved: Mapping[str, Any]) -> None: ...
