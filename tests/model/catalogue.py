"""All of Pyro's distributions and reparameterizers, with parameters that depend on a real vector `r`."""

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints, transforms
from pyro.infer import reparam
from pyro.infer.autoguide import AutoDiagonalNormal, AutoStructured
from torch import tensor

LEAVES = tensor([0.0, 0.5, 1.0])


def unit(r):
    return r.sigmoid()


def positive(r):
    return 0.5 + 2 * r.sigmoid()


def tril(r):
    return torch.diag_embed(positive(r)) + torch.outer(r, r).tanh().tril(-1)


def normal(r):
    return dist.MultivariateNormal(r, scale_tril=tril(r))


def linear_hmm(kind, r, noise):
    return kind(noise(r), tril(r) / 4, noise(-r), tril(-r), noise(r / 2), duration=3)


def torus(r):
    return dist.SineBivariateVonMises(r[0], r[1], 1.0, 2.0, 0.2 * r[0].tanh())


def stable(r, skew=0.0):
    return dist.Stable(1.2 + 0.7 * unit(r), skew, positive(r), r)


#: `r` has two elements.
DISTRIBUTIONS = {
    "AVFMultivariateNormal": lambda r: dist.AVFMultivariateNormal(r, tril(r), torch.ones(2, 1, 2)),
    "AffineBeta": lambda r: dist.AffineBeta(positive(r), 2.0, -positive(r), 6.0),
    "AsymmetricLaplace": lambda r: dist.AsymmetricLaplace(r, positive(r), positive(-r)),
    "Bernoulli": lambda r: dist.Bernoulli(unit(r)),
    "Beta": lambda r: dist.Beta(positive(r), positive(-r)),
    "BetaBinomial": lambda r: dist.BetaBinomial(positive(r), positive(-r), 5),
    "Binomial": lambda r: dist.Binomial(5, logits=r),
    "Categorical": lambda r: dist.Categorical(logits=r),
    "Cauchy": lambda r: dist.Cauchy(r, positive(r)),
    "Chi2": lambda r: dist.Chi2(positive(r)),
    "CoalescentTimes": lambda r: dist.CoalescentTimes(LEAVES, positive(r[0])),
    "CoalescentTimesWithRate": lambda r: dist.CoalescentTimesWithRate(LEAVES, positive(r)),
    "ContinuousBernoulli": lambda r: dist.ContinuousBernoulli(logits=r),
    "Delta": lambda r: dist.Delta(tensor([1.0, 2.0]), log_density=r),
    "Dirichlet": lambda r: dist.Dirichlet(positive(r)),
    "DirichletMultinomial": lambda r: dist.DirichletMultinomial(positive(r), 4),
    "DiscreteHMM": lambda r: dist.DiscreteHMM(r, tril(r), dist.Normal(r, 1.0), duration=3),
    "Empirical": lambda r: dist.Empirical(tensor([1.0, 2.0]), r),
    "ExpandedDistribution": lambda r: dist.ExpandedDistribution(dist.Normal(r, 1.0), (3, 2)),
    "Exponential": lambda r: dist.Exponential(positive(r)),
    "ExtendedBetaBinomial": lambda r: dist.ExtendedBetaBinomial(positive(r), positive(-r), 5),
    "ExtendedBinomial": lambda r: dist.ExtendedBinomial(5, unit(r)),
    "FisherSnedecor": lambda r: dist.FisherSnedecor(2 + positive(r), 4 + positive(-r)),
    "FoldedDistribution": lambda r: dist.FoldedDistribution(dist.Normal(r, positive(r))),
    "Gamma": lambda r: dist.Gamma(positive(r), positive(-r)),
    "GammaGaussianHMM": lambda r: dist.GammaGaussianHMM(
        dist.Gamma(positive(r[0]), 2.0), normal(r), tril(r) / 4, normal(-r), tril(-r), normal(r), duration=3
    ),
    "GammaPoisson": lambda r: dist.GammaPoisson(positive(r), positive(-r)),
    "GaussianHMM": lambda r: linear_hmm(dist.GaussianHMM, r, normal),
    "GaussianMRF": lambda r: dist.GaussianMRF(
        normal(r), normal(r.repeat(2)).expand([3]), normal(-r.repeat(2)).expand([3])
    ),
    "GaussianScaleMixture": lambda r: dist.GaussianScaleMixture(positive(r), r, positive(-r)),
    "GeneralizedPareto": lambda r: dist.GeneralizedPareto(-0.5, positive(r), r.tanh() / 4),
    "Geometric": lambda r: dist.Geometric(unit(r)),
    "GroupedNormalNormal": lambda r: dist.GroupedNormalNormal(
        r, positive(r), positive(r[0]).expand(3), tensor([0, 1, 1])
    ),
    "Gumbel": lambda r: dist.Gumbel(r, positive(r)),
    "HalfCauchy": lambda r: dist.HalfCauchy(positive(r)),
    "HalfNormal": lambda r: dist.HalfNormal(positive(r)),
    "ImproperUniform": lambda r: dist.ImproperUniform(constraints.greater_than(-positive(r)), (), (2,)),
    "Independent": lambda r: dist.Independent(dist.Normal(r, 1.0), 1),
    "IndependentHMM": lambda r: dist.IndependentHMM(linear_hmm(dist.GaussianHMM, r[:1], normal).expand([2])),
    "InverseGamma": lambda r: dist.InverseGamma(positive(r), positive(-r)),
    "Kumaraswamy": lambda r: dist.Kumaraswamy(positive(r), positive(-r)),
    "LKJ": lambda r: dist.LKJ(3, positive(r[0])),
    "LKJCholesky": lambda r: dist.LKJCholesky(3, positive(r[0])),
    "LKJCorrCholesky": lambda r: dist.LKJCorrCholesky(3, positive(r[0])),
    "Laplace": lambda r: dist.Laplace(r, positive(r)),
    "LinearHMM": lambda r: linear_hmm(dist.LinearHMM, r, lambda r: dist.StudentT(4.0, r).to_event(1)),
    "LogNormal": lambda r: dist.LogNormal(r, positive(r)),
    "LogNormalNegativeBinomial": lambda r: dist.LogNormalNegativeBinomial(positive(r), r, unit(r)),
    "Logistic": lambda r: dist.Logistic(r, positive(r)),
    "LogisticNormal": lambda r: dist.LogisticNormal(r, positive(r)),
    "LowRankMultivariateNormal": lambda r: dist.LowRankMultivariateNormal(r, r[:, None], positive(r)),
    "MaskedDistribution": lambda r: dist.Normal(r, 1.0).mask(tensor([True, True])),
    "MaskedMixture": lambda r: dist.MaskedMixture(r > 0, dist.Normal(r, 1.0), dist.Laplace(r, 2.0)),
    "MixtureOfDiagNormals": lambda r: dist.MixtureOfDiagNormals(tril(r), positive(tril(r)), r),
    "MixtureOfDiagNormalsSharedCovariance": lambda r: dist.MixtureOfDiagNormalsSharedCovariance(
        tril(r), positive(r), r
    ),
    "MixtureSameFamily": lambda r: dist.MixtureSameFamily(dist.Categorical(logits=r), dist.Normal(r, 1.0)),
    "Multinomial": lambda r: dist.Multinomial(4, logits=r),
    "MultivariateNormal": normal,
    "MultivariateStudentT": lambda r: dist.MultivariateStudentT(2 + positive(r[0]), r, tril(r)),
    "NanMaskedMultivariateNormal": lambda r: dist.NanMaskedMultivariateNormal(r, scale_tril=tril(r)),
    "NanMaskedNormal": lambda r: dist.NanMaskedNormal(r, positive(r)),
    "NegativeBinomial": lambda r: dist.NegativeBinomial(positive(r), logits=r),
    "Normal": lambda r: dist.Normal(r, positive(r)),
    "OMTMultivariateNormal": lambda r: dist.OMTMultivariateNormal(r, tril(r)),
    "OneHotCategorical": lambda r: dist.OneHotCategorical(logits=r),
    "OneHotCategoricalStraightThrough": lambda r: dist.OneHotCategoricalStraightThrough(logits=r),
    "OneOneMatching": lambda r: dist.OneOneMatching(tril(r)),
    "OneTwoMatching": lambda r: dist.OneTwoMatching(torch.cat([tril(r), tril(-r)])),
    "OrderedLogistic": lambda r: dist.OrderedLogistic(r, positive(r).cumsum(0)),
    "Pareto": lambda r: dist.Pareto(0.5, positive(r)),
    "Poisson": lambda r: dist.Poisson(positive(r)),
    "ProjectedNormal": lambda r: dist.ProjectedNormal(r),
    "Rejector": lambda r: dist.Rejector(
        dist.Normal(r, 1.0), lambda x: (x - r).sigmoid().log(), tensor(0.5).log()
    ),
    "RelaxedBernoulli": lambda r: dist.RelaxedBernoulli(positive(r[0]), logits=r),
    "RelaxedBernoulliStraightThrough": lambda r: dist.RelaxedBernoulliStraightThrough(tensor(1.0), logits=r),
    "RelaxedOneHotCategorical": lambda r: dist.RelaxedOneHotCategorical(positive(r[0]), logits=r),
    "RelaxedOneHotCategoricalStraightThrough": lambda r: dist.RelaxedOneHotCategoricalStraightThrough(
        tensor(1.0), logits=r
    ),
    "SineBivariateVonMises": torus,
    "SineSkewed": lambda r: dist.SineSkewed(torus(r), 0.4 * r.tanh()),
    "SkewLogistic": lambda r: dist.SkewLogistic(r, positive(r), positive(-r)),
    "SoftAsymmetricLaplace": lambda r: dist.SoftAsymmetricLaplace(r, positive(r), positive(-r), unit(r)),
    "SoftLaplace": lambda r: dist.SoftLaplace(r, positive(r)),
    "SpanningTree": lambda r: dist.SpanningTree(torch.cat([r, r[:1] / 2])),
    "Stable": lambda r: stable(r, r.tanh() / 2),
    "StableWithLogProb": lambda r: dist.StableWithLogProb(1.2 + 0.7 * unit(r), 0.3, positive(r), r),
    "StudentT": lambda r: dist.StudentT(2 + positive(r), r, positive(-r)),
    "TransformedDistribution": lambda r: dist.TransformedDistribution(
        dist.Normal(r, 1.0), [transforms.SoftplusTransform(), transforms.AffineTransform(0.0, positive(r))]
    ),
    "TruncatedPolyaGamma": lambda r: dist.TruncatedPolyaGamma(r),
    "Uniform": lambda r: dist.Uniform(-positive(r), 2 * positive(r)),
    "Unit": lambda r: dist.Unit(r),
    "VonMises": lambda r: dist.VonMises(r, positive(r)),
    "VonMises3D": lambda r: dist.VonMises3D(torch.cat([r, positive(r[:1])])),
    "Weibull": lambda r: dist.Weibull(positive(r), positive(-r)),
    "Wishart": lambda r: dist.Wishart(3 + positive(r[0]), scale_tril=tril(r)),
    "ZeroInflatedDistribution": lambda r: dist.ZeroInflatedDistribution(
        dist.Geometric(unit(r)), gate=unit(r)
    ),
    "ZeroInflatedNegativeBinomial": lambda r: dist.ZeroInflatedNegativeBinomial(
        positive(r), logits=r, gate_logits=r
    ),
    "ZeroInflatedPoisson": lambda r: dist.ZeroInflatedPoisson(positive(r), gate=unit(r)),
}
#: Each entry makes a bijection of a vector of two elements.
TRANSFORMS = {
    "AffineAutoregressive": lambda: transforms.affine_autoregressive(2),
    "DiscreteCosine": lambda: transforms.DiscreteCosineTransform(smooth=1.0),
    "Householder": lambda: transforms.householder(2),
    "Ordered": transforms.OrderedTransform,
    "Spline": lambda: transforms.spline(2),
    "quadratic Spline": lambda: transforms.spline(2, order="quadratic"),
}
#: Data for those that have no sampler.
DATA = {
    "CoalescentTimesWithRate": tensor([-0.5, 0.25]),
    "GammaGaussianHMM": torch.ones(3, 2),
    "GaussianMRF": torch.ones(3, 2),
    "GroupedNormalNormal": tensor([0.3, -1.0, 0.5]),
    "ImproperUniform": torch.ones(2),
    "LogNormalNegativeBinomial": tensor([0.0, 3.0]),
    "SpanningTree": tensor([[0, 1], [1, 2]]),
    "VonMises3D": tensor([0.0, 0.0, 1.0]),
}


