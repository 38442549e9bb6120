import itertools

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import LEVEL, SIGMAS, p_value
from hypothesis import given
from hypothesis import strategies as st
from toys import analyse

from pyro_mhaar._core.acceptance import Proposal, decide
from pyro_mhaar._core.conditional_smc import ConditionalSMC
from pyro_mhaar._core.trellis import Chain, Independent, Tree
from pyro_mhaar._model.program.staging import EAGER, Scanning
from pyro_mhaar._samplers.mhaar_rb import mhaar_rb
from pyro_mhaar._samplers.mhaar_s import mhaar_s


def random_edges(seed, count, steps, series=1):
    rng = np.random.default_rng(seed)
    edges = 2 * rng.standard_normal((1, 2, count, count, steps, series))
    edges[:, :, 1:, 1:][rng.random(edges[:, :, 1:, 1:].shape) < 0.2] = -np.inf
    edges[:, :, :, :, 0] = edges[:, :, :1, :, 0]
    return torch.tensor(edges)


def brute_force(edges):
    """All paths, and their log-weights `[point, series, path]`."""
    count, _, steps, _ = edges.shape[2:]
    paths = torch.tensor(list(itertools.product(range(count), repeat=steps)))
    return paths, edges[0][:, paths.roll(1, 1), paths, torch.arange(steps)].sum(2).mT


@given(st.integers(0, 1000), st.integers(2, 3), st.integers(2, 7), st.integers(1, 2))
def test_sums_equal_brute_force_over_all_paths(seed, count, steps, series):
    edges = random_edges(seed, count, steps, series)
    paths, weights = brute_force(edges)
    for kind in (Chain, Tree):
        lattice = kind(torch.zeros(1, 2), edges)
        assert torch.allclose(lattice.log_total[0], weights.logsumexp(-1).sum(-1))
        assert torch.allclose(
            lattice.log_weights(paths.repeat_interleave(series, 1)[None])[0], weights.sum(1)
        )
    exact = torch.einsum("psk,ktm->pmts", weights.softmax(-1), torch.nn.functional.one_hot(paths).double())
    assert torch.allclose(lattice.marginals()[0][0], exact.flatten(2))


@pytest.mark.parametrize("kind", [Chain, Tree])
def test_paths_are_drawn_in_proportion_to_their_weight(kind):
    edges = random_edges(0, 3, 5)
    drawn = kind(torch.zeros(1, 2), edges).draw(torch.tensor([1]), 50_000)[0]
    cells = np.ravel_multi_index(tuple(drawn.cpu().numpy().T), (3,) * 5)
    assert p_value(cells, brute_force(edges)[1][1, 0].softmax(0).cpu()) > LEVEL


@pytest.mark.parametrize("kind", [Chain, Tree])
@given(st.integers(0, 1000), st.sampled_from([(2, 7), (3, 6), (4, 5), (9, 3)]), st.booleans())
def test_no_path_is_lost_however_sharply_the_steps_conflict(kind, seed, size, traced):
    edges = 1500 * random_edges(seed, *size)
    paths, weights = brute_force(edges)
    with (Scanning() if traced else EAGER).set():
        lattice = kind(torch.zeros(1, 2), edges)
        single, pair = lattice.marginals()
        drawn = lattice.log_weights(lattice.draw(torch.tensor([0])))[0, 0]
    torch.testing.assert_close(lattice.log_total[0], weights.logsumexp(-1).sum(-1), rtol=0, atol=1e-8)
    exact = torch.einsum("psk,ktm->pmts", weights.softmax(-1), torch.nn.functional.one_hot(paths).double())
    torch.testing.assert_close(single[0], exact.flatten(2))
    torch.testing.assert_close(pair.sum(3)[..., 1:], single[..., :-1])
    assert drawn > weights[0].max() - 30


def test_a_ratio_that_is_not_finite_is_rejected():
    info = decide(torch.tensor([torch.inf, torch.nan, -torch.inf, 0.0, 1e300]))
    assert info.accepted.tolist() == [False, False, False, True, True]


@pytest.mark.parametrize("units", [5, 64, 203])
def test_units_that_share_a_logarithm_have_the_same_sum(units):
    single = 300 * torch.randn(3, 2, 4, units)
    single[1, 0, :, -1] = single[2, 1, 1:, 0] = -torch.inf
    single[0, 1] = 0.0
    torch.testing.assert_close(Independent(torch.zeros(3, 2), single).log_total, single.logsumexp(2).sum(-1))


def test_nothing_underflows_over_ten_thousand_steps():
    edges = random_edges(0, 4, 10_000) - 50
    tree = Tree(torch.zeros(1, 2), edges)
    assert torch.allclose(tree.log_total, Chain(torch.zeros(1, 2), edges).log_total, rtol=1e-12)
    assert tree.log_weights(tree.draw(torch.tensor([0])))[0, 0].isfinite()


@given(st.integers(0, 1000), st.integers(0, 290))
def test_sums_of_hopeless_weights_do_not_overflow(seed, exponent):
    single = torch.tensor(-np.random.default_rng(seed).uniform(1, 2, (1, 2, 4, 30)) * 10.0**exponent)
    assert torch.allclose(Independent(torch.zeros(1, 2), single).log_total, single.logsumexp(2).sum(-1))


def kalman(theta, y):
    mean, variance, total = 0.0, 1.0, 0.0
    for value in y:
        total += dist.Normal(mean + theta, (variance + 1) ** 0.5).log_prob(value)
        gain = variance / (variance + 1)
        mean, variance = 0.8 * (mean + gain * (value - mean - theta)), 0.64 * gain + 0.36
    return total


@pytest.mark.parametrize("midpoint", [False, True])
@pytest.mark.parametrize("paths", [None, 3])
def test_ratio_estimators_are_unbiased_against_a_kalman_filter(midpoint, paths):
    y, a, b, chains = torch.tensor([0.3, 1.4, 0.9, -0.2, 1.1, 0.7]), -0.6, -0.35, 20_000

    def model():
        theta, loc, scale = pyro.sample("theta", dist.Uniform(-1.0, 1.0)), 0.0, 1.0
        for t in range(len(y)):
            z = pyro.sample(f"z_{t}", dist.Normal(loc, scale))
            pyro.sample(f"y_{t}", dist.Normal(z + theta, 1.0), obs=y[t])
            loc, scale = 0.8 * z, 0.6

    problem, lags = analyse(model), torch.arange(6.0)
    (latents,) = problem.groups
    precision = (0.8 ** (lags - lags[:, None]).abs()).inverse() + torch.eye(6)
    z = dist.MultivariateNormal(precision.inverse() @ (y - a), precision_matrix=precision).sample((chains,))
    state, proposed = (
        torch.cat([torch.full((chains, 1), 2 * np.arctanh(x)), z, z[:, :1]], 1) for x in (a, b)
    )
    proposal = Proposal(
        proposed, torch.full((chains,), np.log((1 - a * a) / (1 - b * b)))
    )  # cancels the Jacobian
    source = ConditionalSMC(latents, latents.markov(), 4, linear=True)
    if paths:
        _, info = mhaar_s(state, proposal, problem.model.log_density, latents, source, paths, midpoint, False)
    else:
        _, info = mhaar_rb(state, proposal, latents, source, midpoint, False)
    ratios = info.log_ratio.exp()
    assert abs(ratios.mean() - (kalman(b, y) - kalman(a, y)).exp()) < SIGMAS * ratios.std() / chains**0.5
