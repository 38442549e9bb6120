"""The faster forms of HMC's marginal density equal an independent sum, or give up and fall back on it."""

import itertools

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import assert_moments, moments, run
from natively import native_engine, on_the_cpu, program_of
from scipy import special, stats
from toys import analyse, variant

from pyro_mhaar import BatchedMCMC, MHAARKernel
from pyro_mhaar._chains import sampler
from pyro_mhaar._core import marginal_density, probabilities
from pyro_mhaar._core.marginal_density import PLAIN, Attempt, Shortcuts, exact_marginal
from pyro_mhaar._engine.native.library import library
from pyro_mhaar._fitting.shortcuts import find_shortcuts
from pyro_mhaar._model.program.staging import stage

pytestmark = on_the_cpu
ALL = Shortcuts(True, True, True)
RNG = np.random.default_rng(0)
AREA, SEEN = RNG.normal(size=60), RNG.binomial(3, 0.5 * (RNG.random((5, 60)) < 0.6))


def occupancy(seasons):
    slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
    with pyro.plate("patches", len(AREA)):
        stay, chance = torch.sigmoid(slope * torch.tensor(AREA)), 0.5
        for t in range(seasons):
            present = pyro.sample(f"present_{t}", dist.Bernoulli(chance))
            law = dist.Binomial(3, present * slope.sigmoid())
            pyro.sample(f"y_{t}", law, obs=torch.tensor(SEEN[t]).double())
            chance = present * stay + (1 - present) * 0.3


def listed(slopes, seasons):
    """The log-density, by listing every history."""
    paths = np.array(list(itertools.product([0, 1], repeat=seasons)))[:, :, None, None]
    chances = np.where(np.roll(paths, 1, 1), special.expit(AREA[:, None] * slopes), 0.3)
    chances[:, 0] = 0.5
    seen = stats.binom.logpmf(SEEN[:seasons, :, None], 3, paths * special.expit(slopes))
    terms = (stats.bernoulli.logpmf(paths, chances) + seen).sum(1)
    return special.logsumexp(terms, 0).sum(0) + stats.norm.logpdf(slopes)


def natively(function, rows):
    return program_of(lambda rows: [function(rows)], rows)([rows], 0)[0]


@pytest.mark.parametrize("seasons", [1, 5])
@pytest.mark.parametrize(
    "shortcuts", [ALL, Shortcuts(probabilities=True), Shortcuts(specialised=True)], ids=str
)
def test_density_and_gradient_are_those_of_a_listed_sum(seasons, shortcuts):
    slopes = np.array([0.3, -1.2, 2.0])
    attempt = Attempt(analyse(occupancy, seasons).marginal, shortcuts)
    gradient = (listed(slopes + 1e-5, seasons) - listed(slopes - 1e-5, seasons)) / 2e-5
    expected, rows = torch.tensor(np.c_[gradient, listed(slopes, seasons)]), torch.tensor(slopes)[:, None]
    for found in (attempt(rows), natively(attempt, rows)):
        torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-6)


