"""Whole runs at the defaults, warm-up included, against exact posteriors."""

import itertools
import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import SIGMAS, assert_moments, ess, moments, run
from pyro.infer import Predictive
from pyro.infer.autoguide import AutoNormal
from scipy import special, stats
from toys import Gaussian

from pyro_mhaar import BatchedMCMC, MHAARKernel, MHAARRBKernel, MHAARSKernel, SlowPathWarning

pytestmark = pytest.mark.usefixtures("each_dtype")


def check_gaussian(toy, kernel, **size):
    samples = run(kernel, **size).get_samples()
    sd = np.diag(np.linalg.inv(toy.precision)) ** 0.5
    assert_moments(samples["theta"], toy.mean[0], sd[0])
    assert_moments(samples[f"z_{toy.shape[0] - 1}"][:, -1, -1], toy.mean[-1], sd[-1])


def wide_steps(values):
    return {name: dist.Normal(0.8 * value + 0.3, 0.9) for name, value in values.items()}


@pytest.mark.parametrize(
    "shape, kernel, options",
    [
        ((1, 12, 1), MHAARKernel, {"rao_blackwellize": False}),
        ((1, 12, 1), MHAARKernel, {"proposal": wide_steps}),
        ((1, 12, 1), MHAARKernel, {"params": ["theta", "z_0"], "block_size": 4, "moves_per_draw": 2}),
        pytest.param((1, 12, 3), MHAARKernel, {}, marks=pytest.mark.slow),
        ((1, 12, 1), MHAARRBKernel, {"candidates": "local", "bridge": "midpoint"}),
        ((1, 12, 1), MHAARRBKernel, {"candidates": "prior", "refresh": False, "proposal": "random_walk"}),
        pytest.param((1, 12, 1), MHAARSKernel, {"num_paths": 4}, marks=pytest.mark.slow),
        pytest.param((8, 2, 2), MHAARKernel, {}, marks=pytest.mark.slow),
        pytest.param((8, 1, 1), MHAARSKernel, {}, marks=pytest.mark.slow),
        pytest.param((5, 2, 1, True), MHAARKernel, {}, marks=pytest.mark.slow),
    ],
)
@pytest.mark.quick_one_in(3)
def test_linear_gaussian_models(shape, kernel, options):
    toy = Gaussian(*shape)
    check_gaussian(toy, kernel(toy.model, **options), draws=4000, warmup=300)


@pytest.mark.slow
def test_candidates_from_an_autoguide():
    toy = Gaussian(1, 4, 1)
    kernel = MHAARRBKernel(toy.model, candidates=AutoNormal(toy.model, init_scale=1.5))
    check_gaussian(toy, kernel)
    assert "from the guide" in kernel.explain()


@pytest.mark.slow
def test_funnel():
    y, noise = (
        np.array([2.8, 0.8, -0.3, 0.7, -0.1, 0.1, 1.8, 1.2]),
        np.array([1.5, 1, 1.6, 1.1, 0.9, 1.1, 1, 1.8]),
    )

    def model():
        mu, tau = pyro.sample("mu", dist.Normal(0.0, 2.0)), pyro.sample("tau", dist.HalfCauchy(1.0))
        with pyro.plate("groups", 8):
            effect = pyro.sample("effect", dist.Normal(mu, tau))
            pyro.sample("y", dist.Normal(effect, torch.tensor(noise)), obs=torch.tensor(y))

    log_tau = np.linspace(-14, 4, 600)
    exact = [stats.multivariate_normal(cov=4 + np.diag(noise**2 + np.exp(2 * x))).logpdf(y) for x in log_tau]
    samples = run(MHAARKernel(model), draws=2000, warmup=400).get_samples()
    assert_moments(samples["tau"].log(), *moments(log_tau, exact + log_tau - np.log1p(np.exp(2 * log_tau))))


