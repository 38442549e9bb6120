"""Whole runs with the data on a GPU, or a pretend one: where the moves run, and what a failure does."""

import contextlib
import ctypes
import gc
import math
import warnings
from concurrent.futures import ThreadPoolExecutor

import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import assert_moments
from natively import on_the_cpu
from pretend import CPU, GPU, pretend_gpu, without_gpu
from pyro.infer import MCMC
from runs import (
    DATA,
    KERNELS,
    WITH_LEARNERS,
    Stop,
    assert_same_draws,
    conjugate,
    learnable,
    open_population,
    plate,
    sample,
    stop_at,
    unrecordable,
)
from warps import PROPERTIES, REAL, Misuse, has_warps, preferring, stand_in

from pyro_mhaar import BatchedMCMC, MHAARKernel, ModelError, SlowPathWarning
from pyro_mhaar._engine import declined, engine
from pyro_mhaar._engine.native.cuda import driver, kernels, nvrtc, program
from pyro_mhaar._engine.native.cuda.gpu import Gpu, Outlook
from pyro_mhaar._engine.native.work import Work
from pyro_mhaar._model import screening
from pyro_mhaar._model.medians import median
from pyro_mhaar._plan.sweeps import Sweeps, _Part

pytestmark = [on_the_cpu, has_warps, pytest.mark.filterwarnings("ignore::pyro_mhaar.MixingWarning")]
a_gpu = contextlib.nullcontext if REAL else pretend_gpu
SAID = {"CUDA": "as a CUDA kernel", "C": "as native code on the CPU", "torch": "in batched torch on the GPU"}


def data():
    return torch.tensor(DATA, device=GPU)


def run(kernel, draws=4, warmup=0, chains=2):
    """Unlike `sample`, it lets warnings through."""
    mcmc = BatchedMCMC(kernel, draws, warmup, chains, disable_progbar=True)
    mcmc.run(data())
    return mcmc


@pytest.mark.parametrize("target", SAID)
def test_the_posterior_is_right_on_each_target(target):
    with a_gpu(), preferring(target):
        mcmc = run(MHAARKernel(conjugate, jit_compile=True, moves_per_draw=2), 60, 40, 40)
    assert SAID[target] in mcmc.kernel.explain()
    assert_moments(mcmc.get_samples()["mu"], sum(DATA) / 5, 5**-0.5)


@pytest.mark.parametrize("name", [name for name in KERNELS if name != "slow path"])
@pytest.mark.quick_one_in(8)
def test_every_kernel_compiles_with_its_data_on_the_device(name):
    with a_gpu(), preferring("CUDA"):
        text = run(KERNELS[name](jit_compile=True), warmup=6).kernel.explain()
    # The others run Python between the parts of a draw.
    assert (SAID["CUDA"] in text) != (name in ("pseudo-marginal", "own proposal", "jump", "exchange"))


@pytest.mark.slow
def test_gradients_compile_with_the_data_on_the_device():
    with a_gpu(), preferring("CUDA"):
        text = run(
            MHAARKernel(learnable, samplers=WITH_LEARNERS, jit_compile=True), warmup=40
        ).kernel.explain()
    assert "Hamiltonian" in text and text.endswith("with a warp for each chain.")


@pytest.mark.slow
def test_power_series_compile_with_the_data_on_the_device():
    kernel = MHAARKernel(open_population, samplers={"HMC": True}, jit_compile=True)
    with a_gpu(), preferring("CUDA"):
        text = run(kernel, warmup=20).kernel.explain()
    assert "as a power series" in text and text.endswith("with a warp for each chain.")


@pytest.mark.parametrize(
    "work, rows, calls, fastest",
    [
        (Work(600, 3e4, 20), 1, 2000, "C"),
        (Work(600, 3e4, 20), 2048, 2000, "CUDA"),
        (Work(600, 3e4, 20), 256, 10, "C"),
        (Work(600, 3e8, 2e5), 2, 2000, "torch"),
    ],
    ids=["one chain", "many chains", "too few draws to repay building", "large data"],
)
def test_the_fastest_target_follows_from_the_work(work, rows, calls, fastest, monkeypatch):
    traced = type("Traced", (), {"in_torch": {}, "sizes": [10, 10]})
    monkeypatch.setattr(PROPERTIES, "multi_processor_count", 100)
    with a_gpu():
        times = Gpu(GPU).times(traced, Outlook(work, rows, calls, list), threads=2, at_once=False)
    assert min(times, key=times.get) == fastest


