"""Banded algebra agrees with dense algebra, and banded moves leave an exact posterior invariant."""

import functools

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import LEVEL
from natively import assert_native_is_eager, on_the_cpu
from scipy import stats
from toys import analyse, invariance, variant

from pyro_mhaar._core import band_algebra, bordered
from pyro_mhaar._core.proposals import Steps
from pyro_mhaar._core.transforms.laplace import Approximation, Laplace, fit_series
from pyro_mhaar._core.transforms.yeo_johnson import YeoJohnson
from pyro_mhaar._model.structure.bands import find_bands
from pyro_mhaar._samplers import laplace_series


def matrices(length, width, units=1, effects=0):
    """Two positive definite ones, in compact and in dense form."""
    rows, size = units * length, units * (length + effects)
    unit = torch.cat([torch.arange(units).repeat_interleave(count) for count in (length, effects)])
    row, column = torch.arange(size)[:, None], torch.arange(size)
    lower = (
        torch.randn(2, size, size).tril()
        * (unit[:, None] == unit)
        * ((row - column <= width) | (row >= rows))
    )
    dense = lower + lower.mT
    dense = dense + dense.abs().sum(2).diag_embed() + torch.eye(size)
    bands = [
        torch.constant_pad_nd(dense[:, :rows, :rows].diagonal(-k, 1, 2), (k, size - rows))
        for k in range(width + 1)
    ]
    border = [dense[:, column, rows + unit * effects + k] for k in range(effects)]
    return torch.stack(bands + border, 1), dense


def everything(matrix, vector, units=1, effects=0):
    root = bordered.BandedCholesky.of(matrix, units, effects)
    product = bordered.times(matrix, vector, units, effects)
    return [root.down(vector), root.up(vector), root.whitened(vector), root.log_determinant, product]


SHAPES = [(7, 1), (97, 2), (96, 3), (50, 7), (130, 50), (20, 2, 3, 2), (9, 1, 1, 3)]


@pytest.mark.parametrize("shape", SHAPES)
def test_the_algebra_is_that_of_the_dense_matrix(shape):
    matrix, dense = matrices(*shape)
    vector, root = torch.randn(2, dense.shape[1], 1), torch.linalg.cholesky(dense)
    expected = [root.inverse() @ vector, root.mT.inverse() @ vector, root.mT @ vector]
    expected += [dense.logdet()[:, None] / 2, dense @ vector]
    for found, wanted in zip(everything(matrix, vector[..., 0], *shape[2:]), expected, strict=True):
        torch.testing.assert_close(found, wanted[..., 0])


@on_the_cpu
@pytest.mark.parametrize("shape", SHAPES[:4] + SHAPES[5:6])
def test_native_routines_agree_with_torch_and_fail_alike(shape):
    matrix, dense = matrices(*shape)
    matrix[1, 0, shape[0] - 2] = -1.0
    assert band_algebra.factored(matrix[:, : shape[1] + 1, : shape[0]]).isnan().all(2).tolist() == [
        [failed] * (shape[1] + 1) for failed in (False, True)
    ]
    assert_native_is_eager(
        lambda *rows: everything(*rows, *shape[2:]), matrix, torch.randn(2, dense.shape[1])
    )


