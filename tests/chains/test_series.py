"""Whole runs on continuous series, against a Kalman filter or a forward pass, on a grid of the parameters."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import assert_moments, moments, run
from runs import WITH_BANDS, Stop, assert_same_draws, sample, stop_at
from scipy import stats

from pyro_mhaar import MHAARKernel
from pyro_mhaar._warmup import climbing

RNG = np.random.default_rng(0)
TREND = np.cumsum(np.cumsum(0.01 * RNG.normal(size=60)) + 0.2 * RNG.normal(size=60)) + 0.5 * RNG.normal(
    size=60
)
COUNTS = RNG.poisson(np.exp(np.cumsum(0.15 * RNG.normal(size=80))))


def scales():
    return pyro.sample("wander", dist.HalfNormal(0.5)), pyro.sample("bend", dist.HalfNormal(0.05))


def trend_in_a_loop(y):
    (wander, bend), level, slope = scales(), 0.0, 0.0
    for t in range(len(y)):
        level = pyro.sample(f"level_{t}", dist.Normal(level + slope, wander))
        slope = pyro.sample(f"slope_{t}", dist.Normal(slope, bend))
        pyro.sample(f"y_{t}", dist.Normal(level, 0.5), obs=y[t])


def flat(name, like):
    """With a zero before it."""
    x = pyro.sample(name, dist.Normal(0 * like, 1.0).mask(False).to_event(1))
    return torch.cat([like.new_zeros(1), x])


def trend_in_two_sites(y):
    (wander, bend), level, slope = scales(), flat("level", y), flat("slope", y)
    pyro.factor("levels", dist.Normal(level[:-1] + slope[:-1], wander).log_prob(level[1:]).sum())
    pyro.factor("slopes", dist.Normal(slope[:-1], bend).log_prob(slope[1:]).sum())
    pyro.sample("y", dist.Normal(level[1:], 0.5).to_event(1), obs=y)


def counts_in_one_site(y):
    wander, x = pyro.sample("wander", dist.HalfNormal(0.5)), flat("x", y)
    pyro.factor("steps", dist.Normal(0.0, wander).log_prob(x[1:] - x[:-1]).sum())
    pyro.sample("y", dist.Poisson(x[1:].exp()).to_event(1), obs=y)


def kalman(wander, bend):
    """The log-likelihood, and the last level's mean and variance."""
    step, noise = np.array([[1.0, 1.0], [0.0, 1.0]]), np.stack([wander, bend], 1)[:, None] ** 2 * np.eye(2)
    mean, covariance, total = np.zeros((len(wander), 2)), 0 * noise, 0.0
    for y in TREND:
        mean, covariance = mean @ step.T, step @ covariance @ step.T + noise
        error, variance = y - mean[:, 0], covariance[:, 0, 0] + 0.25
        total = total - (error**2 / variance + np.log(variance)) / 2
        gain = covariance[:, 0] / variance[:, None]
        mean, covariance = mean + gain * error[:, None], covariance - gain[..., None] * covariance[:, :1]
    return total, mean[:, 0], covariance[:, 0, 0]


def fitted(model, y, text, draws=3000):
    kernel = MHAARKernel(model, jit_compile=True)
    samples = run(kernel, torch.tensor(y).double(), draws=draws, warmup=300).get_samples()
    assert (
        text in kernel.explain()
        and "run as native code" in kernel.explain()
        and "torch" not in kernel.explain()
    )
    return samples


@pytest.mark.slow
@pytest.mark.parametrize("model", [trend_in_two_sites, trend_in_a_loop])
@pytest.mark.usefixtures("in_float32")
def test_a_trend_whose_slope_barely_moves_agrees_with_a_kalman_filter(model):
    wander, bend = (
        each.ravel() for each in np.meshgrid(np.arange(0.002, 0.9, 0.004), np.arange(5e-4, 0.25, 1e-3))
    )
    logs, mean, variance = kalman(wander, bend)
    logs = logs - (wander / 0.5) ** 2 / 2 - (bend / 0.05) ** 2 / 2
    # In the loop, no data depend on the last slope.
    draws = fitted(model, TREND, f"series of {120 - (model is trend_in_a_loop)} coordinates")
    assert_moments(draws["wander"], *moments(wander, logs), least_ess=700)
    assert_moments(draws["bend"], *moments(bend, logs), least_ess=700)
    centre, spread = moments(mean, logs)
    last = draws["level"][:, -1] if "level" in draws else draws["level_59"]
    assert_moments(last, centre, (spread**2 + moments(variance, logs)[0]) ** 0.5, least_ess=700)


@pytest.mark.slow
@pytest.mark.usefixtures("in_float32")
def test_counts_agree_with_a_forward_pass():
    x, grid, logs = np.linspace(-5, 4, 901), np.arange(0.0125, 0.6, 0.005), []
    seen = stats.poisson.pmf(COUNTS[:, None], np.exp(x))
    for wander in grid:
        step = stats.norm.pdf(x, x[:, None], wander) * 0.01
        belief = (np.abs(x) < 0.005).astype(float)
        for chances in seen:
            belief = belief @ step * chances
        logs.append(np.log(belief.sum()) - (wander / 0.5) ** 2 / 2)
    draws = fitted(counts_in_one_site, COUNTS, "gradient step", draws=20000)
    assert_moments(draws["wander"], *moments(grid, np.array(logs)), least_ess=5000)


@pytest.mark.slow
@pytest.mark.parametrize("native", [False, True])
@pytest.mark.parametrize("stage, step", [("Warmup", 60), ("Sample", 5)])
def test_a_resumed_run_equals_an_unbroken_one(native, stage, step, tmp_path):
    def go(**options):
        def model(_):
            counts_in_one_site(torch.tensor(COUNTS[:20]).double())

        return sample(MHAARKernel(model, samplers=WITH_BANDS, jit_compile=native), warmup=100, **options)

    with pytest.raises(Stop):
        go(checkpoint=tmp_path, hook_fn=stop_at(stage, step))
    resumed = go(checkpoint=tmp_path)
    assert "in a band" in resumed.kernel.explain()
    assert_same_draws(resumed, go())


# The negative value is a wrong variant, which prefers a high density to a large mass.
@pytest.mark.parametrize("narrowing", [climbing._NARROWING, -1.0])
@pytest.mark.usefixtures("in_float32")
@pytest.mark.on_the_cpu
def test_a_climb_that_runs_down_a_funnel_is_followed_back_to_its_mouth(narrowing, monkeypatch):
    monkeypatch.setattr(climbing, "_NARROWING", narrowing)
    least = []
    for seed in (23, 24):
        pyro.set_rng_seed(seed)
        chains = MHAARKernel(trend_in_two_sites, jit_compile=True)._start(
            (torch.tensor(TREND),), {}, 300, [{}]
        )
        chains.step()
        least.append(float(chains.state[0, 0]))
    assert (min(least) > -12) == (narrowing > 0)
