"""HMC through counts and the steps of small counts leave exact posteriors invariant, and find them."""

import itertools

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import LEVEL, assert_moments, moments, run
from natively import on_the_cpu
from scipy import special, stats
from toys import analyse, invariance, variant

from pyro_mhaar import MHAARKernel
from pyro_mhaar._core import rounding
from pyro_mhaar._core.transforms.metric import Metric
from pyro_mhaar._core.transforms.non_centring import Centring
from pyro_mhaar._fitting import curvature
from pyro_mhaar._samplers import relaxed_hmc, small_counts
from pyro_mhaar._samplers.metropolis import metropolis

pytestmark = on_the_cpu


class Totals:
    """Three counts with a running total. They are so small that the relaxed density is far from exact."""

    def __init__(self):
        self.grid = np.linspace(-4.5, 4.5, 451)
        self.paths = np.array(list(itertools.product(range(13), repeat=3)))
        theta, counts = self.grid[:, None, None], self.paths[None]
        terms = stats.poisson.logpmf(counts, np.exp(0.4 + theta / 2))
        terms = terms + stats.norm.logpdf([2.0, 2.5, 5.0], counts.cumsum(-1), [1.5, 0.6, 1.0])
        self.joint = special.softmax(terms.sum(-1) + stats.norm.logpdf(self.grid)[:, None])
        self.middle = self.grid[np.searchsorted(self.joint.sum(1).cumsum(), 0.5)] + 0.01
        self.exact = np.bincount(self._cells(self.grid[:, None], counts).ravel(), self.joint.ravel(), 16)
        self.problem = analyse(self.model)
        self.target = self.problem.relaxed

    @staticmethod
    def model():
        theta, total = pyro.sample("theta", dist.Normal(0.0, 1.0)), 0.0
        for t, (y, scale) in enumerate([(2.0, 1.5), (2.5, 0.6), (5.0, 1.0)]):
            total = total + pyro.sample(f"n_{t}", dist.Poisson((0.4 + theta / 2).exp()))
            pyro.sample(f"y_{t}", dist.Normal(total, scale), obs=torch.tensor(y))

    def _cells(self, theta, counts):
        return 8 * (theta > self.middle) + 2 * counts[..., 0].clip(max=3) + (counts[..., :2].sum(-1) > 2)

    def cells(self, state):
        return self._cells(state[:, 0].numpy(), state[:, 1:-1].round().long().numpy())

    def start(self, chains):
        picks = np.random.default_rng(0).choice(self.joint.size, chains, p=self.joint.ravel())
        theta, path = np.unravel_index(picks, self.joint.shape)
        state = torch.tensor(np.c_[self.grid[theta], self.paths[path], 0 * theta])
        return state + (torch.rand_like(state) - 0.5) * torch.tensor([0.02, 1, 1, 1, 0])

    def propose(self, state):
        return None


@pytest.fixture(scope="module")
def toy():
    return Totals()


def trajectories(toy, wrong=(), free=(1.0, 1.0, 1.0), **size):
    """With a poor metric, centring and rounding. A right move does not need good ones."""
    module, target, free = variant(relaxed_hmc, *wrong), toy.target, torch.tensor([free])
    moving = torch.cat([torch.ones(1), free[0]])
    centring = Centring(0.6 * moving, 1 - 0.7 * moving, 0.2 * moving, torch.zeros(1, 4), torch.zeros(1, 4))
    lower = torch.tensor([[0.0, 0, 0], [-0.8, 0, 0], [0.3, -0.6, 0]]) * free * free.mT + torch.eye(3)
    dynamics = module.Dynamics(
        target,
        toy.problem.compiled_density,
        curvature.RelaxedDensity(toy.problem).function,
        module._coordinates(target, centring),
        curvature.Whitening(0.7 * lower[None], torch.tensor([[0.8, 0.2, -0.1, 0.1]]), free),
        Metric(torch.linspace(0.7, 1, 4), torch.full((1, 4), 0.5), torch.tensor([1.5])),
        lower[None],
    )
    return invariance(toy, lambda x, _: module.relaxed_hmc(x, torch.full((1, 1), 0.5), 3, dynamics), **size)


