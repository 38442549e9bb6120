"""Replicated data, against the distributions that they should follow given each draw."""

import math
import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import LEVEL, SIGMAS
from runs import DATA, KERNELS, conjugate, hidden_states, plate, sample, simulated, unrecordable, with_draws
from scipy import stats

from pyro_mhaar import MHAARKernel, ModelError, to_arviz
from pyro_mhaar._results import predictive

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.0 once a day
    az = pytest.importorskip("arviz")

pytestmark = pytest.mark.on_the_cpu
SHOWN = torch.tensor([True, False, True, True])


def replicated(model, draws, data=DATA):
    results = to_arviz(with_draws(model, draws, data), posterior_predictive=True)
    again, observed = results.posterior_predictive, results.observed_data
    assert {name: ("chain", "draw", *x.dims) for name, x in observed.items()} == {
        name: x.dims for name, x in again.items()
    }
    return {name: x.values for name, x in again.items()}, {name: x.values for name, x in observed.items()}


def assert_white(errors):
    """That `[chain, draw, ...]` are independent standard normals."""
    errors = np.asarray(errors).reshape(math.prod(errors.shape[:2]), -1)
    assert stats.kstest(errors.ravel(), "norm").pvalue > LEVEL
    correlations = errors.T @ errors / len(errors)
    assert np.abs(correlations - np.diag(np.diag(correlations))).max() < (SIGMAS + 1) / len(errors) ** 0.5
    assert abs((errors[1:] * errors[:-1]).mean()) < SIGMAS / errors.size**0.5


@pytest.fixture
def batched(monkeypatch):
    monkeypatch.setattr(predictive, "_by_running", None)


@pytest.fixture(params=["batched", "draw by draw"])
def each_way(request, monkeypatch):
    def refuse(*_):
        raise predictive.Escape

    monkeypatch.setattr(
        predictive, *(("_by_running", None) if request.param == "batched" else ("_by_record", refuse))
    )


@pytest.fixture
def mu():
    return 5 * torch.randn(2, 100)


def test_a_loop_is_replicated_one_step_ahead(each_way, mu):
    def model(y):
        mu, last = pyro.sample("mu", dist.Normal(0.0, 1.0)), 0.0
        pyro.factor("tilt", -mu)
        for t in range(4):
            last = pyro.sample(f"y_{t}", dist.Normal(mu + 3 * last, 2.0), obs=y[t])
            pyro.sample(f"same_{t}", dist.Normal(mu, 1.0), obs=y[0])
            pyro.sample(f"fixed_{t}", dist.Normal(0.0, 1.0), obs=y[0])

    again, _ = replicated(model, {"mu": mu})
    mu = mu.numpy()[..., None]
    assert set(again) == {"y", "same", "fixed"}
    errors = (again["y"] - mu - 3 * np.r_[0, DATA[:-1]]) / 2, again["same"] - mu, again["fixed"]
    assert_white(np.concatenate(errors, -1))


def test_data_and_distributions_that_broadcast(each_way, mu):
    def model(y):
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        with pyro.poutine.scale(scale=0.1):
            pyro.sample("no plate", dist.Normal(mu, 1.0), obs=y)
        pyro.sample("rows", dist.MultivariateNormal(mu.expand(2), torch.eye(2)), obs=y.reshape(2, 2))
        with pyro.plate("units", 4), pyro.plate("twice", 2):
            pyro.sample("repeated", dist.Normal(mu, 1.0), obs=y)

    again, observed = replicated(model, {"mu": mu})
    np.testing.assert_array_equal(observed["repeated"], [DATA, DATA])
    assert_white(np.concatenate([x.reshape(2, 100, -1) for x in again.values()], -1) - mu.numpy()[..., None])


def test_masked_elements_have_no_replicate(each_way, mu):
    def model(y):
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        with pyro.plate("units", 4):
            pyro.sample("never", dist.Normal(mu, 1.0).mask(False), obs=y)
            pyro.sample("gaps", dist.Normal(mu, 1.0), obs=y, obs_mask=SHOWN)
            pyro.sample("nan", dist.NanMaskedNormal(mu, 1.0), obs=y.where(SHOWN, torch.nan))
            with pyro.poutine.mask(mask=SHOWN):
                pyro.sample("counts", dist.Poisson(mu.abs().where(SHOWN, torch.nan)), obs=y)
        pyro.sample("event", dist.MultivariateNormal(mu.expand(4), torch.eye(4)), obs=y, obs_mask=SHOWN)

    imputed = {name: torch.randn(2, 100, 4) for name in ("gaps_unobserved", "event_unobserved")}
    again, observed = replicated(model, {"mu": mu} | imputed)
    assert set(again) == {"gaps_observed", "nan", "counts", "event_observed"}
    for name, values in again.items():
        assert (np.isnan(values) == ~SHOWN.numpy()).all()
        np.testing.assert_array_equal(observed[name], np.where(SHOWN, DATA, np.nan))
    mu, counts = mu.numpy()[..., None], again.pop("counts")[..., SHOWN]
    assert_white(np.concatenate([x[..., SHOWN] - mu for x in again.values()], -1))
    assert abs(((counts - abs(mu)) / abs(mu) ** 0.5).mean()) < SIGMAS / counts.size**0.5


