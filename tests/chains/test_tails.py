"""Posteriors whose mass lies where a fit to the bulk, or a product of probabilities, would lose it."""

import contextlib

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import assert_moments, ess, moments, run
from scipy import special, stats

from pyro_mhaar import MHAARKernel

pytestmark = pytest.mark.usefixtures("each_dtype")


@pytest.mark.slow
@pytest.mark.parametrize("cut_off", [False, True])
def test_a_latent_count_goes_as_far_as_its_rate(cut_off):
    """One visit identifies only the product of the rate and the probability, which is a Poisson mean."""
    seen = np.array([0, 2, 1, 0, 1, 3, 0, 1, 1, 2, 0, 0, 1, 4, 1, 2, 0, 1, 2, 1])

    def model():
        rate, logit = (
            pyro.sample("rate", dist.LogNormal(0.0, 5.0)),
            pyro.sample("logit", dist.Normal(0.0, 3.0)),
        )
        with pyro.plate("sites", len(seen)):
            animals = pyro.sample("animals", dist.Poisson(rate))
            pyro.sample("seen", dist.Binomial(animals, logits=logit), obs=torch.tensor(seen).to(rate))
            if cut_off:  # the wrong variant, which loses the tail
                pyro.factor("cut_off", torch.where(animals > 100, -torch.inf, 0.0))

    log_mean, logit = np.meshgrid(np.linspace(-1.5, 1.5, 150), np.linspace(-18, 18, 600))
    log_rate = log_mean - special.log_expit(logit)
    exact = seen.sum() * log_mean - len(seen) * np.exp(log_mean)
    exact += stats.norm.logpdf(log_rate, 0, 5) + stats.norm.logpdf(logit, 0, 3)
    mcmc = run(MHAARKernel(model, block_size=2), draws=24000, warmup=1000)
    draws = mcmc.get_samples()["rate"].log()
    assert ess(draws) > 300
    with pytest.raises(AssertionError) if cut_off else contextlib.nullcontext():
        assert_moments(draws, *moments(log_rate, exact))


def test_a_machine_that_never_recovers_has_one_early_reading_like_a_broken_one():
    y = np.repeat([0.0, 60.0], [13, 7]) + np.sin(np.arange(20.0))
    y[3] = 60

    def model():
        offset, state = pyro.sample("offset", dist.Normal(0.0, 1.0)), 0
        for t, value in enumerate(torch.tensor(y).to(offset)):
            table = torch.tensor([[0.8, 0.2], [0.0, 1.0]]).log()
            state = pyro.sample(f"state_{t}", dist.Categorical(logits=table[state]))
            pyro.sample(f"y_{t}", dist.Normal(offset + 60 * state, 1.0), obs=value)

    # Any other time of failure costs more than a thousand nats.
    mean = (y.sum() - 7 * 60) / 21
    with pytest.warns(match="'state_0'.* never moved"):
        draws = run(MHAARKernel(model), draws=1500).get_samples()
    assert_moments(draws["offset"], mean, 21**-0.5)
    assert not draws["state_12"].any() and draws["state_13"].all()
