import math
import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import run
from runs import DATA, KERNELS, sample

from pyro_mhaar import BatchedMCMC, MHAARKernel, to_arviz
from pyro_mhaar._results import arviz as _arviz
from pyro_mhaar._results import derived

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.0 once a day
    az = pytest.importorskip("arviz")

SAMPLE = ("chain", "draw")


def survey(y):
    rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
    pyro.deterministic("log_rate", rate.log())
    pyro.factor("tilt", -0.1 * rate)
    with pyro.plate("sites", 3, dim=-2):
        animals = pyro.sample("animals", dist.Poisson(rate))
        pyro.deterministic("expected", animals / 2)
        with pyro.plate("visits", len(y), dim=-1):
            pyro.sample("y", dist.Binomial(animals, 0.5), obs=y.expand(3, -1))
    pyro.deterministic("double_rate", 2 * rate)


def switching(y):
    b_0 = pyro.sample("b_0", dist.Normal(0.0, 1.0))
    b_1 = pyro.sample("b_1", dist.Normal(0.0, 1.0))
    z = pyro.sample("z_0", dist.Categorical(torch.ones(2)))
    for t in range(1, 12):
        z = pyro.sample(f"z_{t}", dist.Categorical(torch.tensor([[0.8, 0.2], [0.3, 0.7]])[z]))
        mean = pyro.deterministic(f"mean_{t}", b_0 + b_1 * z)
        if t % 3 == 0:
            pyro.sample(f"y_{t}", dist.Normal(mean, 1.0), obs=y[t // 3])


def host(draws):
    return draws.cpu().numpy()


@pytest.mark.parametrize("batched", [True, False])
def test_plates_integers_deterministic_sites_and_data(batched, monkeypatch):
    monkeypatch.setattr(derived, "_by_running", None)  # a recordable model must not be run for each draw
    kernel = MHAARKernel(survey)
    mcmc = sample(kernel, 40) if batched else run(kernel, torch.tensor(DATA), draws=40, warmup=20)
    data, draws = to_arviz(mcmc), mcmc.get_samples(group_by_chain=True)
    posterior = data.posterior
    assert set(posterior.data_vars) == {"rate", "log_rate", "double_rate", "animals", "expected"}
    assert posterior["animals"].dims == posterior["expected"].dims == (*SAMPLE, "sites")
    assert posterior["animals"].dtype == np.int64
    np.testing.assert_array_equal(posterior["animals"], host(draws["animals"][..., 0]))
    np.testing.assert_allclose(posterior["expected"], posterior["animals"] / 2)
    np.testing.assert_allclose(posterior["log_rate"], host(draws["rate"].log()))
    assert list(data.observed_data.data_vars) == ["y"]
    assert data.observed_data["y"].dims == ("sites", "visits")
    np.testing.assert_array_equal(data.observed_data["y"][1], DATA)
    assert not data.sample_stats["diverging"].any()
    if batched:
        assert float(az.summary(data, round_to="none")["mean"]["rate"]) == pytest.approx(
            draws["rate"].mean().item()
        )


def test_a_loop_is_stacked_in_the_order_of_its_steps():
    mcmc = sample(MHAARKernel(switching))
    data, draws = to_arviz(mcmc), mcmc.get_samples(group_by_chain=True)
    posterior = data.posterior
    assert set(posterior.data_vars) == {"b_0", "b_1", "z", "mean"}
    assert posterior["z"].dims == (*SAMPLE, "time") and posterior["z"].dtype == np.int64
    for t in range(1, 12):
        np.testing.assert_array_equal(posterior["z"].sel(time=t), host(draws[f"z_{t}"]))
        mean = draws["b_0"] + draws["b_1"] * draws[f"z_{t}"]
        np.testing.assert_allclose(posterior["mean"].sel(mean_time=t), host(mean))
    assert data.observed_data["y_time"].values.tolist() == [3, 6, 9]
    np.testing.assert_array_equal(data.observed_data["y"], DATA[1:])


def test_the_statistics_belong_to_their_draws():
    mcmc = sample(KERNELS["no latents"](), 60)
    data = to_arviz(mcmc)
    stats, moved = data.sample_stats, np.diff(data.posterior["mu"]) != 0
    np.testing.assert_array_equal(stats["accepted"][:, 1:], moved)
    assert stats["accepted"].values[stats["log_ratio"].values > 0].all()
    np.testing.assert_allclose(stats["acceptance_rate"], np.minimum(1, np.exp(stats["log_ratio"].values)))


def test_a_deterministic_site_that_reads_a_dropped_site_is_left_out():
    posterior = to_arviz(sample(MHAARKernel(survey), save_params=["rate"])).posterior
    assert set(posterior.data_vars) == {"rate", "log_rate", "double_rate"}
    np.testing.assert_allclose(posterior["double_rate"], 2 * posterior["rate"])


def test_a_model_that_cannot_be_recorded():
    def model(y):
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        pyro.deterministic("sinh", torch.tensor(math.sinh(mu.item())))
        shift = pyro.sample("shift", dist.Normal(0.0, 1.0))
        pyro.deterministic("mean", torch.tensor((mu + shift).item()))
        pyro.sample("residual", dist.Normal(0.0, 1.0), obs=y[0] - mu - shift)

    data = to_arviz(sample(MHAARKernel(model), save_params=["mu"]))
    assert set(data.posterior.data_vars) == {"mu", "sinh"} and not hasattr(data, "observed_data")
    np.testing.assert_allclose(data.posterior["sinh"], np.sinh(data.posterior["mu"]))


def test_draws_of_varying_size_stay_padded():
    posterior = to_arviz(sample(KERNELS["jump"](), 40)).posterior
    assert posterior["parts"].dims == (*SAMPLE, "terms")
    np.testing.assert_array_equal(posterior["parts"].count("terms"), posterior["k"] + 1)
    np.testing.assert_allclose(posterior["sums"], posterior["parts"].values.cumsum(-1))


def test_names_that_would_clash_are_kept_apart():
    def model(y):
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        with pyro.plate("time", 2):
            for t in range(3):
                pyro.sample(f"x_{t}", dist.Normal(pyro.sample(f"z_{t}", dist.Normal(z, 1.0)), 1.0))

    posterior = to_arviz(sample(MHAARKernel(model), 4, 0)).posterior
    assert set(posterior.data_vars) == {"z", "z_0", "z_1", "z_2", "x"}
    assert posterior["x"].dims == (*SAMPLE, "x_time", "time")


def test_it_leaves_the_random_state_alone():
    mcmc = sample(MHAARKernel(survey), 4, 0, save_params=["rate"])
    before = torch.get_rng_state()
    to_arviz(mcmc)
    assert torch.equal(torch.get_rng_state(), before)


def test_misuse_is_explained(monkeypatch):
    with pytest.raises(ValueError, match="must be Pyro's `MCMC`"):
        to_arviz({})
    with pytest.raises(RuntimeError, match="Call `run` first"):
        to_arviz(BatchedMCMC(MHAARKernel(survey), 1))
    mcmc = sample(KERNELS["no latents"](), 2, 0)
    monkeypatch.setattr(_arviz.importlib.util, "find_spec", lambda name: None)
    with pytest.raises(ImportError, match="pip install arviz"):
        to_arviz(mcmc)


def test_a_complex_deterministic_site_keeps_its_imaginary_part():
    def model():
        pyro.deterministic("phase", torch.exp(1j * pyro.sample("z", dist.Normal(0.0, 1.0))))

    posterior = to_arviz(run(MHAARKernel(model), draws=10, warmup=0)).posterior
    np.testing.assert_allclose(posterior["phase"].values, np.exp(1j * posterior["z"].values))
