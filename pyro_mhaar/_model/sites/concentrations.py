"""Log-densities that keep their precision however large a concentration, or the degrees of freedom, may be.

Torch subtracts log-gamma functions from each other. At 1e15 that leaves a rounding error of several nats, and
a chain stays wherever the error is positive. A vague prior reaches so far, because the likelihood levels off:
a negative binomial tends to a Poisson, and a Student-t to a normal. Here the large terms of Stirling's series
are cancelled by hand, as in Loader (2000), "Fast and accurate computation of binomial probabilities".
"""

import math
from collections.abc import Callable
from typing import Any

import pyro.distributions as dist
import torch
from pyro.ops.special import log_binomial
from torch import Tensor
from torch import distributions as td
from torch.distributions.utils import clamp_probs
from torch.nn.functional import logsigmoid

from .anatomy import follows, owner
from .links import log_sticks

#: Above this argument, Stirling's approximation is more accurate than a difference of log-gamma functions.
LARGE = 1e7


def log_rising(start: Tensor, steps: Tensor | float) -> Tensor:
    """The log of the rising factorial, Γ(start + steps) / Γ(start)."""
    large = start.clamp(min=LARGE)
    stirling = (large + steps - 0.5) * (steps / large).log1p() + steps * (large.log() - 1)
    return torch.where(start > LARGE, stirling, (start + steps).lgamma() - start.lgamma())


def _remainder(shape: Tensor) -> Tensor:
    """log Γ(shape) without its two large terms, shape * log(shape) - shape."""
    logs = shape.log()
    stirling = (math.log(2 * math.pi) - logs) / 2
    return torch.where(shape > LARGE, stirling, shape.lgamma() - shape * (logs - 1))


def _gamma_about_mean(shape: Tensor, log_mean: Tensor, log_value: Tensor, jacobian: bool) -> Tensor:
    """The gamma log-density, in terms of the log ratio of the value to the mean."""
    ratio = log_value - log_mean
    of_logarithm = shape * (ratio - ratio.expm1()) - _remainder(shape)
    return of_logarithm if jacobian else of_logarithm - log_value


def _exponent(shape: Tensor, jacobian: bool) -> Tensor:
    return shape if jacobian else shape - 1


# With `jacobian`, each of these three is the density of the unconstrained coordinates.


def gamma_log_density(shape: Tensor, rate: Tensor, log_value: Tensor, jacobian: bool = False) -> Tensor:
    plain = (
        _exponent(shape, jacobian) * log_value
        - rate * log_value.exp()
        + (shape * rate.log() - shape.lgamma())
    )
    return torch.where(
        shape > LARGE, _gamma_about_mean(shape, shape.log() - rate.log(), log_value, jacobian), plain
    )


def beta_log_density(
    a: Tensor, b: Tensor, log_value: Tensor, log_complement: Tensor, jacobian: bool = False
) -> Tensor:
    total = a + b
    plain = _exponent(a, jacobian) * log_value + _exponent(b, jacobian) * log_complement
    plain = plain + (total.lgamma() - a.lgamma() - b.lgamma())
    first = _gamma_about_mean(a, (a / total).log(), log_value, jacobian)
    second = _gamma_about_mean(b, (b / total).log(), log_complement, jacobian)
    return torch.where(total > LARGE, first + second + _remainder(total), plain)


def dirichlet_log_density(shape: Tensor, log_value: Tensor, jacobian: bool = False) -> Tensor:
    total = shape.sum(-1)
    plain = (_exponent(shape, jacobian) * log_value).sum(-1) + (total.lgamma() - shape.lgamma().sum(-1))
    each = _gamma_about_mean(shape, (shape / total.unsqueeze(-1)).log(), log_value, jacobian)
    return torch.where(total > LARGE, each.sum(-1) + _remainder(total), plain)


def _inverse_gamma(base: Any, u: Tensor) -> Tensor:
    return gamma_log_density(base.concentration, base.rate, -u, True)


_WITH_JACOBIAN: dict[type, Callable[[Any, Tensor], Tensor]] = {
    td.Gamma: lambda base, u: gamma_log_density(base.concentration, base.rate, u, True),
    td.InverseGamma: _inverse_gamma,
    dist.InverseGamma: _inverse_gamma,
    td.Beta: lambda base, u: beta_log_density(
        base.concentration1, base.concentration0, logsigmoid(u), logsigmoid(-u), True
    ),
    td.Dirichlet: lambda base, u: dirichlet_log_density(base.concentration, log_sticks(u)[0], True),
}