@pytest.mark.slow
def test_long_badly_scaled_regression_is_split_into_blocks():
    x = (torch.randn(200, 30) + 2 * torch.randn(200, 1)) * torch.logspace(-2, 3, 30)
    y = x @ torch.logspace(2, -3, 30) + torch.randn(200)

    def model():
        beta = pyro.sample("beta", dist.Normal(torch.zeros(30), 1000.0).to_event(1))
        pyro.sample("y", dist.Normal(x @ beta, 1.0).to_event(1), obs=y)

    kernel = MHAARKernel(model, samplers={"HMC": False})
    covariance = (x.T @ x + 1e-6 * torch.eye(30)).inverse()
    draws = run(kernel, draws=1500).get_samples()["beta"]
    assert "3 blocks" in kernel.explain()
    for i in (0, 14, 29):
        assert_moments(draws[:, i], (covariance @ x.T @ y)[i], covariance[i, i].sqrt())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The posterior has 2 modes")  # a weak effect may be shrunk to zero or not
def test_regression_with_a_horseshoe_prior():
    x = 10 * torch.linalg.qr(torch.randn(60, 12)).Q
    y = x[:, :2] @ torch.tensor([2.0, -0.25]) + torch.randn(60)

    def model():
        with pyro.plate("columns", 12):
            scale = pyro.sample("scale", dist.HalfCauchy(0.1))
            beta = pyro.sample("beta", dist.Normal(0.0, scale))
        pyro.sample("y", dist.Normal(x @ beta, 1.0).to_event(1), obs=y)

    mcmc = BatchedMCMC(
        MHAARKernel(model), 800, 500, 16, disable_progbar=True
    )  # one chain seldom visits the neck
    mcmc.run()
    samples = mcmc.get_samples(group_by_chain=True)
    # The columns are orthogonal, so each scale has a posterior of its own.
    log_scale = np.linspace(-15, 8, 2000)
    for column, estimate in enumerate((y @ x / 100)[:4].tolist()):
        exact = stats.halfcauchy.logpdf(np.exp(log_scale), scale=0.1) + log_scale
        exact += stats.norm.logpdf(estimate, 0, np.hypot(np.exp(log_scale), 0.1))
        assert_moments(samples["scale"][..., column].log(), *moments(log_scale, exact))


def test_warm_up_does_not_settle_on_the_spike_of_a_sparse_prior():
    x = torch.randn(200, 20)
    y = x[:, :2] @ torch.tensor([2.0, -1.0]) + torch.randn(200)

    def model():
        shared = pyro.sample("shared", dist.HalfCauchy(0.5))
        with pyro.plate("columns", 20):
            beta = pyro.sample("beta", dist.Normal(0.0, shared * pyro.sample("own", dist.HalfCauchy(1.0))))
        pyro.sample("y", dist.Normal(x @ beta, 1.0).to_event(1), obs=y)

    # The data fix the first coefficient to within about 0.07. On the spike, steps are a thousandth of that.
    assert run(MHAARKernel(model), draws=200, warmup=30).get_samples()["beta"][:, 0].std() > 0.02


def test_the_search_for_a_start_leaves_the_parameters_alone_if_it_can():
    y = dist.Binomial(dist.Poisson(6.0).sample((100, 1)), 0.5).expand([100, 4]).sample()

    def model():
        rate, p = pyro.sample("rate", dist.Gamma(2.0, 0.25)), pyro.sample("p", dist.Beta(2.0, 2.0))
        with pyro.plate("sites", 100, dim=-2):
            animals = pyro.sample("animals", dist.Poisson(rate))
            pyro.sample("y", dist.ExtendedBinomial(animals, p).expand([100, 4]), obs=y)

    starts = MHAARKernel(model)._start((), {}, 0, [{}] * 150).reader(["p"])()[0]
    assert starts.logit().abs().max() < 3  # each begins as the median of 9 draws from the prior


