"""The two optimisers and the Gaussian fit, on functions whose answers are known."""

import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pyro_mhaar._warmup import cross_entropy, laplace, lbfgs


def with_gradient(log_density):
    def function(points, _=None):
        points = points.clone().requires_grad_()
        values = log_density(points)
        gradients = torch.autograd.grad(values.sum(), points)[0]
        return values.detach().nan_to_num(-torch.inf, neginf=-torch.inf), gradients

    return function


def gaussian(seed, size, decades):
    """A mean, a Cholesky factor whose rows span so many powers of ten, and the log-density."""
    torch.manual_seed(seed)
    scales = 10 ** (decades * (torch.rand(size) - 0.5))
    factor = scales[:, None] * (torch.eye(size) + 0.5 * torch.randn(size, size).tril(-1))
    mean = 5 * scales * torch.randn(size)
    return (
        mean,
        factor,
        lambda x: -torch.linalg.solve_triangular(factor, (x - mean).mT, upper=False).square().sum(0) / 2,
    )


def unlimited(count):
    return count


@given(st.integers(0, 10_000), st.integers(1, 8))
def test_lbfgs_reaches_the_mean_of_a_badly_scaled_gaussian(seed, size):
    mean, factor, log_density = gaussian(seed, size, 4)
    starts = mean + 10 * torch.randn(4, size) @ factor.mT
    paths = lbfgs.maximise(with_gradient(log_density), starts, torch.full((size,), 0.1), 1e-9, 300, unlimited)
    assert paths.converged.all() and paths.values[-1].min() > -1e-3 and (paths.values.diff(dim=0) >= 0).all()


def test_lbfgs_follows_a_curved_valley_and_backs_off_from_zero_density():
    def banana(x):
        inside = -100 * (x[:, 1] - x[:, 0] ** 2) ** 2 - (1 - x[:, 0]) ** 2
        return torch.where(x.abs().amax(1) < 2.5, inside, -torch.inf)

    starts = torch.tensor([[-1.2, 1.0], [2.0, -2.0], [3.0, 0.0]])
    paths = lbfgs.maximise(with_gradient(banana), starts, torch.ones(2), 1e-10, 200, unlimited)
    torch.testing.assert_close(paths.positions[-1, :2], torch.ones(2, 2), atol=1e-3, rtol=0)
    assert paths.converged.tolist() == [True, True, False]


def test_on_a_short_budget_the_first_start_and_the_highest_go_on():
    starts, function = torch.tensor([[9.0], [8.0], [1.0], [7.0]]), with_gradient(lambda x: -x[:, 0].cosh())
    paths = lbfgs.maximise(function, starts, torch.ones(1), 1e-8, 100, lambda count: min(count, 2))
    assert paths.converged.tolist() == [True, False, True, False]
    assert torch.equal(paths.positions[-1, 1::2], starts[1::2])


@given(st.integers(0, 10_000), st.integers(1, 8))
def test_the_laplace_fit_of_a_gaussian_has_its_covariance_and_its_mass(seed, size):
    mean, factor, log_density = gaussian(seed, size, 6)
    fit = laplace.fit_dense(with_gradient(log_density), mean, 0.1 * torch.eye(size), lambda _: True)
    white = torch.linalg.solve(factor, fit.factor)
    torch.testing.assert_close(white @ white.mT, torch.eye(size), atol=1e-4, rtol=0)
    mass, error = laplace.log_mass(log_density, fit, 32)
    assert mass == pytest.approx(float(factor.logdet()), abs=1e-3) and error < 1e-3


def test_importance_sampling_corrects_a_fit_that_is_too_wide():
    fit = laplace.Gaussian(torch.zeros(2), torch.full((2,), 1.5))
    mass, _ = laplace.log_mass(lambda x: -x.square().sum(1) / 2, fit, 4000)
    # The weights' relative standard deviation is 0.7, over 2,000 pairs. The fit alone would give 0.81.
    assert abs(mass) < 4.4 * 0.7 / math.sqrt(2000)


def test_the_cross_entropy_method_fits_each_mode_of_a_noisy_function():
    def noisy(x, _):
        return -((x.abs() - 6) / torch.tensor([0.1, 1.0])).square().sum(1) / 2 + 0.5 * torch.randn(len(x))

    starts = torch.tensor([[3.0, 3.0], [-9.0, 4.0]])
    fits = cross_entropy.cross_entropy_method(noisy, starts, torch.full((2,), 0.3), True, unlimited)
    scales = fits.factors.norm(dim=2) / torch.tensor([0.1, 1.0])
    assert fits.converged.all() and scales.log().abs().max() < math.log(2)
    assert ((fits.centres - 6 * starts.sign()) / torch.tensor([0.1, 1.0])).abs().max() < 1
