"""`summary`, against ArviZ and closed forms."""

import pickle
import subprocess
import sys
import warnings
from xml.etree import ElementTree

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import SIGMAS, run
from hypothesis import given
from hypothesis import strategies as st
from pyro.infer import NUTS
from runs import DATA, KERNELS, conjugate, sample, with_draws
from scipy import signal

from pyro_mhaar import BatchedMCMC, MHAARKernel, summary, to_arviz
from pyro_mhaar._diagnostics import figures as estimators
from pyro_mhaar._diagnostics.figures import figures
from pyro_mhaar._results import derived

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.0 once a day
    az = pytest.importorskip("arviz")

pytestmark = pytest.mark.on_the_cpu


def autoregression(rng, correlation, *shape):
    return signal.lfilter([(1 - correlation**2) ** 0.5], [1, -correlation], rng.normal(size=shape), 1)


def labels(table):
    return [line.split()[0] for line in str(table).splitlines()[1:-1] if line]


@given(
    st.integers(2, 4),
    st.integers(8, 300),
    st.sampled_from([-0.9, 0.0, 0.6, 0.99]),
    st.sampled_from([np.positive, np.exp, np.round, np.sign]),
    st.integers(0, 99),
)
def test_the_figures_are_those_of_arviz(chains, count, correlation, form, seed):
    draws = form(2 * autoregression(np.random.default_rng(seed), correlation, chains, count))
    found = {key: float(value) for key, value in figures(torch.from_numpy(draws)[..., None]).items()}
    if np.ptp(draws):
        with np.errstate(all="ignore"):
            expected = {
                "ess_bulk": az.ess(draws, method="bulk"),
                "ess_tail": az.ess(draws, method="tail", prob=(0.05, 0.95)),
                "mcse_mean": az.mcse(draws),
                "r_hat": az.rhat(draws),
            }
        expected |= {"mean": draws.mean(), "sd": draws.std(ddof=1), "5%": np.quantile(draws, 0.05)}
        assert {key: found[key] for key in expected} == pytest.approx(expected, rel=1e-6)


def test_the_error_of_a_conditional_mean_is_its_spread_over_runs():
    rng, runs = np.random.default_rng(0), 400
    values, index = (autoregression(rng, each, 2, 1000, runs) for each in (0.8, 0.7))
    found = figures(torch.from_numpy(np.where(index > 0.5, 3 + values, np.nan)))
    assert found["present"].mean() == pytest.approx(0.3085, abs=0.01)
    errors = (found["mean"] - 3) / found["mcse_mean"]
    assert abs(errors.mean()) < SIGMAS / runs**0.5 and abs(errors.std() - 1) < SIGMAS / (2 * runs) ** 0.5
    assert found["ess_bulk"].mean().item() == pytest.approx(
        1 / found["mean"].var().item(), rel=SIGMAS * (2 / runs) ** 0.5
    )


def occupancy(y):
    psi = pyro.sample("psi", dist.Beta(1.0, 1.0))
    with pyro.plate("sites", 100):
        there = pyro.sample("there", dist.Bernoulli(psi))
        pyro.sample("seen", dist.Bernoulli(0.6 * there), obs=(y > 1.5).to(y).repeat(25))
    pyro.sample("beta", dist.Normal(y.new_zeros(3), 1.0).to_event(1))
    for t in range(12):
        pyro.sample(f"x_{t}", dist.Normal(0.0, 1.0))
    pyro.deterministic("occupied", there.sum())
    pyro.deterministic("<one>", y[0])


def occupancy_draws(count=400):
    draws = {"psi": torch.rand(2, count), "beta": torch.randn(2, count, 3)}
    draws |= {f"x_{t}": torch.randn(2, count) for t in range(12)}
    draws["there"] = (torch.rand(2, count, 100) < 0.3).double()
    draws["there"][..., 1::2] = 1
    return draws


def test_parameters_and_derived_quantities_come_first_and_the_rest_is_folded(monkeypatch):
    monkeypatch.setattr(derived, "_by_running", None)
    draws = occupancy_draws()
    draws["there"][0, :, 40], draws["x_10"][1] = 0, 1 + draws["x_10"][1]
    mcmc = with_draws(occupancy, draws)
    table = summary(mcmc)
    assert labels(table) == ["psi", "beta[0]", "beta[1]", "beta[2]", "occupied", "<one>", "there[40]", "x_10"]
    assert "nan" not in str(table).lower() and "worst of 100" in str(table) and "constant" in str(table)
    assert table["occupied"]["mean"] == pytest.approx(draws["there"].sum(-1).mean().item())
    assert np.isnan(table["there"]["r_hat"][1::2]).all() and table["x"]["r_hat"].argmax() == 10
    theirs = az.summary(to_arviz(mcmc), ["beta", "x"], round_to="none")
    for key in ("mean", "sd", "mcse_mean", "ess_bulk", "r_hat"):
        np.testing.assert_allclose(np.r_[table["beta"][key], table["x"][key]], theirs[key])
    cells = [
        [cell.text for cell in row]
        for row in ElementTree.fromstring(f"<a>{table._repr_html_()}</a>").iter("tr")
    ]
    assert [row[0] for row in cells[1:]] == labels(table) and cells[1][1:-1] == str(table).splitlines()[
        1
    ].split()[1:]
    assert str(pickle.loads(pickle.dumps(table))) == str(table)
    monkeypatch.setattr(estimators, "_NUMBERS", 7 * 800)  # which cuts sites apart, and joins others
    assert str(summary(mcmc)) == str(table)


