"""Runs that stop at `target_ess`. ArviZ judges where they should."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from runs import DATA, KERNELS, Stop, assert_same_draws, conjugate, sample, stop_at

from pyro_mhaar import BatchedMCMC, MHAARKernel, MixingWarning
from pyro_mhaar._batched import session
from pyro_mhaar._batched.ledger import Ledger
from pyro_mhaar._batched.stopping import StoppingRule
from pyro_mhaar._chains.protocol import Output
from pyro_mhaar._diagnostics import figures

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.0 once a day
    az = pytest.importorskip("arviz")

CHECKS = [100, 125, 157, 197, 247, 309, 387, 484, 605, 757, 947, 1184, 1480, 1850]


def walk():
    return MHAARKernel(conjugate, adapt=False, step_size=1.0, jit_compile=False)


def until(target, ceiling=10**12, **options):
    """The ceiling would not fit in any memory, and need not."""
    return sample(walk(), ceiling, chains=4, target_ess=target, **options)


def length(mcmc):
    return mcmc._stats["accepted"].shape[1]


def first_enough(draws, target):
    """The first check at which ArviZ finds `[chain, draw]` good enough."""
    for count in CHECKS:
        part = draws[:, :count].cpu().numpy()
        if (
            min(az.ess(part), az.ess(part, method="tail", prob=(0.05, 0.95))) >= target
            and az.rhat(part) < 1.01
        ):
            return count


@pytest.mark.parametrize("options", [{}, {"thinning": 3, "num_groups": 2}], ids=str)
def test_it_stops_at_the_first_check_that_passes_with_the_draws_of_a_plain_run(options):
    mcmc = until(400, **options)
    assert 100 < length(mcmc) == first_enough(mcmc.get_samples(group_by_chain=True)["mu"], 400)
    plain = sample(walk(), length(mcmc), chains=4, **options)
    assert_same_draws(mcmc, plain)
    assert mcmc.diagnostics() == plain.diagnostics() and mcmc.kernel.explain() == plain.kernel.explain()
    assert_same_draws(pickle.loads(pickle.dumps(mcmc)), plain)


def test_an_executor_stops_at_the_same_draw():
    with ThreadPoolExecutor(2) as pool:
        assert_same_draws(until(200, executor=pool, num_groups=2), until(200, num_groups=2))


def test_a_checkpoint_is_resumed_extended_and_read(tmp_path):
    short, long = until(100), until(500)
    assert 110 < length(short) < length(long)
    with pytest.raises(Stop):
        until(100, checkpoint=tmp_path, hook_fn=stop_at("Sample", 110))
    steps = []
    assert_same_draws(until(100, checkpoint=tmp_path, hook_fn=lambda *now: steps.append(now[-1])), short)
    assert steps == list(range(111, length(short)))
    # A ceiling between two checks adds none to a later run.
    assert length(until(500, length(long) - 1, checkpoint=tmp_path)) == length(long) - 1
    assert_same_draws(until(500, checkpoint=tmp_path), long)
    assert_same_draws(until(100, checkpoint=tmp_path, hook_fn=lambda *_: 1 / 0), short)


def test_the_ceiling_comes_with_a_warning_and_the_bar_shows_the_ess(monkeypatch):
    shown = []
    monkeypatch.setattr(session.ProgressBar, "set_postfix", lambda _, text, **__: shown.append(text))
    mcmc = BatchedMCMC(walk(), 130, 20, 4, target_ess=5000, disable_progbar=True)
    with pytest.warns(MixingWarning, match="130 draws a chain.*'mu' has an ESS of .* not 5,000"):
        mcmc.run(torch.tensor(DATA))
    draws = mcmc.get_samples(group_by_chain=True)["mu"].cpu().numpy()
    least = min(az.ess(draws), az.ess(draws, method="tail", prob=(0.05, 0.95)))
    assert draws.shape == (4, 130) and shown[-1]["ESS"] == f"{least:.0f}/5000"


def judged(draws, target):
    """The rule after its last check of `[chain, draw, element]`, and the number of draws there."""
    ledger = Ledger(1)
    ledger.add(0, {"values": draws.transpose(0, 1).cpu()})
    rule = StoppingRule(target, draws.shape[1], None, {"x": Output(draws.shape[2:], draws.dtype)})
    count = rule.next_check(0)
    while not rule.ends_at(ledger, count):
        count = rule.next_check(count)
    return rule, count


def test_chains_that_disagree_in_any_element_do_not_stop(monkeypatch):
    monkeypatch.setattr(figures, "_NUMBERS", 4000)
    draws = torch.randn(4, 600, 30)
    assert judged(draws, 10)[1] < 600
    draws[0, :, 27] *= 2
    rule, count = judged(draws, 10)
    assert count == 600 and "'x[27]' has an R-hat of" in rule.shortfall()[0]


def test_constants_and_padded_elements_do_not_hold_a_run_up():
    draws = torch.randn(4, 600, 3)
    draws[..., 1], draws[:, 5:, 2] = 1.0, torch.nan
    assert judged(draws, 800)[1] == first_enough(draws[..., 0], 800) < 600
    assert "never changed" in judged(draws[..., 1:2], 10)[0].shortfall()[0]
    assert "has an ESS of" in judged(draws[..., 2:], 100)[0].shortfall()[0]


def hierarchy(y):
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    with pyro.plate("units", 10 * len(y)):
        pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(mu, 1.0)), 1.0), obs=y.repeat(10))


@pytest.mark.slow
@pytest.mark.parametrize("kept", [None, ["z"]])
def test_latents_are_judged_only_if_no_parameter_is_kept(kept):
    draws = sample(MHAARKernel(hierarchy), 1850, 100, 4, target_ess=300, save_params=kept).get_samples(
        group_by_chain=True
    )
    values = (draws["z"] if kept else draws["mu"][..., None]).cpu().numpy()
    data = [az.convert_to_dataset(values[:, :count]) for count in CHECKS if count <= values.shape[1]]
    passes = [
        min(az.ess(each).x.min(), az.ess(each, method="tail").x.min()) >= 300 and az.rhat(each).x.max() < 1.01
        for each in data
    ]
    assert passes[-1] and not any(passes[:-1])


@pytest.mark.slow
def test_a_jump_is_judged_by_its_index():
    draws = sample(KERNELS["jump"](), 1850, 50, 4, target_ess=200).get_samples(group_by_chain=True)
    assert draws["k"].shape[1] < 1850 and az.ess(np.array(draws["k"].tolist())) >= 200


@pytest.mark.parametrize("target", [0, -5, True, "many", float("nan"), float("inf")])
def test_a_bad_target_is_refused(target):
    with pytest.raises(ValueError, match="`target_ess` must be a number"):
        BatchedMCMC(walk(), 100, target_ess=target)


def test_a_high_ceiling_does_not_set_the_warm_up():
    assert BatchedMCMC(walk(), 10**6, target_ess=400).warmup_steps == 1000
