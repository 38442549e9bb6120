"""HMC over fixed windows of counts: its sums equal listed ones, and it leaves the posterior invariant."""

import itertools

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import LEVEL, assert_moments, moments, p_value, run
from hypothesis import given, settings
from hypothesis import strategies as st
from natively import on_the_cpu, program_of
from scipy import special, stats
from test_hmc import Hidden
from toys import analyse, invariance, variant

from pyro_mhaar import BatchedMCMC, MHAARKernel
from pyro_mhaar._core import hamiltonian_target, marginal_density
from pyro_mhaar._core.marginal_density import PLAIN, Attempt, Shortcuts
from pyro_mhaar._core.transforms.metric import Metric
from pyro_mhaar._fitting.windows import fit_windows
from pyro_mhaar._samplers.hmc import hmc

pytestmark = on_the_cpu
LINEAR = Shortcuts(log_linear=True)
Y = np.array([[2.0, 0.0, 3.0], [1.0, 0.0, 4.0]])


def within(problem, widths, starts):
    marginal = problem.marginal
    starts = np.broadcast_to(starts, (marginal.summed.dimension, marginal.summed.units))
    return marginal.within(widths, " ".join(map(str, starts.ravel())))


def units(prior, observed, **options):
    def model():
        theta = pyro.sample("theta", dist.Normal(0.0, 1.0))
        with pyro.plate("units", 3):
            count = pyro.sample("count", prior(theta))
            pyro.sample("y", observed(count, theta), obs=torch.tensor(Y.T))

    return analyse(model, params=["theta"], **options)


def visits(law):
    return law.expand([3, 2]).to_event(1)


def poisson(theta):
    return dist.Poisson(theta.exp() * torch.tensor([2.0, 1.0, 3.0]))


def thinned(count, theta):
    return visits(dist.Binomial(count[:, None], logits=theta))


LINEAR_CASES = {
    "trials": (poisson, thinned),
    "probabilities": (poisson, lambda n, theta: visits(dist.Binomial(n[:, None], theta.sigmoid()))),
    "part of a rate": (poisson, lambda n, theta: visits(dist.Poisson(n[:, None] * theta.exp() / 2))),
    "masked": (poisson, lambda n, theta: thinned(n, theta).mask(torch.tensor([True, True, False]))),
    "successes": (lambda theta: dist.Binomial(40, logits=theta - 2), thinned),
    "fixed dispersion": (lambda theta: dist.NegativeBinomial(3.0, logits=theta), thinned),
}
OTHER_CASES = {
    "sampled dispersion": (lambda theta: dist.NegativeBinomial(theta.exp(), 0.5), thinned),
    "a square": (poisson, lambda n, theta: visits(dist.Normal(n[:, None], theta.exp()))),
    "a sum in a rate": (poisson, lambda n, theta: visits(dist.Poisson(n[:, None] + theta.exp()))),
    "a step": (poisson, lambda n, theta: visits(dist.Poisson((1.0 + (n[:, None] > 4)) * theta.exp()))),
    "a threshold": (poisson, lambda n, theta: visits(dist.Poisson(1.0 + (n[:, None] > theta)))),
}


def assert_equals_plain(marginal, rows):
    expected, attempt = Attempt(marginal, PLAIN)(rows), Attempt(marginal, LINEAR)
    assert expected.isfinite().all()
    for found in (attempt(rows), program_of(lambda rows: [attempt(rows)], rows)([rows], 0)[0]):
        torch.testing.assert_close(found, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("case", LINEAR_CASES)
def test_the_power_series_is_the_sum_in_logarithms(case):
    marginal = within(units(*LINEAR_CASES[case]), (9,), [1, 0, 3])
    assert_equals_plain(marginal, torch.tensor([[0.3], [-1.2], [2.0]]))


@pytest.mark.parametrize("case", OTHER_CASES)
def test_what_is_not_linear_has_no_power_series(case):
    assert within(units(*OTHER_CASES[case]), (9,), [1, 0, 3]).log_linear is None


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(5, 40), st.lists(st.integers(0, 6), min_size=3, max_size=3), st.floats(-3, 3))
def test_the_sum_is_that_of_scipy_in_any_window(width, starts, theta):
    counts = np.arange(width)[:, None] + starts
    terms = stats.poisson.logpmf(counts, np.exp(theta) * np.array([2, 1, 3]))
    terms = terms + stats.binom.logpmf(Y[:, None], counts, special.expit(theta)).sum(0)
    found = Attempt(within(units(poisson, thinned), (width,), starts), LINEAR)(torch.tensor([[theta]]))
    assert np.isclose(found[0, -1], special.logsumexp(terms, 0).sum() + stats.norm.logpdf(theta))


