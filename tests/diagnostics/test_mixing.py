"""A run that mixed poorly says so, and one that did not stays quiet."""

import re

import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import run
from hypothesis import given
from hypothesis import strategies as st
from pyro.infer.mcmc import util
from pyro.ops import stats
from runs import labels, sample
from scipy import signal
from zoo import location

from pyro_mhaar import BatchedMCMC, MHAARKernel, MixingWarning
from pyro_mhaar._diagnostics.divergences import DivergenceCounter
from pyro_mhaar._diagnostics.mixing import poor_mixing
from pyro_mhaar._diagnostics.statistics import effective_sample_size, normal_scores, split_r_hat
from pyro_mhaar._diagnostics.watch import Watch
from pyro_mhaar._model.sites.columns import chosen_elements


def autoregression(draws, memory, chains=1, columns=1):
    """`[draw, chain, column]`, standard normal, with the autocorrelation time (1 + memory) / (1 - memory)."""
    noise = (1 - memory**2) ** 0.5 * torch.randn(draws, chains, columns).cpu()
    noise[0] = torch.randn(chains, columns)
    return torch.tensor(signal.lfilter([1], [1, -memory], noise.numpy(), axis=0))


def watched(values, block=37):
    watch = Watch([f"x[{i}]" for i in range(values.shape[2])], values.shape[2])
    for part in values.split(block):
        watch.add(part)
    return watch


def said(values):
    return " ".join(poor_mixing([watched(values).report()]))


def test_the_figure_is_near_the_true_ess():
    message = said(1e6 + autoregression(3000, 0.99, chains=4))
    # The estimate rests on about 60 effective draws, so its logarithm has a standard error near 0.3.
    assert 0.3 < int(re.search(r"ESS of (\d+)", message)[1]) / (12_000 / 199) < 3


@pytest.mark.parametrize(
    "shape",
    [
        (2000, 0.6, 1, 100),
        (150, 0.3, 1, 20),
        (99, 0.999),
        (20_000, 0.95, 1, 20),
        (300, 0.5, 256, 4),
        (999, -0.7),
    ],
)
def test_healthy_or_short_chains_are_quiet(shape):
    assert not said(autoregression(*shape))
    assert not said((2 * autoregression(*shape)).exp())
    assert not said(autoregression(*shape).round())


def with_a_long_excursion():
    values = autoregression(2000, 0.0)
    values[700:770] = 3 + 0.1 * values[700:770].abs()
    return values


@pytest.mark.parametrize(
    "make, advice",
    [
        (lambda: autoregression(4000, 0.985), r"Run at least \d\d? times as long, with a warm-up"),
        (lambda: autoregression(200, 0.0, 200) + torch.linspace(0, 4, 200)[:, None], "different places"),
        (lambda: autoregression(500, 0.0, 2) * torch.tensor([[1.0], [30.0]]), "different places"),
        (lambda: 1e-30 * autoregression(2000, 0.0).cumsum(0).exp(), "hardly left its start"),
        (with_a_long_excursion, "visits to a tail were few"),
    ],
)
def test_the_advice_fits_the_cause(make, advice):
    message = said(make())
    assert re.search(advice, message)
    assert ("times as long" in message) == ("times" in advice or "tail" in advice)


@given(st.integers(1, 6000), st.integers(1, 5000))
def test_the_kept_draws_are_bounded_and_do_not_depend_on_the_blocks(count, block):
    saved = watched(torch.arange(count).double()[:, None, None], block).state_dict()
    assert min(count, 1024) <= len(saved["draws"]) <= 2048
    assert saved["draws"].flatten().tolist() == list(range(0, count, saved["stride"]))


def test_groups_that_kept_unequal_numbers_of_draws_are_judged_together():
    few, many = autoregression(1001, 0.0, 2, 300), 5 + autoregression(1001, 0.0, 8, 300)
    assert "different places" in poor_mixing([watched(each).report() for each in (few, many)])[0]


def test_the_rank_statistics_are_arvizs():
    import arviz

    draws = autoregression(4000, 0.9, 4).exp().round(decimals=1).transpose(0, 1)
    scores, values = normal_scores(draws), draws[..., 0].cpu().numpy()
    assert effective_sample_size(scores).item() == pytest.approx(arviz.ess(values, method="bulk"), rel=0.1)
    assert split_r_hat(scores).item() == pytest.approx(arviz.rhat(values, method="z_scale"), abs=1e-6)


