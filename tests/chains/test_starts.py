"""Chains start where the model is informative: off the bounds of vague priors, and off saturated links."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import assert_moments, moments, run
from hypothesis import given
from hypothesis import strategies as st
from pyro.infer.autoguide import init_to_median, init_to_sample, init_to_value
from scipy import special, stats
from toys import analyse

from pyro_mhaar import MHAARKernel, MixingWarning, ReversibleJumpKernel, SlowPathWarning
from pyro_mhaar._chains import start
from pyro_mhaar._model.density.saturation import Saturation
from pyro_mhaar._warmup import tuner

pytestmark = pytest.mark.usefixtures("each_dtype")
ALTITUDE = np.linspace(2_000, 90_000, 120)
EVEN = (np.arange(120) * 0.618 % 1).round(3)


def tensor(values):
    return torch.as_tensor(values, dtype=torch.get_default_dtype())


def starts(kernel, name, chains=12):
    return kernel._start((), {}, 0, [{}] * chains).reader([name])()[0]


@pytest.mark.parametrize("strategy", [None, init_to_median, init_to_sample()])
@pytest.mark.parametrize(
    "prior, link",
    [
        (lambda: dist.Gamma(0.001, 0.001), torch.log),
        (lambda: dist.InverseGamma(0.001, 0.001), torch.log),
        (lambda: dist.Beta(0.001, 0.001), torch.logit),
        (lambda: dist.Dirichlet(torch.full([3], 0.001)), lambda shares: shares.log() / 3),
        (lambda: dist.LogNormal(0.0, 1000.0), torch.log),
    ],
)
def test_a_vague_prior_does_not_start_at_its_bound(prior, link, strategy):
    kernel = MHAARKernel(lambda: pyro.sample("x", prior()), init_strategy=strategy)
    assert link(starts(kernel, "x", 30)).abs().max() <= 10


def test_a_start_that_the_user_gave_stays_however_small():
    strategy = init_to_value(values={"x": torch.tensor(1e-20)})
    kernel = MHAARKernel(lambda: pyro.sample("x", dist.Gamma(0.001, 0.001)), init_strategy=strategy)
    assert starts(kernel, "x").log10().round().eq(-20).all()


#: The probability of a one, in the model and in exact logarithms of it and of its complement.
LINKS = {
    "logit": (torch.sigmoid, lambda x: (special.log_expit(x), special.log_expit(-x))),
    "probit": (torch.special.ndtr, lambda x: (special.log_ndtr(x), special.log_ndtr(-x))),
    "cloglog": (lambda x: 1 - (-x.exp()).exp(), lambda x: (np.log(-np.expm1(-np.exp(x))), -np.exp(x))),
}


def presence(link, y, slope=lambda: dist.Normal(0.0, 10.0), scale=1.0):
    def model():
        a, b = pyro.sample("a", dist.Normal(0.0, 10.0)), pyro.sample("b", slope())
        with pyro.plate("plots", len(y)):
            pyro.sample("y", dist.Bernoulli(link(a + b * tensor(scale * ALTITUDE))), obs=tensor(y))

    return model


def exact_slope(logs, y, positive=False):
    """The slope's prior is flat over this range."""
    a, b = np.meshgrid(np.linspace(-22, 2, 300), np.linspace(0 if positive else -1.5e-4, 3e-4, 300))
    one, zero = logs(a[..., None] + b[..., None] * ALTITUDE)
    return moments(b, np.where(y, one, zero).sum(-1) + stats.norm.logpdf(a, 0, 10))


@pytest.mark.parametrize("link, positive", [("logit", True), ("probit", False), ("cloglog", False)])
def test_a_covariate_in_raw_units(link, positive):
    y = EVEN < special.expit(ALTITUDE / 30_000 - 2)
    model = presence(LINKS[link][0], y, lambda: dist.HalfNormal(10.0) if positive else dist.Normal(0.0, 10.0))
    draws = run(MHAARKernel(model, jit_compile=True), draws=2000).get_samples()["b"]
    assert_moments(draws, *exact_slope(LINKS[link][1], y, positive))