@pytest.mark.parametrize("sweeps", [1, 3, 8, 40])
def test_the_trials_of_a_kernel_make_every_move(sweeps):
    plan = Sweeps.__new__(Sweeps)
    plan._parts = [_Part((), 1, *turn) for turn in [(1, 0), (2, 1), (16, 5), (16, 15), (7, 0)]]
    made = [number * sweeps + sweep for number in plan.covering(sweeps) for sweep in range(sweeps)]
    assert all(any(sweep % part.every == part.phase for sweep in made) for part in plan._parts)
    assert len(made) <= max(4 * sweeps, 40)


def test_a_run_resumes_exactly_and_its_checkpoint_moves_between_cpu_and_gpu(tmp_path):
    def go(draws, device, **options):
        return sample(MHAARKernel(plate, jit_compile=True), draws, 6, data=data().to(device), **options)

    with a_gpu(), preferring("CUDA"):
        with pytest.raises(Stop):
            go(8, GPU, checkpoint=tmp_path, hook_fn=stop_at("Sample", 2))
        assert_same_draws(first := go(8, GPU, checkpoint=tmp_path), go(8, GPU))
        moved = go(12, CPU, checkpoint=tmp_path), go(16, GPU, checkpoint=tmp_path)
        unmoved = go(16, GPU).get_samples(group_by_chain=True)["z"]
    assert "run as native code." in moved[0].kernel.explain() and SAID["CUDA"] in moved[1].kernel.explain()
    draws = moved[1].get_samples(group_by_chain=True)["z"]
    assert torch.equal(draws[:, :8], first.get_samples(group_by_chain=True)["z"])
    torch.testing.assert_close(draws, unmoved)  # both targets have the same random numbers


def test_cuda_needs_no_c_compiler(monkeypatch):
    monkeypatch.setattr(engine, "library", lambda: "no C compiler was found")
    with a_gpu():
        text = run(MHAARKernel(plate, jit_compile=True), warmup=6).kernel.explain()
    assert SAID["CUDA"] in text and "no C compiler" in text


def missing(*_):
    raise driver.CudaFailure("NVRTC was not found")


def wrong_sums(monkeypatch):
    monkeypatch.setitem(kernels._OPERATIONS, "add", "({0} + 1.001 * {1})")
    monkeypatch.setattr(kernels, "_render", kernels.renderer(kernels._number, kernels._operation))


@pytest.mark.parametrize(
    "plant, reason",
    [
        (lambda patch: patch.setattr(nvrtc, "image", missing), "NVRTC was not found"),
        (lambda patch: patch.setattr(program, "available_memory", lambda _: 100), "one chain needs"),
        (wrong_sums, "does not agree with torch"),
    ],
    ids=["building", "memory", "replay"],
)
def test_a_kernel_that_fails_makes_no_draw(plant, reason, monkeypatch):
    def go():
        pyro.set_rng_seed(0)
        return run(MHAARKernel(conjugate, jit_compile=True))

    with a_gpu():
        with preferring("C"):
            expected = go()
        with (
            monkeypatch.context() as patch,
            preferring("CUDA"),
            pytest.warns(SlowPathWarning, match=reason) as said,
        ):
            plant(patch)
            mcmc = go()
    assert sum(each.category is SlowPathWarning for each in said) == 1 and reason in mcmc.kernel.explain()
    torch.testing.assert_close(mcmc.get_samples(), expected.get_samples())


@without_gpu
@pytest.mark.parametrize(
    "function, codes, name",
    [("cuModuleLoadData", [200], "INVALID_IMAGE"), ("cuLaunchKernel", [0] * 40 + [701], "OUT_OF_RESOURCES")],
)
def test_a_failure_of_the_driver_falls_back_to_batched_torch(function, codes, name, monkeypatch):
    monkeypatch.setattr(engine, "library", lambda: "no C compiler was found")
    with pretend_gpu() as gpu, pytest.warns(SlowPathWarning, match=f"{function}.*{name}"):
        gpu.driver.failures[function] = codes
        mcmc = sample_stepwise(MHAARKernel(conjugate, jit_compile=True), 60)
    assert SAID["torch"] in mcmc.kernel.explain() and len(mcmc.get_samples()["mu"][-20:].unique()) > 2


def sample_stepwise(kernel, draws):
    mcmc = BatchedMCMC(kernel, draws, 0, 2, disable_progbar=True, hook_fn=lambda *_: None)
    mcmc.run(data())
    return mcmc


