"""Every transform is a bijection with the log-determinant that it states, and serves every sampler."""

import functools

import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import LEVEL
from samplers.test_abc_tolerance import Simulator
from samplers.test_hmc import Funnel, poor_centring
from samplers.test_laplace_series import walk
from toys import Gaussian, analyse, invariance

from pyro_mhaar._core.acceptance import Proposal, staying
from pyro_mhaar._core.transforms import base
from pyro_mhaar._core.transforms.laplace import Laplace
from pyro_mhaar._core.transforms.latents import FromPrior, GaussMarkov, Learned
from pyro_mhaar._core.transforms.metric import Metric
from pyro_mhaar._core.transforms.non_centring import all_levels
from pyro_mhaar._core.transforms.running_state import RunningState
from pyro_mhaar._core.transforms.yeo_johnson import YeoJohnson
from pyro_mhaar._core.variates import normal
from pyro_mhaar._fitting.tolerance_lines import Scan, region_of
from pyro_mhaar._model.structure.residuals import residuals_of
from pyro_mhaar._model.structure.states.choice import in_best_form
from pyro_mhaar._samplers.griddy_gibbs import griddy_gibbs
from pyro_mhaar._samplers.hmc import Target, hmc
from pyro_mhaar._samplers.metropolis import metropolis
from pyro_mhaar._samplers.mhaar import mhaar


def of_latents(kind, *shape):
    toy = Gaussian(*shape)
    return toy, [kind(toy.latents, toy.frame())]


def fixed(bijection):
    return Gaussian(1, 3, 1), [base.Fixed(torch.arange(1, 4), bijection)]


def metric():
    return Metric(torch.linspace(0.5, 1.5, 3), torch.ones(1, 3) / 3**0.5, torch.tensor([3.0]))


def hierarchy():
    toy = Funnel()
    return toy, all_levels(toy.problem.marginal, poor_centring(5))


def tolerance(name):
    toy = Simulator(name)
    misses = residuals_of(toy.latents)
    lines = Scan(toy.latents, misses, torch.zeros(toy.problem.layout.size)).lines(3)
    return toy, [region_of(toy.latents, misses, lines)]


def composed():
    toy, transforms = of_latents(Learned, 1, 3, 1)
    return toy, [base.Fixed(torch.arange(1, 4), metric()), *transforms]


CASES = {
    "learned": lambda: of_latents(Learned, 1, 3, 1),
    "from the prior": lambda: of_latents(FromPrior, 1, 2, 2),
    "Gauss-Markov": lambda: of_latents(GaussMarkov, 5, 1, 1),
    "metric": lambda: fixed(metric()),
    "Yeo-Johnson": lambda: fixed(YeoJohnson(*torch.tensor([[0.2], [1.3], [-0.6]]).expand(3, 3))),
    "partial non-centring": hierarchy,
    "Laplace": lambda: (walk(), [Laplace(*walk().poor_fit())]),
    "tolerance region": lambda: tolerance("curved"),
    "composed": composed,
}


@functools.cache
def case(name):
    return CASES[name]()


def assert_is_a_bijection(transforms, state):
    standard, log_det = base.inverse(transforms, state)
    torch.testing.assert_close(base.forward(transforms, standard), (state, log_det))
    steps = 1e-6 * torch.eye(state.shape[1])
    for point, expected in zip(standard, log_det):
        up, down = (base.forward(transforms, point + sign * steps)[0] for sign in (1, -1))
        assert float(((up - down) / 2e-6).slogdet().logabsdet) == pytest.approx(float(expected), abs=1e-5)


@pytest.mark.parametrize("name", CASES)
def test_the_log_determinant_is_that_of_the_jacobian(name):
    toy, transforms = case(name)
    assert_is_a_bijection(transforms, toy.start(3))


@pytest.mark.parametrize("name", ["pair", "sum", "folded"])
def test_several_lines_and_folded_ones_are_bijections_too(name):
    toy, transforms = tolerance(name)
    assert_is_a_bijection(transforms, toy.start(3))


def test_a_running_state_is_a_bijection_of_its_increments():
    def model():
        scale, level = pyro.sample("scale", dist.LogNormal(0.0, 1.0)), 0.0
        for t in range(14):
            level = level + scale * pyro.sample(f"step_{t}", dist.Normal(0.0, 1.0))
            pyro.sample(f"y_{t}", dist.Normal(level, 1.0), obs=torch.tensor(t / 5))

    problem = analyse(model)
    restated = in_best_form(problem.model, problem.first_state, (), False)
    assert_is_a_bijection([RunningState(restated)], torch.randn(2, 16))


def random_walk(toy, transforms, density):
    def step(standard, _):
        noise = 0.7 * normal(standard, *standard.shape) / standard.shape[1] ** 0.5
        return metropolis(standard, Proposal(standard + noise, torch.zeros(len(standard))), density)

    return lambda state, _: base.reparameterised(state, staying(state), transforms, step)


def on_a_grid(toy, transforms, density):
    def step(standard, _):
        index = torch.arange(standard.shape[1] - 1)
        return griddy_gibbs(standard, density, index, torch.ones(len(index)), 6)

    return lambda state, _: base.reparameterised(state, staying(state), transforms, step)


def averaged(toy, transforms, _):
    def move(state, _):
        proposed = state + torch.randn(len(state), 1) * torch.eye(state.shape[1])[0]
        auxiliary = base.NonCentred(transforms, spread=0.2)
        return mhaar(state, Proposal(proposed, 0 * state[:, 0]), toy.problem.model.log_density, auxiliary, 2)

    return move


def hamiltonian(toy, transforms, _):
    smooth = toy.problem.marginal
    size = len(smooth.index)
    unit, target = (
        Metric(torch.ones(size), torch.zeros(1, size), torch.ones(1)),
        Target(smooth, transforms, None),
    )
    return lambda state, _: hmc(state, torch.tensor([[0.3]]), 2, target, unit)


@pytest.mark.parametrize("sampler", [random_walk, on_a_grid, averaged, hamiltonian])
@pytest.mark.parametrize("name", CASES)
def test_any_sampler_is_invariant_in_any_coordinates(name, sampler):
    toy, transforms = case(name)
    move = sampler(toy, transforms, base.pull_back(transforms, toy.problem.model.log_density))
    assert invariance(toy, move, chains=1200, steps=3) > LEVEL


def test_a_density_without_the_jacobian_is_caught():
    toy, transforms = case("partial non-centring")

    def wrong(states):
        placed = base.forward(transforms, states.flatten(0, -2))[0]
        return toy.problem.model.log_density(placed).reshape(states.shape[:-1])

    assert invariance(toy, on_a_grid(toy, transforms, wrong)) < LEVEL
