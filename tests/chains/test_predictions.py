"""Sites on which no data depend are drawn afterwards, and the whole posterior is still exact."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import assert_moments, moments, run
from runs import Stop, assert_same_draws, sample, stop_at
from scipy import stats
from toys import analyse

from pyro_mhaar import MHAARKernel, ModelError
from pyro_mhaar._chains import predicting, sampler
from pyro_mhaar._model.structure.predictions import unread_sites


def level_of(y):
    """Its posterior is normal, with a mean of 2 and a variance of 1/2 if `y` is 4."""
    level = pyro.sample("level", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(level, 1.0), obs=y.sum())
    return level


def forecast(y):
    ahead = level_of(y)
    for t in range(3):
        ahead = pyro.sample(f"ahead_{t}", dist.Normal(ahead, 1.0))
    with pyro.plate("replicates", 2):
        pyro.sample("count", dist.Poisson((ahead / 4).exp()))


def sometimes_invalid(y):
    """The rate is negative at times, where the whole model has zero density."""
    rate = pyro.sample("rate", dist.Normal(3 - level_of(y), 1.0))
    pyro.sample("count", dist.Poisson(rate))


@pytest.mark.parametrize("compiled", [False, True])
def test_forecasts(compiled, in_float32):
    kernel = MHAARKernel(forecast, jit_compile=compiled)
    draws = run(kernel, torch.tensor(4.0), draws=2000).get_samples()
    assert "no data depend" in kernel.explain() and draws["count"].shape == (2000, 2)
    assert_moments(draws["ahead_2"], 2.0, 3.5**0.5)
    assert_moments(draws["ahead_2"] - draws["level"], 0.0, 3**0.5)
    mean, square = np.exp(0.5 + 3.5 / 32), np.exp(1 + 3.5 / 8)
    assert_moments(draws["count"][:, 1], mean, (mean + square - mean**2) ** 0.5)


@pytest.mark.parametrize("exact", [True, False])
def test_invalid_predictions_truncate_the_posterior(exact, monkeypatch):
    monkeypatch.setattr(predicting, "_TRIALS", 0)
    if not exact:
        monkeypatch.setattr(
            predicting.PredictingSampler, "_until_valid", lambda self, whole, _: (self.state, whole)
        )
    kernel, grid = MHAARKernel(sometimes_invalid, jit_compile=True), np.linspace(-3, 7, 400)
    draws = run(kernel, torch.tensor(4.0), draws=2500).get_samples()
    assert "no data depend" in kernel.explain() and (draws["rate"] >= 0).all() == exact
    expected = moments(grid, stats.norm.logpdf(grid, 2, 0.5**0.5) + stats.norm.logcdf(3 - grid))
    if exact:
        assert_moments(draws["level"], *expected)
    else:
        with pytest.raises(AssertionError):
            assert_moments(draws["level"], *expected)


def test_predictions_that_are_never_valid_are_an_error(monkeypatch):
    monkeypatch.setattr(predicting, "_TRIALS", 0)
    monkeypatch.setattr(predicting, "_MOST_INVALID", 20)
    with pytest.raises(ModelError, match="No data depend on 'rate'.*`params`"):
        run(MHAARKernel(sometimes_invalid), torch.tensor(30.0), draws=5, warmup=100)


class Improper(dist.Normal):
    def log_prob(self, value):
        return super().log_prob(value) + self.loc


def mixed(y):
    level = level_of(y)
    pyro.sample("plain", dist.Normal(level, 1.0))
    with pyro.poutine.scale(scale=2.0):
        pyro.sample("scaled", dist.Normal(level, 1.0))
    parent = pyro.sample("parent", dist.Normal(level, 1.0))
    pyro.sample("own", Improper(parent, 1.0))
    pyro.sample("flat", dist.ImproperUniform(dist.constraints.unit_interval, (), ()))
    torch.ones(3)[pyro.sample("index", dist.Poisson(level.exp())).long()]
    pyro.sample("gaps", dist.Normal(level, 1.0).expand([2]), obs=torch.ones(2), obs_mask=torch.arange(2) > 0)


def test_only_normalised_sites_that_nothing_reads_are_predictions():
    model = analyse(mixed, torch.tensor(4.0)).model
    assert unread_sites(model, ()) == ["plain", "gaps_unobserved"]
    assert unread_sites(analyse(forecast, torch.tensor(4.0)).model, {"ahead_1"}) == ["ahead_2", "count"]


@pytest.mark.parametrize("model", [forecast, sometimes_invalid])
def test_the_draws_do_not_depend_on_blocks_or_on_a_pause(model, tmp_path, monkeypatch):
    monkeypatch.setattr(predicting, "_TRIALS", 0)

    def drawn(**options):
        return sample(MHAARKernel(model, jit_compile=True), 150, data=[torch.tensor(4.0)], **options)

    expected = drawn()
    monkeypatch.setattr(sampler, "_BLOCK_DRAWS", 7)
    assert_same_draws(drawn(), expected)
    with pytest.raises(Stop):
        drawn(checkpoint=tmp_path / "run", checkpoint_every=0.0, hook_fn=stop_at("Sample", 70))
    assert_same_draws(drawn(checkpoint=tmp_path / "run"), expected)
