"""A matrix that is a combination of constants is neither formed nor factored, and gives the same density."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import assert_moments, moments, run
from scipy import stats
from toys import analyse, variant

from pyro_mhaar import MHAARKernel
from pyro_mhaar._model.program import pencils
from pyro_mhaar._model.program.gradients import differentiating, leaf, vector_jacobian_product
from pyro_mhaar._model.sites import densities


def neighbours(size):
    """A ring with a hub, which has many neighbours, and an island, which has none."""
    w = torch.eye(size).roll(1, 0)
    w[0, 3:20:2] = 1
    w = w + w.T
    w[-1] = w[:, -1] = 0
    return w


def degrees(w):
    return w.sum(0).clamp(min=1)


def identity(w):
    return torch.eye(len(w))


PRECISIONS = {
    "proper CAR": lambda tau, rho, w: tau * (degrees(w).diag() - rho * w),
    "expanded": lambda tau, rho, w: (tau * degrees(w)).diag() - tau * rho * w,
    "by a variance": lambda tau, rho, w: (degrees(w).diag() - w * rho) / tau**2,
    "Leroux": lambda tau, rho, w: tau * (rho * (w.sum(0).diag() - w) + (1 - rho) * identity(w)),
    "jittered": lambda tau, rho, w: tau * (w.sum(0).diag() - w) + 1e-2 * identity(w),
    "multiple": lambda tau, rho, w: tau * (degrees(w).diag() - 0.9 * w),
    "constant": lambda tau, rho, w: degrees(w).diag() - 0.9 * w,
    "squared": lambda tau, rho, w: tau * (identity(w) - rho * w / 20) @ (identity(w) - rho * w / 20),
}


def field(precision, w, how):
    tau, rho = pyro.sample("tau", dist.LogNormal(0.0, 1.0)), pyro.sample("rho", dist.Normal(0.5, 0.1))
    matrix, data = precision(tau, rho, w), torch.arange(3.0 * len(w)).sin().reshape(3, -1)
    if how == "factor":
        x = pyro.sample("x", dist.Normal(torch.zeros(len(w)), 1.0).to_event(1))
        pyro.factor("field", (torch.logdet(matrix) - x @ matrix @ x - (matrix @ x).sum()) / 2)
    elif how == "latent":
        pyro.sample("x", dist.MultivariateNormal(rho * torch.ones(len(w)), precision_matrix=matrix))
    else:
        with pyro.plate("copies", 3):
            pyro.sample("x", dist.MultivariateNormal(rho.expand(len(w)), precision_matrix=matrix), obs=data)


def with_gradient(model, states):
    with differentiating():
        total = model.log_density(states := leaf(states))
        return total.detach(), vector_jacobian_product([total], [torch.ones_like(total)], [states])[0]


def assert_as_written(arguments, monkeypatch):
    """Compare with the dense record, where the matrix is positive definite and where it is not."""
    ours = analyse(field, *arguments)  # which compares the record with Pyro
    assert not ours.slow_reason
    with monkeypatch.context() as patch:
        patch.setattr(pencils, "FEWEST_ELEMENTS", 10**9)
        dense = analyse(field, *arguments).model
    states = torch.randn(12, ours.layout.size, dtype=torch.float64)
    states[:, 1] = torch.linspace(-1.7, 1.8, 12)
    (density, gradient), (expected, expected_gradient) = (
        with_gradient(each, states) for each in (ours.model, dense)
    )
    torch.testing.assert_close(density, expected, rtol=1e-6, atol=1e-6)
    inside = expected.isfinite()
    assert inside.any()
    torch.testing.assert_close(gradient[inside], expected_gradient[inside], rtol=1e-5, atol=1e-5)
    return inside


@pytest.mark.usefixtures("in_float32")
@pytest.mark.parametrize("how", ["latent", "observed", "factor"])
@pytest.mark.parametrize("form", PRECISIONS)
def test_the_density_is_the_same_and_its_work_is_linear(form, how, monkeypatch):
    inside = assert_as_written((PRECISIONS[form], neighbours(70), how), monkeypatch)
    assert not inside.all() or form != "proper CAR"
    small, large = (analyse(field, PRECISIONS[form], neighbours(size), how).model for size in (100, 300))
    assert large.cost[1] < 3.5 * small.cost[1]


@pytest.mark.parametrize(
    "precision",
    [
        lambda tau, rho, w: tau * identity(w) + rho**2 * degrees(w).diag() - rho * w / 4,
        lambda tau, rho, w: tau * (degrees(w).diag() - rho * w + 0.1),
        lambda tau, rho, w: (tau + degrees(w)).square().diag() - rho * w,
    ],
    ids=["three parts with no common basis", "dense", "no combination"],
)
@pytest.mark.parametrize("how", ["latent", "factor"])
def test_other_matrices_keep_their_density(precision, how, monkeypatch):
    assert_as_written((precision, neighbours(70), how), monkeypatch)


def test_a_matrix_that_is_not_symmetric_keeps_its_determinant(monkeypatch):
    def precision(tau, rho, w):
        return tau * identity(w) - rho * w / degrees(w)[:, None]

    assert_as_written((precision, neighbours(70), "factor"), monkeypatch)


def test_the_audit_catches_wrong_eigenvalues(monkeypatch):
    right = pencils._spectrum
    monkeypatch.setattr(pencils, "_spectra", {})
    monkeypatch.setattr(
        pencils, "_spectrum", lambda parts: ([1.01 * row for row in right(parts)[0]], right(parts)[1])
    )
    assert "differs" in analyse(field, PRECISIONS["proper CAR"], neighbours(40), "latent").slow_reason


@pytest.mark.usefixtures("in_float32")
def test_a_car_field_has_its_exact_posterior():
    w = neighbours(40)
    y = (torch.arange(40.0) / 3).sin()

    def model():
        rho = pyro.sample("rho", dist.Normal(0.5, 0.5))  # the density is zero beyond about 1
        matrix = 2 * (degrees(w).diag() - rho * w)
        x = pyro.sample("x", dist.MultivariateNormal(torch.zeros(40), precision_matrix=matrix))
        pyro.sample("y", dist.Normal(x, 1.0).to_event(1), obs=y)

    grid, logs = np.linspace(-0.999, 0.999, 1000), []
    for rho in grid:
        covariance = np.linalg.inv(2 * (degrees(w).diag() - rho * w).double().cpu().numpy()) + np.eye(40)
        logs.append(
            stats.multivariate_normal(cov=covariance).logpdf(y.cpu()) + stats.norm.logpdf(rho, 0.5, 0.5)
        )
    draws = run(MHAARKernel(model, jit_compile=True), draws=3000, warmup=500).get_samples()
    assert_moments(draws["rho"], *moments(grid, np.array(logs)))


def test_a_nearly_singular_precision_gives_no_spike_of_density():
    slope = 6 + torch.rand(2000, 1, 1)
    row = torch.cat([torch.ones_like(slope), slope], 2)
    offset = 1e12 * torch.cat([-slope, torch.ones_like(slope)], 2)[:, 0]
    precision = row.mT @ row + 2e-16 * torch.eye(2)
    assert densities._normal_by_precision(offset, precision).nan_to_num(-1).max() < 0
    assert (
        variant(densities, "2.0**-47", "0.0")._normal_by_precision(offset, precision).nan_to_num(-1).max()
        > 1e6
    )
