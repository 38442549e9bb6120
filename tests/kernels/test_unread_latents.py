"""Latents that are not saved are drawn only on request, and a draw still behaves as a dict."""

import copy
import pickle
import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import SIGMAS, run
from natively import on_the_cpu

from pyro_mhaar import BatchedMCMC, MHAARKernel
from pyro_mhaar._chains.sweeper import Sweeper

pytestmark = on_the_cpu
Y = torch.linspace(-2, 4, 12, dtype=torch.float64)


def mixture():
    mean = pyro.sample("mean", dist.Normal(2.0, 0.5))
    with pyro.plate("units", len(Y)):
        pyro.sample("y", dist.Normal(mean * pyro.sample("z", dist.Bernoulli(0.5)), 1.0), obs=Y)


def fitted(draws, kind=MHAARKernel, **options):
    pyro.set_rng_seed(0)
    with warnings.catch_warnings(action="error", category=UserWarning):
        return run(kind(mixture, jit_compile=True), draws=draws, warmup=120, **options).get_samples()


def test_saving_fewer_sites_spares_their_draws_and_changes_no_other(monkeypatch):
    calls, completed = [], Sweeper.completed
    monkeypatch.setattr(Sweeper, "completed", lambda *args: calls.append(0) or completed(*args))
    whole = fitted(2000)
    assert not calls
    assert torch.equal(fitted(2000, save_params=["mean"])["mean"], whole["mean"])
    assert 0 < len(calls) < 200


def test_a_hook_that_reads_them_late_gets_draws_from_their_conditional():
    kept = []
    fitted(1500, save_params=["mean"], hook_fn=lambda kernel, draw, stage, step: kept.append(draw))
    mean, z = (torch.stack([draw[name] for draw in kept[120:]]) for name in ("mean", "z"))
    chance = torch.sigmoid((Y**2 - (Y - mean[:, None]) ** 2) / 2)
    # Stale labels would be the same from draw to draw, or would not follow the mean.
    for weight in (1.0, (mean - mean.mean())[:, None]):
        error = (weight * (z - chance)).sum(0) / (weight**2 * chance * (1 - chance)).sum(0).sqrt()
        assert error[3:9].abs().max() < SIGMAS


def test_a_checkpointed_run_goes_on_as_if_unbroken(tmp_path):
    def draws(count, **options):
        pyro.set_rng_seed(0)
        kernel = MHAARKernel(mixture, jit_compile=True)
        mcmc = BatchedMCMC(kernel, count, 120, 2, save_params=["mean"], disable_progbar=True, **options)
        mcmc.run()
        return mcmc.get_samples()["mean"]

    draws(130, checkpoint=tmp_path / "run")
    assert torch.equal(draws(300, checkpoint=tmp_path / "run"), draws(300))


@pytest.mark.parametrize(
    "read",
    [
        dict,
        lambda x: x.copy(),
        copy.deepcopy,
        lambda x: {**x},
        lambda x: {} | x,
        lambda x: pickle.loads(pickle.dumps(x)),
    ],
)
def test_a_draw_is_a_dict_of_all_sites(read):
    seen = []
    run(
        MHAARKernel(mixture),
        draws=2,
        warmup=0,
        save_params=["mean"],
        hook_fn=lambda _, draw, *__: seen.append(draw),
    )
    assert isinstance(seen[0], dict) and set(read(seen[0])) == {"mean", "z"}
    assert len(seen[1]) == 2 and "z" in seen[1] and seen[1].get("other") is None


def test_what_a_hook_or_a_subclass_puts_in_a_draw_is_stored():
    class Marked(MHAARKernel):
        def sample(self, params):
            return {**super().sample(params), "mean": torch.tensor(2.5)}

    def mark(kernel, draw, stage, step):
        draw["mean"] = torch.tensor(2.5)

    for mcmc in (
        run(Marked(mixture), draws=3, warmup=0),
        run(MHAARKernel(mixture), draws=3, warmup=0, hook_fn=mark),
    ):
        assert mcmc.get_samples()["mean"].tolist() == [2.5] * 3
