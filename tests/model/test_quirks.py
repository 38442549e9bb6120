"""Distributions that torch describes wrongly or oddly are sampled exactly, or refused."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import LEVEL, assert_moments, moments, run
from scipy import stats

from pyro_mhaar import MHAARKernel, MHAARRBKernel, ModelError
from pyro_mhaar._model.sites.samplers import exact_draw


def mixture(components):
    return dist.MixtureSameFamily(dist.Categorical(torch.tensor([0.25, 0.75])), components)


def shifted(law):
    return dist.TransformedDistribution(law, dist.transforms.AffineTransform(1.0, 2.0))


class Undeclared(dist.TorchDistribution):
    arg_constraints = {}

    def log_prob(self, value):
        return -value


@pytest.mark.parametrize(
    "law, mean, variance",
    [
        (lambda: dist.Gumbel(0.0, 1.0), np.euler_gamma, np.pi**2 / 6),
        (lambda: mixture(dist.Normal(torch.tensor([-1.5, 0.5]), 1.0)), 0.0, 1.75),
        (lambda: mixture(dist.Gamma(torch.tensor([2.0, 6.0]), 1.0)), 5.0, 8.0),
        (lambda: mixture(dist.Poisson(torch.tensor([2.0, 6.0]))), 5.0, 8.0),
    ],
)
@pytest.mark.quick_one_in(2)
def test_priors_are_sampled_on_the_fast_path(law, mean, variance):
    samples = run(MHAARKernel(lambda: pyro.sample("x", law())), draws=2000).get_samples()
    assert_moments(samples["x"], mean, variance**0.5)


@pytest.mark.parametrize("kind", [dist.LKJCholesky, dist.LKJ])
def test_correlation_matrices_are_proposed_from_their_density(kind):
    drawn = exact_draw(kind(4, torch.full((20_000,), 1.5)))
    matrices = drawn if kind is dist.LKJ else drawn @ drawn.mT
    for row, column in zip(*np.tril_indices(4, -1)):  # each is a Beta(η - 1 + d/2) on (-1, 1)
        correlations = matrices[:, row, column].cpu().numpy()
        assert stats.kstest(correlations, stats.beta(2.5, 2.5, -1, 2).cdf).pvalue > LEVEL


@pytest.mark.slow
def test_correlation_matrices_as_latents():
    def model():
        with pyro.plate("groups", 6):
            pyro.sample("factor", dist.LKJCholesky(3, 2.0))

    factors = run(MHAARRBKernel(model, candidates="prior", num_particles=2)).get_samples()["factor"]
    assert_moments(factors[:, :, 2, 0].T, 0.0, 6**-0.5)


@pytest.mark.parametrize(
    "law, match",
    [
        (lambda: shifted(dist.Poisson(3.0)), "mass on single values.*site of its own"),
        (lambda: dist.Empirical(torch.tensor([0.5, 4.0]), torch.zeros(2)), "mass on single values"),
        (
            lambda: dist.ZeroInflatedDistribution(dist.LogNormal(0.0, 1.0), gate=torch.tensor(0.3)),
            "mass on single values",
        ),
        (lambda: dist.SpanningTree(torch.zeros(3, device="cpu")), "finite off its support.*pyro.factor"),
        (Undeclared, "declares no support. Give its class"),
    ],
)
def test_latents_that_would_be_sampled_wrongly_are_refused(law, match):
    with pytest.raises(ModelError, match=f"latent site 'x'.*{match}"):
        MHAARKernel(lambda: pyro.sample("x", law())).setup(10)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The posterior has more modes")  # each angle has two, so there are 256
@pytest.mark.parametrize("unit", [1.0, 12 / np.pi], ids=["radians", "hours"])
@pytest.mark.parametrize("seed", [0, 2, 4])
def test_latent_angles_stay_within_one_turn(unit, seed):
    pyro.set_rng_seed(seed)
    y = torch.linspace(-1, 0.2, 8)

    def model():
        law = dist.VonMises(3.0, pyro.sample("tightness", dist.Gamma(2.0, 1.0)))
        if unit != 1:
            law = dist.TransformedDistribution(law, dist.transforms.AffineTransform(0.0, unit))
        with pyro.plate("data", len(y)):
            pyro.sample("y", dist.Normal((pyro.sample("angle", law) / unit).cos(), 0.3), obs=y)

    samples = run(MHAARKernel(model), draws=20_000).get_samples()
    tightness, angle = np.linspace(0.01, 15, 300), np.linspace(-np.pi, np.pi, 400, endpoint=False)[:, None]
    seen = stats.norm.pdf(y.cpu().numpy(), np.cos(angle), 0.3).T @ stats.vonmises.pdf(angle - 3, tightness)
    assert samples["angle"].abs().max() <= np.pi * unit
    assert_moments(
        samples["tightness"], *moments(tightness, np.log(seen).sum(0) + stats.gamma.logpdf(tightness, 2))
    )
