"""Local flips of indicators with their coefficients, against the marginal likelihoods of a linear model."""

import itertools

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import assert_moments, run
from scipy import special, stats
from toys import analyse, invariance, variant

from pyro_mhaar import MHAARKernel
from pyro_mhaar._core.acceptance import staying
from pyro_mhaar._samplers import local_flips, spike_and_slab


def regression(x, y):
    with pyro.plate("predictors", x.shape[1]):
        on, beta = pyro.sample("on", dist.Bernoulli(0.5)), pyro.sample("beta", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(x @ (on * beta), 1.0).to_event(1), obs=y)


class Selection:
    """Four predictors that are mildly correlated. A cell is a set of those that are included."""

    def __init__(self):
        rng = np.random.default_rng(0)
        self.x = rng.standard_normal((12, 4)) + 0.4 * rng.standard_normal((12, 1))
        self.y = 0.4 * self.x.sum(1) + rng.standard_normal(12)
        self.sets = np.array([*itertools.product([0, 1], repeat=4)])
        covariances = [np.eye(12) + (self.x * on) @ self.x.T for on in self.sets]
        self.exact = special.softmax([stats.multivariate_normal.logpdf(self.y, cov=c) for c in covariances])
        self.problem = analyse(regression, torch.tensor(self.x), torch.tensor(self.y))

    def start(self, chains):
        on = torch.tensor(self.sets)[torch.multinomial(torch.tensor(self.exact), chains, True)].double()
        x = torch.tensor(self.x) * on[:, None]
        precision = x.mT @ x + torch.eye(4)
        mean = torch.linalg.solve(precision, x.mT @ torch.tensor(self.y))
        beta = dist.MultivariateNormal(mean, precision_matrix=precision).sample()
        return torch.cat([on + torch.rand_like(on) - 0.5, beta, torch.zeros(chains, 1)], 1)

    def propose(self, state):
        return staying(state)

    def cells(self, state):
        return (state[:, :4].round().cpu().numpy() @ [8, 4, 2, 1]).astype(int)


@pytest.mark.parametrize(
    "change",
    [(), (" + scale.log()", ""), ("(old - centre[:, :1])", "(old - centre[:, 1:])")],
)
def test_a_sweep_is_invariant_and_wrong_ones_are_not(change, monkeypatch):
    monkeypatch.setattr(spike_and_slab, "local_flips", variant(local_flips, *change).local_flips)
    monkeypatch.setattr(spike_and_slab, "_MOST_FOLLOWING", 1)
    toy, indicators, coefficients = Selection(), torch.arange(4), torch.arange(4, 8)
    slabs = spike_and_slab._fitted(toy.problem, toy.start(100), indicators, coefficients, locally=True)
    assert slabs.local.sum() >= 2
    pairs = toy.problem.structure.neighbourhoods(("on", "beta"), together=2)
    move = spike_and_slab.Flips(indicators, coefficients, slabs, toy.problem.model.log_density, 0, pairs)
    found = invariance(toy, move, chains=6000)
    assert found < 1e-6 if change else found > 1e-3


def test_many_orthogonal_predictors():
    """Each inclusion is then independent of the others, with odds that have a closed form."""
    x = 3 * torch.linalg.qr(torch.randn(100, 80)).Q
    y = x @ torch.linspace(0, 1, 80) + torch.randn(100)
    fitted, prior = x.mT @ y / 9, dist.Normal(0.0, (1 + 1 / 9) ** 0.5)
    chances = (prior.log_prob(fitted) - dist.Normal(0.0, 1 / 3).log_prob(fitted)).sigmoid()
    kernel = MHAARKernel(regression, jit_compile=True, samplers={"HMC": True})
    draws = run(kernel, x, y, draws=1000, warmup=150).get_samples()
    assert "local flips" in kernel.explain()
    assert_moments(draws["on"].sum(1), float(chances.sum()), float((chances * (1 - chances)).sum().sqrt()))
