"""`potential_fn`, as Pyro's NUTS takes it."""

import math
import pickle
import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import assert_moments, moments, run
from pyro.infer.mcmc.util import initialize_model
from runs import assert_same_draws
from scipy import stats

from pyro_mhaar import (
    BatchedMCMC,
    CheckpointError,
    MHAARKernel,
    ModelError,
    ModelWarning,
    SlowPathWarning,
    to_arviz,
)


def sample(potential, start, draws=600, warmup=100, jit_compile=False, **options):
    kernel = MHAARKernel(potential_fn=potential, jit_compile=jit_compile)
    return run(kernel, draws=draws, warmup=warmup, initial_params=start, **options)


def nested(params):
    return ((params["top"] - 3).square() + (params["grid"] - params["top"]).square().sum()) / 2


@pytest.mark.usefixtures("in_float32")
def test_tensors_of_any_shape_and_type_reach_arviz():
    start = {"top": torch.tensor(0.0, requires_grad=True), "grid": torch.zeros(2, 1, dtype=torch.float32)}
    mcmc = pickle.loads(pickle.dumps(sample(nested, start, jit_compile=None).kernel))
    assert "recorded" in mcmc.explain() and mcmc.model is None and mcmc.potential_fn is nested
    mcmc = run(mcmc, "ignored", draws=3000, warmup=100, initial_params=start)
    draws = mcmc.get_samples()
    assert {name: (x.shape[1:], x.dtype) for name, x in draws.items()} == {
        name: (x.shape, x.dtype) for name, x in start.items()
    }
    assert_moments(draws["top"], 3, 1)
    assert_moments(draws["grid"][:, 1, 0], 3, 2**0.5)
    with warnings.catch_warnings(action="ignore"):
        data = to_arviz(mcmc)
    assert data.posterior["grid"].shape == (1, 3000, 2, 1) and set(data.posterior.data_vars) == set(start)


def gamma(x):
    return x - 4 * x.log()


@pytest.mark.parametrize(
    "potential", [gamma, lambda x: torch.where(x > 0, gamma(x.abs()), math.inf)], ids=["nan", "inf"]
)
@pytest.mark.filterwarnings("ignore:.*divergent Hamiltonian")  # the gradient is unbounded beside zero
@pytest.mark.usefixtures("in_float32")
def test_the_density_is_zero_where_the_potential_is_not_finite(potential):
    torch.set_default_dtype(torch.float32)
    mcmc = sample(
        lambda params: potential(params["potential_fn"]),
        {"potential_fn": torch.ones(1)},
        draws=3000,
        jit_compile=None,
    )
    draws = mcmc.get_samples()["potential_fn"][:, 0]
    assert "recorded" in mcmc.kernel.explain() and draws.min() > 0 and draws.dtype == torch.float32
    assert_moments(draws, 5, 5**0.5)


@pytest.mark.usefixtures("in_float32")
def test_a_potential_in_plain_python_takes_the_slow_path():
    def potential(params):
        x = params["x"].item()
        return x - 4 * math.log(x) if x > 0 else math.inf

    with pytest.warns(SlowPathWarning, match="`item`"):
        assert_moments(sample(potential, {"x": torch.tensor(1.0)}, 2000).get_samples()["x"], 5, 5**0.5)


def mixture(y):
    share = pyro.sample("share", dist.Beta(2.0, 2.0))
    with pyro.plate("data", len(y)):
        pyro.sample("y", dist.Normal(3 * pyro.sample("label", dist.Bernoulli(share)), 1.0), obs=y)


