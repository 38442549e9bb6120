"""CUDA's way of compiling, tried on the CPU. It gets eager torch's random numbers, and so its draws."""

import pytest
import torch
from checks import assert_moments, run
from toys import Gaussian
from zoo import ZOO, location, observe

from pyro_mhaar import BatchedMCMC, MHAARKernel, MHAARRBKernel, MHAARSKernel, SlowPathWarning, baselines
from pyro_mhaar._engine import torch_compile
from pyro_mhaar._engine.engine import Engine
from pyro_mhaar._problem import problem

PAPER = {"candidates": "prior", "num_particles": 4, "adapt": False, "step_size": 0.5}
LARGE = {"candidates": "learned", "num_particles": 8, "warmup": 60}


def draws(kernel, model, count=30, warmup=0, **options):
    torch.manual_seed(0)
    return run(kernel(model, **options), draws=count, warmup=warmup).get_samples()


def assert_same(compiled, eager):
    assert all(torch.allclose(compiled[name], values) for name, values in eager.items())
    assert len(eager["theta"].unique()) > 3


@pytest.fixture(autouse=True)
def as_on_a_gpu(monkeypatch):
    monkeypatch.setattr(
        problem, "Engine", lambda choice, _, obstacle: Engine(choice, torch.device("cuda"), obstacle)
    )


@pytest.fixture
def traced_only(monkeypatch):
    """Runs the traced graphs as they are, and lists them. That checks all but the C++ compiler, quickly."""
    graphs = []
    monkeypatch.setattr(torch, "compile", lambda forward, **_: graphs.append(forward.__self__) or forward)
    return graphs


@pytest.mark.parametrize(
    "shape, kernel, options",
    [
        ((1, 12, 2), MHAARKernel, {"moves_per_draw": 2, "warmup": 20}),
        ((6, 2, 1), MHAARSKernel, PAPER),
        ((1, 3, 1), baselines.AISKernel, {"latent_step_size": 0.5, "num_bridges": 3, "step_size": 0.5}),
        ((6, 2, 1, True), MHAARKernel, {"num_particles": 8, "step_size": 0.5}),
    ],
)
def test_traced_sweeps_repeat_eager_ones(shape, kernel, options, traced_only):
    model = Gaussian(*shape).model
    assert_same(draws(kernel, model, jit_compile=True, **options), draws(kernel, model, **options))
    assert 1 <= len(traced_only) <= 2  # the sweep and its spare move, once each


def test_sequential_loops_are_not_unrolled(traced_only):
    for steps in (6, 40):
        draws(MHAARRBKernel, Gaussian(steps, 1, 1).model, count=1, jit_compile=True, **PAPER)
    short, long = (len(module.graph.nodes) for module in traced_only)
    assert long < 1.6 * short


@pytest.mark.slow
def test_a_compiled_run_repeats_the_eager_one(capsys):
    model = Gaussian(1, 3, 1).model
    compiled = draws(MHAARRBKernel, model, jit_compile=True, **PAPER)
    assert capsys.readouterr().err.count("compiling") == 1
    assert_same(compiled, draws(MHAARRBKernel, model, **PAPER))


@pytest.mark.slow
@pytest.mark.parametrize(
    "steps, kernel, options",
    [(8, MHAARKernel, {"warmup": 100}), (8, MHAARRBKernel, PAPER), (130, MHAARRBKernel, LARGE)],
)
def test_a_compiled_series_repeats_the_eager_one(steps, kernel, options):
    toy = Gaussian(steps, 1, 1)
    compiled = draws(kernel, toy.model, 4000, jit_compile=True, **options)
    assert_same({name: values[:30] for name, values in compiled.items()}, draws(kernel, toy.model, **options))
    assert_moments(compiled["theta"][200:], toy.mean[0], torch.tensor(toy.precision).inverse()[0, 0].sqrt())


def test_without_a_compiler_it_warns_and_runs_eagerly(monkeypatch):
    def broken(*args, **kwargs):
        raise RuntimeError("no C++ compiler")

    model = Gaussian(1, 3, 1).model
    monkeypatch.setattr(torch, "compile", broken)
    with pytest.warns(SlowPathWarning, match="uncompiled.*no C.. compiler"):
        compiled = draws(MHAARRBKernel, model, jit_compile=True, **PAPER)
    assert_same(compiled, draws(MHAARRBKernel, model, **PAPER))


def test_what_cannot_be_compiled_says_why(monkeypatch):
    with pytest.warns(SlowPathWarning) as caught:
        draws(MHAARKernel, lambda: observe(torch.tensor(location().item())), jit_compile=True)
    assert any("own Python code" in str(warning.message) for warning in caught)
    monkeypatch.setattr(torch_compile, "_MOST_OPERATIONS", 10)
    with pytest.warns(SlowPathWarning, match="too many to compile"):
        draws(MHAARKernel, ZOO["event_vector"][0], jit_compile=True)


def test_a_compiled_run_resumes_exactly(traced_only, tmp_path):
    def theta(count, **options):
        torch.manual_seed(0)
        kernel = MHAARRBKernel(Gaussian(1, 3, 1).model, jit_compile=True, **PAPER)
        mcmc = BatchedMCMC(kernel, count, 5, num_chains=3, disable_progbar=True, **options)
        mcmc.run()
        return mcmc.get_samples()["theta"]

    theta(8, checkpoint=tmp_path / "run")
    assert torch.equal(theta(20, checkpoint=tmp_path / "run"), theta(20))
    assert len(traced_only) == 3