def one_way(steps=120):
    """The first data favour an absorbing state by more than a double can hold, and the rest refute it."""
    gap, state = pyro.sample("gap", dist.Normal(0.0, 10.0)), torch.zeros(9).long()
    table = torch.tensor([[0.9, 0.1], [0.0, 1.0]]).log()
    with pyro.plate("series", 9):
        for t in range(steps):
            state = pyro.sample(f"state_{t}", dist.Categorical(logits=table[state]))
            pyro.sample(f"y_{t}", dist.Normal(gap * state, 1.0), obs=torch.full((9,), 8.0 * (t < steps // 3)))


@pytest.mark.parametrize("change", [(), ("largest < _SENSITIVE", "log_sums.isfinite()")])
def test_an_underflow_that_matters_falls_back_on_logarithms(change, monkeypatch):
    monkeypatch.setattr(
        marginal_density, "in_probabilities", variant(probabilities, *change).in_probabilities
    )
    marginal, rows = analyse(one_way).marginal, torch.tensor([[0.1], [8.0]])
    expected = Attempt(marginal, PLAIN)(rows)[:, -1]
    found = natively(Attempt(marginal, ALL), rows)[:, -1]
    assert torch.isclose(found[0], expected[0])
    if change:
        assert expected[1] - found[1] > 100
    else:
        assert found[1].isnan()
        torch.testing.assert_close(
            natively(lambda rows: exact_marginal(marginal, ALL, rows)[0], rows), expected
        )


def test_shortcuts_that_fail_where_the_chains_are_are_not_taken():
    problem = analyse(one_way, jit_compile=True)
    problem.engine.consider(0)
    states = problem.first_state.repeat(2, 1)
    states[:, 0] = torch.tensor([0.1, 8.0])
    assert not find_shortcuts(problem.engine, problem.marginal, states, ALL).probabilities


def test_a_product_with_an_absent_category_keeps_an_infinite_factor_from_being_lost():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        with pyro.plate("units", 4):
            pyro.sample(
                "y", dist.Normal(pyro.sample("z", dist.Bernoulli(0.5)) * x.log(), 1.0), obs=torch.ones(4)
            )

    found = Attempt(analyse(model).marginal, Shortcuts(specialised=True))(torch.tensor([[2.0], [-1.0]]))[
        :, -1
    ]
    assert found[0].isfinite() and not found[1].isfinite()


def routines(program):
    return {name for name, address in library().addresses.items() if address in program.code.words}


POWERS = torch.arange(64, dtype=torch.float64) % 6


@pytest.mark.parametrize(
    "logs",
    [
        lambda p: POWERS * p.log() + (5 - POWERS) * (-p).log1p(),
        lambda p: torch.where(p > 0.3, p.log(), -torch.inf) - (p + 1).log() + POWERS / 7,
        lambda p: torch.cat([p.log(), -POWERS * (p + 1).log()], 1).flip(1)[:, torch.arange(128) * 7 % 128],
        lambda p: (p.log() + p[:, :1].sin()).unflatten(1, (8, 8)).sum(2),
    ],
)
def test_logarithms_cancel_against_an_exponential(logs):
    rows = 0.1 + 0.8 * torch.rand(3, 64)
    rows[2, 5] = -0.5
    product, plain = (
        program_of(lambda p, last=last: [last(logs(p))], rows)
        for last in (lambda x: stage().exp_of_sums(x), torch.exp)
    )
    torch.testing.assert_close(product([rows], 0), [logs(rows).exp()], rtol=1e-12, atol=0, equal_nan=True)
    assert {"all_log", "all_log1p"} & routines(plain) and not {"all_log", "all_log1p"} & routines(product)


def test_a_factor_that_could_undo_an_underflow_gives_nan():
    def weights(x):
        return stage().exp_of_sums(x[:, :64].log() + x[:, 64:128].log() + x[:, 128:].log())

    rows = torch.tensor([[0.5, 0.5, 3.0], [1e-200, 1e-200, 1e300]]).repeat_interleave(64, 1)
    found = natively(weights, rows)
    assert (found[0] == 0.75).all() and found[1].isnan().all()


def test_a_recalled_result_is_that_of_its_own_argument():
    def square(rows):
        return torch.cat([rows**2, rows.sum(1, keepdim=True)], 1)

    rows = torch.randn(4, 3)[[0, 1, 2, 0, 0, 3, 1, 3, 0, 2, 2]]
    (found,) = native_engine().function("f", lambda: lambda rows: [stage().recalled(square, rows)])(rows)
    torch.testing.assert_close(found, square(rows))


def test_a_long_run_turns_to_shortcuts_and_keeps_its_posterior(monkeypatch):
    monkeypatch.setattr(sampler.Sampler, "_acceleration", 250)
    kernel, grid = MHAARKernel(occupancy, jit_compile=True), np.linspace(-2, 2, 401)
    draws = run(kernel, 5, draws=3000, warmup=200, save_params=["slope"]).get_samples()["slope"]
    assert "in probabilities" in kernel.explain()
    assert_moments(draws, *moments(grid, listed(grid, 5)), least_ess=1000)


def test_a_run_that_has_turned_to_shortcuts_resumes_as_if_unbroken(tmp_path, monkeypatch):
    def draws(count, **options):
        pyro.set_rng_seed(0)
        kernel = MHAARKernel(occupancy, jit_compile=True)
        mcmc = BatchedMCMC(kernel, count, 110, 1, save_params=["slope"], disable_progbar=True, **options)
        mcmc.run(5)
        assert "in probabilities" in kernel.explain()
        return mcmc.get_samples()["slope"]

    monkeypatch.setattr(sampler.Sampler, "_acceleration", 130)
    draws(40, checkpoint=tmp_path)
    assert torch.equal(draws(80, checkpoint=tmp_path), draws(80))