@pytest.mark.slow
def test_crossed_effects():
    rows, columns = torch.cartesian_prod(torch.arange(10), torch.arange(12)).T
    y = 1 + torch.randn(10)[rows] + torch.randn(12)[columns] + torch.randn(120)

    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        row = pyro.sample("row", dist.Normal(0.0, 1.0).expand([10]).to_event(1))
        column = pyro.sample("column", dist.Normal(0.0, 1.0).expand([12]).to_event(1))
        pyro.sample("y", dist.Normal(mu + row[rows] + column[columns], 1.0).to_event(1), obs=y)

    x = torch.cat([torch.ones(120, 1), torch.eye(10)[rows], torch.eye(12)[columns]], 1)
    covariance = (x.T @ x + torch.eye(23)).inverse()
    samples = run(MHAARKernel(model), draws=800).get_samples()
    for i, draws in [(0, samples["mu"]), (1, samples["row"][:, 0]), (22, samples["column"][:, -1])]:
        assert_moments(draws, (covariance @ x.T @ y)[i], covariance[i, i].sqrt())


@pytest.mark.slow
def test_binary_sites_that_are_tied_together():
    x = torch.randn(12, 8)
    y = 0.4 * x[:, :3].sum(1) + torch.randn(12)

    def model():
        size = pyro.sample("size", dist.Normal(0.5, 0.3))
        used = pyro.sample("used", dist.Bernoulli(0.4).expand([8]).to_event(1))
        pyro.sample("y", dist.Normal(size * x @ used, 1.0).to_event(1), obs=y)

    used = torch.tensor(list(itertools.product([0.0, 1.0], repeat=8)))
    sums = used @ x.T
    law = dist.MultivariateNormal(0.5 * sums, torch.eye(12) + 0.09 * sums[:, :, None] * sums[:, None])
    exact = (law.log_prob(y) + used.sum(1) * math.log(0.4 / 0.6)).cpu().numpy()
    draws = run(MHAARKernel(model), draws=4000).get_samples()["used"]
    assert_moments(draws.sum(1), *moments(used.sum(1).cpu().numpy(), exact))


@pytest.mark.slow
@pytest.mark.parametrize("params", [None, ["rate", "total"]])
def test_counts_that_start_far_outside_their_constraints(params):
    seen = np.array([[520.0, 480.0], [610.0, 655.0], [390.0, 402.0]])

    def model():
        rate = pyro.sample("rate", dist.LogNormal(1.0, 3.0))
        with pyro.plate("sites", 3, dim=-2):
            total = pyro.sample("total", dist.Poisson(rate))
            pyro.sample("seen", dist.Binomial(total, 0.5), obs=torch.tensor(seen))

    log_rate, total = np.linspace(6.6, 7.3, 300), np.arange(600, 1600)[:, None, None]
    terms = stats.binom.logpmf(seen, total, 0.5).sum(-1, keepdims=True) + stats.poisson.logpmf(
        total, np.exp(log_rate)
    )
    exact = special.logsumexp(terms, 0).sum(0) + stats.norm.logpdf(log_rate, 1, 3)
    draws = run(MHAARKernel(model, params=params), draws=800, warmup=600).get_samples()["rate"]
    assert_moments(draws.log(), *moments(log_rate, exact))