def with_jacobian(base: Any, unconstrained: Tensor) -> Tensor | None:
    """The log-density of a site's coordinates, if it has a form that is precise at tiny concentrations.

    At a concentration of 1e-16 the logarithm of the value is about -1e16. The prior and the Jacobian are then
    that large too, and their sum would be lost in rounding.
    """
    kind = owner(type(base), "support")
    return (
        _WITH_JACOBIAN[kind](base, unconstrained) if kind in _WITH_JACOBIAN and follows(base, kind) else None
    )


def _negative_binomial(base: Any, value: Tensor) -> Tensor:
    size = base.total_count
    if "logits" in vars(base):
        success, failure = logsigmoid(base.logits), logsigmoid(-base.logits)
    else:
        # Near the Poisson limit, the mean needs a smaller probability than torch's clamp allows.
        probs = clamp_probs(base.probs)
        probs = torch.where((size > LARGE) & (base.probs > 0), probs.minimum(base.probs), probs)
        success, failure = probs.log(), (-probs).log1p()
    ways = torch.where(size + value == 0, 0.0, log_rising(size, value))
    return ways - (value + 1.0).lgamma() + size * failure + value * success


def _gamma_poisson(base: Any, value: Tensor) -> Tensor:
    size, rate = base.concentration, base.rate
    ways = log_rising(size, value) - (value + 1.0).lgamma()
    return ways - size * rate.reciprocal().log1p() - value * rate.log1p()


def _beta_binomial(base: Any, value: Tensor) -> Tensor:
    if base.approx_log_prob_tol:  # the user has asked for another function
        return base.log_prob(value)
    a, b, total = base.concentration1, base.concentration0, base.total_count
    rising = log_rising(a, value) + log_rising(b, total - value) - log_rising(a + b, total)
    return log_binomial(total, value) + rising


def _dirichlet_multinomial(base: Any, value: Tensor) -> Tensor:
    shape, total = base.concentration, value.sum(-1)
    each = log_rising(shape, value) - (value + 1.0).lgamma()
    if base.is_sparse:
        each = torch.where(value == 0, 0.0, each)
    return each.sum(-1) + (total + 1.0).lgamma() - log_rising(shape.sum(-1), total)


def _standard_t(df: Tensor, square: Tensor, size: int) -> Tensor:
    """The log-density of a standard Student-t in `size` dimensions, at a squared distance from its centre."""
    constant = log_rising(df / 2, size / 2) - size / 2 * (math.pi * df).log()
    return -0.5 * (df + size) * (square / df).log1p() + constant


def _student_t(base: Any, value: Tensor) -> Tensor:
    return _standard_t(base.df, ((value - base.loc) / base.scale).square(), 1) - base.scale.log()


def _multivariate_t(base: Any, value: Tensor) -> Tensor:
    white = torch.linalg.solve_triangular(base.scale_tril, (value - base.loc).unsqueeze(-1), upper=False)
    log_det = base.scale_tril.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    return _standard_t(base.df, white.squeeze(-1).square().sum(-1), base.loc.shape[-1]) - log_det


_FORMS: dict[type, Callable[[Any, Tensor], Tensor]] = {
    dist.NegativeBinomial: _negative_binomial,
    dist.GammaPoisson: _gamma_poisson,
    dist.BetaBinomial: _beta_binomial,
    dist.DirichletMultinomial: _dirichlet_multinomial,
    dist.StudentT: _student_t,
    dist.MultivariateStudentT: _multivariate_t,
}


def _replacing(distribution: Any, **attributes: Any) -> Any:
    """A shallow copy with some attributes replaced."""
    copy = object.__new__(type(distribution))
    vars(copy).update(vars(distribution), **attributes)
    return copy


def precise_log_prob(base: Any, value: Tensor) -> Tensor:
    """`base.log_prob(value)`, in a form from this module if there is one."""
    if follows(base, dist.ZeroInflatedDistribution, dist.FoldedDistribution):
        inner = base.base_dist
        precise = _replacing(inner, log_prob=lambda value: precise_log_prob(inner, value))
        return _replacing(base, base_dist=precise).log_prob(value)
    form = next((form for kind, form in _FORMS.items() if follows(base, kind)), None)
    return form(base, value) if form else base.log_prob(value)
