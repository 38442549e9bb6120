"""The incomplete gamma and beta functions, against mpmath and SciPy."""

import math

import mpmath
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from pyro_mhaar.distributions._incomplete import beta_tails, gamma_tails

log_shapes, deviations = st.floats(-7, 12), st.floats(-25, 25)


def tensors(*numbers):
    return [torch.tensor(float(x), dtype=torch.float64, requires_grad=True) for x in numbers]


def assert_logs(found, exact, tolerance):
    for log, probability in zip(found, exact):
        assert log.item() == pytest.approx(float(mpmath.log(probability)), rel=tolerance, abs=tolerance)


def exact_gamma(a, log_x):
    x = mpmath.exp(log_x)
    return mpmath.gammainc(a, 0, x, regularized=True), mpmath.gammainc(a, x, mpmath.inf, regularized=True)


def exact_beta(a, b, logit):
    x, y = mpmath.sigmoid(logit), mpmath.sigmoid(-logit)
    return mpmath.betainc(a, b, 0, x, regularized=True), mpmath.betainc(b, a, 0, y, regularized=True)


@pytest.mark.parametrize("shape", [1e-3, 0.5, 1, 7, 14.9, 15.1, 300])
def test_gamma_is_accurate_where_probabilities_underflow(shape):
    for x in (1e-250, 1e-3, shape, shape + 0.999, shape + 1.001, 3 * shape + 5, 1e4, 1e100):
        with mpmath.workdps(40):
            assert_logs(gamma_tails(*tensors(shape, math.log(x))), exact_gamma(shape, math.log(x)), 1e-11)


@pytest.mark.parametrize("shapes", [(1e-3, 2), (0.5, 0.5), (1, 40), (300, 0.01), (200, 500)])
def test_beta_is_accurate_where_probabilities_underflow(shapes):
    for logit in (-90, -6, -1, 0, 0.5, 6, 90):
        with mpmath.workdps(80):
            assert_logs(beta_tails(*tensors(*shapes, logit)), exact_beta(*shapes, logit), 1e-11)


@given(log_shapes, log_shapes, deviations)
def test_beta_agrees_with_scipy_for_any_shapes(log_a, log_b, deviation):
    a, b = math.exp(log_a), math.exp(log_b)
    logit = -abs(math.log((a + 1) / (b + 1)) + deviation * math.sqrt(1 / (a + 1) + 1 / (b + 1)))
    exact = special.betainc(a, b, special.expit(logit)), special.betaincc(a, b, special.expit(logit))
    for found, probability in zip(beta_tails(*tensors(a, b, logit)), exact):
        assert found.isfinite()
        if probability > 1e-280:
            assert found.item() == pytest.approx(math.log(probability), rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("z", [-3.0, 0.0, 0.5])
def test_huge_shapes_reach_the_normal_limit(z):
    shape, exact = 1e13, (stats.norm.cdf(z), stats.norm.sf(z))
    assert_logs(gamma_tails(*tensors(shape, math.log(shape + z * shape**0.5))), exact, 1e-5)
    assert_logs(beta_tails(*tensors(shape, shape, z * (2 / shape) ** 0.5)), exact, 1e-6)


def test_a_huge_second_shape_reaches_the_gamma_limit():
    assert_logs(beta_tails(*tensors(3, 1e18, math.log(20 / 1e18))), exact_gamma(3, math.log(20)), 1e-11)


@pytest.mark.parametrize("shape", [1e-6, 1e-9, 1e-40])
def test_a_tiny_shape_keeps_its_small_tail(shape):
    with mpmath.workdps(80):
        assert_logs(gamma_tails(*tensors(shape, -1)), exact_gamma(shape, -1), 1e-6)
        assert_logs(beta_tails(*tensors(2, shape, 3)), exact_beta(2, shape, 3), 1e-6)


@pytest.mark.parametrize(
    "function, exact, point",
    [(gamma_tails, exact_gamma, point) for point in [(0.1, -2), (3, 1), (3, 6), (80, 2)]]
    + [(beta_tails, exact_beta, point) for point in [(0.3, 2, -1), (5, 0.5, 4), (40, 60, 3)]],
)
def test_gradients_in_every_argument(function, exact, point):
    leaves = tensors(*point)
    for side, found in enumerate(function(*leaves)):
        for i, gradient in enumerate(torch.autograd.grad(found, leaves, retain_graph=True)):

            def along(x, i=i, side=side):
                return mpmath.log(exact(*point[:i], x, *point[i + 1 :])[side])

            with mpmath.workdps(40):
                wanted = float(mpmath.diff(along, point[i], h=1e-12))
            assert gradient.item() == pytest.approx(wanted, rel=1e-9, abs=1e-11)
