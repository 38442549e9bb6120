"""The kernels under Pyro's runners."""

import copy
import io
import math
import pickle
import re
import sys
import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import assert_moments, run
from pyro.infer import MCMC, Predictive
from pyro.infer.autoguide import init_to_median, init_to_uniform, init_to_value
from pyro.infer.mcmc import StreamingMCMC

from pyro_mhaar import MHAARKernel, MHAARRBKernel, MixingWarning, ModelError

Y = [-2.1, -1.7, 2.2, 1.6, 2.4, 0.1]


def mixture(y):
    weights = pyro.sample("weights", dist.Dirichlet(torch.ones(2)))
    shift = pyro.sample("a_shift", dist.Normal(100.0, 1.0)) - 100
    with pyro.plate("data", len(y)):
        label = pyro.sample("label", dist.Categorical(weights))
        loc = pyro.deterministic("loc", torch.tensor([-2.0, 2.0])[label] + shift, 0)
        pyro.sample("y", dist.Normal(loc, 1.5), obs=y)


def many_sites(y):
    """More sites than Pyro is left to pack one by one, of two types, each far from the others."""
    scale = pyro.sample("scale", dist.Uniform(1.0, 1.5))
    for i in range(30):
        pyro.sample(f"x_{i}", dist.Normal(100.0 * i, scale))
    pyro.sample("label", dist.Categorical(torch.ones(2, 3)).to_event(1))


def short(kernel, y=Y, draws=60, warmup=20, **options):
    return run(kernel, torch.tensor(y), draws=draws, warmup=warmup, **options)


@pytest.mark.on_the_cpu  # with a GPU's random numbers, one label never changes in so few draws
def test_summary_diagnostics_and_predictive_with_integer_sites(capsys):
    # Every label must be in doubt: one that never changes makes Pyro's `n_eff` NaN for the whole site.
    mcmc = short(MHAARKernel(mixture), [y / 10 for y in Y])
    samples = mcmc.get_samples()
    assert {name: draws.shape[1:] for name, draws in samples.items()} == {
        "a_shift": (),
        "label": (6,),
        "weights": (2,),
    }
    assert samples["label"].dtype == torch.long
    assert torch.allclose(samples["weights"].sum(-1), torch.tensor(1.0))
    mcmc.summary()
    assert f"label[5]      {samples['label'][:, 5].double().mean():.2f}" in capsys.readouterr().out
    diagnostics = mcmc.diagnostics()
    assert diagnostics["label"]["n_eff"][5] > 5
    assert 0.1 < diagnostics["acceptance rate"]["chain 0"] < 1
    loc = Predictive(mixture, samples, return_sites=["loc"])(torch.tensor(Y))["loc"]
    assert torch.allclose(loc.reshape(60, 6), 4.0 * samples["label"] - 102 + samples["a_shift"][:, None])
    stored = io.BytesIO()
    torch.save(copy.deepcopy(samples), stored)
    assert torch.equal(
        torch.load(io.BytesIO(stored.getvalue()), weights_only=True)["label"], samples["label"]
    )


def test_progress_bar_shows_step_size_and_acceptance_rate(capsys, monkeypatch):
    for name in ("CI", "PYTEST_XDIST_WORKER"):  # Pyro hides its bar under either
        monkeypatch.delenv(name, raising=False)
    MCMC(MHAARKernel(mixture, step_size=0.25, adapt=False), 10, 0).run(torch.tensor(Y))
    assert "step size=2.50e-01, acc. rate=" in capsys.readouterr().err


@pytest.mark.parametrize(
    "model, names", [(mixture, ["weights", "a_shift"]), (many_sites, ["x_7", "label", "x_12"])]
)
def test_save_params_in_any_order(model, names):
    everything = short(MHAARKernel(model)).get_samples()
    pyro.set_rng_seed(0)
    some = short(MHAARKernel(model), save_params=names).get_samples()
    assert set(some) == set(names)
    assert all(torch.equal(some[name], everything[name]) for name in names)
    with pytest.raises(ModelError, match="`save_params` names 'nothing'"):
        short(MHAARKernel(model), save_params=["nothing"])


@pytest.mark.parametrize("model", [mixture, many_sites])
def test_a_hook_sees_every_draw(model):
    seen = []
    samples = short(
        MHAARKernel(model), hook_fn=lambda kernel, draw, stage, i: seen.append((stage, draw))
    ).get_samples()
    assert [stage for stage, _ in seen] == ["Warmup"] * 20 + ["Sample"] * 60
    assert set(seen[0][1]) == set(samples)
    for name, draws in samples.items():
        assert torch.equal(torch.stack([draw[name] for _, draw in seen[20:]]), draws)


def two_modes(y):
    pyro.sample("y", dist.Normal(pyro.sample("x", dist.LogNormal(0.0, 9.0)).log().square(), 0.1), obs=y[0])


@pytest.mark.parametrize("side", [-1.0, 1.0])
def test_initial_params_are_unconstrained_and_choose_the_mode(side):
    kernel = MHAARKernel(two_modes)
    draws = short(kernel, [25.0], initial_params={"x": torch.tensor(4 * side)}).get_samples()["x"]
    assert (draws.log() - 5 * side).abs().max() < 0.1
    strategy = init_to_value(values={"x": torch.tensor(math.exp(4 * side))})
    draws = short(MHAARKernel(two_modes, init_strategy=strategy), [25.0]).get_samples()["x"]
    assert (draws.log() - 5 * side).abs().max() < 0.1