def test_two_counts_in_each_unit():
    def model():
        theta = pyro.sample("theta", dist.Normal(0.0, 1.0))
        with pyro.plate("units", 3):
            total = pyro.sample("young", poisson(theta)) + pyro.sample("old", poisson(-theta))
            pyro.sample("y", thinned(total, theta), obs=torch.tensor(Y.T))

    marginal = within(analyse(model), (5, 4), [[1, 0, 2], [0, 0, 1]])
    assert_equals_plain(marginal, torch.tensor([[0.3], [-1.2]]))


def chain(steps):
    theta, count = pyro.sample("theta", dist.Normal(0.0, 1.0)), torch.ones(3)
    with pyro.plate("series", 3):
        for t in range(steps):
            count = pyro.sample(f"count_{t}", dist.Poisson((count + 1) * theta.exp()))
            pyro.sample(f"y_{t}", dist.Binomial(count, logits=-theta), obs=torch.tensor(Y[t % 2]))


@pytest.mark.parametrize("steps", [4, 20], ids=["unrolled", "in a loop"])
def test_a_markov_chain_of_counts(steps):
    marginal = within(analyse(chain, steps), (6,), np.arange(3 * steps) % 2)
    assert_equals_plain(marginal, torch.tensor([[0.3], [-0.8]]))


def test_paths_are_drawn_in_proportion_to_their_density():
    problem = analyse(chain, 4)
    marginal, state = within(problem, (3,), np.tile(Y.ravel(), 2)), problem.first_state.clone()
    state[0], state[1:-1] = 0.3, torch.tensor(np.tile(Y.ravel(), 2))
    drawn = marginal_density.redrawn(marginal, state.expand(6000, -1), LINEAR)[0][:, 1:-1:3].round()
    listed = state.repeat(81, 1)
    listed[:, 1:-1:3] += torch.tensor(list(itertools.product(range(3), repeat=4)))
    cells = np.ravel_multi_index((drawn - state[1:-1:3]).long().numpy().T, (3,) * 4)
    assert p_value(cells, problem.model.log_density(listed).softmax(0)) > LEVEL


def test_an_extreme_parameter_gives_zero_density_and_no_wrong_one():
    marginal = within(units(poisson, thinned), (30,), 0)
    assert Attempt(marginal, LINEAR)(torch.tensor([[-400.0]]))[0, -1] == -torch.inf


def test_a_small_rate_in_wide_windows_is_summed_though_its_powers_underflow():
    rows = torch.tensor([[-9.0], [-13.0]])
    assert_equals_plain(within(units(poisson, thinned), (60,), 0), rows)
    assert_equals_plain(within(analyse(lambda: chain(4)), (30,), 0), rows)


@pytest.mark.parametrize(
    "wrong",
    [
        (),
        (hamiltonian_target, "info.accepted & inside", "info.accepted"),
        (marginal_density, "info.accepted & summed.contains(state)", "info.accepted"),
    ],
    ids=["right", "moves from outside", "draws from outside"],
)
@pytest.mark.parametrize("shortcuts", [PLAIN, LINEAR], ids=["in logarithms", "power series"])
def test_it_is_invariant_though_the_windows_are_far_too_narrow(wrong, shortcuts):
    targets, densities = (
        variant(each, *wrong[1:]) if each in wrong else each
        for each in (hamiltonian_target, marginal_density)
    )
    toy = Hidden(2)
    marginal = within(toy.problem, (2,), [1, 0])
    target = targets.Target(marginal, [], marginal_density.enumeration(marginal), shortcuts)
    metric = Metric(torch.tensor([0.7]), torch.ones(1, 1), torch.ones(1))

    def move(state, _):
        state = hmc(state, torch.full((len(state), 1), 0.9), 2, target, metric)[0]
        return densities.redrawn(marginal, state, shortcuts)

    assert (invariance(toy, move) > LEVEL) == (not wrong)


