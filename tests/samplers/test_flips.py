"""Flips of indicators with their coefficients leave exact posteriors invariant."""

import itertools

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import LEVEL
from scipy import special, stats
from toys import analyse, invariance, variant

from pyro_mhaar._core.acceptance import staying
from pyro_mhaar._samplers import spike_and_slab


class Selection:
    """A regression on two like predictors, each with an indicator. The state is the intercept, then those."""

    def __init__(self):
        self.x, self.y = np.array([[1, 0.8], [-1, -1.2], [0.5, 0.7], [2, 1.5]]), np.array([1.5, -0.3, 1, 2.0])
        self.options, self.laws, evidence = np.array(list(itertools.product([0, 1], repeat=2))), [], []
        for on in self.options:
            design = np.c_[np.ones(4), self.x * on]
            covariance = np.linalg.inv(np.eye(3) + design.T @ design)
            self.laws.append((covariance @ design.T @ self.y, covariance))
            evidence.append(stats.multivariate_normal(cov=np.eye(4) + design @ design.T).logpdf(self.y))
        self.shares = special.softmax(evidence)
        self.exact = np.repeat(self.shares / 4, 4)
        self.problem = analyse(self.model)

    def model(self):
        intercept = pyro.sample("intercept", dist.Normal(0.0, 1.0))
        with pyro.plate("predictors", 2):
            effects = pyro.sample("on", dist.Bernoulli(0.5)) * pyro.sample("slope", dist.Normal(0.0, 1.0))
        mean = intercept + torch.tensor(self.x) @ effects
        pyro.sample("y", dist.Normal(mean, 1.0).to_event(1), obs=torch.tensor(self.y))

    def start(self, chains):
        rng = np.random.default_rng(0)
        picks = rng.choice(4, chains, p=self.shares)
        reals = np.stack([rng.multivariate_normal(*law, chains) for law in self.laws])[picks, range(chains)]
        on = self.options[picks] + rng.random((chains, 2)) - 0.5
        return torch.tensor(np.c_[reals[:, :1], on, reals[:, 1:], 0 * picks])

    def propose(self, state):
        return staying(state)

    def cells(self, state):
        picks = state[:, 1:3].round().long().cpu().numpy() @ [2, 1]
        means, covariances = (np.stack(part)[picks] for part in zip(*self.laws))
        offsets = state[:, [0, 3, 4]].cpu().numpy() - means
        radius = (np.linalg.solve(covariances, offsets[..., None])[..., 0] * offsets).sum(1)
        return 4 * picks + np.minimum(4 * stats.chi2.cdf(radius, 3), 3).astype(int)


def flips(*wrong, followers=2, exact=False, count=3):
    """The move with its own fit, which is distorted unless it is to be `exact`."""
    toy, module = Selection(), variant(spike_and_slab, *wrong)
    module._MOST_FOLLOWING, indicators, reals = followers, torch.tensor([1, 2]), torch.tensor([3, 4, 0])
    slabs = module._fitted(toy.problem, toy.start(100), indicators, reals)
    if not exact:
        slabs = slabs._replace(linear=slabs.linear + 0.5, table=slabs.table * torch.tensor([1, 1, 1, 1, 1.3]))
    return toy, module.Flips(indicators, reals[:2], slabs, toy.problem.model.log_density, count)


@pytest.mark.parametrize("followers", [2, 1, 0])
def test_flips_with_their_coefficients_are_invariant(followers):
    assert invariance(*flips(followers=followers), chains=6000) > LEVEL


def test_in_a_linear_model_a_flip_has_the_ratio_of_marginal_likelihoods():
    toy, move = flips(exact=True, count=1)
    state = toy.start(400)
    new, info = move(state, staying(state))
    before, after = (toy.cells(each[info.accepted]) // 4 for each in (state, new))
    assert len(set(zip(before, after))) > 10
    expected = np.log(toy.shares[after] / toy.shares[before])
    np.testing.assert_allclose(info.log_ratio[info.accepted].cpu(), expected, atol=1e-6)


@pytest.mark.parametrize(
    "wrong",
    [
        ("sign * (scale / off_scale).log()", "0 * scale"),
        ("torch.where(was, -old, new)", "torch.where(was, old, new)"),
        ("covariance = covariance + weighted", "covariance = covariance + 0 * weighted"),
    ],
    ids=["no normalising constants", "the shift is not undone", "a stale covariance"],
)
def test_wrong_flips_are_caught(wrong):
    assert invariance(*flips(*wrong), chains=6000) < LEVEL
