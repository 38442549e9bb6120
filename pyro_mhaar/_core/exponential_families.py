"""Normal, Gamma, Beta and Wishart distributions by their natural parameters, in unconstrained coordinates.

Each is a distribution of `[chain, coordinate]`. Where the parameters are improper, its draws are NaN.
"""

import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from pyro_mhaar._model.program.operations import cholesky, draw_gamma, solve_lower
from pyro_mhaar._model.sites.concentrations import beta_log_density, gamma_log_density
from pyro_mhaar._model.sites.links import Triangle

from .variates import normal, uniform_like


class Family(Protocol):
    def draw(self) -> Tensor: ...

    def log_density(self, u: Tensor, normalised: bool) -> Tensor:
        """The log-density `[chain]`. Unless `normalised`, it may leave out what does not depend on `u`."""


def _log_gamma(shape: Tensor) -> Tensor:
    """Draw the logarithm of a Gamma(`shape`, 1) variate. The variate itself could underflow."""
    drawn = draw_gamma(shape + 1).log() + (-uniform_like(shape)).log1p() / shape
    return torch.where(shape > 0, drawn, torch.nan)


def _log_diagonal(factor: Tensor) -> Tensor:
    return factor.flatten(-2)[..., :: factor.shape[-1] + 1].log()


class Normal(NamedTuple):
    """Independent elements, with the log-density `linear` u - `precision` u² / 2."""

    linear: Tensor
    precision: Tensor

    def draw(self) -> Tensor:
        return self.linear / self.precision + normal(self.linear, *self.linear.shape) * self.precision.rsqrt()

    def log_density(self, u: Tensor, normalised: bool) -> Tensor:
        squares = self.precision * (u - self.linear / self.precision).square()
        return (self.precision.log() - squares if normalised else -squares).sum(-1) / 2


class JointNormal(NamedTuple):
    """Independent blocks. A block's precision is L L', and L' times its mean is `white_mean`."""

    #: L, `[chain, block, element, element]`.
    factor: Tensor
    white_mean: Tensor

    @classmethod
    def of(cls, linear: Tensor, precision: Tensor) -> "JointNormal":
        factor = cholesky(precision)
        return cls(factor, solve_lower(factor, linear.unsqueeze(-1)))

    def draw(self) -> Tensor:
        white = self.white_mean + normal(self.factor, *self.white_mean.shape)
        return torch.linalg.solve_triangular(self.factor.mT, white, upper=True).flatten(1)

    def log_density(self, u: Tensor, normalised: bool) -> Tensor:
        white = self.factor.mT @ u.reshape(self.white_mean.shape) - self.white_mean
        total = -white.square().flatten(1).sum(-1) / 2
        return total + _log_diagonal(self.factor).flatten(1).sum(-1) if normalised else total


class Gamma(NamedTuple):
    """Independent elements, of which exp(`power` u) is Gamma(`shape`, `rate`)."""

    shape: Tensor
    rate: Tensor
    power: float

    def draw(self) -> Tensor:
        return (_log_gamma(self.shape) - self.rate.log()) / self.power

    def log_density(self, u: Tensor, normalised: bool) -> Tensor:
        logs = self.power * u
        if normalised:
            return gamma_log_density(self.shape, self.rate, logs, jacobian=True).sum(-1)
        return (self.shape * logs - self.rate * logs.exp()).sum(-1)


class Beta(NamedTuple):
    """Independent elements, of which sigmoid(u - `shift`) is Beta(`a`, `b`)."""

    a: Tensor
    b: Tensor
    shift: Tensor

    def draw(self) -> Tensor:
        return torch.sub(*_log_gamma(torch.stack([self.a, self.b], 1)).unbind(1)) + self.shift

    def log_density(self, u: Tensor, normalised: bool) -> Tensor:
        first, second = logsigmoid(u - self.shift), logsigmoid(self.shift - u)
        if normalised:
            return beta_log_density(self.a, self.b, first, second, jacobian=True).sum(-1)
        return (self.a * first + self.b * second).sum(-1)


class Wishart(NamedTuple):
    """Independent matrices in log-Cholesky coordinates, with `df` `[chain, matrix]` degrees of freedom."""

    df: Tensor
    #: The Cholesky factors of their scale matrices.
    scale_tril: Tensor

    @classmethod
    def of(cls, df: Tensor, inverse_scale: Tensor) -> "Wishart":
        # Factoring with the order reversed gives U U' for an upper triangular U, whose inverse is wanted.
        lower = cholesky(inverse_scale.flip(-2, -1)).flip(-2, -1).mT
        identity = torch.eye(lower.shape[-1], dtype=lower.dtype, device=lower.device)
        return cls(df, solve_lower(lower, identity.expand(lower.shape)))

    @property
    def _shapes(self) -> Tensor:
        """Half the degrees of freedom of each chi-square in Bartlett's decomposition."""
        return (self.df.unsqueeze(-1) - torch.arange(self.scale_tril.shape[-1], device=self.df.device)) / 2

    def draw(self) -> Tensor:
        factor, side = self.scale_tril, self.scale_tril.shape[-1]
        rows, columns = torch.tril_indices(side, side, device=factor.device)
        places = torch.arange(side, device=factor.device)
        diagonal = ((_log_gamma(self._shapes) + math.log(2)) / 2).exp().unsqueeze(-1)
        bartlett = torch.where(places[:, None] == places, diagonal, normal(factor, *factor.shape))
        lower = (factor @ torch.where(places[:, None] >= places, bartlett, 0.0)).flatten(-2)
        lower = lower.index_select(-1, rows * side + columns)
        return torch.where(rows == columns, lower.log(), lower).flatten(1)

    def log_density(self, u: Tensor, normalised: bool) -> Tensor:
        u = u.unflatten(1, (self.df.shape[1], -1))
        lower, shapes = Triangle(square=False)(u), self._shapes
        # The exponent of each diagonal element includes the Jacobian's.
        total = (2 * shapes * _log_diagonal(lower)).sum(-1)
        total = total - solve_lower(self.scale_tril, lower).square().flatten(-2).sum(-1) / 2
        if normalised:
            constants = self.df.unsqueeze(-1) * (_log_diagonal(self.scale_tril) + math.log(2) / 2)
            total = total - (constants + shapes.lgamma()).sum(-1)
        return total.sum(-1)
