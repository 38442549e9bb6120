"""Chains in the processes of Pyro's `MCMC`."""

import functools
import math
import sys
import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import assert_moments, moments, run
from pyro.infer import MCMC
from runs import plate, unrecordable
from scipy import stats

from pyro_mhaar import (
    BatchedMCMC,
    MHAARKernel,
    MHAARRBKernel,
    MHAARSKernel,
    MixingWarning,
    ModelError,
    ReversibleJumpKernel,
    SlowPathWarning,
    baselines,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*")


@pytest.fixture(autouse=True)
def enough_cores(monkeypatch):
    monkeypatch.setattr(torch.multiprocessing, "cpu_count", lambda: 8)


@pytest.fixture(params=["fork", pytest.param("spawn", marks=pytest.mark.slow)])
def parallel(request):
    if request.param == "fork" and (torch.cuda.is_available() or sys.platform == "win32"):
        pytest.skip("CUDA does not survive a fork, and Windows has none")
    return functools.partial(MCMC, num_chains=2, mp_context=request.param, disable_progbar=True)


def chains(mcmc, *args):
    mcmc.run(*args)
    draws = mcmc.get_samples(group_by_chain=True)
    assert not any(torch.equal(*each.nan_to_num()) for each in draws.values())
    return draws


def either(weights):
    """Its site's type, shape and support follow the data."""
    if weights.dim() == 1:
        pyro.sample("x", dist.Categorical(weights))
    else:
        pyro.sample("x", dist.Uniform(weights[0], weights[1]).to_event(1))
    pyro.sample("other", dist.Normal(0.0, 1.0))


def test_a_second_run_has_the_types_of_its_own_data(parallel):
    kernel = MHAARKernel(either, jit_compile=False)
    run(kernel, torch.ones(2), draws=2, warmup=0)
    mcmc = parallel(kernel, 300, 60)
    draws = chains(mcmc, torch.tensor([[0.0, 2.0], [1.0, 3.0]]))["x"]
    assert draws.shape == (2, 300, 2) and draws.dtype == torch.float64
    assert_moments(draws[..., 1], 2.5, 12**-0.5)
    draws = chains(mcmc, torch.tensor([0.25, 0.75]))["x"]
    assert draws.shape == (2, 300) and draws.dtype == torch.long
    assert_moments(draws, 0.75, 0.1875**0.5)
    assert kernel._run is None and "move" in kernel.explain()


def test_so_has_one_in_a_single_process():
    mcmc = run(MHAARKernel(either), torch.ones(2), draws=3, warmup=0)
    mcmc.run(torch.tensor([[0.0], [1.0]]))
    assert mcmc.get_samples()["x"].min() > 0


def wells(params):
    return 50 * (params["x"].abs() - 5).square()


def test_each_chain_has_its_own_start_and_all_are_judged_together(parallel):
    kernel = MHAARKernel(potential_fn=wells, adapt=False, step_size=0.2, jit_compile=False)
    mcmc = parallel(kernel, 150, 0, initial_params={"x": torch.tensor([-5.0, 5.0])})
    with pytest.warns(MixingWarning, match="The 300 draws mixed too poorly"):
        assert chains(mcmc)["x"].mean(1).round().tolist() == [-5, 5]
    assert not kernel.initial_params


def test_warnings_and_errors_reach_the_caller(parallel):
    with warnings.catch_warnings(record=True, action="always") as caught:
        chains(parallel(MHAARKernel(unrecordable), 10, 0), torch.ones(1))
    assert [each.category for each in caught].count(SlowPathWarning) == 1
    kernel = MHAARKernel(plate)
    with pytest.raises(ModelError, match="`initial_params` names 'nu'"):
        parallel(kernel, 10, 0, initial_params={"nu": torch.zeros(2)}).run(torch.ones(2))
    assert not kernel.initial_params


def trained():
    pyro.sample("x", dist.Normal(pyro.param("loc", torch.tensor(0.0)), 1.0))


def test_chains_see_the_parameter_store(parallel):
    pyro.param("loc", torch.tensor(30.0))
    assert chains(parallel(MHAARKernel(trained), 10, 0))["x"].min() > 24


EVERY_KERNEL = {
    "default": MHAARKernel,
    "all paths": MHAARRBKernel,
    "some paths": MHAARSKernel,
    "gibbs": baselines.MwGKernel,
    "particle gibbs": baselines.MwPGKernel,
    "annealing": baselines.AISKernel,
    "pseudo-marginal": baselines.PseudoMarginalKernel,
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", EVERY_KERNEL)
def test_every_kernel_twice(kind, parallel):
    count = 500 if kind in ("default", "all paths", "some paths") else 1100  # baselines mix more slowly
    mcmc = parallel(EVERY_KERNEL[kind](plate, num_particles=16, jit_compile=False), count, 100)
    for y in ([1.0, 2.0], [-1.0, 0.0, -2.0]):
        draws = chains(mcmc, torch.tensor(y))
        assert draws["z"].shape == (2, count, len(y))
        assert_moments(draws["mu"], sum(y) / (len(y) + 2), (1 + len(y) / 2) ** -0.5)


def terms(y, most):
    k = pyro.sample("k", dist.Categorical(torch.ones(most)))
    parts = pyro.sample("parts", dist.Normal(0.0, 1.0).expand([int(k) + 1]).to_event(1))
    pyro.sample("y", dist.Normal(parts.sum(), 1.0), obs=y)


@pytest.mark.slow
def test_reversible_jump_twice(parallel):
    mcmc = parallel(ReversibleJumpKernel(terms, jit_compile=False), 500, 100)
    for y, most in ((0.0, 2), (4.0, 3)):
        draws, k = chains(mcmc, torch.tensor(y), most), np.arange(most)
        assert draws["parts"].shape == (2, 500, most) and draws["k"].dtype == torch.long
        assert_moments(draws["k"], *moments(k, stats.norm.logpdf(y, 0, np.sqrt(k + 2))))


def series(y):
    """Has enough sites for its draws to travel packed."""
    x = 0.0
    for t in range(len(y)):
        x = pyro.sample(f"x_{t}", dist.Normal(x / 2, 1.0))


@pytest.mark.slow
def test_native_code_after_the_main_process_has_used_its_threads(parallel):
    kernel, threads = MHAARKernel(series, jit_compile=True), torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        torch.ones(1 << 20).exp()
        BatchedMCMC(kernel, 200, 0, 64, disable_progbar=True).run(torch.zeros(22))
        kernel._explanation = None
        draws = chains(parallel(kernel, 400, 60), torch.zeros(22))
    finally:
        torch.set_num_threads(threads)
    assert "native code" in kernel.explain()
    assert_moments(draws["x_21"], 0, math.sqrt(4 / 3))
