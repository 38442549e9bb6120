"""The baselines as kernels: whole runs, their state, and what they refuse."""

import math
import re

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import assert_moments, moments, run
from scipy import stats

from pyro_mhaar import ModelError, Unnormalized
from pyro_mhaar.baselines import AISKernel, MwGKernel, MwPGKernel, PseudoMarginalKernel

COUNTS = (3.0, 0.0, 5.0, 2.0)
KERNELS = [MwGKernel, MwPGKernel, AISKernel, PseudoMarginalKernel]


def overdispersed():
    """Both the parameter and the latents are constrained, so every Jacobian counts."""
    rate = pyro.sample("rate", dist.Gamma(2.0, 2.0))
    with pyro.plate("units", len(COUNTS)):
        mean = pyro.sample("mean", dist.Gamma(2.0, rate))
        pyro.sample("count", dist.Poisson(mean), obs=torch.tensor(COUNTS))


def walk(carried=False):
    drift, level = pyro.sample("drift", dist.Normal(0.0, 1.0)), 0.0
    for t, y in enumerate(COUNTS):
        if carried:
            level = level + drift + pyro.sample(f"step_{t}", dist.Normal(0.0, 1.0))
        else:
            level = pyro.sample(f"level_{t}", dist.Normal(level + drift, 1.0))
        pyro.sample(f"y_{t}", dist.Normal(level, 2.0), obs=torch.tensor(y))


def two_groups():
    theta = pyro.sample("theta", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", 2, dim=-2):
        rows = pyro.sample("row", dist.Normal(theta, 1.0))
    with pyro.plate("columns", 2, dim=-1):
        columns = pyro.sample("column", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(rows + columns, 2.0).to_event(2), obs=torch.tensor(COUNTS).reshape(2, 2))


def conjugate(design, covariance):
    """The moments of a standard normal θ, given COUNTS ~ N(design θ, covariance)."""
    precision = 1 + design @ np.linalg.solve(covariance, design)
    return design @ np.linalg.solve(covariance, COUNTS) / precision, precision**-0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    "kernel, options",
    [
        (MwGKernel, {}),
        (MwGKernel, {"latent_step_size": 1.0, "num_latent_steps": 2}),
        (AISKernel, {}),
        (AISKernel, {"latent_step_size": 1.0, "num_bridges": 3}),
        (PseudoMarginalKernel, {"num_particles": 8}),
    ],
)
@pytest.mark.usefixtures("in_float32")
def test_a_run_with_warm_up_finds_the_posterior(kernel, options):
    grid = np.linspace(1e-3, 10, 4000)
    log_likelihood = stats.nbinom.logpmf(np.array(COUNTS)[:, None], 2, grid / (1 + grid)).sum(0)
    draws = run(kernel(overdispersed, **options), draws=12_000).get_samples()
    assert_moments(draws["rate"], *moments(grid, stats.gamma.logpdf(grid, 2, scale=0.5) + log_likelihood))


@pytest.mark.slow
@pytest.mark.usefixtures("in_float32")
def test_the_filter_serves_a_series_with_carried_state():
    times = np.arange(1, 5)
    draws = run(PseudoMarginalKernel(walk, num_particles=16), True, draws=700).get_samples()
    assert_moments(draws["drift"], *conjugate(times, np.minimum.outer(times, times) + 4 * np.eye(4)))


@pytest.mark.parametrize(
    "kernel, options", [(MwGKernel, {}), (AISKernel, {"latent_step_size": 1.5, "num_bridges": 2})]
)
@pytest.mark.slow
@pytest.mark.usefixtures("in_float32")
def test_crossed_groups_take_turns(kernel, options):
    shared = np.kron(np.eye(2), np.ones((2, 2))) + np.kron(np.ones((2, 2)), np.eye(2))
    draws = run(kernel(two_groups, params=["theta"], **options), draws=8000).get_samples()
    assert_moments(draws["theta"], *conjugate(np.ones(4), shared + 4 * np.eye(4)))


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.quick_one_in(2)
def test_warm_up_mends_a_bad_step_size(kernel):
    mcmc = run(kernel(overdispersed, step_size=1e-3, proposal="random_walk"), draws=200, warmup=300)
    assert 0.15 < mcmc.diagnostics()["acceptance rate"]["chain 0"] < 0.7


def test_the_estimate_is_kept_on_rejection_and_in_a_checkpoint():
    def start():
        return PseudoMarginalKernel(overdispersed, num_particles=2)._start((), {}, 0, [{}] * 16)

    chains, resumed = start(), start()
    chains.step()
    saved = chains.state_dict()
    resumed.load_state_dict(saved)
    for each in (chains, resumed):
        pyro.set_rng_seed(1)
        accepted = each.step().accepted[0]
        assert 0 < accepted.sum() < 16
        assert torch.equal(each.state_dict()["tuning"]["estimate"] != saved["tuning"]["estimate"], accepted)
    assert torch.equal(chains.state, resumed.state)


@pytest.mark.parametrize(
    "kernel, text",
    [
        (MwPGKernel(walk, num_particles=5), "Gibbs update over .* 5 candidates .* conditional SMC"),
        (AISKernel(walk, num_bridges=3), "AIS with 3 bridges"),
        (PseudoMarginalKernel(walk, num_particles=1), "particle filter, 1 particles"),
    ],
)
def test_explain_names_the_moves(kernel, text):
    run(kernel, draws=2, warmup=0)
    assert re.search(text, kernel.explain())


def escapes():
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(math.sin(x), 1.0), obs=torch.tensor(0.3))


def no_latents():
    pyro.sample("x", dist.Normal(0.0, 1.0))


def unknown_constant():
    overdispersed()
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    law = Unnormalized(lambda y: x * y - y**2 / 2, lambda shape: x + torch.randn(shape))
    pyro.sample("tilted", law, obs=torch.tensor(0.3))


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("model", [escapes, no_latents, unknown_constant])
def test_a_model_without_the_structure_is_refused(kernel, model):
    with pytest.raises(ModelError, match="MHAARKernel"):
        run(kernel(model))


@pytest.mark.parametrize(
    "kernel, message",
    [
        (PseudoMarginalKernel(two_groups, params=["theta"]), "separate groups. Name all but one"),
        (MwGKernel(walk, latent_step_size=1.0), "they are a series. Leave out `latent_step_size`"),
        (AISKernel(walk, latent_step_size=1.0), "they are a series"),
    ],
)
def test_a_move_that_would_not_be_exact_is_refused(kernel, message):
    with pytest.raises(ModelError, match=message):
        run(kernel)


@pytest.mark.parametrize(
    "kernel, options",
    [
        (AISKernel, {"num_bridges": 0}),
        (AISKernel, {"latent_step_size": math.nan}),
        (MwGKernel, {"latent_step_size": -1}),
        (MwGKernel, {"num_latent_steps": 1.5}),
        (MwGKernel, {"num_particles": 4, "latent_step_size": 1.0}),
        (MwPGKernel, {"num_particles": 1}),
        (PseudoMarginalKernel, {"jit_compile": "yes"}),
    ],
)
def test_bad_options_are_named(kernel, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        kernel(overdispersed, **options)
