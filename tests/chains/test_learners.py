"""Whole runs with Hamiltonian moves, conditional draws or flips, against exact answers."""

import itertools
import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import assert_moments, moments, run
from runs import WITH_LEARNERS, Stop, assert_same_draws, learnable, sample, stop_at
from scipy import special, stats
from toys import analyse

from pyro_mhaar import MHAARKernel, MixingWarning, to_arviz
from pyro_mhaar._warmup import final_run


def fitted(model, draws=1500, warmup=500):
    kernel = MHAARKernel(model, jit_compile=True)
    mcmc = run(kernel, draws=draws, warmup=warmup)
    return mcmc.get_samples(), [line for line in kernel.explain().splitlines() if line[:1] not in ("", "0")]


def uses(lines, text):
    return any(text in line for line in lines)


@pytest.mark.slow
@pytest.mark.usefixtures("in_float32")
def test_crossed_effects_move_with_their_scale():
    rng = np.random.default_rng(0)
    rows = rng.integers(40, size=120)
    columns = (rows + rng.integers(2, size=120)) % 40
    y = 0.4 * rng.normal(size=40)[rows] + rng.normal(size=40)[columns] + 0.3 * rng.normal(size=120)

    def model():
        scale = pyro.sample("scale", dist.HalfNormal(1.0))
        with pyro.plate("levels", 40):
            first, second = pyro.sample("u", dist.Normal(0.0, scale)), pyro.sample("v", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(first[rows] + second[columns], 0.3).to_event(1), obs=torch.tensor(y))

    grid, rest = np.arange(0.005, 2, 0.01), 0.09 * np.eye(120) + (columns == columns[:, None])
    logs = [
        stats.multivariate_normal(cov=s**2 * (rows == rows[:, None]) + rest).logpdf(y) - s**2 / 2
        for s in grid
    ]
    draws, lines = fitted(model)
    assert uses(lines, "Hamiltonian move of 81 coordinates")
    assert_moments(draws["scale"], *moments(grid, np.array(logs)), least_ess=200)


@pytest.mark.slow
@pytest.mark.usefixtures("in_float32")
def test_a_gaussian_process_needs_no_whitening_by_hand():
    x = np.linspace(0, 3, 14)
    y, gaps = np.sin(2 * x), torch.tensor((x - x[:, None]) ** 2)

    def covariance(length):
        return (-gaps / length**2).exp() + 1e-5 * torch.eye(14)

    def model():
        log_length = pyro.sample("log_length", dist.Normal(0.0, 0.5))
        f = pyro.sample("f", dist.MultivariateNormal(torch.zeros(14), covariance(log_length.exp())))
        pyro.sample("y", dist.Normal(f, 0.7).to_event(1), obs=torch.tensor(y))

    grid = np.linspace(-2.5, 2.5, 200)
    laws = [
        stats.multivariate_normal(cov=covariance(np.exp(g)).cpu().numpy() + 0.49 * np.eye(14)) for g in grid
    ]
    logs = np.array([law.logpdf(y) for law in laws]) - 2 * grid**2
    assert_moments(fitted(model)[0]["log_length"], *moments(grid, logs), least_ess=200)


@pytest.mark.usefixtures("in_float32")
def test_only_the_labels_of_mixed_units_are_summed_out():
    y = np.array([0.0] * 12 + [1, 1, 1, 2, 2, 3, 4, 4])

    def model():
        level = pyro.sample("level", dist.Normal(0.0, 1.0))
        with pyro.plate("animals", len(y)):
            real, own = pyro.sample("real", dist.Bernoulli(0.6)), pyro.sample("own", dist.Normal(level, 1.0))
            pyro.sample("y", dist.Binomial(4, real * own.sigmoid()), obs=torch.tensor(y))

    grid, (nodes, weights) = np.linspace(-4, 4, 400), special.roots_hermitenorm(40)
    seen = (
        stats.binom.pmf(y[:, None, None], 4, special.expit(grid[:, None] + nodes)) @ weights / weights.sum()
    )
    logs = np.log(0.6 * seen + 0.4 * (y == 0)[:, None]).sum(0) - grid**2 / 2
    draws, lines = fitted(model)
    assert uses(lines, "summed over 2 candidates for 'real'")
    assert_moments(draws["level"], *moments(grid, logs), least_ess=200)


@pytest.mark.usefixtures("in_float32")
def test_indicators_move_with_their_coefficients():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(60, 8)) + rng.normal(size=(60, 1))
    x[:, 1] = x[:, 0] + 0.1 * rng.normal(size=60)
    y = x[:, 0] + 0.3 * x[:, 2] + rng.normal(size=60)

    def model():
        with pyro.plate("predictors", 8):
            effects = pyro.sample("on", dist.Bernoulli(0.5)) * pyro.sample("slope", dist.Normal(0.0, 3.0))
        pyro.sample("y", dist.Normal(torch.tensor(x).float() @ effects, 1.0).to_event(1), obs=torch.tensor(y))

    options = np.array(list(itertools.product([0, 1], repeat=8)))
    logs = [stats.multivariate_normal(cov=np.eye(60) + 9 * (x * on) @ x.T).logpdf(y) for on in options]
    draws, lines = fitted(model)
    assert uses(lines, "of 'on' with 'slope'")
    for i in range(3):
        assert_moments(draws["on"][:, i], *moments(options[:, i], np.array(logs)), least_ess=150)


