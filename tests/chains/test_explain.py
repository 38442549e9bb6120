"""`explain()` counts as the model does, and each rewrite that it advises removes what it is advised for."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import run
from natively import on_the_cpu

from pyro_mhaar import MHAARKernel, MHAARRBKernel

pytestmark = [on_the_cpu, pytest.mark.filterwarnings("ignore::pyro_mhaar.SlowPathWarning")]
Y = torch.linspace(0, 39, 40, dtype=torch.float64).remainder(5)
KNOWN = torch.arange(40) % 7 > 0


def explained(model, *args, **options):
    return MHAARKernel(model, **options).explain(*args)


def role(text, name):
    return next(line for line in text.splitlines() if line.startswith(name)).split("  ")[-1].strip()


def test_rows_that_a_mask_splits_count_once():
    def model():
        with pyro.plate("rows", len(Y)):
            x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([3]).to_event(1))
            z = pyro.sample("z", dist.Bernoulli(0.5))
            pyro.sample("y", dist.Normal(x.sum(-1) + z, 1.0).mask(KNOWN), obs=Y)

    text = explained(model)
    assert role(text, "x") == role(text, "z") == "latent, 40 independent units"


@pytest.mark.parametrize("together, units", [(1, "2 × 20"), (4, "10")])
def test_nested_plates_and_units_that_are_no_rows(together, units):
    def model():
        z = pyro.sample("z", dist.Poisson(2.0).expand([2, 20]).to_event(2))
        pyro.sample("y", dist.Normal(z.reshape(-1, together).sum(1), 1.0).to_event(1), obs=Y[::together])

    assert role(explained(model), "z") == f"latent, {units} independent units"


def test_steps_are_the_turns_of_the_loop():
    def model():
        with pyro.plate("ponds", 8):
            frogs = pyro.sample("founders", dist.Poisson(5.0))
            for t, seen in enumerate(Y.reshape(5, 8)):
                stayed = pyro.sample(f"stayed_{t}", dist.Binomial(frogs, 0.7))
                frogs = stayed + pyro.sample(f"came_{t}", dist.Poisson(2.0))
                pyro.sample(f"seen_{t}", dist.Binomial(frogs, 0.5), obs=seen)

    text = explained(model)
    assert role(text, "stayed") == role(text, "came") == "latent, Markov chain, 5 steps in each of 8 series"
    assert role(text, "founders") == "latent, one step of a Markov chain in each of 8 series"


def regression(width):
    x = torch.arange(len(Y) * width).reshape(len(Y), width).double().add(1).sin()
    beta = pyro.sample("beta", dist.Normal(0.0, 1.0).expand([width]).to_event(1))
    scale = pyro.sample("scale", dist.HalfNormal(1.0))
    with pyro.plate("rows", len(Y)):
        pyro.sample("y", dist.Poisson(pyro.sample("effect", dist.Normal(x @ beta, scale)).exp()), obs=Y)


def test_coefficients_get_a_note_only_where_it_matters():
    note = "Not averaged over 'beta'"
    assert note not in explained(regression, 3) and note not in explained(regression, 50)
    assert note in explained(regression, 3, params=["scale"])
    assert note in MHAARRBKernel(regression).explain(50)


def test_a_run_lists_the_deterministic_sites_that_it_kept():
    kernel = MHAARKernel(lambda: pyro.deterministic("twice", 2 * pyro.sample("x", dist.Normal(0.0, 1.0))))
    run(kernel, draws=2, warmup=0, save_params=["twice"])
    assert role(kernel.explain(), "twice").startswith("deterministic")


def with_factor(form):
    scale = pyro.sample("scale", dist.Gamma(2.0, 1.0))
    with pyro.plate("rows", len(Y)):
        counts = pyro.sample("counts", dist.Poisson(3.0))
    pyro.factor("fit", form(-((counts - Y) ** 2), scale))


def test_a_sum_in_a_factor():
    advice = "leave out the `sum` in 'fit'"
    assert advice in explained(with_factor, lambda terms, scale: terms.sum() / scale - scale.log())
    assert "40 independent units" in explained(with_factor, lambda terms, scale: terms / scale)
    # No rewrite would separate these.
    for form in (lambda terms, _: -(terms.sum() ** 2), lambda terms, _: (terms * terms.mean()).sum()):
        text = explained(with_factor, form)
        assert "Not averaged over 'counts'" in text and advice not in text


def test_a_diagonal_covariance():
    def model(correlated):
        rho = pyro.sample("rho", dist.Uniform(0.0, 0.9))
        covariance = (1 - rho) * torch.eye(len(Y)) + rho * correlated
        effects = pyro.sample("effects", dist.MultivariateNormal(torch.zeros(len(Y)), covariance))
        pyro.sample("y", dist.Poisson(effects.exp()).to_event(1), obs=Y)

    assert "The covariance of 'effects' is diagonal" in explained(model, False)
    assert "diagonal" not in explained(model, True)


@pytest.mark.slow
def test_a_long_loop_over_units_but_not_one_over_time():
    def model(carry):
        level = 0.0
        for t in range(500):
            level = pyro.sample(f"level_{t}", dist.Normal(level if carry else 0.0, 1.0))
            pyro.sample(f"y_{t}", dist.Normal(level, 1.0), obs=Y[t % 40])

    assert "`pyro.plate` in place of the loop over units" in explained(model, False)
    assert "plate" not in explained(model, True)


def test_a_change_point_that_is_recorded_at_each_value():
    def model(sliced):
        tau, y = pyro.sample("tau", dist.Categorical(torch.ones(60))), Y.repeat(2)
        total = y[:tau].sum() if sliced else torch.where(torch.arange(len(y)) < tau, y, 0.0).sum()
        pyro.sample("y", dist.Normal(total, 10.0), obs=Y.sum())

    assert "It took 60 recordings" in explained(model, True) and "recordings" not in explained(model, False)


def guarded(x, n):
    try:
        return torch.linalg.cholesky(x[:1, None] + 9).sum()
    except torch.linalg.LinAlgError:
        return x[0]


@pytest.mark.parametrize(
    "slow, advice, fast",
    [
        (
            lambda x, n: x[0] if x[0] > 0 else x[1],
            "`torch.where(c",
            lambda x, n: torch.where(x[0] > 0, *x[:2]),
        ),
        (lambda x, n: math.exp(x[0]), "`z.exp()`", lambda x, n: x[0].exp()),
        (lambda x, n: x[0].item(), "keep the value a tensor", lambda x, n: x[0]),
        (lambda x, n: float(np.sin(x.numpy()).sum()), "torch's functions", lambda x, n: x.sin().sum()),
        (lambda x, n: x[: int(n)].sum(), "`torch.arange", lambda x, n: (x * (torch.arange(20) < n)).sum()),
        (lambda x, n: x[x > 0].sum(), "`x[mask]`", lambda x, n: torch.where(x > 0, x, 0.0).sum()),
        (lambda x, n: x[len(f"{x[0]}") * 0], "do not print", lambda x, n: x[0]),
        (guarded, "`cholesky_ex`", lambda x, n: torch.linalg.cholesky_ex(x[:1, None] + 9)[0].sum()),
    ],
)
def test_each_way_off_the_slow_path(slow, advice, fast):
    def model(mean):
        x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([20]).to_event(1))
        pyro.sample("y", dist.Normal(mean(x, pyro.sample("n", dist.Poisson(3.0))), 1.0), obs=Y[1])

    assert advice in explained(model, slow).partition("To leave the slow path")[2]
    assert explained(model, fast).startswith("The model is recorded")