@without_gpu
def test_warps_take_turns_when_memory_is_short_and_modules_are_unloaded(monkeypatch):
    def go():
        with pretend_gpu() as gpu, preferring("CUDA"):
            mcmc = sample(MHAARKernel(plate, jit_compile=True), 3, 0, 40, data=data())
            gc.collect()
        assert not gpu.driver.modules
        return mcmc, max(warps for _, warps in gpu.driver.launches)

    roomy, resident = go()
    monkeypatch.setattr(program, "available_memory", lambda _: 60_000)
    short, fewer = go()
    assert 1 <= fewer < resident == 16
    assert_same_draws(short, roomy)


@without_gpu
def test_each_device_gets_its_own_context_from_any_thread():
    entries = [f'extern "C" void {name}(long) {{}}\n' for name in ("run", "prepare", "variates")]
    image = "".join(entries).encode()
    with stand_in() as library, ThreadPoolExecutor(1) as other:
        modules = [driver.LoadedModule(torch.device("cuda", number), image, ["run"]) for number in (1, 0)]
        for module in modules:
            other.submit(module.launch, "run", 3, [0]).result()
        assert [library.contexts[context] for context, _ in library.modules.values()] == [1, 0]
        assert library.launches == [("run", 3)] * 2
        with pytest.raises(Misuse, match="another context"), modules[0]._context.current():
            library.cuModuleUnload(ctypes.c_void_p(list(library.modules)[1]))


@pytest.mark.parametrize("kernel", [MHAARKernel(conjugate, jit_compile=False), MHAARKernel(unrecordable)])
def test_a_run_that_the_cpu_would_beat_says_so_once(kernel, monkeypatch):
    monkeypatch.setattr(declined, "_LONG_RUN", 1e4)
    with a_gpu(), warnings.catch_warnings(record=True, action="always") as said:
        run(kernel, 40)
    assert sum("faster on the CPU" in str(each.message) for each in said) == 1


@pytest.mark.skipif(torch.multiprocessing.get_start_method() != "fork", reason="Pyro does not fork here")
def test_pyros_parallel_chains_do_not_fork_with_data_on_a_gpu(monkeypatch):
    monkeypatch.setattr(torch.multiprocessing, "cpu_count", lambda: 4)
    mcmc = MCMC(MHAARKernel(conjugate), 5, 5, num_chains=2, disable_progbar=True)
    with a_gpu(), pytest.warns(SlowPathWarning, match="run in turn"):
        mcmc.run(data())
        draws = mcmc.get_samples(group_by_chain=True)["mu"].cpu()
    assert draws.shape == (2, 5) and not torch.equal(*draws)


@pytest.mark.parametrize("skips_nan", [False, True])
def test_the_median_by_sorting_is_torchs(skips_nan):
    values = torch.randn(6, 5).masked_fill(torch.arange(6)[:, None] < torch.tensor([0, 0, 1, 4, 6]), math.nan)
    with a_gpu():
        found = median(values.to(GPU), 0, skips_nan=skips_nan).cpu()
    expected = (values.nanmedian if skips_nan else values.median)(0).values
    torch.testing.assert_close(found, expected, equal_nan=True)


@pytest.mark.skipif(not REAL, reason="needs a GPU")
@pytest.mark.parametrize("name", ["labels", "series", "running sum", "modes"])
def test_deterministic_algorithms_give_equal_draws(name, monkeypatch):
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    torch.use_deterministic_algorithms(True)
    try:
        assert_same_draws(*[sample(KERNELS[name](), 30, 100, data=data()) for _ in range(2)])
    finally:
        torch.use_deterministic_algorithms(False)


def test_a_model_on_the_cpu_is_not_screened_because_cuda_is_in_use(monkeypatch):
    chains = MHAARKernel(unrecordable)
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    with pytest.warns(SlowPathWarning):
        chains = chains._start((torch.tensor(DATA),), {}, 0, [{}])
    monkeypatch.setattr(screening, "Screen", missing)
    assert chains.problem.model.log_density(chains.state + 1).isfinite()


def test_data_on_apples_gpu_are_refused():
    class OnMps(torch.Tensor):
        device = torch.device("mps")

    def model():
        pyro.sample(
            "y",
            dist.Normal(pyro.sample("mu", dist.Normal(0.0, 1.0)), 1.0),
            obs=torch.ones(2).as_subclass(OnMps),
        )

    with pytest.raises(ModelError, match="'y' is on the MPS device.*`.cpu\\(\\)`"):
        MHAARKernel(model).explain()
