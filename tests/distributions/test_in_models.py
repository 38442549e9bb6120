"""Truncated and censored sites in models: posteriors against quadrature, native code, NUTS and `Predictive`."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import LEVEL, assert_moments, moments, run
from families import FAMILIES
from pyro.infer import NUTS, Predictive
from scipy import special, stats
from toys import variant

from pyro_mhaar import MHAARKernel, ModelError
from pyro_mhaar.distributions import Censored, Truncated, _truncated

SEEN = (0.0, 1.0, 0.0, 2.0, 0.0, 1.0)


def natively(model, draws=2000, **options):
    kernel = MHAARKernel(model, jit_compile=True, **options)
    samples = run(kernel, draws=draws, warmup=300).get_samples()
    assert "The moves run as native code." in kernel.explain() and "calls torch" not in kernel.explain()
    return samples


def groups():
    rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
    with pyro.plate("groups", len(SEEN)):
        size = pyro.sample("size", Truncated(dist.Poisson(rate), low=2))
        pyro.sample("seen", dist.Binomial(size, 0.25), obs=torch.tensor(SEEN))


def rate_of_groups():
    rate, size = np.linspace(0.001, 14, 1000), np.arange(2, 80)
    prior = stats.poisson.pmf(size, rate[:, None]) / stats.poisson.sf(1, rate[:, None])
    likelihood = np.log(prior @ stats.binom.pmf(SEEN, size[:, None], 0.25)).sum(1)
    return moments(rate, stats.gamma.logpdf(rate, 2) + likelihood)


def test_truncated_counts_as_latents(each_dtype):
    assert_moments(natively(groups)["rate"], *rate_of_groups())


def test_leaving_out_the_bound_itself_fails(monkeypatch):
    wrong = variant(
        _truncated, "else whole.tails(whole.before(low), like).log_sf", "else whole.tails(low, like).log_sf"
    )
    monkeypatch.setattr(_truncated, "_log_mass", wrong._log_mass)
    draws, (mean, sd) = natively(groups)["rate"], rate_of_groups()
    assert abs(draws.mean() - mean) > sd / 2


def test_a_sampled_bound_of_a_latent(each_dtype):
    def model():
        low = pyro.sample("low", dist.Uniform(0.0, 3.0))
        x = pyro.sample("x", Truncated(dist.Gamma(2.0, 1.0), low, 4.0))
        pyro.sample("y", dist.Normal(x, 0.5), obs=torch.tensor(2.0))

    x, gamma = np.linspace(0.0005, 3.9995, 4000), stats.gamma(2)
    beyond = np.cumsum((gamma.pdf(x) * stats.norm.pdf(2, x, 0.5))[::-1])[::-1]
    exact = moments(x[x < 3], np.log(beyond / (gamma.cdf(4) - gamma.cdf(x)))[x < 3])
    assert_moments(natively(model, samplers={"HMC": True})["low"], *exact)


@pytest.mark.slow
def test_rows_with_each_kind_of_bound(each_dtype):
    low, high = [1.0, -1.0, -math.inf, -math.inf], [2.0, math.inf, 0.5, math.inf]
    y = np.array([1.5, 0.0, -1.0, 2.0])

    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 2.0))
        with pyro.plate("rows", 4):
            z = pyro.sample("z", Truncated(dist.Normal(mean, 1.0), torch.tensor(low), torch.tensor(high)))
            pyro.sample("y", dist.Normal(z, 1.0), obs=torch.tensor(y.tolist()))

    def mass(centre, scale):
        return stats.norm.cdf(high, centre, scale) - stats.norm.cdf(low, centre, scale)

    mean = np.linspace(-5, 5, 1000)[:, None]
    rows = stats.norm.pdf(y, mean, 2**0.5) * mass((mean + y) / 2, 0.5**0.5) / mass(mean, 1)
    exact = moments(mean[:, 0], stats.norm.logpdf(mean[:, 0], 0, 2) + np.log(rows).sum(1))
    assert_moments(natively(model)["mean"], *exact)


@pytest.mark.slow
def test_a_censored_count_as_a_latent_with_a_sampled_bound(each_dtype):
    def model():
        seats = pyro.sample("seats", Truncated(dist.Poisson(4.0), 1, 8))
        sold = pyro.sample("sold", Censored(dist.Poisson(5.0), high=seats))
        pyro.sample("y", dist.Normal(sold, 1.0), obs=torch.tensor(5.5))

    seats, demand = np.arange(1, 9), np.arange(60)
    likelihood = stats.norm.pdf(5.5, np.minimum(demand, seats[:, None])) @ stats.poisson.pmf(demand, 5)
    exact = moments(seats, stats.poisson.logpmf(seats, 4) + np.log(likelihood))
    assert_moments(natively(model)["seats"], *exact)


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_each_family_runs_natively_with_gradients(name, in_float32):
    """The densities are compared with SciPy elsewhere. Here they give the posterior on a grid."""
    family = FAMILIES[name]
    (low, high), (*fixed, last) = family.bulk, family.tensors()
    base = lambda tilt: family.make(*fixed, last * (1 + tilt))  # noqa: E731
    high = {"Uniform": 2.5, "reflected": 0.5}.get(name, high)  # within the support, whatever the tilt
    truncated = Truncated(base(0), low, high).sample((10,))
    censored = Censored(base(0), low, high).sample((10,))

    def model():
        tilt = pyro.sample("tilt", dist.Uniform(-0.25, 0.25))
        pyro.factor("kept", 0 * pyro.sample("latent", Truncated(base(tilt), low, high)))
        with pyro.plate("rows", 10):
            pyro.sample("truncated", Truncated(base(tilt), low, high), obs=truncated)
            pyro.sample("censored", Censored(base(tilt), low, high), obs=censored)

    tilt = torch.linspace(-0.2495, 0.2495, 500)[:, None]
    terms = Truncated(base(tilt), low, high).log_prob(truncated) + Censored(base(tilt), low, high).log_prob(
        censored
    )
    exact = moments(tilt[:, 0].cpu().numpy(), terms.sum(1).cpu().numpy())
    assert_moments(natively(model, samplers={"HMC": True})["tilt"], *exact, least_ess=200)


def lifetimes():
    shape = pyro.sample("shape", Truncated(dist.Normal(0.0, 3.0), low=0.5))
    with pyro.plate("patients", 4):
        ends = torch.tensor([math.inf, 3.0, math.inf, 5.0])
        pyro.sample(
            "time", Censored(dist.Gamma(shape, 1.0), high=ends), obs=torch.tensor([1.0, 3.0, 2.0, 5.0])
        )


def shape_of_lifetimes():
    shape = np.linspace(0.5, 12, 1000)
    gamma = stats.gamma(shape[:, None])
    return moments(
        shape, stats.norm.logpdf(shape, 0, 3) + (gamma.logpdf([1, 2]) + gamma.logsf([3, 5])).sum(1)
    )


def test_censored_lifetimes(each_dtype):
    assert_moments(natively(lifetimes)["shape"], *shape_of_lifetimes())


@pytest.mark.slow
def test_nuts(each_dtype):
    draws = run(NUTS(lifetimes), draws=600, warmup=100).get_samples()["shape"]
    assert_moments(draws, *shape_of_lifetimes(), least_ess=100)


def test_predictions_far_in_a_tail(each_dtype):
    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(mean, 1.0), obs=torch.tensor(1.0))
        pyro.sample("next", Truncated(dist.Normal(mean, 1.0), high=-50.0))

    draws = natively(model, draws=1000)
    predicted = Predictive(model, {"mean": draws["mean"]}, parallel=True)()["next"]
    for values in (draws["next"], predicted):
        mean, values = draws["mean"].double().cpu().numpy(), values.double().cpu().numpy().ravel()
        levels = np.exp(special.log_ndtr(values - mean) - special.log_ndtr(-50 - mean))
        assert stats.kstest(levels, "uniform").pvalue > LEVEL


def test_a_censored_real_latent_is_refused():
    def model():
        pyro.sample("level", Censored(dist.Normal(0.0, 1.0), low=0.0))

    with pytest.raises(ModelError, match="'level' has mass on its bounds.*clamp"):
        run(MHAARKernel(model))