@pytest.mark.parametrize("cut", [True, False])
def test_first_steps_keep_rare_events_off_a_plateau_that_is_higher_than_the_start(cut, monkeypatch):
    if not cut:
        monkeypatch.setattr(tuner.Saturation, "steps", lambda self, state, index, steps: steps)
    strategy = init_to_value(values={"a": torch.tensor(0.0), "b": torch.tensor(0.0)})
    kernel = MHAARKernel(presence(torch.sigmoid, np.arange(120) == 70), init_strategy=strategy)
    chains = kernel._start((), {}, 0, [{}] * 40)
    chains.step()
    assert (chains.reader(["b"])().abs().max() < 1e-2) == cut


@given(st.integers(0, 100), st.integers(-1, 6), st.sampled_from(sorted(LINKS)))
def test_no_start_is_saturated_whatever_the_units(seed, power, link):
    pyro.set_rng_seed(seed)
    problem = analyse(presence(LINKS[link][0], EVEN < 0.4, scale=10.0**power))
    for a, b, _ in start.find_starts(problem, [{}] * 3).tolist():
        chance = LINKS[link][0](torch.tensor(a + b * 10.0**power * ALTITUDE))
        # An intercept that saturates by itself is shrunk too.
        assert ((chance > 1e-16) & (chance < 1 - 1e-16)).double().mean() >= 0.9


def test_only_the_coefficients_of_large_covariates_are_shrunk():
    def model():
        beta = pyro.sample("beta", dist.Normal(0.0, 1.0).expand([3]).to_event(1))
        spread = pyro.sample("spread", dist.HalfNormal(1.0))
        x = tensor(np.c_[np.ones(120), ALTITUDE, EVEN])
        pyro.sample("y", dist.Poisson((x @ beta).exp()).to_event(1), obs=tensor(np.round(5 * EVEN)))
        pyro.sample("z", dist.Normal(beta[2], spread), obs=torch.tensor(3.0))

    problem, state = analyse(model), torch.tensor([0.5, 0.5, 0.5, -1.0, 0.0]).double()
    shrunk = Saturation(problem.model).start(state, ())
    assert shrunk[[0, 2, 3]].tolist() == [0.5, 0.5, -1.0]
    assert 1e-7 < shrunk[1] < 1e-4


def test_an_ordinary_start_is_left_alone():
    problem = analyse(presence(torch.sigmoid, EVEN < 0.4, lambda: dist.Normal(0.0, 1.0), scale=1e-5))
    assert Saturation(problem.model).start(problem.first_state, ()) is problem.first_state


def test_the_slow_path_and_jumps_start_unsaturated_too():
    slow = presence(lambda x: tensor(special.expit(x.tolist())), EVEN < 0.4)
    with pytest.warns(SlowPathWarning):
        assert starts(MHAARKernel(slow), "b", 3).abs().max() < 1e-3

    def varying():
        for i in range(int(pyro.sample("k", dist.Categorical(torch.ones(2))))):
            pyro.sample(f"extra_{i}", dist.Normal(0.0, 1.0))
        presence(torch.sigmoid, EVEN < 0.4)()

    assert starts(ReversibleJumpKernel(varying), "b", 3).abs().max() < 1e-3


def test_a_chain_that_is_put_on_the_plateau_says_so():
    strategy = init_to_value(values={"a": torch.tensor(0.0), "b": torch.tensor(5.0)})
    kernel = MHAARKernel(presence(torch.sigmoid, EVEN < 0.7), init_strategy=strategy, adapt=False)
    with pytest.warns(MixingWarning, match="site 'y' is so near 0 or 1 that torch clamps it.*logits="):
        run(kernel, draws=30, warmup=0)
