"""Runs in processes of their own, killed by real signals."""

import json
import multiprocessing
import os
import shutil
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from runs import KERNELS, assert_same_draws, sample

from pyro_mhaar import CheckpointError
from pyro_mhaar._batched import checkpoint
from pyro_mhaar._chains.sweeper import Sweeper
from pyro_mhaar._model.devices import set_default_device

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


def job(name, **options):
    return sample(KERNELS[name](), 12, 40, **options)


def steps_saved(path):
    """It takes no lock, since a signal handler calls it while the run holds that."""
    manifest = path / "manifest.json"
    names = json.loads(manifest.read_text())["files"] if manifest.exists() else []
    states = next((torch.load(path / name) for name in names if name.startswith("state")), [None])
    return states[0]["done"] if states[0] else 0


def fork_server():
    """Its children share no state with this process, and do not each pay for importing torch."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["pyro_mhaar._batched", "pytest", "torch.fx.experimental.symbolic_shapes"])
    return context


def child(device, function, *args):
    torch.set_default_dtype(torch.float64)
    set_default_device(device)
    function(*args)


def exit_code(function, *args):
    process = fork_server().Process(target=child, args=(torch.get_default_device(), function, *args))
    process.start()
    process.join(300)
    process.kill()
    return process.exitcode


def signalled(name, path, seed, interval, number, where, when):
    """Sends itself the signal in step `when`, or in the save that has that number."""
    sweep, write, tidy = Sweeper.sweep, checkpoint._write, checkpoint.Checkpoint._tidy

    def send(here, now):
        if (here, now) == (where, when):
            os.kill(os.getpid(), number)

    def sweeping(self, state, done):
        result = sweep(self, state, done)
        send("step", done)
        return result

    def writing(file, data):
        write(file, data[: len(data) // 2])
        if file.suffix == ".pt":
            send(file.stem.split("-")[0], int(file.stem.split("-")[1]))
        else:
            send("manifest", json.loads(data)["saves"])
        write(file, data)

    def tidying(self):
        send("tidy", self._saves)
        tidy(self)

    Sweeper.sweep, checkpoint._write, checkpoint.Checkpoint._tidy = sweeping, writing, tidying
    try:
        job(name, seed=seed, checkpoint=path, checkpoint_every=interval)
    except KeyboardInterrupt:
        sys.exit(130)


# Where it dies, and the steps then saved. With a save at every step, save n has n - 1 steps.
KILLS = [
    ("manifest", 0, 0),
    ("run", 1, 0),
    ("step", 0, 0),
    ("step", 1, 1),
    ("state", 15, 13),
    ("step", 19, 19),
    ("manifest", 34, 32),
    ("step", 40, 40),
    ("draws", 45, 43),
    ("tidy", 48, 47),
]


@pytest.mark.parametrize("name, kills", [("counts", KILLS), ("exchange", KILLS[4::4])])
@pytest.mark.quick_one_in(2)
def test_after_sigkill_at_any_point_the_draws_are_those_of_an_unbroken_run(name, kills, tmp_path):
    saved = 0
    for where, when, expected in kills:
        # Once there is a run to carry on, the seed must not matter.
        seed = when if saved else 0
        assert exit_code(signalled, name, tmp_path, seed, 0, signal.SIGKILL, where, when) == -signal.SIGKILL
        assert (saved := steps_saved(tmp_path)) == expected
    assert_same_draws(job(name, seed=None, checkpoint=tmp_path), job(name))
    assert len(list(tmp_path.glob("state-*"))) == 1


@pytest.mark.parametrize("number, code", [(signal.SIGTERM, -signal.SIGTERM), (signal.SIGINT, 130)])
def test_a_signal_saves_the_step_it_came_in_and_then_takes_its_course(number, code, tmp_path):
    for step in (25, 45):
        assert exit_code(signalled, "no latents", tmp_path, 0, 1e9, number, "step", step) == code
        assert steps_saved(tmp_path) == step + 1
    assert_same_draws(job("no latents", checkpoint=tmp_path), job("no latents"))


def test_the_users_own_handler_is_called_after_the_save(tmp_path):
    seen = []

    def send(kernel, values, *now):
        if now == ("Sample", 2):
            signal.raise_signal(signal.SIGTERM)

    before = signal.signal(signal.SIGTERM, lambda *_: seen.append(steps_saved(tmp_path)))
    try:
        mcmc = job("no latents", checkpoint=tmp_path, hook_fn=send)
    finally:
        signal.signal(signal.SIGTERM, before)
    assert seen == [43] and len(mcmc.get_samples()["mu"]) == 3 * 12


def second_job(path):
    with pytest.raises(CheckpointError, match="in use by another process"):
        job("no latents", checkpoint=path)


def test_two_jobs_cannot_share_a_checkpoint(tmp_path):
    with checkpoint.Checkpoint(tmp_path):
        assert exit_code(second_job, tmp_path) == 0


def test_the_lock_holds_between_threads_and_after_the_folder_is_copied(tmp_path):
    with checkpoint.Checkpoint(tmp_path / "run"), ThreadPoolExecutor(1) as thread:
        thread.submit(second_job, tmp_path / "run").result()
        shutil.copytree(tmp_path / "run", tmp_path / "copy")
        assert exit_code(second_job, tmp_path / "run") == 0
    assert len(job("no latents", checkpoint=tmp_path / "run").get_samples()["mu"]) == 3 * 12
