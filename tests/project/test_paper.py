"""The scripts for the paper's experiments: that they run, and that what they measure with is right."""

import importlib
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import LEVEL, SIGMAS
from scipy import stats
from torch.utils._python_dispatch import TorchDispatchMode

from pyro_mhaar._model.devices import set_default_device

EXPERIMENTS = [
    "toy",
    pytest.param("change_points", marks=pytest.mark.slow),
    pytest.param("stable", marks=pytest.mark.slow),
    "gaussian_process",
    "series",
]


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2])
    set_default_device(torch.device("cpu"))  # the scripts are written for the CPU
    return lambda name: importlib.import_module(f"examples.paper.{name}")


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_quick_mode_writes_a_table_and_a_figure(load, name, tmp_path):
    load(name).main(["--quick", "--output", str(tmp_path)])
    assert " ± " in (tmp_path / f"{name}.md").read_text(encoding="utf-8")
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")


def test_a_resumed_experiment_samples_nothing_and_reports_the_same(load, tmp_path, monkeypatch):
    arguments = ["--quick", "--resume", "--output", str(tmp_path)]
    load("series").main(arguments)
    first = (tmp_path / "series.md").read_bytes()
    monkeypatch.setattr(load("lab"), "BatchedMCMC", None)
    load("series").main(arguments)
    assert (tmp_path / "series.md").read_bytes() == first


@pytest.mark.parametrize(
    "a, count, chance", [(2, 1, 0.6667), (2, 2, 0.7778), (5, 10, 0.7674), (10, 2, 0.2562), (10, 100, 0.8869)]
)
def test_the_toy_flips_as_often_as_its_closed_form_says(load, a, count, chance):
    toy = load("toy")
    assert toy.exact_flip_chance(a, count) == pytest.approx(chance, abs=1e-4)
    measured = toy.flip_chance(a, count, 20_000)
    assert abs(measured.value - chance) < SIGMAS * measured.error


@pytest.mark.parametrize("time, extrapolated", [(1, False), (9, False), (300, True), (5000, True)])
def test_the_autocorrelation_time_of_an_autoregression(load, time, extrapolated):
    memory, draws = (time - 1) / (time + 1), [torch.randn(256)]
    for _ in range(400):
        draws.append(memory * draws[-1] + (1 - memory**2) ** 0.5 * torch.randn(256))
    estimate = load("autocorrelation").autocorrelation_time(3 * torch.stack(draws, 1), 9.0)
    assert estimate.extrapolated == extrapolated
    assert abs(estimate.value - time) < SIGMAS * estimate.error < 0.4 * time


def test_chains_that_never_move_have_no_autocorrelation_time(load):
    still = torch.randn(8, 1).expand(8, 50)
    assert str(load("autocorrelation").autocorrelation_time(still, 1.0)) == "unresolved"


def log_density(model, values, *data):
    return pyro.poutine.trace(pyro.condition(model, values)).get_trace(*data).log_prob_sum()


def test_the_series_starts_from_its_models_posterior(load):
    series = load("series")
    y = series.simulate(5)
    exact, names = series.posterior(y), ["theta", *[f"z_{t}" for t in range(5)]]
    gaps = [log_density(series.model, dict(zip(names, x)), y) - exact.log_prob(x) for x in exact.sample((5,))]
    assert torch.stack(gaps).std() < 1e-8


@pytest.mark.parametrize("alpha", [0.9, 1.8])
def test_the_noise_gives_a_stable_law(load, alpha):
    stable = load("stable")
    noise = [law.sample((20_000,)) for law in stable.noise_laws().values()]
    ours = stable.standard_stable(torch.tensor(alpha), *noise)
    assert stats.ks_2samp(ours, stats.levy_stable.rvs(alpha, 0, size=20_000, random_state=0)).pvalue > LEVEL


@pytest.mark.parametrize("name", ["MHAAR-RB", "MwG", "AIS"])
def test_more_fast_variables_need_no_more_eigendecompositions(load, name):
    class Counter(TorchDispatchMode):
        matrices = 0

        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            if "eigh" in str(operation):
                self.matrices += args[0].shape[:-2].numel()
            return operation(*args, **kwargs or {})

    process = load("gaussian_process")
    chains = process.kernel_for(name, 20)._start(process.simulate(6), {}, 0, [{}])
    chains.step()  # the first one builds its functions, and tries them on an example
    with Counter() as counter:
        chains.step()
    # One at the proposal and one at the current θ. Gibbs needs the latter in both of its halves.
    assert counter.matrices == (3 if name == "MwG" else 2)


def test_the_gaussian_process_has_the_papers_likelihood(load):
    process = load("gaussian_process")
    (x, y), theta = process.simulate(6), torch.rand(12)
    values = {
        "log_theta": theta.log(),
        "log_tau": torch.tensor(2.0).log(),
        "log_sigma": torch.tensor(0.5).log(),
    }
    ours = (
        pyro.poutine.trace(pyro.condition(process.model, values)).get_trace(x, y).nodes["y"]["fn"].log_factor
    )
    shape = 1 + (-torch.cdist(x * theta, x * theta).square()).exp() + 0.01 * torch.eye(6)
    law = dist.MultivariateNormal(torch.zeros(6), 4 * shape + 0.25 * torch.eye(6))
    assert float(ours - law.log_prob(y)) == pytest.approx(3 * torch.tensor(2 * torch.pi).log().item())
