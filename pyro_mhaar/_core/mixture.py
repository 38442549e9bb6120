"""A mixture of multivariate Student-t fits, for proposals on a multimodal or curved posterior."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .variates import categorical, normal

# Degrees of freedom of each Student-t component. Heavy tails keep any point from being far from them all.
FREEDOM = 6


class Mixture(NamedTuple):
    """A mixture on the coordinates `index` of the state. Log-densities leave out a common constant.

    Each component has a centre, a square root of its scale matrix (`sqrt_covs`) with that root's inverse and
    log-determinant (`log_volumes`), and a log weight (`log_shares`).
    """

    index: Tensor  # type: ignore[assignment]
    centres: Tensor
    sqrt_covs: Tensor
    inverses: Tensor
    log_volumes: Tensor
    log_shares: Tensor

    @classmethod
    def of(cls, index: Tensor, centres: Tensor, covariances: Tensor, log_masses: Tensor) -> "Mixture":
        # Symmetric square roots of the correlations map one component onto another with little rotation.
        scales = covariances.diagonal(dim1=1, dim2=2).sqrt().clamp(min=1e-150)
        values, vectors = torch.linalg.eigh(covariances / scales[:, None] / scales[..., None])
        widths = values.clamp(min=1e-14).sqrt()[:, None]
        sqrt_covs = scales[..., None] * (vectors * widths) @ vectors.mT
        inverses = (vectors / widths) @ vectors.mT / scales[:, None]
        volumes = widths.log().sum((1, 2)) + scales.log().sum(1)
        return cls(index, centres, sqrt_covs, inverses, volumes, log_masses.log_softmax(0))

    def read(self, state: Tensor) -> Tensor:
        return state.gather(1, self.index.expand(len(state), -1))

    def write(self, state: Tensor, theta: Tensor) -> Tensor:
        return state.scatter(1, self.index.expand(len(state), -1), theta)

    def place(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Whitened parameters `[point, component, :]`, and each component's weighted log-density."""
        white = self.inverses @ (theta.mT - self.centres[..., None])
        fits = -(FREEDOM + len(self.index)) / 2 * (white.square().sum(1) / FREEDOM).log1p()
        return white.permute(2, 0, 1), fits.mT + (self.log_shares - self.log_volumes)

    def within(self, states: Tensor) -> Tensor:
        """Whether each component is the most probable at `states` `[draw, chain, coordinate]`."""
        parts = self.place(self.read(states.flatten(0, 1)))[1].mT
        return (parts == parts.amax(0)).mT.unflatten(0, states.shape[:2])

    def coloured(self, component: Tensor, white: Tensor) -> Tensor:
        """Maps each whitened point back to the parameters, through its `component`."""
        spread = self.sqrt_covs.index_select(0, component) * white.unsqueeze(1)
        return self.centres.index_select(0, component) + spread.sum(-1)

    def draw(self, count: int) -> Tensor:
        noise = normal(self.centres, count, FREEDOM + len(self.index))
        white = noise[:, FREEDOM:] * noise[:, :FREEDOM].square().mean(1, keepdim=True).rsqrt()
        return self.coloured(categorical(self.log_shares, count), white)


class Modes(NamedTuple):
    """The modes of a posterior as a mixture, in which integers that differ between modes are coordinates too.

    `categorical` marks the coordinates whose values have no order. `whole` says that the mixture covers the
    real latents as well as the parameters.
    """

    mixture: Mixture
    categorical: Tensor
    whole: bool

    def state_dict(self) -> dict[str, Any]:
        return self._asdict() | {"mixture": self.mixture._asdict()}

    @classmethod
    def from_state_dict(cls, saved: Mapping[str, Any] | None) -> "Modes | None":
        return cls(Mixture(**saved["mixture"]), saved["categorical"], saved["whole"]) if saved else None