def test_a_mask_that_a_latent_sets(each_way):
    def model(y):
        with pyro.plate("units", 4):
            on = pyro.sample("on", dist.Bernoulli(0.5))
            pyro.sample("y", dist.Normal(0.0, 1.0).mask(on > 0), obs=y)

    on = (torch.rand(1, 30, 4) < 0.5).double()
    again, observed = replicated(model, {"on": on})
    assert (np.isnan(again["y"]) == (on == 0).numpy()).all() and tuple(observed["y"]) == DATA


def test_multinomial_rows_keep_their_totals(each_way):
    def model(y):
        shares = pyro.sample("shares", dist.Dirichlet(torch.ones(3)))
        pyro.sample("y", dist.Multinomial(probs=shares), obs=y)
        pyro.sample("wide", dist.DirichletMultinomial(2 * shares), obs=y)

    shares = dist.Dirichlet(torch.full((3,), 5.0)).sample([1, 200])
    again, _ = replicated(model, {"shares": shares}, [[3.0, 0, 4], [10, 20, 10]])
    totals, shares = np.array([[7], [40]]), shares.numpy()[:, :, None]
    for name, inflation in ("y", 1), ("wide", (totals + 2) / 3):
        assert (again[name].sum(-1) == [7, 40]).all() and again[name].dtype == np.int64
        errors = (again[name] - totals * shares) / (inflation * totals * shares * (1 - shares)) ** 0.5
        assert np.abs(errors.mean((0, 1))).max() < SIGMAS / 200**0.5
        assert abs((errors**2).mean() - 1) < SIGMAS * (errors**2).std() / 400**0.5


def test_a_simulator_and_the_slow_path(mu):
    again, _ = replicated(simulated, {"mu": mu})
    assert_white(again["y"] - mu.numpy()[..., None])
    again, _ = replicated(unrecordable, {"mu": mu})
    assert_white(again["y"] - np.sinh(mu.numpy()))


def test_each_model_of_a_jump_is_batched(batched):
    results = to_arviz(sample(KERNELS["jump"](), 60), posterior_predictive=True)
    assert len(np.unique(results.posterior["k"])) > 1
    assert_white((results.posterior_predictive["y"] - results.posterior["parts"].sum("terms")).values)


def test_a_latent_that_was_not_kept_is_named(each_way, mu):
    with pytest.raises(ModelError, match="of 'y' (needs|may need) the draws of 'z'.*`save_params`"):
        replicated(plate, {"mu": mu})


def test_only_what_the_data_read_must_be_kept(batched, mu):
    def model(y):
        mean = pyro.deterministic("mean", 2 * pyro.sample("mu", dist.Normal(0.0, 1.0)))
        pyro.sample("y", dist.Normal(mean, 1.0), obs=y)

    assert_white(replicated(model, {"mean": mu})[0]["y"] - mu.numpy()[..., None])
    z = torch.randn(2, 100, 4)
    assert_white(replicated(plate, {"z": z})[0]["y"] - z.numpy())
    with pytest.raises(ModelError, match="needs 'mu'"):
        to_arviz(with_draws(model, {"mean": mu}), log_likelihood=True)
    results = to_arviz(with_draws(model, {"mean": 2 * mu, "mu": mu}), log_likelihood=True)
    np.testing.assert_allclose(results.log_likelihood["y"], stats.norm.logpdf(DATA, 2 * mu[..., None]))


def test_what_cannot_be_replicated_is_explained(mu):
    class NoSampler(dist.Normal):
        def sample(self, sample_shape=()):
            raise NotImplementedError

    def factor(y):
        pyro.factor("y", -pyro.sample("mu", dist.Normal(0.0, 1.0)).square())

    def density(y):
        pyro.sample("y", NoSampler(pyro.sample("mu", dist.Normal(0.0, 1.0)), 1.0), obs=y[0])

    with pytest.raises(ModelError, match="no data to replicate"):
        replicated(factor, {"mu": mu})
    with pytest.raises(ModelError, match="'y' cannot be replicated, since its NoSampler"):
        replicated(density, {"mu": mu})
    with pytest.raises(ValueError, match="must be True or False"):
        to_arviz(with_draws(conjugate, {"mu": mu}), posterior_predictive=100)


def test_a_seed_fixes_the_replicates(mu):
    found = []
    for seed in 1, 1, 2:
        torch.manual_seed(seed)
        found.append(replicated(conjugate, {"mu": mu})[0]["y"])
    assert (found[0] == found[1]).all() and (found[0] != found[2]).all()


@pytest.mark.slow
@pytest.mark.skipif(not az.__version__.startswith("0."), reason="ArviZ 1.x has other plots")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # of Matplotlib, at what ArviZ passes it
@pytest.mark.parametrize("name", ["counts", "series", "hidden states"])
def test_arviz_plots_them(name):
    pytest.importorskip("matplotlib").use("agg")
    from matplotlib import pyplot

    kernel = MHAARKernel(hidden_states) if name == "hidden states" else KERNELS[name]()
    axes = az.plot_ppc(to_arviz(sample(kernel), posterior_predictive=True), num_pp_samples=5)
    assert len(axes.lines) > 5
    pyplot.close("all")