def grid_chain(points, first, step, emission, y):
    """The log-likelihood, and the law of the last state, of a chain on a grid."""
    belief, total = first, 0.0
    for t, value in enumerate(y):
        belief = (belief @ step if t else belief) * emission(value, points)
        total, belief = total + np.log(belief.sum()), belief / belief.sum()
    return total, belief


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The posterior has more modes")  # one for each of the 256 choices of sign
@pytest.mark.parametrize("kind", ["two peaks", "heavy tails"])
def test_awkward_states(kind):
    peaks = kind == "two peaks"
    y = [4.1, 3.0, 5.2, 4.4, 2.9, 4.8, 3.7, 4.2] if peaks else [0.1, -0.3, 7.0, 0.2, 0.4, -0.2, 0.3, 6.0]
    freedom, link = (50.0, lambda x: x * x) if peaks else (2.0, lambda x: x)

    def model():
        drift, x = pyro.sample("drift", dist.Normal(0.0, 0.5)), 0.0
        for t, value in enumerate(y):
            x = pyro.sample(f"x_{t}", dist.StudentT(freedom, drift + 0.4 * x, 1.5 if peaks else 0.4))
            pyro.sample(f"y_{t}", dist.StudentT(freedom, link(x), 0.3), obs=torch.tensor(value))

    x, drifts, scale = np.linspace(-10, 12, 700), np.linspace(-2, 2, 31), 1.5 if peaks else 0.4
    runs = [
        grid_chain(x, stats.t.pdf(x, freedom, d, scale), stats.t.pdf(x, freedom, d + 0.4 * x[:, None], scale),
                   lambda value, x: stats.t.pdf(value, freedom, link(x), 0.3), y)
        for d in drifts
    ]  # fmt: skip
    exact = np.array([total for total, _ in runs]) + stats.norm.logpdf(drifts, 0, 0.5)
    last = special.softmax(exact) @ np.array([belief for _, belief in runs])
    samples = run(MHAARKernel(model), draws=6000, warmup=500).get_samples()
    assert_moments(samples["drift"], *moments(drifts, exact))
    assert_moments(samples["x_7"], *moments(x, np.log(last + 1e-300)))


@pytest.mark.slow
def test_masked_latents_keep_their_prior_and_predictive_forecasts():
    def model(y, steps):
        mu, x = pyro.sample("mu", dist.Normal(0.0, 1.0)), torch.zeros(2)
        for t in range(steps):
            with pyro.plate(f"series_{t}", 2), pyro.poutine.mask(mask=torch.tensor([True, t < 2])):
                x = pyro.sample(f"x_{t}", dist.Normal(mu + 0.5 * x, 1.0))
                pyro.sample(f"y_{t}", dist.Normal(x, 1.0), obs=y[t] if t < len(y) else None)

    y = torch.ones(5, 2)
    samples = run(MHAARKernel(model), y, 5, draws=500).get_samples()
    assert_moments(samples["x_4"][:, 1] - samples["mu"] - 0.5 * samples["x_3"][:, 1], 0.0, 1.0)
    forecast = Predictive(model, samples, return_sites=["x_5"])(y, 6)["x_5"]
    assert_moments(forecast[:, 0] - samples["mu"] - 0.5 * samples["x_4"][:, 0], 0.0, 1.0)


@pytest.mark.slow
def test_slow_path_with_proposals_on_which_the_model_raises():
    def model():
        x = pyro.sample("x", dist.Normal(0.3, 1.0))
        pyro.sample("y", dist.Normal(math.sqrt(x), 0.5), obs=torch.tensor(0.4))

    x = np.linspace(0, 6, 3000)
    with pytest.warns(SlowPathWarning):
        draws = run(MHAARKernel(model), draws=4500).get_samples()["x"]
    assert_moments(draws, *moments(x, stats.norm.logpdf(x, 0.3) + stats.norm.logpdf(0.4, x**0.5, 0.5)))


def test_a_noisy_ratio_does_not_shrink_the_step_to_nothing():
    toy = Gaussian(6, 8, 1, running=True)
    # With a block size, the parameters keep their random walk.
    kernel, steps = MHAARKernel(toy.model, num_particles=4, block_size=1), []
    mcmc = run(kernel, draws=600, warmup=400, hook_fn=lambda k, *_: steps.append(k._run.step_size))
    assert mcmc.diagnostics()["acceptance rate"]["chain 0"] < 0.2
    assert steps[-1] > 0.2 * np.linalg.inv(toy.precision)[0, 0] ** 0.5


@pytest.mark.parametrize("latents", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_float32_with_100000_observations(latents):
    torch.set_default_dtype(torch.float32)
    y = 3 + 2**0.5 * torch.randn(100_000)

    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 100.0))
        with pyro.plate("data", len(y)):
            loc, scale = (pyro.sample("z", dist.Normal(mu, 1.0)), 1.0) if latents else (mu, 2**0.5)
            pyro.sample("y", dist.Normal(loc, scale), obs=y)

    draws = run(MHAARKernel(model), draws=1000, warmup=150, save_params=["mu"]).get_samples()["mu"]
    assert draws.dtype == torch.float32
    assert_moments(draws, y.double().mean(), (2 / len(y)) ** 0.5)


