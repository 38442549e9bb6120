"""Warm-up leaves labellings of negligible mass, and the necks of funnels whose location is a summed label."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import assert_moments, run
from toys import analyse

from pyro_mhaar import MHAARKernel
from pyro_mhaar._warmup.relabelling import relabelled

TRUTH = torch.arange(30) % 3


def linked_clusters(y):
    """The data leave no doubt of the partition, and the prior none of its names."""
    left, right = torch.triu_indices(30, 30, 1)
    shares = pyro.sample("shares", dist.Dirichlet(torch.ones(3)))
    means = pyro.sample("means", dist.Normal(torch.tensor([0.0, 3, 6]), 0.5).to_event(1))
    with pyro.plate("nodes", 30):
        z = pyro.sample("z", dist.Categorical(shares))
        pyro.sample("y", dist.Normal(means[z], 0.3), obs=y)
    pyro.factor("ties", ((z[left] == z[right]) == (TRUTH[left] == TRUTH[right])).sum() / 2)


def test_a_swap_carries_the_means_and_the_shares_along():
    problem, shares = analyse(linked_clusters, 3.0 * TRUTH), torch.tensor([0.2, 0.3, 0.5])
    sticks, order = dist.transforms.StickBreakingTransform().inv, torch.tensor([1, 2, 0])
    right = torch.cat([sticks(shares), 3.0 * torch.arange(3), TRUTH + 0.2, torch.zeros(1)])
    wrong = torch.cat([sticks(shares[order]), 3.0 * order, order.argsort()[TRUTH] + 0.2, torch.zeros(1)])
    runs = torch.stack([wrong, right]).expand(3, -1, -1)
    torch.testing.assert_close(relabelled(problem, runs), right.expand_as(runs))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.quick_one_in(6)
@pytest.mark.filterwarnings("ignore:Site 'z' never moved")
def test_coupled_labels_get_the_names_that_the_prior_gives_them(seed, in_float32):
    pyro.set_rng_seed(seed)
    means = run(MHAARKernel(linked_clusters), 3.0 * TRUTH, draws=1000, warmup=300).get_samples()["means"]
    for cluster in range(3):
        assert_moments(means[:, cluster], 3.0 * cluster, (1 / 0.5**2 + 10 / 0.3**2) ** -0.5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.filterwarnings("ignore:The posterior has")  # the positions can be mirrored
def test_a_mixture_of_latent_positions_does_not_start_in_its_funnel(seed, in_float32):
    left, right = torch.triu_indices(50, 50, 1)

    def ties(x):
        return dist.Bernoulli(logits=1 - (x[left] - x[right]).square().sum(-1) / 2).to_event(1)

    def model(y):
        spread, apart = (
            pyro.sample("spread", dist.HalfNormal(1.0)),
            pyro.sample("apart", dist.HalfNormal(2.0)),
        )
        with pyro.plate("nodes", 50):
            side = 2 * pyro.sample("side", dist.Bernoulli(0.5)) - 1
            x = pyro.sample("x", dist.Normal(torch.stack([apart * side, 0 * side], -1), spread).to_event(1))
        pyro.sample("y", ties(x), obs=y)

    y = ties(0.7 * torch.randn(50, 2) + torch.tensor([[1.25, 0], [-1.25, 0]]).repeat(25, 1)).sample()
    pyro.set_rng_seed(seed)
    spread = run(MHAARKernel(model), y, draws=500, warmup=1000).get_samples()["spread"]
    assert abs(spread.mean() - 0.7) < 4 * spread.std() < 0.7
