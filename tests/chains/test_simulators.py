"""Whole runs at the defaults on simulators with narrow kernels, against exact posteriors."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import assert_moments, moments, run
from scipy import stats

from pyro_mhaar import MHAARKernel, MHAARRBKernel


def weibull(y, tolerance):
    shape, scale = (
        pyro.sample("shape", dist.LogNormal(0.0, 1.0)),
        pyro.sample("scale", dist.LogNormal(0.0, 2.0)),
    )
    with pyro.plate("data", len(y)):
        x = scale * (-pyro.sample("level", dist.Uniform(0.0, 1.0)).log()) ** (1 / shape)
        pyro.sample("y", dist.Uniform(x - tolerance, x + tolerance), obs=y)


@pytest.mark.usefixtures("in_float32")
def test_a_narrow_uniform_kernel():
    y, kernel = 20 * (-torch.rand(40).log()) ** 0.6, MHAARKernel(weibull)
    samples = run(kernel, y, 0.01, draws=1500, warmup=150).get_samples()
    shape, scale = np.meshgrid(np.linspace(-0.4, 1.4, 120), np.linspace(2.2, 3.8, 120))
    law, data = stats.weibull_min(np.exp(shape), scale=np.exp(scale)), y.cpu().numpy()[:, None, None]
    exact = np.log(law.sf(data - 0.01) - law.sf(data + 0.01) + 1e-300).sum(0)
    exact += stats.norm.logpdf(shape) + stats.norm.logpdf(scale, 0, 2)
    assert_moments(samples["shape"].log(), *moments(shape, exact), least_ess=200)
    assert_moments(samples["scale"].log(), *moments(scale, exact), least_ess=200)
    assert "solved to match the data" in kernel.explain()
    assert "eager" not in kernel.explain()


def test_prior_candidates_stay_as_they_are():
    kernel = MHAARRBKernel(weibull, candidates="prior")
    run(kernel, torch.linspace(1, 3, 10), 0.3, draws=3, warmup=3)
    assert "solved" not in kernel.explain()


@pytest.mark.slow
@pytest.mark.usefixtures("in_float32")
def test_integer_noise_and_a_start_beyond_the_simulators_reach():
    y = -20 + dist.Exponential(1.0).sample((60,)) + 3 * dist.Poisson(0.6).sample((60,))

    def model():
        least, rate = pyro.sample("least", dist.Normal(0.0, 20.0)), pyro.sample("rate", dist.Gamma(2.0, 2.0))
        with pyro.plate("data", len(y)):
            x = least + pyro.sample("wait", dist.Exponential(1.0)) + 3 * pyro.sample("n", dist.Poisson(rate))
            pyro.factor("y", torch.where((x - y).abs() < 0.02, 0.0, -math.inf))

    least, rate = np.meshgrid(float(y.min()) + np.linspace(-3.5, 0.02, 900), np.linspace(0.1, 2.5, 80))
    gaps = y.cpu().numpy()[:, None, None] - least[:1]
    chances = [
        (stats.expon.cdf(gaps - 3 * n + 0.02) - stats.expon.cdf(gaps - 3 * n - 0.02))
        * stats.poisson.pmf(n, rate)
        for n in range(8)
    ]
    exact = np.log(sum(chances) + 1e-300).sum(0) + stats.norm.logpdf(least, 0, 20)
    exact += stats.gamma.logpdf(rate, 2, scale=0.5)
    samples = run(MHAARKernel(model), draws=12000, warmup=500).get_samples()
    assert_moments(samples["least"], *moments(least, exact))
    assert_moments(samples["rate"], *moments(rate, exact))