@given(st.lists(st.integers(1, 3000), min_size=1, max_size=30), st.integers(1, 600))
def test_every_site_is_watched_however_long_its_neighbours(sizes, room):
    shapes = {f"x{i}": torch.Size([size]) for i, size in enumerate(sizes)}
    chosen = chosen_elements(shapes, {name: name for name in shapes}, room)
    assert chosen.keys() == shapes.keys() and all(map(len, chosen.values()))
    assert min(room, sum(sizes)) <= sum(map(len, chosen.values())) <= room + len(sizes)


def test_a_poor_run_names_its_parameter_among_many():
    def model():
        pyro.sample("before", dist.Normal(torch.zeros(900), 0.01).to_event(1))
        pyro.sample("wide", dist.Normal(0.0, 100.0))
        pyro.sample("after", dist.Normal(torch.zeros(900), 0.01).to_event(1))

    kernel = MHAARKernel(model, params=["before", "wide", "after"], step_size=0.001, adapt=False)
    with pytest.warns(MixingWarning, match=r"'wide' has an ESS of \d+ and a split R-hat of"):
        run(kernel, draws=100, warmup=0)


def test_values_are_watched_as_the_user_sees_them():
    chains = MHAARKernel(lambda: pyro.sample("p", dist.Dirichlet(torch.ones(3))))._start((), {}, 0, [{}])
    for _ in range(100):
        chains.step()
    report = chains.watch.report()
    assert report["names"] == ["p[0]", "p[1]", "p[2]"]
    torch.testing.assert_close(report["draws"][:, -1], chains.reader(["p"])()[-1].cpu())


@pytest.mark.parametrize("limit, message", [(-2.0, r"gather where 'scale' is low\. "), (-3.3, None)])
def test_divergences_are_placed(limit, message):
    reports = []
    for shift in (0.0, 0.1):
        counter, states = DivergenceCounter(["mean", "scale"], torch.tensor([0, 1])), torch.randn(2000, 2, 3)
        counter.add(
            states + torch.tensor([1e6, shift, 0]), torch.where(states[..., 1] < limit, -2000.0, -1.0)
        )
        reports.append({"divergences": counter.report()})
    found = poor_mixing(reports)
    assert re.search(message, found[0]) if message else not found


@pytest.mark.filterwarnings("error")
def test_a_healthy_run_is_quiet():
    assert len(run(MHAARKernel(location), draws=400).get_samples()["mu"]) == 400


def test_groups_that_disagree_are_reported():
    def model():
        pyro.factor("apart", -50 * (location().abs() - 3) ** 2)

    starts = {"mu": torch.tensor([-3.0, 3.0])}
    kernel = MHAARKernel(model, step_size=0.2, adapt=False)
    with pytest.warns(MixingWarning, match="'mu' has an ESS of"):
        BatchedMCMC(kernel, 200, 0, 2, initial_params=starts, num_groups=2, disable_progbar=True).run()


@given(st.integers(1, 3), st.integers(4, 40), st.sampled_from([(), (3,), (2, 2)]))
def test_the_ess_equals_pyros(chains, count, shape):
    draws = torch.randn(chains, count, *shape).cumsum(1)
    torch.testing.assert_close(effective_sample_size(draws), stats.effective_sample_size(draws))


def test_the_summary_is_pyros(capsys):
    mcmc = sample(MHAARKernel(labels), draws=30)
    mcmc.summary()
    ours = capsys.readouterr().out
    util.print_summary(mcmc.get_samples(group_by_chain=True))
    assert ours.split() == capsys.readouterr().out.split()


def test_a_running_sum_is_not_taken_for_its_increments():
    def walk(y):
        noise = pyro.sample("noise", pyro.distributions.Normal(0.0, 1.0).expand([len(y)]).to_event(1))
        pyro.sample("y", pyro.distributions.Normal(noise.cumsum(0), 0.01).to_event(1), obs=y)

    kernel = MHAARKernel(walk, adapt=False)
    with pytest.warns(MixingWarning, match=r"the state that 'noise\[\d+\]' updates has an ESS"):
        pyro.infer.MCMC(kernel, 150, 0, disable_progbar=True).run(torch.arange(20.0) / 3)
