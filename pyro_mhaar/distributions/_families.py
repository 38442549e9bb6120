"""The tails and quantiles of each family, in forms that neither underflow nor cancel."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch import distributions as td
from torch.nn.functional import logsigmoid

from pyro_mhaar._model.sites.concentrations import precise_log_prob

from ._cumulative import Cumulative
from ._incomplete import LARGEST_LOG, TINY, Tails, beta_tails, gamma_tails, log_complement

# Below the exponential of this, 1 - exp(-x) and log(1 + x) both equal x to rounding.
_LINEAR_BELOW = -40.0
# Added to |t| before its logarithm is taken, so that the Student-t has the right gradient at its centre.
_OFF_CENTRE = 1e-100
# Newton steps for a normal quantile. They take its first guess from an error of 3e-3 to rounding.
_NEWTON_STEPS = 3
# Used throughout.
_LOG_2, _ROOT_2 = math.log(2), math.sqrt(2)


def _log(value: Tensor) -> Tensor:
    """The logarithm of a parameter that may be zero."""
    return torch.where(value == 0, TINY, value).log()


def _symmetric(
    beyond: Callable[[Tensor], Tensor], distance: Callable[[Tensor], Tensor] | None = None
) -> Cumulative:
    """A distribution symmetric about zero, from log P(X > x) for x ≥ 0 and the inverse of that."""

    def within(z: Tensor) -> Tails:
        tail = beyond(torch.where(z > 0, z, -z))
        return Tails(tail, log_complement(tail)).swapped(z > 0)

    def quantile(level: Tails) -> Tensor:
        assert distance
        size = distance(torch.minimum(*level))
        return torch.where(level.log_cdf < level.log_sf, -size, size)

    return Cumulative(within, quantile=quantile if distance else None)


def _normal_distance(log_tail: Tensor) -> Tensor:
    """The z ≥ 0 with this upper tail: Newton's method from Abramowitz and Stegun's formula 26.2.22."""
    t = (-2 * log_tail).sqrt()
    z = t - (2.30753 + 0.27061 * t) / (1 + t * (0.99229 + 0.04481 * t))
    for _ in range(_NEWTON_STEPS):
        scaled = torch.special.erfcx(z / _ROOT_2)
        z = z + ((scaled / 2).log() - z * z / 2 - log_tail) * scaled * math.sqrt(math.pi / 2)
    return z


def _angle(z: Tensor) -> Tensor:
    """π P(X > z) for a standard Cauchy."""
    return torch.atan2(torch.ones_like(z), z)


def _from_hazard(log_hazard: Tensor) -> Tails:
    """The tails where the cumulative hazard, -log P(X > x), has this logarithm."""
    hazard = log_hazard.clamp(max=LARGEST_LOG).exp()
    return Tails(torch.where(log_hazard < _LINEAR_BELOW, log_hazard, log_complement(-hazard)), -hazard)


def _to_hazard(level: Tails) -> Tensor:
    """The inverse of `_from_hazard`."""
    hazard = torch.where(level.log_cdf < level.log_sf, -(-level.log_cdf.exp()).log1p(), -level.log_sf)
    return torch.where(level.log_cdf < _LINEAR_BELOW, level.log_cdf, hazard.log())


def _half_normal_quantile(level: Tails) -> Tensor:
    near = _ROOT_2 * level.log_cdf.exp().erfinv()
    return torch.where(level.log_cdf < level.log_sf, near, _normal_distance(level.log_sf - _LOG_2))


def _half_cauchy_quantile(level: Tails) -> Tensor:
    tangent = (math.pi / 2 * torch.minimum(*level).exp()).tan()
    return torch.where(level.log_cdf < level.log_sf, tangent, 1 / tangent)


# The standard members of the location-scale families.
_NORMAL = replace(
    _symmetric(lambda z: torch.special.log_ndtr(-z), _normal_distance),
    within=lambda z: Tails(torch.special.log_ndtr(z), torch.special.log_ndtr(-z)),
)
_CAUCHY = _symmetric(lambda z: (_angle(z) / math.pi).log(), lambda tail: 1 / (math.pi * tail.exp()).tan())
_LAPLACE = _symmetric(lambda z: -z - _LOG_2, lambda tail: -tail - _LOG_2)
_LOGISTIC = Cumulative(lambda z: Tails(logsigmoid(z), logsigmoid(-z)), quantile=lambda at: at[0] - at[1])
_GUMBEL = Cumulative(lambda z: _from_hazard(-z).swapped(), quantile=lambda at: -_to_hazard(at.swapped()))
_HALF_NORMAL = Cumulative(
    lambda z: Tails((z / _ROOT_2).erf().log(), _LOG_2 + torch.special.log_ndtr(-z)),
    quantile=_half_normal_quantile,
)
_HALF_CAUCHY = Cumulative(
    lambda z: Tails((2 / math.pi * z.atan()).log(), (2 / math.pi * _angle(z)).log()),
    quantile=_half_cauchy_quantile,
)
# The distribution of the log of a cumulative hazard.
_LOG_HAZARD = Cumulative(_from_hazard, quantile=_to_hazard)


def _mapped(
    standard: Cumulative, to: Callable[[Tensor], Tensor], back: Callable[[Tensor], Tensor], **fields: Any
) -> Cumulative:
    """The distribution of `back(z)` for a standard z. `back` increases, and `to` is its inverse."""
    inverse = standard.quantile
    quantile = (lambda level: back(inverse(level))) if inverse else None
    return Cumulative(lambda x: standard.within(to(x)), quantile=quantile, **fields)


def _located(standard: Cumulative, d: Any) -> Cumulative:
    return _mapped(standard, lambda x: (x - d.loc) / d.scale, lambda z: d.loc + d.scale * z)


def _scaled(standard: Cumulative, d: Any) -> Cumulative:
    return _mapped(standard, lambda x: x / d.scale, lambda z: d.scale * z, low=0.0)


def _student_t(d: Any) -> Cumulative:
    def beyond(z: Tensor) -> Tensor:
        logit = d.df.log() - 2 * (z + _OFF_CENTRE).log()
        return beta_tails(d.df / 2, z.new_tensor(0.5), logit).log_cdf - _LOG_2

    return _located(_symmetric(beyond), d)


def _uniform(d: Any) -> Cumulative:
    def within(x: Tensor) -> Tails:
        return Tails(((x - d.low) / (d.high - d.low)).log(), ((d.high - x) / (d.high - d.low)).log())

    return Cumulative(within, d.low, d.high, lambda level: d.low + (d.high - d.low) * level.log_cdf.exp())


def _inverse_gamma(d: Any) -> Cumulative:
    return Cumulative(lambda x: gamma_tails(d.concentration, d.rate.log() - x.log()).swapped(), 0.0)


def _kumaraswamy(d: Any) -> Cumulative:
    def within(x: Tensor) -> Tails:
        log_power = d.concentration1 * x.log()
        return _from_hazard(d.concentration0.log() + _log_softplus(log_power - log_complement(log_power)))

    return Cumulative(within, 0.0, 1.0)


def _log_softplus(logit: Tensor) -> Tensor:
    """log(-log(1 - p)), from the logit of p."""
    return torch.where(logit < _LINEAR_BELOW, logit, (-logsigmoid(-logit.clamp(min=_LINEAR_BELOW))).log())


def _poisson(d: Any) -> Cumulative:
    return Cumulative(
        lambda k: gamma_tails(k + 1, _log(d.rate)).swapped(),
        low=0,
        discrete=True,
        at_zero=lambda: _from_hazard(_log(d.rate)).swapped(),
    )


def _trials(size: Tensor, logit: Callable[[], Tensor], limited: bool) -> Cumulative:
    """Successes in `size` trials if `limited`, and else before failure number `size`."""

    def within(k: Tensor) -> Tails:
        failures = (size - k).clamp(min=1) if limited else torch.where(size == 0, TINY, size)
        return beta_tails(k + 1, failures, logit()).swapped()

    return Cumulative(
        within,
        low=0,
        high=size if limited else math.inf,
        discrete=True,
        at_zero=lambda: _from_hazard(_log(size) + _log_softplus(logit())).swapped(),
    )


def _geometric(d: Any) -> Cumulative:
    return _mapped(
        _LOG_HAZARD,
        lambda k: k.log1p() + _log_softplus(d.logits),
        lambda z: (z - _log_softplus(d.logits)).exp().floor(),
        low=0,
        discrete=True,
    )


def _beta_binomial(d: Any) -> Cumulative:
    def within(k: Tensor) -> Tails:
        """Sums over all the values, along a new first dimension."""
        values = torch.arange(int(d.total_count.max()) + 1, dtype=k.dtype, device=k.device)
        values = values.reshape(-1, *[1] * max(k.dim(), len(d.batch_shape)))
        possible = values <= d.total_count
        terms = precise_log_prob(d, torch.minimum(values, d.total_count))
        # An empty sum is masked later, and minus infinity would give it a NaN gradient.
        sides = (possible & (values <= k), possible & (values > k))
        return Tails(*[torch.where(side, terms, -1 / TINY).logsumexp(0) for side in sides])

    return Cumulative(within, 0, d.total_count, discrete=True)


#: Each family's distribution function. The families that take `probs` or `logits` are read by their `logits`.
FAMILIES: dict[type, Callable[[Any], Cumulative]] = {
    td.Normal: lambda d: _located(_NORMAL, d),
    td.Cauchy: lambda d: _located(_CAUCHY, d),
    td.Laplace: lambda d: _located(_LAPLACE, d),
    dist.Logistic: lambda d: _located(_LOGISTIC, d),
    td.Gumbel: lambda d: _located(_GUMBEL, d),
    td.StudentT: _student_t,
    td.HalfNormal: lambda d: _scaled(_HALF_NORMAL, d),
    td.HalfCauchy: lambda d: _scaled(_HALF_CAUCHY, d),
    td.LogNormal: lambda d: _mapped(_located(_NORMAL, d), torch.log, torch.exp, low=0.0),
    td.Exponential: lambda d: _mapped(
        _LOG_HAZARD, lambda x: x.log() + d.rate.log(), lambda z: z.exp() / d.rate, low=0.0
    ),
    td.Weibull: lambda d: _mapped(
        _LOG_HAZARD,
        lambda x: d.concentration * (x.log() - d.scale.log()),
        lambda z: d.scale * (z / d.concentration).exp(),
        low=0.0,
    ),
    td.Pareto: lambda d: _mapped(
        _LOG_HAZARD,
        lambda x: (d.alpha * ((x - d.scale) / d.scale).log1p()).log(),
        lambda z: d.scale * (z.exp() / d.alpha).exp(),
        low=d.scale,
    ),
    td.Uniform: _uniform,
    td.Gamma: lambda d: Cumulative(lambda x: gamma_tails(d.concentration, d.rate.log() + x.log()), 0.0),
    td.InverseGamma: _inverse_gamma,
    dist.InverseGamma: _inverse_gamma,
    td.Beta: lambda d: Cumulative(
        lambda x: beta_tails(d.concentration1, d.concentration0, x.log() - (-x).log1p()), 0.0, 1.0
    ),
    td.FisherSnedecor: lambda d: Cumulative(
        lambda x: beta_tails(d.df1 / 2, d.df2 / 2, x.log() + (d.df1 / d.df2).log()), 0.0
    ),
    td.Kumaraswamy: _kumaraswamy,
    td.Poisson: _poisson,
    td.Binomial: lambda d: _trials(d.total_count, lambda: d.logits, limited=True),
    td.NegativeBinomial: lambda d: _trials(d.total_count, lambda: d.logits, limited=False),
    dist.GammaPoisson: lambda d: _trials(d.concentration, lambda: -d.rate.log(), limited=False),
    td.Geometric: _geometric,
    dist.BetaBinomial: _beta_binomial,
}
