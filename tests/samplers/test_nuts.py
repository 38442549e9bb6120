"""NUTS leaves exact posteriors invariant, and its trajectories follow the local width of the posterior."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import LEVEL, assert_moments, run
from natively import native_engine, on_the_cpu
from scipy import stats
from test_hmc import Funnel, Hidden, flights
from toys import analyse, variant

from pyro_mhaar import MHAARKernel
from pyro_mhaar._core.integrator import DIVERGENT
from pyro_mhaar._core.transforms.metric import Metric
from pyro_mhaar._samplers import nuts
from pyro_mhaar._samplers.hmc import Target


def unit_metric(size):
    return Metric(torch.ones(size), torch.zeros(1, size), torch.ones(1))


def transition(model, state, step, module=nuts):
    target = Target(analyse(model).marginal, [], None)
    return module.nuts(state, torch.tensor([[step]]), 511, target, unit_metric(state.shape[1] - 1))


@pytest.mark.parametrize("steps, kind", [(2, "scattered"), (4, "grid")])
def test_it_is_invariant_with_integers_summed_out(steps, kind):
    toy = Hidden(steps)
    assert flights(toy, toy.source(kind), step=0.6, transition=nuts.nuts, leapfrogs=15, steps=4) > LEVEL


def test_it_is_invariant_in_a_hierarchy():
    assert flights(Funnel(), step=0.4, transition=nuts.nuts, leapfrogs=31, steps=4) > LEVEL


@pytest.mark.parametrize(
    "change",
    [
        (),
        ("lost | turned.any(1)", "lost"),
        ("density - kinetic - level", "density + first_kinetic - level"),
        ("weight - torch.logaddexp(new.log_weight, weight)", "weight - new.log_weight"),
    ],
    ids=["as it is", "without the subtrees' tests", "no kinetic energy", "favouring the last step"],
)
def test_wrong_forms_are_caught(change):
    law, chains = stats.loggamma(2.0), 30_000

    def model():
        x = pyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), ()))
        pyro.factor("density", 2 * x - x.exp())

    state = torch.tensor(law.rvs((chains, 1), random_state=0)) * torch.tensor([1.0, 0.0])
    for _ in range(3):
        state = transition(model, state, 0.4, variant(nuts, *change))[0]
    assert (stats.kstest(state[:, 0].cpu(), law.cdf).pvalue < LEVEL) == bool(change)


def test_trajectories_are_longer_where_the_posterior_is_wider():
    def model():
        x = pyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), ()))
        pyro.factor("density", -torch.where(x < 500, x, (x - 1000) / 16).square() / 2)

    noise = torch.randn(200, 1) * torch.tensor([1.0, 0.0])
    narrow, wide = (transition(model, state, 0.3)[2].mean() for state in (noise, 1000 + 16 * noise))
    assert 10 < wide / narrow < 24


def test_only_a_trajectory_that_blows_up_is_a_divergence():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("wall", torch.where(x < 0.1, -x.square().square(), -torch.inf))

    short, long = (transition(model, torch.zeros(400, 2), step) for step in (0.1, 30.0))
    assert short[0].max() < 0.1 and short[1].log_ratio.min() >= DIVERGENT
    assert (long[1].log_ratio < DIVERGENT).double().mean() > 0.3


@on_the_cpu
def test_native_code_ends_each_trajectory_where_torch_does():
    target = Target(Funnel().problem.marginal, [], None)

    def move(state):
        state, info, length = nuts.nuts(state, torch.tensor([[0.2]]), 511, target, unit_metric(5))
        return state, *info, length

    function, states = native_engine().function("nuts", lambda: move), Funnel().start(50)
    assert len(function.program([states])([states], 0)[3].unique()) > 3
    assert all(function.agrees([state[None]], seed) for seed, state in enumerate(states[:4]))


def test_a_user_can_force_it_on_a_curved_posterior(in_float32):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        y = pyro.sample("y", dist.ImproperUniform(dist.constraints.real, (), ()))
        pyro.factor("ridge", dist.Normal(x**2 / 2, 0.5).log_prob(y))

    kernel = MHAARKernel(model, samplers={"NUTS": True}, target_accept_prob=0.95, jit_compile=True)
    draws = run(kernel, draws=2000, warmup=300).get_samples()
    assert "until a U-turn" in kernel.explain()
    assert_moments(draws["x"], 0.0, 1.0)
    assert_moments(draws["y"], 0.5, 0.75**0.5)
