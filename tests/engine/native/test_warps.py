"""Generated CUDA compiles, and repeats the results of the C code: on a GPU, or else on an emulated warp."""

import functools

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from natively import on_the_cpu, program_of
from runs import (
    DATA,
    KERNELS,
    banded,
    case,
    coupled,
    hidden_states,
    labels,
    large_counts,
    learnable,
    modes,
    narrow_simulator,
    panel,
    running_sum,
    ties,
)
from test_rules import CASES, scrambled
from test_variates import LAWS
from warps import REAL, can_emulate, has_warps, largest_difference, warps, whole_sweep

from pyro_mhaar import MHAARKernel
from pyro_mhaar._engine.native.cuda import nvrtc, source
from pyro_mhaar._engine.native.cuda.driver import CudaFailure
from pyro_mhaar._model.program.staging import stage
from pyro_mhaar._samplers import SAMPLERS, hmc, laplace_series

pytestmark = [on_the_cpu, has_warps]


def forcing(model, *names, **others):
    return case(MHAARKernel, model, samplers=dict.fromkeys(names, True) | others), set(names)


#: A kernel, and the samplers that its plan must have.
PLANS = {
    "algorithm 1": (KERNELS["algorithm 1"], {"MHAAR"}),
    "some paths": (KERNELS["some prior paths"], {"MHAAR-S"}),
    "labels": (KERNELS["labels"], {"MHAAR-RB", "single site"}),
    "filter": forcing(running_sum, "particle filter"),
    "panel": forcing(functools.partial(panel, carried=True), "panel filter", "filter refresh"),
    "ties": forcing(ties, "null space", "null space in units"),
    "simulator": forcing(narrow_simulator, "ABC"),
    "modes": forcing(modes, "Metropolis", "griddy Gibbs", "mode jump", "independence", HMC=False),
    "learners": forcing(learnable, "HMC", "conjugate", "spike and slab"),
    "nuts": forcing(labels, "NUTS"),
    "shortcuts": forcing(hidden_states, "HMC"),
    "bands": forcing(banded, "Laplace series"),
    "local": forcing(coupled, "local Gibbs"),
    "counts": (forcing(large_counts, "HMC through counts")[0], {"HMC through counts", "small counts"}),
}


def assert_same_on_warps(function, *rows, rtol=1e-10, atol=1e-12):
    with warps() as on_warps:
        traced = program_of(function, *rows)
        found = on_warps(traced)(rows, 5)
    torch.testing.assert_close(found, traced(rows, 5), rtol=rtol, atol=atol, equal_nan=True)


def sweep_of(kernel, warmup=20):
    chains = kernel(jit_compile=True)._start((torch.tensor(DATA),), {}, warmup, [{}] * 3)
    while chains.done < warmup:
        chains.step(warmup - chains.done)
    return {move.name for move in chains.tuner.plan}, *whole_sweep(chains)


def compiler():
    try:
        return nvrtc.nvrtc()
    except CudaFailure:
        pytest.skip("needs NVRTC")


@pytest.mark.parametrize("name", PLANS)
def test_every_sampler_repeats_the_draws_of_the_cpu_and_compiles(name, monkeypatch):
    monkeypatch.setattr(laplace_series, "_MOST_RUNS", 1)
    monkeypatch.setattr(hmc, "REPAYS", 0 if name == "shortcuts" else torch.inf)
    kernel, wanted = PLANS[name]
    with warps() as on_warps:
        planned, traced, arguments = sweep_of(
            kernel, 100 if name in ("modes", "learners", "bands", "counts", "nuts", "shortcuts") else 20
        )
        code = on_warps(traced)
        assert wanted <= planned and largest_difference(traced, code, arguments) < 1e-9
    for architecture in (75, 90):
        assert compiler().compile(code.module.source, architecture).startswith(b"\x7fELF")


def test_no_sampler_is_left_out():
    # The exchange move calls the user's simulator.
    assert set(SAMPLERS).difference(*[wanted for _, wanted in PLANS.values()]) == {"exchange"}


@pytest.mark.parametrize("function", CASES)
def test_rules_agree_with_c(function):
    assert_same_on_warps(function, *CASES[function]())


@pytest.mark.parametrize("examples", [3, pytest.param(60, marks=pytest.mark.slow)])
def test_any_chain_of_views_and_operations_agrees(examples):
    @settings(max_examples=examples)
    @given(st.integers(0, 10**6))
    def agrees(seed):
        assert_same_on_warps(scrambled(seed), torch.randn(2, 360), atol=1e-11)

    agrees()


def with_crowds(x):
    """Routines whose threads work together on long rows, large matrices and repeated indices."""
    square = x[:, :1600].unflatten(1, (40, 40))
    good, bad = [torch.linalg.cholesky_ex(square @ square.mT + shift * torch.eye(40)) for shift in (1, -9)]
    factors = [good.L, bad.info > 0]
    solved = torch.linalg.solve_triangular(good.L, x[:, :40, None], upper=False)
    index = (3 * x[:, :150]).abs().long().clamp(max=4)
    written = [x[:, :5].scatter(1, index, x[:, :150]), x[:, :5].scatter_add(1, index, x[:, :150])]
    counts = index[:, :5].scatter_add(1, index, index)
    return [*factors, solved, *written, counts, x.argsort(1), x[:, :99].round().argsort(dim=1, stable=True)]