def vector(r):
    return dist.Normal(r.repeat(3)[:5], positive(r[0])).to_event(1)


def positive_vector(r):
    return dist.LogNormal(r.repeat(3)[:5], unit(r[0])).to_event(1)


def hmm_under(inner, noise):
    return (
        lambda: reparam.LinearHMMReparam(inner(), inner(), inner()),
        lambda r: linear_hmm(dist.LinearHMM, r, lambda r: noise(r).to_event(1)),
    )


#: A reparameterizer, and a distribution that it serves.
REPARAMETERIZERS = {
    "ConjugateReparam": (
        lambda: reparam.ConjugateReparam(dist.Beta(2.0, 3.0).expand([2])),
        DISTRIBUTIONS["Beta"],
    ),
    "DiscreteCosineReparam": (reparam.DiscreteCosineReparam, vector),
    "DiscreteCosineReparam smooth": (lambda: reparam.DiscreteCosineReparam(smooth=1.0), positive_vector),
    "GumbelSoftmaxReparam": (reparam.GumbelSoftmaxReparam, DISTRIBUTIONS["RelaxedOneHotCategorical"]),
    "HaarReparam": (reparam.HaarReparam, vector),
    "HaarReparam flipped": (lambda: reparam.HaarReparam(flip=True), positive_vector),
    "LatentStableReparam": (reparam.LatentStableReparam, DISTRIBUTIONS["Stable"]),
    "LinearHMMReparam StudentT": hmm_under(reparam.StudentTReparam, lambda r: dist.StudentT(4.0, r)),
    "LinearHMMReparam Stable": hmm_under(reparam.SymmetricStableReparam, stable),
    "LocScaleReparam": (lambda: reparam.LocScaleReparam(0.0), DISTRIBUTIONS["StudentT"]),
    "LocScaleReparam learned": (reparam.LocScaleReparam, DISTRIBUTIONS["Normal"]),
    "ProjectedNormalReparam": (reparam.ProjectedNormalReparam, DISTRIBUTIONS["ProjectedNormal"]),
    "SplitReparam": (lambda: reparam.SplitReparam([2, 3], -1), vector),
    "StableReparam": (reparam.StableReparam, DISTRIBUTIONS["Stable"]),
    "StudentTReparam": (reparam.StudentTReparam, DISTRIBUTIONS["StudentT"]),
    "SymmetricStableReparam": (reparam.SymmetricStableReparam, stable),
    "TransformReparam": (reparam.TransformReparam, DISTRIBUTIONS["TransformedDistribution"]),
    "UnitJacobianReparam": (
        lambda: reparam.UnitJacobianReparam(transforms.Permute(tensor([1, 0, 4, 2, 3]))),
        vector,
    ),
}


def _hierarchy():
    scale = pyro.sample("scale", dist.LogNormal(0.0, 0.5))
    with pyro.plate("rows", 2):
        z = pyro.sample("z", dist.Normal(0.0, scale))
        pyro.sample("y", dist.Normal(z, 1.0), obs=tensor([0.3, -1.0]))


def _directional():
    direction = pyro.sample("direction", dist.ProjectedNormal(torch.ones(2)))
    pyro.sample("y", stable(direction).to_event(1), obs=tensor([0.3, -1.0]))
    pyro.sample("z", dist.Normal(direction[0], 2.0))


def _guided(guide, kind):
    guide = guide(_hierarchy)
    guide()
    return kind(guide).reparam(_hierarchy)


#: Those that apply to a whole model. Each entry makes one.
STRATEGIES = {
    "AutoReparam": lambda: reparam.AutoReparam()(_directional),
    "MinimalReparam": lambda: reparam.MinimalReparam()(_directional),
    "NeuTraReparam": lambda: _guided(AutoDiagonalNormal, reparam.NeuTraReparam),
    "StructuredReparam": lambda: _guided(AutoStructured, reparam.StructuredReparam),
}