class Walk:
    """A random walk whose scale is unknown. Given that, it is Gaussian."""

    exact, size = np.full(16, 1 / 16), 12

    def __init__(self):
        self.y = torch.linspace(-1, 2, self.size).sin()
        self.problem = analyse(self.model)
        steps = torch.eye(self.size) - torch.eye(self.size).roll(1, 0).tril()
        self.prior, self.grid = steps.mT @ steps, torch.linspace(-6, 3, 4000)
        covariance = (2 * self.grid).exp()[:, None, None] * self.prior.inverse() + torch.eye(self.size)
        logs = dist.MultivariateNormal(0 * self.y, covariance).log_prob(self.y) - (self.grid + 1) ** 2 / 2
        self.levels = logs.softmax(0).cumsum(0).cpu().numpy()

    def model(self):
        scale = pyro.sample("log_scale", dist.Normal(-1.0, 1.0)).exp()
        x = pyro.sample("x", dist.Normal(self.y, 1.0).to_event(1))
        steps = torch.cat([x[:1], x[1:] - x[:-1]])
        pyro.factor("steps", dist.Normal(0.0, scale).log_prob(steps).sum())

    def given(self, theta):
        precision = (-2 * theta).exp()[:, None, None] * self.prior + torch.eye(self.size)
        return torch.linalg.solve(precision, self.y.expand(len(theta), -1)), precision

    def start(self, chains):
        grid = self.grid.cpu().numpy()
        theta = torch.tensor(np.interp(np.random.rand(chains), self.levels, grid + (grid[1] - grid[0]) / 2))
        mean, precision = self.given(theta)
        x = dist.MultivariateNormal(mean, precision_matrix=precision).sample()
        return torch.cat([theta[:, None], x, torch.zeros(chains, 1)], 1)

    def propose(self, state):
        return None

    def cells(self, state):
        mean, precision = self.given(state[:, 0])
        offset = state[:, 1:-1] - mean
        radius = stats.chi2.cdf(torch.einsum("ci,cij,cj->c", offset, precision, offset).cpu(), self.size)
        theta = np.interp(state[:, 0].cpu().numpy(), self.grid.cpu().numpy(), self.levels)
        return np.digitize(radius, [0.25, 0.5, 0.75]) * 4 + np.digitize(theta, [0.25, 0.5, 0.75])

    def poor_fit(self):
        """A right move does not need a good one."""
        states, model = self.start(200), self.problem.model
        bands = find_bands(model, self.problem.groups, states[0], states.std(0))
        series = fit_series(model, bands, states, linear=False)
        expansion = series.expansion._replace(gradient=0.4 * torch.randn(self.size))
        expansion.precision[0] += 1.5
        return model, bands, series.skew._replace(skew=torch.tensor([-0.6])), series.fit, expansion


@functools.cache
def walk():
    return Walk()


def p_value(kicks, module=laplace_series, chains=2000):
    toy, steps = walk(), Steps(*torch.tensor([1.0, 0.9, 0.6]).reshape(3, 1, 1))
    series = Laplace(*toy.poor_fit())

    def move(state, _):
        if kicks:
            return module.split_hmc_step(state, steps, kicks, torch.tensor([1.0]), series)
        return module.gaussian_step(state, steps, series)

    return invariance(toy, move, chains=chains, steps=2)


@pytest.mark.parametrize("kicks", [0, 2])
def test_the_posterior_is_invariant(kicks):
    assert p_value(kicks) > LEVEL


@pytest.mark.parametrize(
    "kicks, change",
    [
        (0, ("there = there + _energy(residual)", "there = there + residual.shape[1] / 2")),
        (2, ("there - here - kinetic", "there - here")),
    ],
)
def test_a_wrong_move_is_caught(kicks, change):
    assert p_value(kicks, variant(laplace_series, *change)) < LEVEL


@pytest.mark.slow
def test_many_chains_tell_the_right_move_from_one_that_keeps_a_stale_approximation():
    wrong = variant(laplace_series, "[moved, there, *near.parts]", "[moved, there, *parts]")
    assert p_value(2, wrong, chains=30_000) < LEVEL < p_value(2, chains=30_000)


@pytest.mark.parametrize("bijection", [Approximation, YeoJohnson])
def test_each_transform_needs_its_jacobian(bijection, monkeypatch):
    monkeypatch.setattr(bijection, "log_det", lambda self, standard: 0.0)
    assert p_value(0) < LEVEL


@pytest.mark.parametrize("kicks", [0, 2])
def test_a_state_without_an_approximation_stays(kicks):
    state, steps = walk().start(20), Steps(*torch.ones(3, 1, 1))
    series = Laplace(*walk().poor_fit())
    series.expansion.precision[0, 3] = -1e30
    moved, info = (
        laplace_series.split_hmc_step(state, steps, kicks, torch.ones(1), series)
        if kicks
        else laplace_series.gaussian_step(state, steps, series)
    )
    assert torch.equal(moved, state) and not info.accepted.any()
