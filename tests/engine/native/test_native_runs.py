"""Whole runs on the native engine."""

import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import LEVEL, assert_moments, ess, run
from natively import native_engine, on_the_cpu
from runs import DATA, KERNELS, RECORDED, Stop, assert_same_draws, conjugate, plate, sample, stop_at
from toys import Finite, Gaussian, invariance, variant

from pyro_mhaar import MHAARKernel, ModelError, SlowPathWarning
from pyro_mhaar._chains import sampler
from pyro_mhaar._core.acceptance import Proposal
from pyro_mhaar._engine import engine
from pyro_mhaar._engine.native import interception, program, toolchain
from pyro_mhaar._engine.native.formulas import X, call, where
from pyro_mhaar._engine.native.library import library
from pyro_mhaar._engine.native.rules import RULES
from pyro_mhaar._samplers import metropolis, mhaar_rb, particle_filter
from pyro_mhaar._samplers.mhaar_rb import stepwise

pytestmark = [on_the_cpu, pytest.mark.filterwarnings("ignore::pyro_mhaar.MixingWarning")]
COMPILED = [name for name in KERNELS if name != "slow path"]


def native(name):
    return KERNELS[name](jit_compile=True)


def started(kernel, warmup=0, count=1):
    sampler = kernel._start((torch.tensor(DATA),), {}, warmup, [{}] * count)
    for _ in range(warmup):
        sampler.step()
    return sampler


@pytest.mark.parametrize("name", COMPILED)
@pytest.mark.quick_one_in(3)
def test_every_kernel_is_native_and_resumes_exactly(name, tmp_path):
    unbroken = sample(native(name), 40)
    text = unbroken.kernel.explain()
    assert "N=4, 1 annealing steps, native" in text if name == "jump" else text.endswith("as native code.")
    for seed, stop in enumerate([stop_at("Warmup", 9), stop_at("Sample", 4)]):
        with pytest.raises(Stop):
            sample(native(name), 40, seed=seed, checkpoint=tmp_path, hook_fn=stop)
    assert_same_draws(sample(native(name), 40, seed=None, checkpoint=tmp_path), unbroken)


@pytest.mark.parametrize("name", [name for name in RECORDED if name != "pseudo-marginal"])
def test_every_draw_is_the_one_that_torch_would_make(name):
    sampler = started(native(name), 100 if name == "modes" else 20)
    for seed in range(5):
        sampler.step()
        assert sampler.sweeper.in_blocks(sampler.state)
        sampler.sweeper.audit_native_code(sampler.state[0], seed, sampling=True)


def natively(move):
    def flat(state, *proposal):
        state, info = move(state, Proposal(*proposal))
        return state, *info

    function = native_engine().function("move", lambda: flat)
    return lambda state, proposal: (function(state, *proposal)[0], None)


@pytest.mark.parametrize(
    "wrong", [(), ("totals[:, PROPOSED] - totals", "0.7 * totals[:, PROPOSED] - 0.7 * totals")]
)
@pytest.mark.parametrize("count", [3, 9], ids=["tree", "recursion"])
def test_the_papers_move_is_invariant_in_native_code(count, wrong):
    toy, move = Finite(4), variant(mhaar_rb, *wrong).mhaar_rb
    source = stepwise(toy.latents, count)
    p = invariance(toy, natively(lambda x, q: move(x, q, toy.latents, source, False, True)), 10_000)
    assert (p < LEVEL) == bool(wrong)


@pytest.mark.parametrize("wrong", [(), ("count, conditional=True)", "count, conditional=False)")])
def test_the_filter_is_invariant_in_native_code(wrong):
    toy, move = Gaussian(4, 1, 1, True), variant(particle_filter, *wrong).filtered
    assert (invariance(toy, natively(lambda x, q: move(x, q, toy.latents, 3)), 10_000) < LEVEL) == bool(wrong)


def test_a_density_that_is_recalled_is_the_right_one():
    def density(x):
        return -x.square().sum(-1)

    def steps(state, *proposed):
        ratios = []
        for each in (*proposed, proposed[0], state):
            state, info = metropolis.metropolis(state, Proposal(each, torch.zeros(1)), density)
            ratios += [info.log_ratio[:, None], state]
        return [torch.cat(ratios, 1)]

    function, inputs = native_engine().function("steps", lambda: steps), torch.randn(4, 1, 2).unbind()
    assert all(function.agrees(inputs, seed) for seed in range(20))
    assert library().routine("recall") in function.program(inputs).code.words