@pytest.mark.slow
def test_float32_series_of_10000_steps():
    torch.set_default_dtype(torch.float32)
    y = 1 + torch.randn(10_000)

    def model():
        mu, x = pyro.sample("mu", dist.Normal(0.0, 10.0)), 0.0
        for t in range(len(y)):
            x = pyro.sample(f"x_{t}", dist.Normal(0.5 * x, 0.6))
            pyro.sample(f"y_{t}", dist.Normal(mu + x, 0.8), obs=y[t])

    # A Kalman filter on the data and on a column of ones gives the generalised least squares estimate.
    columns, mean, variance, sums = np.c_[y.cpu().numpy(), np.ones(len(y))], np.zeros(2), 0.36, np.zeros(2)
    for row in columns:
        error, spread = row - mean, variance + 0.64
        sums += error * error[1] / spread
        mean, variance = 0.5 * (mean + variance / spread * error), 0.25 * 0.64 * variance / spread + 0.36
    draws = run(MHAARKernel(model), draws=800, warmup=100, save_params=["mu"]).get_samples()["mu"]
    assert_moments(draws, sums[0] / (sums[1] + 0.01), (sums[1] + 0.01) ** -0.5)


@pytest.mark.slow
@pytest.mark.parametrize("count, rate", [(20, 0.296), (50, 0.398)])
def test_acceptance_rate_of_the_papers_move(count, rate):
    """The rates are those of an independent implementation, on these data, over 30,000 steps or more."""
    rng, step = np.random.default_rng(0), (1 - 0.95**2) ** 0.5
    z = list(
        itertools.accumulate(range(99), lambda z, _: 0.95 * z + step * rng.normal(), initial=rng.normal())
    )
    y = torch.tensor(z + 0.1**0.5 * rng.normal(size=100)) + 1

    def model():
        theta, loc, scale = pyro.sample("theta", dist.Normal(0.0, 100.0)), 0.0, 1.0
        for t in range(100):
            state = pyro.sample(f"z_{t}", dist.Normal(loc, scale))
            pyro.sample(f"y_{t}", dist.Normal(state + theta, 0.1**0.5), obs=y[t])
            loc, scale = 0.95 * state, step

    kernel = MHAARRBKernel(model, candidates="prior", num_particles=count, step_size=0.3, adapt=False)
    start = {"theta": torch.tensor(1.4)} | {f"z_{t}": y[t] - 1.4 for t in range(100)}
    moved = run(kernel, draws=2500, warmup=50, initial_params=start).get_samples()["theta"].diff() != 0
    assert abs(moved.double().mean() - rate) < SIGMAS * (rate * (1 - rate) / ess(moved)) ** 0.5


def test_simulator_with_a_narrow_kernel_and_a_distant_start():
    y = 900 + 170 * torch.randn(60)

    def model():
        level, spread = (
            pyro.sample("level", dist.Normal(0.0, 3000.0)),
            pyro.sample("spread", dist.LogNormal(5.0, 1.0)),
        )
        with pyro.plate("data", len(y)):
            pyro.sample(
                "y", dist.Normal(level + spread * pyro.sample("noise", dist.Normal(0.0, 1.0)), 8.0), obs=y
            )

    level, log_spread = np.meshgrid(np.linspace(750, 1050, 150), np.linspace(4.4, 5.9, 150))
    exact = stats.norm.logpdf(y.cpu().numpy()[:, None, None], level, np.hypot(np.exp(log_spread), 8)).sum(0)
    exact += stats.norm.logpdf(level, 0, 3000) + stats.norm.logpdf(log_spread, 5)
    samples = run(MHAARKernel(model), draws=2000, warmup=400).get_samples()
    assert_moments(samples["level"], *moments(level, exact))
    assert_moments(samples["spread"].log(), *moments(log_spread, exact))
