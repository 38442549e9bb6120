"""Densities and posteriors at concentrations so large that torch's own formulas are mostly rounding error."""

import math

import mpmath
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import assert_moments, moments, run
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from toys import analyse

from pyro_mhaar import MHAARKernel, MixingWarning
from pyro_mhaar._model.sites import concentrations
from pyro_mhaar._model.sites.coordinates import place
from pyro_mhaar._model.sites.densities import log_prob

tensor = torch.tensor
COUNTS = [3.0, 5.0, 4.0, 2.0, 6.0, 4.0, 3.0, 5.0, 4.0, 0.0]
# Each family as a function of its concentration, with its limit and a value.
FAMILIES = {
    "negative binomial": (lambda c: dist.NegativeBinomial(c, 4 / (4 + c)), lambda: dist.Poisson(4.0), 7.0),
    "by logits": (lambda c: dist.NegativeBinomial(c, logits=(4 / c).log()), lambda: dist.Poisson(4.0), 7.0),
    "gamma-Poisson": (lambda c: dist.GammaPoisson(c, c / 4), lambda: dist.Poisson(4.0), 7.0),
    "zero-inflated": (
        lambda c: dist.ZeroInflatedNegativeBinomial(c, logits=(4 / c).log(), gate=tensor(0.2)),
        lambda: dist.ZeroInflatedPoisson(tensor(4.0), gate=tensor(0.2)),
        [0.0, 7.0],
    ),
    "beta-binomial": (lambda c: dist.BetaBinomial(0.3 * c, 0.7 * c, 9), lambda: dist.Binomial(9, 0.3), 4.0),
    "Dirichlet-multinomial": (
        lambda c: dist.DirichletMultinomial(c * tensor([0.2, 0.3, 0.5]), 6),
        lambda: dist.Multinomial(6, tensor([0.2, 0.3, 0.5])),
        [2.0, 0.0, 4.0],
    ),
    "t": (lambda c: dist.StudentT(c, 1.0, 2.0), lambda: dist.Normal(1.0, 2.0), 4.0),
    "half t": (lambda c: dist.FoldedDistribution(dist.StudentT(c)), lambda: dist.HalfNormal(1.0), 2.0),
    "multivariate t": (
        lambda c: dist.MultivariateStudentT(c, torch.zeros(2), tensor([[2.0, 0.0], [1.0, 0.5]])),
        lambda: dist.MultivariateNormal(torch.zeros(2), scale_tril=tensor([[2.0, 0.0], [1.0, 0.5]])),
        [1.0, -1.0],
    ),
}


@given(st.floats(-5, 60), st.floats(-3, 20))
def test_the_rising_factorial_is_accurate_at_any_size(log_start, log_steps):
    start, steps = math.exp(log_start), math.exp(log_steps)
    with mpmath.workdps(60):
        exact = float(mpmath.loggamma(mpmath.mpf(start) + steps) - mpmath.loggamma(start))
    assert float(concentrations.log_rising(tensor(start), steps)) == pytest.approx(exact, rel=1e-12, abs=1e-7)


@pytest.mark.parametrize("name", FAMILIES)
def test_a_density_is_torchs_at_first_and_then_its_limit(name):
    family, limit, value = FAMILIES[name]
    value = tensor(value)
    for size in tensor([0.01, 3.0, 1e5]):
        torch.testing.assert_close(log_prob(family(size), value), family(size).log_prob(value))
    for size in tensor([1e10, 1e17, 1e100]):
        torch.testing.assert_close(log_prob(family(size), value), limit().log_prob(value))


@pytest.mark.parametrize("size", [1e8, 1e17])
@pytest.mark.parametrize(
    ("family", "variance"),
    [
        (lambda c: dist.Gamma(c, c), 1.0),
        (lambda c: dist.InverseGamma(c, c), 1.0),
        (lambda c: dist.Beta(c, c), 2.0),
        (lambda c: dist.Dirichlet(c.expand(2)), 2.0),
    ],
)
def test_a_concentrated_latent_is_normal_in_its_coordinate(family, variance, size):
    sd = (variance / size) ** 0.5
    placed = place(family(tensor(size)), tensor([1.5 * sd]), torch.float64)
    assert float(placed.prior + placed.jacobian) == pytest.approx(
        stats.norm.logpdf(1.5 * sd, 0, sd), abs=1e-3
    )


@pytest.mark.usefixtures("each_dtype")
@pytest.mark.parametrize("precise", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.filterwarnings("ignore:.*divergent Hamiltonian")  # the density is very steep at small sizes
def test_counts_with_no_overdispersion_leave_the_upper_half_of_a_vague_prior(precise, monkeypatch):
    def model():
        log_size = pyro.sample("log_size", dist.Normal(0.0, 30.0))
        counts = dist.NegativeBinomial(log_size.exp(), logits=math.log(4) - log_size)
        pyro.sample("y", counts.expand([len(COUNTS)]).to_event(1), obs=tensor(COUNTS))

    grid = np.linspace(-20, 200, 2000)
    size = np.exp(grid.clip(max=18))[:, None]  # the likelihood is level from there on
    exact = stats.nbinom.logpmf(COUNTS, size, size / (size + 4)).sum(1) + stats.norm.logpdf(grid, 0, 30)

    def check():
        assert_moments(
            run(MHAARKernel(model), draws=4000, warmup=500).get_samples()["log_size"], *moments(grid, exact)
        )

    if precise:
        check()
    else:
        monkeypatch.setattr(concentrations, "_FORMS", {})
        with pytest.raises((AssertionError, MixingWarning)):
            check()


def test_a_count_that_reaches_its_limit_is_reported():
    def model():
        pyro.sample("cells", dist.Geometric(tensor(2e-13)))

    with pytest.warns(MixingWarning, match="'cells' came near 1e\\+13"):
        run(MHAARKernel(model), draws=300)


@pytest.mark.parametrize(
    ("family", "sign", "constant"),
    [
        (lambda c: dist.Gamma(c, 1.0), -1, 0.0),
        (lambda c: dist.InverseGamma(c, 1.0), 1, 0.0),
        (lambda c: dist.Beta(c, 1.0), -1, 0.0),
        (lambda c: dist.Dirichlet(c.expand(2)), 1, -math.log(2)),
    ],
)
def test_a_tiny_concentration_leaves_an_exponential_in_the_coordinate(family, sign, constant):
    def model():
        pyro.sample("x", family(pyro.sample("log_size", dist.Normal(-46.0, 1.0)).exp()))

    states = tensor([[-46.0, sign * 1.5 * math.exp(46), 0.0]])
    expected = stats.norm.logpdf(0) - 46 - 1.5 + constant
    assert float(analyse(model).model.log_density(states)) == pytest.approx(expected, abs=1e-6)