@pytest.mark.slow
def test_the_default_compiles_a_long_run_and_not_a_tiny_one():
    tiny, long = MHAARKernel(conjugate), MHAARKernel(conjugate)
    run(tiny, torch.tensor(DATA), draws=50, warmup=50)
    draws = run(long, torch.tensor(DATA), draws=6000, warmup=300).get_samples()["mu"]
    assert "would not repay" in tiny.explain() and "native code" in long.explain()
    assert_moments(draws[-3000:], sum(DATA) / 5, 5**-0.5)
    never = MHAARKernel(plate, jit_compile=False)
    run(never, torch.tensor(DATA), draws=700, warmup=500)
    assert never.explain().endswith("eager torch.")


@pytest.mark.parametrize("name", ["plate", "jump"])
@pytest.mark.parametrize("worth", [3e4, pytest.param(1e5, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_the_change_of_engine_falls_on_the_same_draw_in_a_resumed_run(name, worth, tmp_path, monkeypatch):
    monkeypatch.setattr(engine, "WORTH_COMPILING", worth)
    unbroken = sample(KERNELS[name](), 200)
    assert "native" in unbroken.kernel.explain()
    for draws in (3, 60):
        sample(KERNELS[name](), draws, checkpoint=tmp_path)
    assert_same_draws(sample(KERNELS[name](), 200, checkpoint=tmp_path), unbroken)


def test_a_checkpoint_may_change_engines(tmp_path):
    first = sample(KERNELS["plate"](jit_compile=False), 10, checkpoint=tmp_path).get_samples(
        group_by_chain=True
    )
    for draws, choice in ((20, True), (30, False)):
        mcmc = sample(KERNELS["plate"](jit_compile=choice), draws, checkpoint=tmp_path)
        assert ("native" in mcmc.kernel.explain()) == choice
    assert torch.equal(mcmc.get_samples(group_by_chain=True)["mu"][:, :10], first["mu"])


def test_draws_do_not_depend_on_blocks_threads_or_thinning(monkeypatch):
    def draws(block, threads, **options):
        monkeypatch.setattr(sampler, "_BLOCK_DRAWS", block)
        torch.set_num_threads(threads)
        try:
            mcmc = sample(native("series"), chains=5, **options)
            assert torch.get_num_threads() == threads
            return mcmc
        finally:
            torch.set_num_threads(1)

    shares, in_threads = [], program._in_threads
    monkeypatch.setattr(program, "_WORTH_A_THREAD", 1e-9)
    monkeypatch.setattr(
        program, "_in_threads", lambda *args: (shares.append(len(args[1])), in_threads(*args))
    )
    single = draws(1, 1, draws=300)
    assert not shares
    assert_same_draws(draws(37, 3, draws=300), single)
    assert max(shares) == 3
    thinned = draws(2048, 2, draws=42, thinning=7).get_samples(group_by_chain=True)
    assert torch.equal(thinned["z_2"], single.get_samples(group_by_chain=True)["z_2"][:, 6::7])


@pytest.mark.parametrize("steps", [5, 30], ids=["few sites", "many sites"])
def test_pyro_is_handed_each_draw_of_a_block_in_turn(steps, monkeypatch):
    def results(block):
        monkeypatch.setattr(sampler, "_BLOCK_DRAWS", block)
        pyro.set_rng_seed(0)
        kernel, seen = MHAARKernel(Gaussian(steps, 1, 1).model, jit_compile=True), []
        mcmc = run(kernel, draws=200, warmup=20, hook_fn=lambda _, draw, *__: seen.append(draw["z_1"]))
        assert torch.equal(torch.stack(seen[20:]), mcmc.get_samples()["z_1"])
        return mcmc.get_samples(), mcmc.diagnostics()["acceptance rate"], torch.rand(1)

    torch.testing.assert_close(results(1), results(64), rtol=0, atol=0)


def test_values_that_the_caller_changes_drop_the_rest_of_the_block(monkeypatch):
    def draws(block):
        monkeypatch.setattr(sampler, "_BLOCK_DRAWS", block)
        pyro.set_rng_seed(0)
        kernel = MHAARKernel(plate, jit_compile=True, step_size=0.01, adapt=False)
        kernel.setup(0, torch.tensor(DATA))
        found = [kernel.initial_params]
        for number in range(60):
            found.append(kernel.sample({"mu": torch.tensor(9.0)} if number == 30 else found[-1]))
        return torch.stack([draw["mu"] for draw in found]), kernel.diagnostics()["acceptance rate"]

    values, rate = draws(64)
    assert values[30] < 5 and values[31] > 8
    torch.testing.assert_close((values, rate), draws(1), rtol=0, atol=0)


def test_other_data_and_a_refit_need_no_new_code(monkeypatch):
    def sampled(size):
        pyro.set_rng_seed(0)
        kernel = KERNELS["guide"](jit_compile=True, candidates="learned")
        run(kernel, torch.randn(size), draws=5, warmup=130)
        return kernel

    sampled(200)
    monkeypatch.setattr(toolchain.Compiler, "build", lambda *_: pytest.fail("it compiled"))
    assert "native code" in sampled(777).explain()


def test_no_text_of_the_users_reaches_the_compiler(monkeypatch):
    def model():
        scale = pyro.sample("peculiar */ #error", dist.LogNormal(0.0, 1.0))
        pyro.sample("peculiar; `y`", dist.Normal(scale.atan().cosh(), 1.0), obs=torch.tensor(0.123456))

    calls, real = [], toolchain._run

    def watched(command, folder=None):
        calls.append(" ".join(command) + ((folder / "code.c").read_text() if folder else ""))
        return real(command, folder)

    monkeypatch.setattr(toolchain, "_run", watched)
    run(MHAARKernel(model, jit_compile=True), draws=3, warmup=3)
    assert any("M.cosh" in call for call in calls)
    assert not any("peculiar" in call or "123456" in call for call in calls)


def test_explain_names_what_runs_in_torch():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
        pyro.factor("y", -x.sinc().sum() - x.median().square() - torch.linalg.eigvalsh(x.diag())[0])

    kernel = MHAARKernel(model, jit_compile=True)
    run(kernel, draws=5, warmup=5)
    assert "calls torch for `_linalg_eigh`, `sinc`." in kernel.explain()


def bent(y):
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(mu + mu.asinh(), 2.0).expand([4]).to_event(1), obs=y)


def plant(monkeypatch, formula):
    monkeypatch.setitem(RULES, "asinh", lambda to, result, x: to.apply(formula, result, to.view(x)))
    monkeypatch.setattr(interception, "_operation", interception._Operation)


def test_a_wrong_rule_is_caught_before_it_makes_a_draw(monkeypatch):
    plant(monkeypatch, call("asinh", X) + 0.001)
    kernel = MHAARKernel(bent, jit_compile=True)
    with pytest.warns(SlowPathWarning, match="does not agree with torch"):
        run(kernel, torch.tensor(DATA), draws=5, warmup=5)
    assert "A move stays in eager torch" in kernel.explain()


@pytest.mark.parametrize("warmup", [0, 200])
def test_a_rule_that_is_wrong_only_where_the_chain_goes_is_caught(warmup, monkeypatch):
    plant(monkeypatch, call("asinh", X) + where(X > -20.0, 0.1, 0.0))
    kernel = MHAARKernel(bent, jit_compile=True, adapt=False, step_size=0.7)
    start = {"mu": torch.tensor(-30.0)}
    with (
        warnings.catch_warnings(action="error"),
        pytest.raises(SlowPathWarning if warmup else ModelError, match="different draws"),
    ):
        run(kernel, torch.tensor(DATA), draws=3000, warmup=warmup, initial_params=start)


def ridge():
    """No Gaussian fits it, so a sweep moves little."""
    x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([10]).to_event(1))
    pyro.factor("shell", -((x.square().sum() - 10) / 0.5).square().abs().sqrt())


def test_cheap_sweeps_are_put_together_unless_the_user_has_counted_them():
    def sampled(chains):
        states = [(chains.step(), chains.state[0, 0])[1] for _ in range(4000)]
        return chains.sweeper.sweeps, ess(torch.stack(states))

    free, counted = (
        MHAARKernel(ridge, jit_compile=True, samplers={"HMC": False}, **options)._start((), {}, 300, [{}])
        for options in ({}, {"moves_per_draw": 1})
    )
    for _ in range(300):
        free.step()
    counted.load_state_dict(free.state_dict())  # so that both have the same moves
    (many, more), (one, fewer) = sampled(free), sampled(counted)
    assert many > 3 and one == 1 and more > 1.3 * fewer