def test_where_the_chains_agree_the_worst_element_is_the_slowest():
    draws = {"mu": torch.randn(4, 2000, 20)}
    draws["mu"][..., 13] = torch.from_numpy(autoregression(np.random.default_rng(0), 0.5, 4, 2000))

    def model(y):
        pyro.sample("mu", dist.Normal(0.0, 1.0).expand([20]).to_event(1))

    table = summary(with_draws(model, draws))
    assert labels(table) == ["mu[13]"] and "over 1.01 for 0 of the 20" in str(table)


def test_named_sites_are_shown_in_full():
    mcmc = with_draws(occupancy, occupancy_draws(10))
    assert labels(summary(mcmc, ["x", "occupied"])) == [f"x_{t}" for t in range(12)] + ["occupied"]
    assert len(labels(summary(mcmc, "there"))) == 100
    with pytest.raises(ValueError, match="`sites` names 'their'"):
        summary(mcmc, ["their"])
    with pytest.raises(ValueError, match="`sites` must be a list"):
        summary(mcmc, 0.9)
    with pytest.raises(RuntimeError, match="Call `run` first"):
        summary(BatchedMCMC(MHAARKernel(occupancy), 1))


def test_many_sites_that_are_no_loop_still_fit_a_screen():
    names = [first + second for first in "abcdefgh" for second in "abcdefgh"]

    def model(y):
        for name in names:
            pyro.sample(name, dist.Normal(0.0, 1.0).expand([2]).to_event(1))

    draws = {name: torch.randn(2, 100, 2) for name in names}
    draws["hc"][0, :, 1] += 3
    table = summary(with_draws(model, draws))
    assert len(str(table).splitlines()) < 40 and labels(table)[-1] == "hc[1]" and list(table) == names


def test_a_deterministic_site_that_was_kept_is_taken_as_it_is():
    draws = {"psi": torch.rand(2, 50), "occupied": torch.randn(2, 50)}
    for kept in draws, occupancy_draws(50) | draws:
        table = summary(mcmc := with_draws(occupancy, kept))
        assert table["occupied"]["mean"] == pytest.approx(draws["occupied"].mean().item())
        assert labels(table).index("occupied") == labels(table).index("<one>") - 1
        np.testing.assert_array_equal(to_arviz(mcmc).posterior["occupied"], draws["occupied"])


def test_padded_elements_are_summarised_where_they_exist(monkeypatch):
    monkeypatch.setattr(derived, "_by_running", None)  # each model has a recording of its own
    mcmc = sample(KERNELS["jump"](), 40)
    table, parts = summary(mcmc, ["parts", "sums"]), mcmc.get_samples()["parts"]
    np.testing.assert_allclose(table["parts"]["mean"], parts.nanmean(0))
    np.testing.assert_allclose(table["sums"]["mean"], parts.cumsum(1).nanmean(0))
    np.testing.assert_allclose(table["parts"]["present"], 1 - parts.isnan().double().mean(0))
    assert "present" in str(table) and "nan" not in str(summary(mcmc)).lower()


@pytest.mark.parametrize("value", [0.0, 1e-12, 1e12, np.inf, np.nan])
@pytest.mark.parametrize("count", [1, 3, 20])
def test_extreme_draws_print(value, count):
    table = summary(with_draws(conjugate, {"mu": value * (1 + torch.rand(1, count))}))
    assert "nan" not in str(table).lower() and max(map(len, str(table).splitlines())) < 110
    if 0 < value < np.inf:
        assert float(str(table).splitlines()[1].split()[1]) == pytest.approx(table["mu"]["mean"], rel=0.01)


def test_potentials_and_the_kernels_of_pyro():
    kernel = MHAARKernel(potential_fn=lambda values: values["x"].square().sum() / 2, adapt=False)
    table = summary(run(kernel, draws=20, warmup=0, initial_params={"x": torch.zeros(2)}))
    assert labels(table) == ["x[0]", "x[1]"]
    mcmc = run(NUTS(conjugate), torch.tensor(DATA), draws=10, warmup=5)
    assert summary(mcmc)["mu"]["mean"] == pytest.approx(mcmc.get_samples()["mu"].mean().item())


@pytest.mark.slow
def test_it_does_not_need_arviz():
    code = """
import sys
sys.modules.update(arviz=None, xarray=None, pandas=None)
import pyro, pyro_mhaar
mcmc = pyro.infer.MCMC(pyro_mhaar.MHAARKernel(lambda: pyro.sample("x", pyro.distributions.Normal(0, 1))), 9)
mcmc.run()
assert "r_hat" in str(pyro_mhaar.summary(mcmc))
"""
    subprocess.run([sys.executable, "-c", code], check=True)
