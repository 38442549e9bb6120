"""Windows of candidates follow a count however far the parameters take it, and keep MHAAR-RB exact."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import LEVEL, assert_moments, moments, run
from natively import on_the_cpu
from scipy import special, stats
from toys import analyse, invariance, variant

from pyro_mhaar import MHAARKernel
from pyro_mhaar._core import candidates
from pyro_mhaar._core.acceptance import Proposal
from pyro_mhaar._core.transforms import newton
from pyro_mhaar._core.transforms.latents import AffineFit
from pyro_mhaar._core.trellis import build_trellis
from pyro_mhaar._fitting.affine import _bounds
from pyro_mhaar._samplers.mhaar_rb import mhaar_rb

pytestmark = on_the_cpu
Y = np.array([1.0, 3.0])


def thinned(y):
    """The data fix the expected number seen, so the counts grow as exp(theta)."""
    theta = pyro.sample("theta", dist.Normal(1.5, 1.0))
    with pyro.plate("sites", len(y)):
        animals = pyro.sample("animals", dist.Poisson(2 * (1 + theta.exp())))
        pyro.sample("y", dist.Binomial(animals, logits=-theta), obs=y)


def window(problem, state, count, module=newton):
    (latents,) = problem.groups
    base = torch.stack([latents.read(state).round(), 0 * latents.read(state)])
    fit = AffineFit(problem.index[:0], state[:0], base, base[None][:0], None, _bounds(latents, state))
    return module.NewtonWindow(latents, fit, count)


class Thinned:
    """Theta keeps its prior, and each count is its datum plus a Poisson number with the mean 2 exp(theta)."""

    exact = np.full(16, 1 / 16)

    def __init__(self):
        self.problem = analyse(thinned, torch.tensor(Y), params=["theta"])

    def start(self, chains):
        theta = 1.5 + torch.randn(chains, 1)
        counts = torch.tensor(Y) + torch.poisson(2 * theta.exp().expand(-1, 2))
        return torch.cat([theta, counts + torch.rand_like(counts) - 0.5, 0 * theta], 1)

    def propose(self, state):
        return Proposal(state + torch.randn(len(state), 1) * torch.eye(4)[0], torch.zeros(len(state)))

    def cells(self, state):
        theta, missed = state[:, 0].numpy(), state[:, 1].numpy() - Y[0]
        law, whole = stats.poisson(2 * np.exp(theta)), missed.round()
        level = law.cdf(whole - 1) + (missed - whole + 0.5) * law.pmf(whole)
        return 4 * np.digitize(stats.norm.cdf(theta, 1.5), [0.25, 0.5, 0.75]) + np.digitize(
            level, [0.25, 0.5, 0.75]
        )


def following(count, wrong_window=(), wrong_source=(), midpoint=False):
    toy = Thinned()
    transform = window(toy.problem, torch.tensor([1.0, 6, 8, 0]), count, variant(newton, *wrong_window))
    source = variant(candidates, *wrong_source).Following(transform)
    return invariance(
        toy, lambda x, to: mhaar_rb(x, to, transform.latents, source, midpoint, True), chains=5000
    )


@pytest.mark.parametrize("count, midpoint", [(3, False), (10, False), (4, True)])
def test_it_is_invariant(count, midpoint):
    assert following(count, midpoint=midpoint) > LEVEL


def test_wrong_forms_are_caught():
    assert following(3, wrong_window=("stride.log().sum", "(0 * stride).sum")) < LEVEL
    assert (
        following(3, wrong_source=("place = place - count * (place / count).floor()", "place = 0 * place"))
        < LEVEL
    )


def test_the_sum_is_the_marginal_likelihood_from_a_few_animals_to_millions():
    problem = analyse(thinned, torch.tensor(Y), params=["theta"])
    transform = window(problem, torch.tensor([1.0, 6, 8, 0]), 10)
    assert transform.affine_fit.bounds[0, 0].tolist() == Y.tolist()
    theta = torch.tensor([-3.0, 0, 2, 5, 9, 14])
    points = (theta[:, None] * torch.eye(4)[0])[None]
    cells = torch.arange(10.0)[:, None, None] + 0.5
    bijection = transform.given(points[:, :, None])
    placed = candidates.Candidates(bijection.forward(cells), log_jacobian=bijection.log_det(cells)[:, :, 0])
    total = build_trellis(transform.latents, points, placed).log_total[0]
    exact = stats.norm.logpdf(theta, 1.5) + stats.poisson.logpmf(Y, 2).sum()
    np.testing.assert_allclose(total, exact, atol=0.02)


def test_a_count_with_two_modes_gets_other_candidates():
    def model(y):
        shift = pyro.sample("shift", dist.Normal(0.0, 0.1))
        with pyro.plate("units", len(y)):
            count = pyro.sample("count", dist.Binomial(60, 0.5))
            pyro.sample("y", dist.Normal((count - 30).square() + shift, 10.0), obs=y)

    kernel = MHAARKernel(model, samplers={"HMC": False}, jit_compile=False)
    run(kernel, torch.full((6,), 36.0), draws=2, warmup=40)
    assert "MHAAR-RB" in kernel.explain() and "follows the parameters" not in kernel.explain()


@pytest.mark.usefixtures("in_float32")
def test_the_draws_show_a_tail_in_which_the_counts_are_in_thousands():
    def model(y):
        log_rate = pyro.sample("log_rate", dist.Normal(2.0, 3.0))
        logit = pyro.sample("logit", dist.Normal(0.0, 3.0))
        with pyro.plate("sites", len(y)):
            animals = pyro.sample("animals", dist.Poisson(log_rate.exp()))
            pyro.sample("y", dist.Binomial(animals, logits=logit), obs=y)

    y = np.tile([0, 2, 1, 1, 3], 4)
    kernel = MHAARKernel(model, jit_compile=True)
    draws = run(kernel, torch.tensor(y).float(), draws=6000, warmup=600).get_samples()["log_rate"]
    log_seen, logit = np.meshgrid(np.linspace(-1, 1.5, 100), np.linspace(-16, 16, 800))
    log_rate = log_seen - special.log_expit(logit)
    weights = stats.norm.logpdf(log_rate, 2, 3) + stats.norm.logpdf(logit, 0, 3)
    weights += y.sum() * log_seen - len(y) * np.exp(log_seen)
    assert_moments(draws, *moments(log_rate, weights))
    assert draws.max() > np.log(1000)