def test_initial_params_for_some_sites_and_bad_ones():
    kernel = MHAARKernel(mixture)
    kernel.initial_params = {"weights": torch.zeros(1), "label": torch.tensor([1, 1, 0, 0, 1, 0])}
    kernel.setup(0, torch.tensor(Y))
    assert kernel.initial_params["weights"].tolist() == [0.5, 0.5]
    assert kernel.initial_params["label"].tolist() == [1, 1, 0, 0, 1, 0]
    with pytest.raises(ModelError, match="site 'weights'.*unconstrained"):
        short(MHAARKernel(mixture), initial_params={"weights": torch.ones(2) / 2})
    with pytest.raises(ModelError, match="names 'shift'"):
        short(MHAARKernel(mixture), initial_params={"shift": torch.tensor(0.0)})


@pytest.mark.parametrize("strategy", [init_to_median, init_to_uniform(radius=0.1)])
def test_pyros_strategies_work_beside_discrete_sites(strategy):
    assert abs(short(MHAARKernel(mixture, init_strategy=strategy)).get_samples()["a_shift"].mean() - 100) < 2


def test_sample_goes_on_from_the_values_that_it_is_given():
    kernel = MHAARKernel(two_modes, adapt=False, step_size=1e-3)
    kernel.setup(0, torch.tensor([25.0]))
    assert abs(kernel.sample({"x": torch.tensor(-5.0).exp()})["x"].log() + 5) < 0.01


def test_chains_in_turn_each_get_their_own_start():
    with pytest.warns(UserWarning, match="drawn sequentially"), pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch.multiprocessing, "cpu_count", lambda: 2)
        mcmc = short(
            MHAARKernel(two_modes), [25.0], num_chains=2, initial_params={"x": torch.tensor([-4.0, 4.0])}
        )
    assert mcmc.get_samples(group_by_chain=True)["x"].log().mean(1).round().tolist() == [-5, 5]


@pytest.mark.slow
@pytest.mark.parametrize("context", ["fork", "spawn"])
@pytest.mark.filterwarnings("ignore:.*fork.*")
def test_chains_in_processes(context, monkeypatch):
    if context == "fork" and (torch.cuda.is_available() or sys.platform == "win32"):
        pytest.skip("CUDA does not survive a fork, and Windows has none")
    monkeypatch.setattr(torch.multiprocessing, "cpu_count", lambda: 8)
    kernel = MHAARKernel(mixture)
    short(kernel)  # a kernel that has run must still pickle
    mcmc = short(kernel, num_chains=2, mp_context=context, save_params=["label", "a_shift"])
    samples = mcmc.get_samples(group_by_chain=True)
    assert samples["label"].shape == (2, 60, 6) and samples["label"].dtype == torch.long
    assert not torch.equal(*samples["a_shift"])
    assert (samples["a_shift"].mean(1) - 100).abs().max() < 1


@pytest.mark.parametrize("model", [mixture, many_sites])
def test_streaming_statistics_equal_those_of_the_draws(model):
    samples = short(MHAARKernel(model)).get_samples()
    pyro.set_rng_seed(0)
    streaming = StreamingMCMC(MHAARKernel(model), 60, 20, disable_progbar=True)
    streaming.run(torch.tensor(Y))
    for name, statistics in streaming.get_statistics(group_by_chain=False).items():
        assert torch.allclose(statistics["mean"], samples[name].mean(0))


def test_arviz_from_pyro():
    with warnings.catch_warnings(action="ignore"):
        arviz = pytest.importorskip("arviz")
        if not hasattr(arviz, "from_pyro"):
            pytest.skip("ArviZ 1.x has no converter for Pyro")
        data, simpler = (arviz.from_pyro(short(MHAARKernel(model))) for model in (mixture, normal_means))
    assert data.posterior["label"].shape == (1, 60, 6)
    assert simpler.log_likelihood["y"].shape[:2] == (1, 60)
    assert not data.sample_stats["diverging"].any()


def normal_means(y):
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    with pyro.plate("data", len(y)):
        pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(mu, 1.0)), 1.0), obs=y)


@pytest.mark.slow
def test_one_kernel_twice_on_different_data():
    kernel = pickle.loads(pickle.dumps(MHAARKernel(normal_means)))
    for y in ([3.0] * 4, [-2.0] * 10):
        samples = short(kernel, y, draws=1000, warmup=100).get_samples()
        assert samples["z"].shape == (1000, len(y))
        assert_moments(samples["mu"], sum(y) / (len(y) + 2), (1 + len(y) / 2) ** -0.5)


def test_tuning_is_frozen_after_warm_up_and_the_seed_fixes_the_draws():
    tunings = []

    def hook(kernel, draw, stage, i):
        saved = kernel._run.chains.state_dict()["tuning"]
        tunings.append(repr([saved[part] for part in ("fit", "affine fits", "plan", "steps")]))

    first = short(MHAARKernel(normal_means), draws=30, warmup=70, hook_fn=hook).get_samples()
    assert len(set(tunings[69:])) == 1 < len(set(tunings[:69]))
    pyro.set_rng_seed(0)
    assert torch.equal(first["z"], short(MHAARKernel(normal_means), draws=30, warmup=70).get_samples()["z"])


def test_explain_before_and_after_a_run():
    kernel = MHAARRBKernel(normal_means, candidates="prior", num_particles=7)
    assert "has not run yet" in kernel.explain()
    assert "z     latent, 6 independent units" in kernel.explain(torch.tensor(Y))
    short(kernel)
    moves = kernel.explain().split("move\n")[1].splitlines()[0]
    assert re.fullmatch(r"1 +MHAAR-RB +[\d.]+ .s +MHAAR-RB over 'z': 7 candidates from the prior", moves)


def test_a_site_that_never_moved_is_reported():
    with pytest.warns(MixingWarning, match="'mu' never moved"):
        short(MHAARKernel(normal_means, step_size=1e9, adapt=False))