def no_derivative(shape):
    return torch.igamma(shape.exp(), torch.tensor(1.0))


def staircase(shape):
    return (3 * shape).floor().sigmoid()


@pytest.mark.parametrize("chance", [no_derivative, staircase])
@pytest.mark.usefixtures("in_float32")
def test_a_model_without_a_useful_gradient_is_sampled_all_the_same(chance):
    def model():
        shape = pyro.sample("shape", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Binomial(6, chance(shape)), obs=torch.tensor(2.0))

    grid = np.arange(-4.999, 5, 0.002)
    logs = stats.binom.logpmf(2, 6, chance(torch.tensor(grid)).cpu()) - grid**2 / 2
    assert_moments(
        run(MHAARKernel(model, jit_compile=True), warmup=200).get_samples()["shape"],
        *moments(grid, logs),
    )


@pytest.mark.parametrize("entries", [1, 2])
def test_a_sparse_design_is_an_index(entries):
    design = torch.eye(6)[torch.arange(15) % 6]
    design = design if entries == 1 else 0.5 * design + 2 * design[:, [1, 0, 3, 2, 5, 4]] * design[:, :1]

    def model():
        scale = pyro.sample("scale", dist.HalfNormal(1.0))
        with pyro.plate("groups", 6):
            effects = pyro.sample("effects", dist.Normal(0.0, scale))
        pyro.sample("y", dist.Normal(design @ effects, 1.0).to_event(1), obs=torch.arange(15.0))

    problem = analyse(model)  # which compares the record with Pyro
    assert not problem.slow_reason
    assert [latents.units for latents in problem.groups] == [7 - entries]


def steep(_):
    x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
    pyro.factor("cliff", -1e6 * (x[1] ** 2 - x[0]).clamp(min=0) ** 2)


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("steered", [False, True])
@pytest.mark.filterwarnings("ignore:.*divergent Hamiltonian")
def test_divergences_reach_the_diagnostics_and_arviz(batched, steered, monkeypatch):
    monkeypatch.setattr(final_run, "_MOST_CHECKS", 1)
    kernel = MHAARKernel(steep, jit_compile=True, samplers={"HMC": steered})
    mcmc = sample(kernel, 200, 100, 2) if batched else run(kernel, None, draws=200, warmup=100)
    found = mcmc.diagnostics()["divergences"]["chain 0"]
    assert bool(found) == steered  # a random walk that meets the cliff has not diverged
    assert np.flatnonzero(to_arviz(mcmc).sample_stats["diverging"].values[0]).tolist() == found


@pytest.mark.parametrize("native", [pytest.param(False, marks=pytest.mark.slow), True])
@pytest.mark.parametrize("stage, step", [("Warmup", 60), pytest.param("Sample", 5, marks=pytest.mark.slow)])
def test_a_resumed_run_equals_an_unbroken_one(native, stage, step, tmp_path):
    def go(**options):
        return sample(
            MHAARKernel(learnable, samplers=WITH_LEARNERS, jit_compile=native),
            warmup=100,
            **options,
        )

    with pytest.raises(Stop):
        go(checkpoint=tmp_path, hook_fn=stop_at(stage, step))
    resumed = go(checkpoint=tmp_path)
    assert all(
        text in resumed.kernel.explain() for text in ("Hamiltonian", "conditional draw", "or of a pair")
    )
    assert_same_draws(resumed, go())


def test_a_step_of_a_few_sites_weighs_only_their_terms():
    def model():
        count = pyro.sample("count", dist.Poisson(3.0))
        pyro.sample("seen", dist.Binomial(count, 0.5), obs=torch.tensor(1.0))
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.StudentT(3.0, mean, 1.0).expand([500]).to_event(1), obs=torch.zeros(500))

    problem = analyse(model)
    density, cost = problem.density_of(("count",))
    assert cost[1] < problem.model.cost[1] / 10
    states = torch.nn.functional.pad(torch.arange(5.0)[:, None], (0, problem.layout.size - 1))
    counts = np.arange(5)
    exact = torch.tensor(stats.poisson.logpmf(counts, 3) + stats.binom.logpmf(1, counts, 0.5))
    torch.testing.assert_close(density(states), exact)


def test_lone_indicators_flip_with_their_own_vague_effects():
    noise = torch.randn(2, 100)
    y = noise - noise.mean(1, keepdim=True) + torch.tensor([[0.42], [0.45]])

    def model():
        first = pyro.sample("first", dist.Bernoulli(0.5))
        second = pyro.sample("second", dist.Bernoulli(0.5))
        b = pyro.sample("b", dist.Normal(0.0, 1000.0))
        a = pyro.sample("a", dist.Normal(0.0, 1000.0))
        pyro.sample("y", dist.Normal(torch.stack([first * a, second * b])[:, None], 1.0).to_event(2), obs=y)

    odds = dist.Normal(0.0, 1000.0).log_prob(y.mean(1)) - dist.Normal(0.0, 0.1).log_prob(y.mean(1))
    with warnings.catch_warnings(action="ignore", category=MixingWarning):  # HMC may diverge in the spike
        draws = run(MHAARKernel(model), draws=2000, warmup=300).get_samples()
    for name, share in zip(["first", "second"], odds.sigmoid().tolist()):
        assert_moments(draws[name], share, (share * (1 - share)) ** 0.5)
