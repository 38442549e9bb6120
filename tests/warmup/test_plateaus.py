"""A chain neither starts nor stays on a plateau of negligible mass."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from natively import on_the_cpu

from pyro_mhaar import MHAARKernel
from pyro_mhaar._warmup import initialisation
from pyro_mhaar._warmup.exploration import Exploration

pytestmark = [on_the_cpu, pytest.mark.usefixtures("in_float32")]


def curves(logs):
    top, start, speed = logs.exp()[..., None].unbind(-2)
    return top / (1 + start * torch.exp(-speed * torch.linspace(100, 1600, 7)))


def growth(sizes):
    """Most of the prior makes each curve flat, and the noise then explains the data."""
    vague = dist.Gamma(1e-3, 1e-3)
    mean = pyro.sample("mean", dist.Normal(0.0, 100.0).expand([3]).to_event(1))
    between, within = pyro.sample("between", vague.expand([3]).to_event(1)), pyro.sample("within", vague)
    with pyro.plate("plants", len(sizes)):
        logs = pyro.sample("logs", dist.Normal(mean, between**-0.5).to_event(1))
        pyro.sample("sizes", dist.Normal(curves(logs), within**-0.5).to_event(1), obs=sizes)


def noise_after(steps, seed):
    """The chain's standard deviation of the noise, which is truly 8, and about 60 on the plateau."""
    pyro.set_rng_seed(0)
    sizes = curves(torch.tensor([5.25, 2.1, -5.85]) + 0.12 * torch.randn(5, 3)) + 8 * torch.randn(5, 7)
    pyro.set_rng_seed(seed)
    chains = MHAARKernel(growth, jit_compile=True)._start((sizes,), {}, 1000, [{}])
    while chains.done < steps:
        chains.step(steps - chains.done)
    return float(chains.tuner.problem.model.reader(["within"])(chains.state)) ** -0.5


@pytest.mark.slow
def test_the_wide_plateau_does_not_hide_a_climb_that_found_the_curve():
    assert all(noise_after(1, seed) < 20 for seed in range(8))


@pytest.mark.slow
def test_the_search_moves_a_chain_that_began_on_the_plateau(monkeypatch):
    def stranded():
        # The first search follows draw 120. It finds the curve on most seeds, and not on all.
        return {seed for seed in range(20) if noise_after(122, seed) > 40}

    monkeypatch.setattr(initialisation, "_MOST_DISPERSED", 0)
    noticed = stranded()
    monkeypatch.setattr(Exploration, "_is_stranded", lambda *_: False)
    assert len(noticed) <= 5 and noticed < stranded()
