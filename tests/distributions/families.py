"""Each family beside SciPy's, with an interval in its bulk and one far in a tail."""

from collections.abc import Callable
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from scipy import stats
from torch.distributions import transforms


class Family(NamedTuple):
    make: Callable
    parameters: tuple
    exact: Any
    bulk: tuple
    far: tuple

    def tensors(self):
        return [torch.tensor(float(x)) for x in self.parameters]

    def base(self):
        return self.make(*self.tensors())

    @property
    def discrete(self):
        return hasattr(self.exact, "pmf")


def _reflected(rate, shift):
    return dist.TransformedDistribution(dist.Exponential(rate), transforms.AffineTransform(shift, -2 * rate))


def _log_logistic(loc, scale):
    return dist.TransformedDistribution(dist.Logistic(loc, scale), transforms.ExpTransform())


def _root_of_gamma(shape, power):
    return dist.TransformedDistribution(dist.Gamma(shape, 1.0), transforms.PowerTransform(power))


FAMILIES = {
    "Normal": Family(dist.Normal, (1, 2), stats.norm(1, 2), (-1, 2), (61, 64)),
    "LogNormal": Family(dist.LogNormal, (0, 0.5), stats.lognorm(0.5), (0.5, 2), (1e-4, 2e-4)),
    "HalfNormal": Family(dist.HalfNormal, (2,), stats.halfnorm(0, 2), (0.25, 3), (50, 51)),
    "Cauchy": Family(dist.Cauchy, (1, 2), stats.cauchy(1, 2), (-3, 1), (-4e18, -1e18)),
    "HalfCauchy": Family(dist.HalfCauchy, (2,), stats.halfcauchy(0, 2), (0.5, 4), (1e-20, 3e-20)),
    "StudentT": Family(dist.StudentT, (4.5, 1, 2), stats.t(4.5, 1, 2), (1, 4), (1e8, 3e8)),
    "Logistic": Family(dist.Logistic, (1, 2), stats.logistic(1, 2), (-1, 4), (400, 405)),
    "Laplace": Family(dist.Laplace, (1, 2), stats.laplace(1, 2), (-1, 4), (-405, -400)),
    "Gumbel": Family(dist.Gumbel, (1, 2), stats.gumbel_r(1, 2), (0, 4), (400, 405)),
    "Exponential": Family(dist.Exponential, (2,), stats.expon(0, 0.5), (0.25, 1), (200, 201)),
    "Gamma": Family(dist.Gamma, (2.5, 2), stats.gamma(2.5, 0, 0.5), (0.5, 3), (200, 201)),
    "Chi2": Family(dist.Chi2, (3,), stats.chi2(3), (1, 5), (1e-20, 3e-20)),
    "InverseGamma": Family(dist.InverseGamma, (3, 2), stats.invgamma(3, 0, 2), (0.5, 2), (1e9, 3e9)),
    "Beta": Family(dist.Beta, (30, 40.5), stats.beta(30, 40.5), (0.375, 0.5), (0.96875, 0.984375)),
    "FisherSnedecor": Family(dist.FisherSnedecor, (3, 7), stats.f(3, 7), (0.5, 2), (1e7, 3e7)),
    "Kumaraswamy": Family(
        lambda b: dist.Kumaraswamy(1.0, b), (9,), stats.beta(1, 9), (0.0625, 0.25), (0.96875, 0.984375)
    ),
    "Weibull": Family(dist.Weibull, (2, 1.5), stats.weibull_min(1.5, 0, 2), (1, 3), (80, 81)),
    "Pareto": Family(dist.Pareto, (2, 3), stats.pareto(3, 0, 2), (1, 4), (1e9, 3e9)),
    "Uniform": Family(dist.Uniform, (0, 4), stats.uniform(0, 4), (1, 6), (1e-20, 3e-20)),
    "Poisson": Family(dist.Poisson, (3.5,), stats.poisson(3.5), (1, 5), (100, 104)),
    "Binomial": Family(
        lambda p: dist.Binomial(200, p), (0.25,), stats.binom(200, 0.25), (45, 52), (190, 300)
    ),
    "NegativeBinomial": Family(
        dist.NegativeBinomial, (2.5, 0.75), stats.nbinom(2.5, 0.25), (1, 9), (900, 909)
    ),
    "GammaPoisson": Family(dist.GammaPoisson, (2.5, 0.5), stats.nbinom(2.5, 1 / 3), (2, 9), (500, 506)),
    "Geometric": Family(dist.Geometric, (0.25,), stats.geom(0.25, -1), (1, 6), (900, 909)),
    "BetaBinomial": Family(
        lambda a, b: dist.BetaBinomial(a, b, 40), (2, 6), stats.betabinom(40, 2, 6), (1, 12), (37, 39)
    ),
    "reflected": Family(_reflected, (2, 1), stats.weibull_max(1, 1, 2), (-2, 3), (-405, -400)),
    "log-logistic": Family(_log_logistic, (0, 0.5), stats.fisk(2), (0.5, 2), (1e-20, 3e-20)),
    "root of a gamma": Family(_root_of_gamma, (2, -0.5), stats.gengamma(2, -2), (0.5, 2), (1e6, 3e6)),
}