@pytest.mark.parametrize("free", [(1.0, 1.0, 1.0), (1.0, 0.0, 1.0)], ids=["all move", "one is held"])
def test_it_is_invariant(toy, free):
    assert toy.target.counts.shape == (1, 3) and toy.target.levels
    assert trajectories(toy, free=free, chains=12000) > LEVEL


@pytest.mark.parametrize(
    "wrong",
    [
        ("decide(after - before - kinetic)", "decide(last - first - kinetic)"),
        ("(distribution.log_density(fractions) *", "(0 * distribution.log_density(fractions) *"),
        ("rounded(dynamics.rounding, ", "rounded(torch.eye(3)[None], "),
        ("dynamics.fractions(there), fractions)", "distribution, fractions)"),
        (
            "(dynamics.transforms, position)\n    counts",
            "(dynamics.transforms, position)\n    log_det = first_log_det\n    counts",
        ),
    ],
    ids=["relaxed test", "no density of fractions", "plain rounding", "the start's tilt", "no Jacobian"],
)
def test_wrong_forms_are_caught(toy, wrong):
    assert trajectories(toy, wrong, chains=12000) < LEVEL


@pytest.mark.parametrize("wrong", [(), ("direction < 0.5", "direction < 0.3")], ids=["right", "lopsided"])
def test_steps_of_small_counts_are_invariant(toy, wrong):
    gradients = lambda states: curvature.RelaxedDensity(toy.problem).function(states)[1]  # noqa: E731
    precision = curvature.precision_of_counts(toy.target, gradients, toy.start(8))
    small = torch.tensor([[True, True, False]])
    steps = variant(small_counts, *wrong).LatticeSteps.fit(toy.target, precision, small)
    # The second total is observed closely, so an event moves between the first two days.
    assert [1, -1] in steps.changes[(steps.coordinates[:, :2] == torch.tensor([1, 2])).all(1), :2].tolist()
    p = invariance(toy, lambda x, _: metropolis(x, steps.propose(x), toy.problem.model.log_density))
    assert p < LEVEL if wrong else p > LEVEL


def test_sequential_rounding_recovers_counts_and_fractions():
    factor = torch.randn(2, 6, 6).tril(-1) + torch.eye(6)
    counts, fractions = torch.randint(0, 10**6, (5, 2, 6)).double(), torch.rand(5, 2, 6) - 0.5
    found = rounding.rounded(factor, counts + rounding.times(factor, fractions))
    assert torch.equal(found[0], counts) and torch.allclose(found[1], fractions, atol=1e-6)


@pytest.mark.parametrize("slope", [0.0, -3.0, 0.4, 50.0])
def test_tilted_draws_follow_their_density(slope):
    grid = (torch.arange(4000) + 0.5) / 4000 - 0.5
    levels = rounding.Tilted(torch.tensor(slope)).log_density(grid).exp().cumsum(0) / 4000
    draws = rounding.Tilted(torch.full((4000,), slope)).draw()
    assert abs(levels[-1] - 1) < 1e-5
    assert stats.kstest(np.interp(draws, grid, levels), "uniform").pvalue > LEVEL


def mixed_counts():
    rate = pyro.sample("rate", dist.LogNormal(3.0, 1.0))
    herd = pyro.sample("herd", dist.NegativeBinomial(5.0, rate / (5 + rate)))
    born = pyro.sample("born", dist.Poisson(rate + herd))
    kept = pyro.sample("kept", dist.Binomial(herd + born, logits=rate.log() - 3))
    pyro.sample("y", dist.BetaBinomial(2.0, 3.0, kept), obs=torch.tensor(4.0))


