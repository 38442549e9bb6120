"""What runners need of a sampler, whether or not its model has a fixed size."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

from torch import Tensor

from pyro_mhaar._core.acceptance import Info
from pyro_mhaar._model.sites.layout import Output


class Reporter(Protocol):
    def report(self) -> dict[str, Any] | None:
        """Plain data for `poor_mixing`."""


class Chains(Protocol):
    """A batch of chains, as a runner sees it."""

    #: The latent sites.
    outputs: Mapping[str, Output]
    #: The deterministic sites that the program saves. They are read as latent ones are.
    derived: Mapping[str, Output]
    #: Why the model takes the slow path, or None.
    slow_reason: str | None

    @property
    def watch(self) -> Reporter:
        """The diagnostics that have been kept of the draws since warm-up."""

    def step(self, most: int = 1) -> Info:
        """Make a block of 1 to `most` draws in every chain, few enough that it soon returns.

        Returns the main move's `Info`, `[draw, chain]`. How the draws fall into blocks has no effect on them.
        """

    def reader(self, names: list[str]) -> Callable[[], Tensor]:
        """A function for the sites' values in the latest block, float64, as `[draw, chain, element]`.

        The last draw is where the chains are, even before the first step.
        """

    def lazy_reader(self, names: list[str]) -> Callable[[], Callable[[slice], Tensor]]:
        """As `reader`, in two stages: the first notes the block, and the second reads some of its draws."""

    def keep(self, names: list[str]) -> None:
        """Say, before the first step, that only these sites are wanted. Reading others may then be slow."""

    def restart(self, values: Mapping[str, Tensor], unused: int = 0) -> None:
        """Put the only chain at these constrained values, as if the last `unused` draws had not been made."""

    def step_size(self) -> float: ...

    def stage(self) -> str | None:
        """What the next step of warm-up will be busy with, for the progress bar. None once it is over."""

    def can_diverge(self) -> bool:
        """Whether the main move is Hamiltonian. A log ratio below `DIVERGENT` is then a divergence."""

    def concerns(self) -> list[str]:
        """End-of-run warnings that the draws may not cover the posterior, besides the `watch`'s."""

    def explain(self) -> str: ...

    def state_dict(self) -> dict[str, Any]:
        """All that changes as it runs, bar the random state, as tensors and plain Python values.

        "position" is a contract: every later release must read it. "tuning" is a cache: see `stored_tuning`.
        """

    def load_state_dict(self, saved: Mapping[str, Any]) -> bool:
        """Restore the chains, and return whether the tuning was usable. If not, call `warm_up_unseen`."""

    def warm_up_unseen(self, position: Mapping[str, Any], steps: int) -> None:
        """Tune again by `steps` unreported warm-up draws from `position`, and put the chains back there."""