@pytest.mark.parametrize("traced", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.usefixtures("in_float32")
def test_the_potential_of_initialize_model_sums_labels_out(traced):
    y, grid = np.array([0.1, 2.5, 3.3, 1.4, 4.0]), np.linspace(0, 1, 1001)[1:-1]
    likelihood = np.outer(grid, stats.norm.pdf(y, 3)) + np.outer(1 - grid, stats.norm.pdf(y))
    exact = moments(grid, np.log(likelihood).sum(1) + stats.beta.logpdf(grid, 2, 2))
    start, potential, transforms, _ = initialize_model(
        mixture, (torch.tensor(y).float(),), jit_compile=traced
    )
    mcmc = sample(potential, start, 1200, transforms=transforms)
    assert "recorded" in mcmc.kernel.explain()
    assert_moments(mcmc.get_samples()["share"], *exact)


def test_transforms_beside_a_model_are_reported():
    y = torch.zeros(2)
    with pytest.warns(ModelWarning, match="'share'.*already constrained"):
        run(MHAARKernel(mixture), y, draws=2, warmup=0, transforms=initialize_model(mixture, (y,))[2])


@pytest.mark.slow
@pytest.mark.usefixtures("in_float32")
def test_batched_chains_resume_and_notice_another_potential(tmp_path):
    def batched(potential, draws, **options):
        start = {"top": torch.arange(4.0), "grid": torch.zeros(4, 2)}
        kernel = MHAARKernel(potential_fn=potential, jit_compile=False)
        mcmc = BatchedMCMC(kernel, draws, 60, 4, initial_params=start, disable_progbar=True, **options)
        pyro.set_rng_seed(0)
        mcmc.run()
        return mcmc

    whole = batched(nested, 400)
    assert_moments(whole.get_samples(group_by_chain=True)["top"], 3, 1)
    batched(nested, 20, checkpoint=tmp_path / "run")
    assert_same_draws(batched(nested, 400, checkpoint=tmp_path / "run"), whole)
    with pytest.raises(CheckpointError, match="'potential_fn' has changed"):
        batched(lambda params: 2 * nested(params), 400, checkpoint=tmp_path / "run")


@pytest.mark.slow
@pytest.mark.usefixtures("in_float32")
def test_it_is_compiled_and_follows_gradients():

    def walk(params):
        """A random walk with heavy-tailed steps."""
        steps = params["x"].diff(prepend=params["x"].new_zeros(1))
        return (steps + 2 * torch.nn.functional.softplus(-steps)).sum() + params["y"].square().sum() / 2

    start = {"x": torch.zeros(40), "y": torch.tensor(0.0)}
    mcmc = sample(walk, start, draws=1000, warmup=500, jit_compile=True)
    text = mcmc.kernel.explain()  # pilot runs choose between HMC and the Laplace move for a series
    assert ("leapfrog step" in text or "gradient step" in text) and "native code." in text
    assert_moments(mcmc.get_samples()["x"][:, -1], 0, math.pi * (40 / 3) ** 0.5)


@pytest.mark.slow
@pytest.mark.usefixtures("in_float32")
def test_the_sums_of_single_numbers_are_compiled_too():
    start, potential, _, _ = initialize_model(lambda: pyro.sample("x", dist.Gamma(5.0, 1.0)))
    mcmc = sample(potential, start, jit_compile=True)
    assert "native code." in mcmc.kernel.explain()
    assert_moments(mcmc.get_samples()["x"].exp(), 5, 5**0.5)


def test_explain_before_a_run():
    kernel = MHAARKernel(potential_fn=nested)
    assert "set its `initial_params`" in kernel.explain()
    kernel.initial_params = {"top": torch.tensor(0.0), "grid": torch.zeros(2)}
    assert "top, grid" in kernel.explain()


@pytest.mark.parametrize(
    "options, message",
    [
        ({}, "given neither"),
        ({"model": mixture, "potential_fn": nested}, "given both"),
        ({"potential_fn": 3}, "must be a function"),
    ],
)
def test_bad_kernels(options, message):
    with pytest.raises(ValueError, match=message):
        MHAARKernel(**options)


@pytest.mark.parametrize(
    "potential, start, error, message",
    [
        (gamma, None, ValueError, "needs `initial_params`"),
        (gamma, 1, ValueError, "torch.int64 at 'x'"),
        (gamma, math.nan, ValueError, "not finite at 'x'"),
        (gamma, -1.0, ModelError, "is nan at the `initial_params`"),
        (gamma, [1.0, 2.0], ModelError, r"one number, but returned shape \(2,\)"),
        (lambda x: None, 1.0, ModelError, "one number, but returned None"),
        (lambda x: x * x + torch.rand(()), 1.0, ModelError, "random numbers"),
    ],
)
def test_bad_runs(potential, start, error, message):
    with pytest.raises(error, match=message):
        sample(lambda params: potential(params["x"]), start and {"x": torch.tensor(start)})
