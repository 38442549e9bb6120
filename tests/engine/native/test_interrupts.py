"""Ctrl-C ends any work. Each test's work would otherwise last for hours, so none needs a clock."""

import contextlib
import os
import select
import signal
import sys
import threading

import pytest
import torch
from natively import native_engine, on_the_cpu, program_of
from runs import KERNELS, assert_same_draws, sample

from pyro_mhaar._batched import session
from pyro_mhaar._chains.sweeper import Sweeper
from pyro_mhaar._engine.native import program, toolchain
from pyro_mhaar._model.program.staging import stage

pytestmark = [on_the_cpu, pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")]
ENDLESS = 10**13


@contextlib.contextmanager
def interrupted_after(seconds):
    timer = threading.Timer(seconds, signal.pthread_kill, [threading.get_ident(), signal.SIGINT])
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        yield
    timer.join()


def repeated(step):
    def function(x, count):
        return stage().repeat(lambda carry: [step(carry[0])], [x], count[0, 0], ENDLESS)

    return function


def through_torch(x):
    return torch.special.bessel_j0(x)


@pytest.mark.parametrize("step, threads", [(torch.cos, 1), (torch.cos, 2), (through_torch, 1)])
def test_a_native_call_is_broken_off_and_its_program_still_serves(step, threads, monkeypatch):
    monkeypatch.setattr(program, "_WORTH_A_THREAD", 1e-12)
    x, few = torch.rand(4, 500), torch.tensor([[3]])
    compiled = program_of(repeated(step), x, few)
    assert bool(compiled.in_torch) == (step is through_torch)
    for seconds in (0.01, 0.02, 0.03, 0.04):
        with interrupted_after(seconds):
            compiled([x, torch.tensor([[ENDLESS]])], 0, threads)
        # With two workers or fewer, this would wait for ever if they had not stopped.
        torch.testing.assert_close(compiled([x, few], 0, threads)[0], step(step(step(x))))


def test_an_error_in_torch_passes_through_native_code():
    function = native_engine().function("bins", lambda: lambda x: [torch.linalg.eigvalsh(x).sum(-1)])
    function(torch.eye(3)[None])
    (compiled,) = function.programs.values()
    (callback,) = [each for each in compiled._kept[2] if callable(each)]
    cell = callback.__closure__[callback.__code__.co_freevars.index("function")]
    cell.cell_contents = lambda *_: {}["no such key"]
    with pytest.raises(KeyError, match="no such key"):
        function(torch.eye(3)[None])


@pytest.mark.parametrize("ending", ["interrupt", "timeout"])
def test_a_hung_compiler_is_killed_with_the_programs_that_it_started(ending, tmp_path, monkeypatch):
    os.mkfifo(pipe := tmp_path / "alive")
    alive = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    monkeypatch.setattr(toolchain, "_SECONDS", 1.0 if ending == "timeout" else 600)
    with interrupted_after(1.0) if ending == "interrupt" else pytest.raises(toolchain.NoCompiler):
        toolchain._run(["sh", "-c", "(echo up; exec sleep 120) > alive & wait"], folder=tmp_path)
    assert os.read(alive, 9) == b"up\n"
    # The pipe reads as ended once its last writer has died.
    assert select.select([alive], [], [], 60)[0] and not os.read(alive, 9)
    os.close(alive)


def test_a_batched_run_saves_its_last_whole_step_when_a_long_one_is_broken_off(tmp_path, monkeypatch):
    def job(**options):
        return sample(KERNELS["no latents"](), 12, 40, **options)

    def hanging(sweeper, state, done):
        if done == 45:
            signal.raise_signal(signal.SIGINT)
            threading.Event().wait(600)
            pytest.fail("Ctrl-C waited for the step")
        return sweep(sweeper, state, done)

    sweep = Sweeper.sweep
    monkeypatch.setattr(session, "_COPYING_SHARE", torch.inf)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Sweeper, "sweep", hanging)
        job(checkpoint=tmp_path, checkpoint_every=1e9, hook_fn=lambda *_: None)
    (state,) = tmp_path.glob("state-*")
    assert torch.load(state)[0]["done"] == 45
    assert_same_draws(job(checkpoint=tmp_path), job())
