"""`BatchedMCMC`: the chains are each right and independent, and the interface is Pyro's."""

import gc
import pickle
import random
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import LEVEL, assert_moments, run
from hypothesis import given
from hypothesis import strategies as st
from pyro.infer import NUTS, Predictive
from runs import DATA, KERNELS, assert_same_draws, conjugate, labels, plate, sample
from scipy import stats

from pyro_mhaar import BatchedMCMC, MHAARKernel, MixingWarning, ModelError, SlowPathWarning
from pyro_mhaar._batched import group, randomness
from pyro_mhaar._batched.ledger import Ledger
from pyro_mhaar._core import proposals
from pyro_mhaar._core.variates import normal

# In `plate`, y ~ N(mu, 2) given mu.
VARIANCE = 1 / (1 + len(DATA) / 2)
MEAN, SD = VARIANCE * sum(DATA) / 2, VARIANCE**0.5


def independence(draws):
    """Bartlett's p-value that chains `[chain, draw]` are uncorrelated. Draws must be far apart."""
    chains, count = draws.shape
    statistic = -(count - 1 - (2 * chains + 5) / 6) * torch.corrcoef(draws).logdet().item()
    return stats.chi2.sf(statistic, chains * (chains - 1) // 2)


def long_run(**options):
    mcmc = sample(MHAARKernel(plate, num_particles=4), 800, 60, 8, thinning=4, **options)
    return mcmc.get_samples(group_by_chain=True)


def test_chains_are_each_right_and_independent():
    draws = long_run()
    for mu, z in zip(draws["mu"], draws["z"]):
        assert_moments(mu, MEAN, SD)
        assert_moments(z[:, 1], (MEAN + DATA[1]) / 2, (0.5 + VARIANCE / 4) ** 0.5)
    assert independence(draws["mu"]) > LEVEL
    assert independence(draws["z"][..., 0] - draws["mu"] / 2) > LEVEL


@pytest.mark.on_the_cpu  # on a GPU the run would be compiled, for one chain at a time
def test_the_check_finds_chains_that_share_their_noise(monkeypatch):
    monkeypatch.setattr(proposals, "normal", lambda like, *shape: normal(like, *shape)[:1].expand(shape))
    assert independence(long_run()["mu"]) < LEVEL


def test_a_wide_batch_is_a_sample_from_the_posterior():
    kernel = MHAARKernel(conjugate)
    starts = {"mu": torch.linspace(-3, 3, 400)}
    last = sample(kernel, 1, 60, 400, initial_params=starts).get_samples()["mu"].cpu()
    assert stats.kstest(last, stats.norm(sum(DATA) / 5, 5**-0.5).cdf).pvalue > LEVEL


def test_groups_have_streams_of_their_own():
    same = {"mu": torch.zeros(4)}
    mcmc = sample(MHAARKernel(conjugate), 100, 40, 4, num_groups=4, thinning=5, initial_params=same)
    draws = mcmc.get_samples(group_by_chain=True)["mu"]
    assert independence(draws) > LEVEL
    assert_moments(draws, sum(DATA) / 5, 5**-0.5)


def test_the_three_generators_get_different_bits():
    with randomness.borrowed():
        randomness.reseed(0, 0)
        states = randomness.capture(torch.device("cpu"))
    words = np.frombuffer(states["torch"].numpy().tobytes()[:5000], np.uint32)
    assert states["numpy"][1][9] not in (*words, *states["python"][1])


def first_values(**options):
    seen = []
    kernel = MHAARKernel(conjugate, step_size=1e-9, adapt=False)
    sample(kernel, 1, 0, hook_fn=lambda kernel, values, *_: seen.append(values["mu"]), **options)
    return torch.cat(seen)


def test_chains_start_apart_or_where_they_are_told():
    assert first_values(chains=8).sort().values.diff().min() > 1e-6
    for starts in torch.tensor([-1.0, 2.0, 5.0]), torch.tensor(3.0):
        values = first_values(
            chains=starts.numel(), num_groups=min(2, starts.numel()), initial_params={"mu": starts}
        )
        torch.testing.assert_close(values, starts.reshape(-1))


def test_the_draws_depend_on_the_seed_and_not_on_pauses(monkeypatch):
    make = KERNELS["exchange"]
    expected = sample(make())

    def meddle(*_):
        torch.rand(1), np.random.rand(), random.random()

    assert_same_draws(sample(make(), hook_fn=meddle), expected)
    monkeypatch.setattr(group, "_MOST_DRAWS", 5)
    assert_same_draws(sample(make()), expected)
    for seed in (None, 1):
        assert not torch.equal(sample(make(), seed=seed).get_samples()["mu"], expected.get_samples()["mu"])


def test_thinning_and_save_params_select_from_the_full_run():
    make = KERNELS["plate"]
    full = sample(make(), 12, 0).get_samples(group_by_chain=True)
    thinned = sample(make(), 4, 0, thinning=3, save_params=["z"]).get_samples(group_by_chain=True)
    assert list(thinned) == ["z"] and torch.equal(thinned["z"], full["z"][:, 2::3])


def test_steps_that_are_not_kept_leave_nothing_behind():
    tensors = []

    def count(kernel, values, stage, step):
        if step in (20, 100):
            gc.collect()
            tensors.append(sum(type(item) is torch.Tensor for item in gc.get_objects()))

    sample(KERNELS["plate"](), 1, 0, thinning=102, save_params=["mu"], hook_fn=count)
    assert tensors[1] <= tensors[0]


def test_results_have_the_form_of_pyros(capsys):
    ours = sample(MHAARKernel(labels), 40, 0, 1)
    theirs = run(MHAARKernel(labels), torch.tensor(DATA), draws=40, warmup=0)
    for arguments in ({}, {"group_by_chain": True}, {"num_samples": 7}):
        forms = [
            {k: (x.shape, x.dtype) for k, x in m.get_samples(**arguments).items()} for m in (ours, theirs)
        ]
        assert forms[0] == forms[1]
    assert {k: list(v) for k, v in ours.diagnostics().items()} == {
        k: list(v) for k, v in theirs.diagnostics().items()
    }
    ours.summary()
    assert "label[3]" in capsys.readouterr().out
    data = torch.tensor(DATA)
    draws = {name: values.to(data.device) for name, values in ours.get_samples().items()}
    assert Predictive(labels, draws)(data)["y"].shape == (40, 4)
    assert "times a draw" in ours.kernel.explain()
    assert_same_draws(pickle.loads(pickle.dumps(ours)), ours)


def test_the_acceptance_rate_leaves_out_warm_up():
    mcmc = sample(MHAARKernel(conjugate), 30)
    rates = list(mcmc.diagnostics()["acceptance rate"].values())
    assert rates == pytest.approx(mcmc._stats["accepted"].double().mean(1).tolist())


def test_the_progress_bar_counts_every_step(capsys, monkeypatch):
    for name in ("CI", "PYTEST_XDIST_WORKER"):  # Pyro hides its bar under these
        monkeypatch.delenv(name, raising=False)
    BatchedMCMC(MHAARKernel(conjugate), 5, 4, 2, thinning=2, num_groups=2).run(torch.tensor(DATA))
    last = capsys.readouterr().err.split("\r")[-1]
    assert "Sample" in last and "14/14" in last and "acc. rate" in last


def test_warnings_reach_the_user_once():
    def model():
        pyro.sample(
            "y", dist.Normal(pyro.sample("mu", dist.Normal(0.0, 1.0)).item(), 1e-9), obs=torch.zeros(())
        )

    kernel = MHAARKernel(model, step_size=10.0, adapt=False)
    mcmc = BatchedMCMC(
        kernel, 20, 0, 2, num_groups=2, initial_params={"mu": torch.zeros(2)}, disable_progbar=True
    )
    with pytest.warns(UserWarning) as caught:
        mcmc.run()
    assert [warning.category for warning in caught] == [SlowPathWarning, MixingWarning]


@pytest.mark.parametrize("presses", [1, 2])
def test_ctrl_c_keeps_the_draws_so_far(presses):
    def press(kernel, values, stage, step):
        for _ in range(presses if (stage, step) == ("Sample", 6) else 0):
            signal.raise_signal(signal.SIGINT)

    handler = signal.getsignal(signal.SIGINT)
    mcmc = BatchedMCMC(MHAARKernel(conjugate), 10**6, 20, 3, hook_fn=press, disable_progbar=True)
    with pytest.raises(KeyboardInterrupt):
        mcmc.run(torch.tensor(DATA))
    assert signal.getsignal(signal.SIGINT) is handler
    assert_same_draws(mcmc, sample(MHAARKernel(conjugate), 7))


def test_it_runs_outside_the_main_thread_and_under_a_handler():
    def traced(device):
        with device, pyro.poutine.trace() as tracer:
            return sample(MHAARKernel(conjugate)), tracer.trace

    with ThreadPoolExecutor(1) as pool:
        mcmc, trace = pool.submit(traced, torch.get_default_device()).result()
    assert not trace.nodes
    assert_same_draws(mcmc, sample(MHAARKernel(conjugate)))


@given(st.lists(st.lists(st.integers(1, 4), min_size=1), min_size=1, max_size=3), st.integers(1, 20))
def test_the_ledger_joins_chunks_of_any_lengths(lengths, most):
    ledger, wholes = Ledger(len(lengths)), []
    for index, sizes in enumerate(lengths):
        wholes.append(torch.rand(sum(sizes), index + 1, 2))
        for part in wholes[-1].split(sizes):
            ledger.add(index, {"values": part})
            if len(part) == 2:
                ledger.take_new(ledger.mark())
    count = min(most, *map(sum, lengths))
    expected = torch.cat([whole[:count] for whole in wholes], 1).transpose(0, 1)
    assert torch.equal(ledger.drain(most)["values"], expected)


@pytest.mark.parametrize(
    "options",
    [
        {"kernel": NUTS(conjugate)},
        {"num_samples": 0},
        {"warmup_steps": -1},
        {"num_chains": 1.5},
        {"thinning": 0},
        {"num_groups": 3},
        {"checkpoint": True},
        {"checkpoint_every": float("nan")},
        {"executor": "dask"},
        {"hook_fn": print, "executor": ThreadPoolExecutor()},
        {"save_params": []},
        {"initial_params": {"mu": torch.zeros(3)}},
    ],
    ids=lambda options: next(iter(options)),
)
def test_a_bad_option_is_named(options):
    with pytest.raises(ValueError, match=f"`{next(iter(options))}`"):
        BatchedMCMC(**{"kernel": MHAARKernel(conjugate), "num_samples": 5, "num_chains": 2} | options)


def test_other_misuse_is_explained():
    with pytest.raises(RuntimeError, match="no draws yet"):
        BatchedMCMC(MHAARKernel(conjugate), 5).get_samples()
    with pytest.raises(ModelError, match="`save_params` names 'nu'"):
        sample(MHAARKernel(conjugate), save_params=["nu"])
