"""Groups of chains on executors. The draws must be those of the same groups run here in turn."""

import os
import random
import signal
import sys
import threading
import time
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from runs import DATA, KERNELS, assert_same_draws, conjugate, sample
from test_checkpoint_signals import fork_server, steps_saved

from pyro_mhaar import BatchedMCMC, MHAARKernel, ModelError, Unnormalized
from pyro_mhaar._batched import executors, randomness

# Each task then makes one step, so that groups move between workers.
SHORT_TASKS = {"checkpoint_every": 0}


class Watched(ThreadPoolExecutor):
    """Calls `before` with the number of each task, and lets tasks overtake each other."""

    def __init__(self, before=lambda number: None):
        super().__init__(3)
        self.before, self.count = before, 0

    def submit(self, function, *args):
        self.count += 1
        self.before(self.count)
        delay = 0.003 * (self.count % 3)
        return super().submit(lambda: time.sleep(delay) or function(*args))


@pytest.mark.parametrize("name", ["plate", "exchange", "jump"])
@pytest.mark.quick_one_in(3)
def test_threads_give_the_same_draws_whatever_the_order(name):
    expected, after = sample(KERNELS[name](), num_groups=2), torch.get_rng_state()
    with Watched() as pool:
        mcmc = sample(KERNELS[name](), executor=pool, num_groups=2, **SHORT_TASKS)
    assert pool.count == 2 * 32
    assert_same_draws(mcmc, expected)
    assert mcmc.kernel.explain() == expected.kernel.explain()
    assert torch.equal(torch.get_rng_state(), after) and not executors._kept


@pytest.mark.slow
def test_a_worker_that_forgets_its_groups_changes_nothing():
    def forget(number):
        with randomness.TURN:
            if number % 7 == 0:
                executors._kept.clear()

    with Watched(forget) as pool:
        mcmc = sample(MHAARKernel(conjugate), chains=6, executor=pool, **SHORT_TASKS)
    assert_same_draws(mcmc, sample(MHAARKernel(conjugate), chains=6, num_groups=4))


def test_ctrl_c_saves_and_the_run_goes_on_without_the_executor(tmp_path):
    with Watched(lambda number: number == 80 and signal.raise_signal(signal.SIGINT)) as pool:
        with pytest.raises(KeyboardInterrupt):
            sample(MHAARKernel(conjugate), executor=pool, checkpoint=tmp_path, **SHORT_TASKS)
        state = torch.get_rng_state()
    assert torch.equal(torch.get_rng_state(), state) and 0 < steps_saved(tmp_path) <= 32
    assert_same_draws(
        sample(MHAARKernel(conjugate), checkpoint=tmp_path), sample(MHAARKernel(conjugate), num_groups=3)
    )


def test_a_faulty_model_is_refused_before_any_task():
    with Watched() as pool, pytest.raises(ModelError, match="is NaN"):
        BatchedMCMC(MHAARKernel(conjugate), 5, executor=pool).run(torch.tensor([np.nan]))
    assert pool.count == 0


def test_a_model_that_differs_on_the_workers_is_refused():
    def model(y):
        conjugate(y + (threading.current_thread() is not caller))

    caller = threading.current_thread()
    with Watched() as pool, pytest.raises(ModelError, match="site 'y' is not the same on a worker"):
        sample(MHAARKernel(model), executor=pool)


@pytest.mark.parametrize("name", ["no latents", "slow path"])
def test_other_threads_may_use_random(name):
    """Dask's do. That must not be taken for noise in the model."""
    model = KERNELS[name]().model

    def disturbed(y):
        pool.submit(random.random).result()
        model(y)

    with ThreadPoolExecutor(1) as pool:
        assert_same_draws(sample(MHAARKernel(disturbed), 2, 0), sample(MHAARKernel(model), 2, 0))


def fragile_kernel(mark):
    """The first worker to simulate 25 times is killed in mid-step, and leaves the file `mark`."""
    parent, calls = os.getpid(), []

    def model(y):
        # A worker needs this process's parameters, and its default type.
        mu = pyro.sample("mu", dist.Normal(pyro.param("centre", lambda: torch.zeros(())), 1.0))

        def simulate(shape):
            calls.append(None)
            if os.getpid() != parent and len(calls) >= 25 and not mark.exists():
                mark.touch()
                os.kill(os.getpid(), signal.SIGKILL)
            return mu + y.new_tensor(np.random.normal(size=(*shape, len(DATA))))

        pyro.sample("y", Unnormalized(lambda x: -0.5 * (x - mu).square().sum(-1), simulate), obs=y)

    pyro.param("centre", torch.tensor(3.0))
    return MHAARKernel(model, num_particles=2)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_a_process_pool_that_loses_a_worker_can_be_resumed(tmp_path):
    pytest.importorskip("cloudpickle")
    mark, options = tmp_path / "killed", {"checkpoint": tmp_path / "run"} | SHORT_TASKS
    with ProcessPoolExecutor(2, fork_server()) as pool, pytest.raises(BrokenExecutor):
        sample(fragile_kernel(mark), executor=pool, **options)
    assert steps_saved(tmp_path / "run") > 0
    with ProcessPoolExecutor(2, fork_server()) as pool:
        mcmc = sample(fragile_kernel(mark), executor=pool, checkpoint=tmp_path / "run")
    assert_same_draws(mcmc, sample(fragile_kernel(mark), num_groups=3))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_a_dask_cluster_survives_a_killed_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    mark, loopback = tmp_path / "killed", "127.0.0.1"
    addresses = {"dashboard_address": f"{loopback}:0", "worker_dashboard_address": f"{loopback}:0"}
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host=loopback, local_directory=str(tmp_path), **addresses
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        workers = set(client.run(os.getpid).values())
        mcmc = sample(fragile_kernel(mark), executor=client.get_executor(), **SHORT_TASKS)
        assert mark.exists() and not workers <= set(client.run(os.getpid).values())
    assert_same_draws(mcmc, sample(fragile_kernel(mark), num_groups=3))
