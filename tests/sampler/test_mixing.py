"""A run that mixed poorly says so, and one that did not stays quiet."""

import re

import pyro
import pytest
import torch
from checks import run
from hypothesis import given
from hypothesis import strategies as st
from pyro.infer.mcmc import util
from pyro.ops import stats
from runs import labels, sample
from zoo import location

from pyro_mhaar import BatchedMCMC, MHAARKernel, MixingWarning
from pyro_mhaar._sampler.checks.mixing import Watch, poor_mixing
from pyro_mhaar._sampler.checks.statistics import effective_sample_size


def watched(draws, memory, chains=1, columns=1, shift=0.0):
    """Of an autoregression, whose autocorrelation time is (1 + memory) / (1 - memory)."""
    watch, x = Watch([f"x[{i}]" for i in range(columns)], columns), torch.randn(chains, columns)
    for _ in range(draws):
        x = memory * x + (1 - memory**2) ** 0.5 * torch.randn_like(x)
        watch.add((1e6 + x + shift * torch.arange(chains)[:, None] / chains)[None])
    return watch


def test_the_figure_is_near_the_true_ess():
    (message,) = poor_mixing([watched(3000, 0.99, chains=4).report()])
    # The estimate rests on about 60 effective draws, so its logarithm has a standard error near 0.3.
    assert 0.3 < int(re.search(r"ESS of (\d+)", message)[1]) / (12_000 / 199) < 3


@pytest.mark.parametrize(
    "shape, warns",
    [
        ({"draws": 2000, "memory": 0.99}, True),
        ({"draws": 200, "memory": 0.0, "chains": 200, "shift": 4.0}, True),
        ({"draws": 2000, "memory": 0.6, "columns": 200}, False),
        ({"draws": 150, "memory": 0.3, "columns": 20}, False),
        ({"draws": 99, "memory": 0.999}, False),
    ],
)
def test_when_it_warns(shape, warns):
    assert bool(poor_mixing([watched(**shape).report()])) == warns


def test_its_memory_is_constant():
    assert watched(100, 0.0).state_dict()["bins"].shape == watched(3000, 0.0).state_dict()["bins"].shape


def test_a_poor_run_names_its_parameter():
    with pytest.warns(MixingWarning, match=r"'mu' has an ESS of \d+ and a split R-hat of .*times as long"):
        run(MHAARKernel(location, step_size=0.05, adapt=False), draws=400, warmup=0)


@pytest.mark.filterwarnings("error")
def test_a_healthy_run_is_quiet():
    assert len(run(MHAARKernel(location), draws=400).get_samples()["mu"]) == 400


def test_groups_that_disagree_are_reported():
    def model():
        pyro.factor("apart", -50 * (location().abs() - 3) ** 2)

    starts = {"mu": torch.tensor([-3.0, 3.0])}
    kernel = MHAARKernel(model, step_size=0.2, adapt=False)
    with pytest.warns(MixingWarning, match="'mu' has an ESS of"):
        BatchedMCMC(kernel, 200, 0, 2, initial_params=starts, num_groups=2, disable_progbar=True).run()


@given(st.integers(1, 3), st.integers(4, 40), st.sampled_from([(), (3,), (2, 2)]))
def test_the_ess_equals_pyros(chains, count, shape):
    draws = torch.randn(chains, count, *shape).cumsum(1)
    torch.testing.assert_close(effective_sample_size(draws), stats.effective_sample_size(draws))


def test_the_summary_is_pyros(capsys):
    mcmc = sample(MHAARKernel(labels), draws=30)
    mcmc.summary()
    ours = capsys.readouterr().out
    util.print_summary(mcmc.get_samples(group_by_chain=True))
    assert ours.split() == capsys.readouterr().out.split()


def test_a_running_sum_is_not_taken_for_its_increments():
    def walk(y):
        noise = pyro.sample("noise", pyro.distributions.Normal(0.0, 1.0).expand([len(y)]).to_event(1))
        pyro.sample("y", pyro.distributions.Normal(noise.cumsum(0), 0.01).to_event(1), obs=y)

    kernel = MHAARKernel(walk, adapt=False)
    with pytest.warns(MixingWarning, match=r"the state that 'noise\[\d+\]' updates has an ESS"):
        pyro.infer.MCMC(kernel, 150, 0, disable_progbar=True).run(torch.arange(20.0) / 3)