def test_routines_agree_where_the_threads_share_the_work():
    with warps() as on_warps:
        traced = program_of(with_crowds, x := torch.randn(3, 2100))
        found = on_warps(traced)([x], 0)
    torch.testing.assert_close(found, traced([x], 0), rtol=1e-10, atol=1e-12, equal_nan=True)
    assert found[1].all() and not found[0].isnan().any()


def test_only_the_latest_program_keeps_its_scratch_space():
    rows = [torch.randn(2, 300)]
    with warps() as on_warps:
        codes = [on_warps(program_of(lambda x, f=f: [f(x)], *rows)) for f in (torch.sin, torch.cos)]
        results = [code(rows, 0)[0] for code in (*codes, codes[0])]
    assert len(codes[1]._scratch) == 1 < len(codes[0]._scratch)
    torch.testing.assert_close(results, [rows[0].sin(), rows[0].cos(), rows[0].sin()])


def test_random_numbers_are_those_of_the_cpu():
    def function(*columns):
        columns = iter([column.expand(-1, 70) for column in columns])
        return [stage().variates(name, *[next(columns) for _ in given]) for name, _, given in LAWS]

    given = [torch.full((9, 1), float(value)) for _, _, parameters in LAWS for value in parameters]
    assert_same_on_warps(function, *given, rtol=1e-9, atol=0)


def test_no_index_or_divisor_reads_outside_its_array():
    def function(index, x):
        return [x.gather(1, index), x.scatter_add(1, index, x), index // index.flip(1), (x / 0).long()]

    index = torch.tensor([[1, 2, 1], [10**15, -(10**15), 3], [-(2**63), 0, -1]])
    assert_same_on_warps(function, index, torch.arange(9.0).reshape(3, 3))


@pytest.mark.skipif(REAL, reason="a real warp's threads seldom drift apart")
@can_emulate
@pytest.mark.parametrize(
    "old, new",
    [
        ("#define SYNC() __syncwarp()", "#define SYNC()"),
        ("; m *= 2) {", "; m *= 4) {"),
        ("derived(outer, step)", "derived(outer, 0)"),
        ("job.first + step", "step"),
    ],
    ids=["no barriers", "a partial sum", "one stream in a loop", "draws numbered from 0"],
)
def test_a_planted_fault_changes_the_draws(old, new, monkeypatch):
    write = source.Module.__init__

    def planted(module, traced):
        write(module, traced)
        assert old in module.source
        module.source = module.source.replace(old, new)

    monkeypatch.setattr(source.Module, "__init__", planted)
    with warps() as on_warps:
        _, traced, arguments = sweep_of(KERNELS["particle gibbs"], 0)
        try:
            assert not largest_difference(traced, on_warps(traced), arguments) < 1e-3
        except CudaFailure as error:  # its threads took different branches
            assert "LAUNCH_FAILED" in str(error)


@pytest.mark.skipif(REAL, reason="a real warp's threads seldom drift apart")
@can_emulate
def test_one_missing_barrier_changes_the_result(monkeypatch):
    def function(x):
        return [x.sin().flip(1) * x]

    assert_same_on_warps(function, rows := torch.randn(2, 30))
    task = source._Writer._task

    def careless(writer, *arguments):
        task(writer, *arguments)
        if any("s_sin" in line for line in writer.lines[-4:]):
            assert writer.lines.pop() == "SYNC();"

    monkeypatch.setattr(source._Writer, "_task", careless)
    with pytest.raises(AssertionError, match="not close"):
        assert_same_on_warps(function, rows)


TINY = 'extern "C" __global__ void run(double *x) { *x = 1; }'


def test_a_gpu_newer_than_the_compiler_gets_ptx_and_an_older_one_an_error():
    assert b".entry run" in compiler().compile(TINY, 9990)
    with pytest.raises(CudaFailure, match="cannot compile for sm_10"):
        compiler().compile(TINY, 10)
    with pytest.raises(CudaFailure, match="undefined"):
        compiler().compile(TINY.replace("= 1", "= y"), 90)


def test_compiled_code_is_cached_and_a_damaged_file_is_built_again(tmp_path, monkeypatch):
    built, build = [], compiler().compile
    monkeypatch.setenv("PYRO_MHAAR_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(compiler(), "compile", lambda *given: built.append(given) or build(*given))
    first = nvrtc.image(TINY, 90)
    assert nvrtc.image(TINY, 90) == first and len(built) == 1
    (path,) = (tmp_path / "cache").iterdir()
    path.write_bytes(first[:-8])
    assert nvrtc.image(TINY, 90) == first and len(built) == 2
    assert nvrtc.image(TINY, 75) != first