def test_fitted_windows_hold_the_mass_and_little_else():
    problem, grid = units(poisson, thinned), np.arange(60)[:, None]
    states = problem.first_state.repeat(100, 1)
    states[:, 0], states[:, 1:4] = (
        0.1 * torch.randn(100),
        torch.tensor(Y.max(0)) + torch.rand(100, 3).mul(2).round(),
    )
    widths, starts = fit_windows(problem, problem.marginal.summed, states)
    terms = stats.poisson.logpmf(grid, [2, 1, 3]) + stats.binom.logpmf(Y[:, None], grid, 0.5).sum(0)
    starts, masses = np.array(starts.split(), int), special.softmax(terms, 0)
    missed = [(masses * ((grid < starts) | (grid >= starts + widths[0] - less))).sum() for less in (0, 2)]
    assert missed[0] < 3e-4 < missed[1]


def test_windows_stay_while_they_fit_and_widen_before_any_state_has_left_them():
    problem = units(poisson, thinned)
    states = problem.first_state.repeat(100, 1)
    states[:, 1:4] = torch.tensor(Y.max(0)) + torch.rand(100, 3).mul(2).round()

    def fitted(reach, old=None):
        states[:, 0] = torch.linspace(-4, -4 + reach, 100)
        return fit_windows(problem, problem.marginal.summed, states, old)

    narrow = fitted(0.1)
    assert problem.marginal.within(*narrow).summed.contains(states).all()
    wide = fitted(4.0, narrow)
    assert wide.widths > narrow.widths and fitted(0.1, wide) is wide and fitted(0.11, narrow) is narrow


SEEN = np.random.default_rng(0).binomial(np.random.default_rng(1).poisson(4, 20), 0.4, (3, 20))


def abundance():
    theta = pyro.sample("theta", dist.Normal(0.0, 1.0))
    with pyro.plate("sites", 20):
        animals = pyro.sample("animals", dist.Poisson((1 - theta).exp()))
        law = dist.Binomial(animals[:, None], logits=theta).expand([20, 3]).to_event(1)
        pyro.sample("y", law, obs=torch.tensor(SEEN.T).double())


def test_a_run_has_the_exact_posterior_of_the_parameter_and_the_counts():
    grid, counts = np.linspace(-3, 2, 301)[:, None, None], np.arange(120)[:, None]
    terms = stats.poisson.logpmf(counts, np.exp(1 - grid))
    terms = terms + sum(stats.binom.logpmf(row, counts, special.expit(grid)) for row in SEEN)
    logs = special.logsumexp(terms, 1).sum(1) + stats.norm.logpdf(grid.ravel())
    kernel = MHAARKernel(abundance, jit_compile=True, samplers={"HMC": True})
    draws = run(kernel, draws=4000, warmup=300).get_samples()
    assert "as a power series" in kernel.explain()
    assert_moments(draws["theta"], *moments(grid.ravel(), logs), least_ess=1500)
    first = special.softmax(logs) @ special.softmax(terms[:, :, 0], 1)
    assert_moments(draws["animals"][:, 0], *moments(counts[:, 0], np.log(first + 1e-300)), least_ess=1500)


def test_a_run_that_keeps_only_the_parameter_resumes_as_if_unbroken(tmp_path):
    def draws(count, **options):
        pyro.set_rng_seed(0)
        kernel = MHAARKernel(abundance, jit_compile=True, samplers={"HMC": True})
        mcmc = BatchedMCMC(kernel, count, 110, 1, save_params=["theta"], disable_progbar=True, **options)
        mcmc.run()
        assert "window" in kernel.explain()
        return mcmc.get_samples()["theta"]

    draws(40, checkpoint=tmp_path)
    assert torch.equal(draws(80, checkpoint=tmp_path), draws(80))