def test_the_relaxed_density_is_exact_at_integers_and_leads_back_from_outside():
    problem = analyse(mixed_counts)
    states = torch.tensor([[3.0, 20, 41, 30, 0], [2.0, 0, 9, 4, 0], [3.5, 7, 0, 7, 0]])
    relaxed = curvature.RelaxedDensity(problem).function
    torch.testing.assert_close(relaxed(states)[0], problem.model.log_density(states))
    step = 1e-5 * torch.eye(5)
    between = states[:1] + 0.3
    differences = (relaxed(between + step)[0] - relaxed(between - step)[0]) / 2e-5
    torch.testing.assert_close(relaxed(between)[1][0], differences, rtol=1e-5, atol=1e-6)
    # More kept than there are, and fewer than were seen.
    values, gradients = relaxed(torch.tensor([[3.0, 20, 41, 70, 0], [3.0, 20, 41, -5, 0]]))
    assert (values < -100).all() and gradients[0, 3] < -10 and gradients[1, 3] > 10
    assert problem.relaxed.is_smooth


def test_counts_near_zero_are_held():
    precision = torch.tensor([1 / 400, 1.6, 1 / 30, 0.5, 0.5]).diag()[None]
    present = torch.tensor([[True, True, True, False, True]])
    assert curvature.large_counts(precision, present).tolist() == [[True, False, True, False, True]]
    many = curvature.large_counts(torch.full((500, 1, 1), 0.5), torch.ones(500, 1, dtype=torch.bool))
    assert many.sum() < 10


def births(rates, y):
    level, total = pyro.sample("level", dist.Gamma(2.0, 1.0)), 0.0
    for t, rate in enumerate(rates):
        born = pyro.sample(f"born_{t}", dist.Poisson(level * rate))
        pyro.sample(f"y_{t}", dist.Binomial(born, 0.3), obs=y[t])
        total = total + born
        pyro.sample(f"losses_{t}", dist.Poisson(0.01 * total + 1), obs=torch.tensor(0.0))


@pytest.mark.usefixtures("in_float32")
def test_a_series_of_large_and_small_counts_has_the_exact_posterior():
    rates, y = np.array([0.3, 40, 60, 0.2, 0.4, 90, 70, 50, 0.3, 80]), [0, 25, 30, 0, 1, 52, 39, 31, 0, 44]
    kernel = MHAARKernel(births, jit_compile=True)
    draws = run(
        kernel, torch.tensor(rates).float(), torch.tensor(y).float(), draws=3000, warmup=300
    ).get_samples()
    # Each birth is missed, and then escapes every later loss, with this probability. So all is conjugate.
    unseen = 0.7 * np.exp(-0.01 * np.arange(10, 0, -1))
    shape, rate = 2 + sum(y), 1 + (rates * (1 - unseen)).sum()
    assert_moments(draws["level"], shape / rate, shape**0.5 / rate)
    for t in (3, 5):
        mean = rates[t] * unseen[t] * shape / rate
        assert_moments(draws[f"born_{t}"], y[t] + mean, (mean + mean**2 / shape) ** 0.5)
    assert "HMC through counts" in kernel.explain() and "small count" in kernel.explain()


def test_a_stored_tuning_gives_the_same_draws():
    args = torch.tensor([0.3, 40, 60, 0.2, 90, 70]), torch.tensor([0.0, 25, 30, 0, 52, 39])
    first, second = (MHAARKernel(births, jit_compile=True)._start(args, {}, 120, [{}]) for _ in range(2))
    while first.done < 125:
        first.step()
    assert second.load_state_dict(first.state_dict())
    first.step(), second.step()
    assert torch.equal(first.state, second.state)
    assert [move.name for move in second.tuner.plan[:2]] == ["HMC through counts", "small counts"]


@pytest.mark.usefixtures("in_float32")
def test_counts_in_millions_move_with_their_effects():
    def model(y):
        with pyro.plate("regions", len(y)):
            effect = pyro.sample("effect", dist.Normal(14.0, 1.0))
            pyro.sample("y", dist.Binomial(pyro.sample("cases", dist.Poisson(effect.exp())), 1e-5), obs=y)

    kernel = MHAARKernel(model, jit_compile=True)
    draws = run(kernel, torch.tensor([12.0, 30.0, 55.0]), draws=2000, warmup=300).get_samples()
    grid = np.linspace(11, 17, 2000)
    exact = moments(grid, stats.norm.logpdf(grid, 14) + stats.poisson.logpmf(12, 1e-5 * np.exp(grid)))
    assert_moments(draws["effect"][:, 0], *exact)
