"""The running state of a series, such as a cumulative sum, as a function of the sampled increments.

It applies where the model has been reparameterised so that the chains hold that state, z. Then ε is the sites
as the user wrote them.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor

from .base import Bijection, Transform

if TYPE_CHECKING:
    from pyro_mhaar._model.structure.states.reparameterised import ReparameterisedModel


@dataclass(frozen=True)
class RunningState(Transform):
    """Maps the increments to the running state, by the model's own recursion."""

    model: "ReparameterisedModel"

    @property
    def index(self) -> Tensor:
        return self.model.index

    def given(self, state: Tensor) -> Bijection:
        return _Recursion(self, state)


class _Recursion(NamedTuple):
    transform: RunningState
    state: Tensor

    def _state(self, standard: Tensor) -> Tensor:
        return self.transform.model.inward(self.transform.write(self.state, standard))

    def forward(self, standard: Tensor) -> Tensor:
        return self.transform.read(self._state(standard))

    def inverse(self, values: Tensor) -> Tensor:
        return self.transform.read(self.transform.model.outward(self.transform.write(self.state, values)))

    def log_det(self, standard: Tensor) -> Tensor:
        return self.transform.model.log_det(self.transform.write(self.state, standard))
