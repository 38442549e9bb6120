"""The `log_likelihood` group, against formulas in SciPy."""

import itertools
import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import SIGMAS, run
from scipy import integrate, special, stats

from pyro_mhaar import BatchedMCMC, MHAARKernel, ModelError, SlowPathWarning, to_arviz
from pyro_mhaar._results.marginal import refinement

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)  # 0.23 announces 1.0 once a day
    az = pytest.importorskip("arviz")

COUNTS = np.array([[0, 3, 41, 1, 0], [0, 5, 38, 0, 0], [0, 2, 47, 0, 1]], dtype=float)  # [visit, site]
SEEN = COUNTS.clip(max=1)


def fitted(model, *data, draws=4, **options):
    """The figures are functions of each draw, so any draws will do."""
    kernel = MHAARKernel(model, adapt=False, step_size=0.3, jit_compile=False)
    return run(kernel, *[torch.tensor(each) for each in data], draws=draws, warmup=0, **options)


def draws_of(mcmc):
    samples = {name: values.cpu().numpy() for name, values in mcmc.get_samples().items()}
    return [dict(zip(samples, row)) for row in zip(*samples.values())]


def occupancy(y):
    psi, p = pyro.sample("psi", dist.Beta(2.0, 2.0)), pyro.sample("p", dist.Beta(2.0, 2.0))
    with pyro.plate("sites", y.size(1)):
        there = pyro.sample("there", dist.Bernoulli(psi))
        with pyro.plate("visits", len(y)):
            pyro.sample("y", dist.Binomial(there, p), obs=y)


def occupancy_summed(y, psi, p, **_):
    return np.log(psi * stats.bernoulli.pmf(y, p).prod(0) + (1 - psi) * (y == 0).all(0))


def n_mixture(y):
    rate, p = pyro.sample("rate", dist.Gamma(4.0, 1.0)), pyro.sample("p", dist.Beta(2.0, 2.0))
    with pyro.plate("sites", y.size(1)):
        animals = pyro.sample("animals", dist.Poisson(rate))
        with pyro.plate("visits", len(y)):
            pyro.sample("y", dist.Binomial(animals, p), obs=y)


def n_mixture_summed(y, rate, p, **_):
    n = np.arange(1000)[:, None]
    return special.logsumexp(stats.poisson.logpmf(n, rate) + stats.binom.logpmf(y, n[:, None], p).sum(1), 0)


def heavy_effects(y):
    """In long form. One effect lies far out in its prior's tail."""
    mu, scale = pyro.sample("mu", dist.Normal(0.0, 1.0)), pyro.sample("scale", dist.LogNormal(-1.0, 0.3))
    with pyro.plate("sites", y.size(1)):
        effect = pyro.sample("effect", dist.StudentT(3.0, mu, scale))
    with pyro.plate("rows", y.numel()):
        rates = effect[torch.arange(y.numel()) % y.size(1)].exp()
        pyro.sample("y", dist.Poisson(rates), obs=y.flatten())


def heavy_effects_summed(y, mu, scale, **_):
    x = np.sinh(np.linspace(-8, 3, 20_001))
    joint = stats.t.pdf(x, 3, mu, scale) * stats.poisson.pmf(y[..., None], np.exp(x)).prod(0)
    return np.log(integrate.simpson(joint, x=x))


def overdispersed(y):
    """A count and a positive real in each unit."""
    shape, p = pyro.sample("shape", dist.LogNormal(0.5, 0.3)), pyro.sample("p", dist.Beta(8.0, 2.0))
    with pyro.plate("sites", y.size(1)):
        animals = pyro.sample("animals", dist.Poisson(pyro.sample("rate", dist.Gamma(shape, 0.2))))
        with pyro.plate("visits", len(y)):
            pyro.sample("y", dist.Binomial(animals, p), obs=y)


def overdispersed_summed(y, shape, p, **_):
    n = np.arange(1000)[:, None]
    prior = stats.nbinom.logpmf(n, shape, 0.2 / 1.2)
    return special.logsumexp(prior + stats.binom.logpmf(y, n[:, None], p).sum(1), 0)


def seasons(y):
    stay, come, p = (pyro.sample(name, dist.Beta(2.0, 2.0)) for name in ("stay", "come", "p"))
    with pyro.plate("sites", y.size(1)):
        there = y.new_zeros(())
        for t in range(len(y)):
            there = pyro.sample(f"there_{t}", dist.Bernoulli(there * stay + (1 - there) * come))
            pyro.sample(f"y_{t}", dist.Binomial(there, p), obs=y[t])


def seasons_summed(y, stay, come, p, **_):
    total = 0.0
    for path in map(np.array, itertools.product([0, 1], repeat=len(y))):
        prior = stats.bernoulli.pmf(path, np.where(np.r_[0, path[:-1]], stay, come)).prod()
        total = total + prior * stats.binom.pmf(y, path[:, None], p).prod(0)
    return np.log(total)


def slopes(y):
    scale = pyro.sample("scale", dist.LogNormal(2.0, 0.3))
    with pyro.plate("sites", y.size(1)):
        level, slope = (
            pyro.sample("level", dist.Normal(0.0, scale)),
            pyro.sample("slope", dist.Normal(0, 2.0)),
        )
        with pyro.plate("visits", len(y)):
            pyro.sample("y", dist.Normal(level + slope * torch.arange(len(y))[:, None], 1.5), obs=y)


def slopes_summed(y, scale, **_):
    times = np.arange(len(y))
    covariance = scale**2 + 4 * np.outer(times, times) + 1.5**2 * np.eye(len(y))
    return stats.multivariate_normal(cov=covariance).logpdf(y.T)


def with_gaps(y):
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    with pyro.plate("sites", y.size(1)):
        effect = pyro.sample("effect", dist.Normal(mu, 3.0))
        with pyro.plate("visits", len(y)):
            pyro.sample("y", dist.Normal(effect, 2.0), obs=y, obs_mask=~y.isnan())


def with_gaps_summed(y, mu, **_):
    sites = [column[~np.isnan(column)] for column in y.T]
    return [stats.multivariate_normal(cov=9 + 4 * np.eye(len(x))).logpdf(x - mu) for x in sites]


MARGINALS = {
    occupancy: (SEEN, occupancy_summed),
    n_mixture: (COUNTS, n_mixture_summed),
    heavy_effects: (COUNTS, heavy_effects_summed),
    overdispersed: (COUNTS, overdispersed_summed),
    seasons: (SEEN, seasons_summed),
    slopes: (COUNTS, slopes_summed),
    with_gaps: (np.where(COUNTS == 1, np.nan, COUNTS), with_gaps_summed),
}


def marginal_error(model, **options):
    y, summed = MARGINALS[model]
    mcmc = fitted(model, y, **options)
    (figures,) = to_arviz(mcmc, log_likelihood="marginal").log_likelihood.data_vars.values()
    assert figures.dims == ("chain", "draw", "sites") and figures.name.startswith("y")
    return np.abs(figures.values[0] - [summed(y, **draw) for draw in draws_of(mcmc)]).max()


@pytest.mark.parametrize("model", MARGINALS)
def test_marginal_figures_have_the_stated_accuracy(model):
    assert marginal_error(model) < refinement.TOLERANCE


@pytest.mark.parametrize("model", [n_mixture, heavy_effects])
def test_a_grid_that_is_never_moved_misses_it(model, monkeypatch):
    weigh = refinement.Refinement._weigh

    def content(self, *args):
        found = weigh(self, *args)
        return found._replace(errors=torch.zeros_like(found.errors))

    monkeypatch.setattr(refinement.Refinement, "_weigh", content)
    assert not marginal_error(model) < refinement.TOLERANCE


def test_marginal_figures_of_a_long_series_that_carries_a_finite_state():
    """Each year's term reads every year before it, so a grid over a row would have 2^30 nodes."""
    seen = 1.0 * (np.random.default_rng(0).random((30, 4)) < 0.3) * (np.abs(np.arange(30) - 12) < 6)[:, None]

    def model(y):
        stay, alive, waiting = pyro.sample("stay", dist.Beta(2.0, 2.0)), 0.0, 1.0
        with pyro.plate("rows", y.size(1)):
            for t in range(len(y)):
                alive = pyro.sample(f"alive_{t}", dist.Bernoulli(stay * alive + 0.1 * waiting))
                pyro.sample(f"y_{t}", dist.Bernoulli(0.4 * alive), obs=y[t])
                waiting = waiting * (1 - alive)

    mcmc = fitted(model, seen)
    found = to_arviz(mcmc, log_likelihood="marginal").log_likelihood["y"].values[0]
    for figures, draw in zip(found, draws_of(mcmc), strict=True):
        moves = np.array([[0.9, 0.1, 0], [0, draw["stay"], 1 - draw["stay"]], [0, 0, 1]])
        forward = np.eye(3)[[0] * 4]
        for row in seen:
            forward = forward @ moves * stats.bernoulli.pmf(row[:, None], [0, 0.4, 0])
        np.testing.assert_allclose(figures, np.log(forward.sum(1)), atol=1e-9)


def test_marginal_figures_need_only_the_parameters():
    # With more draws, a few of them find the grids from which the others start.
    assert marginal_error(n_mixture, draws=40, save_params=["rate", "p"]) < refinement.TOLERANCE
    mcmc = fitted(n_mixture, COUNTS, save_params=["rate", "p"])
    with pytest.raises(ModelError, match="'y' needs 'animals', which `save_params` left out"):
        to_arviz(mcmc, log_likelihood=True)


def crossed(y):
    scale = pyro.sample("scale", dist.LogNormal(0.0, 0.3))
    sites, visits = pyro.plate("sites", y.size(1), dim=-1), pyro.plate("visits", len(y), dim=-2)
    with sites:
        place = pyro.sample("place", dist.Normal(0.0, scale))
    with visits:
        day = pyro.sample("day", dist.Normal(0.0, scale))
    with sites, visits:
        pyro.sample("y", dist.Normal(place + day, 1.0), obs=y)


def test_of_crossed_effects_the_user_names_one():
    mcmc = fitted(crossed, SEEN)
    with pytest.raises(ModelError, match="'place' and 'day' are crossed"):
        to_arviz(mcmc, log_likelihood="marginal")
    figures = to_arviz(mcmc, log_likelihood="marginal", latents=["place"]).log_likelihood["y"]
    exact = [
        stats.multivariate_normal(cov=draw["scale"] ** 2 + np.eye(3)).logpdf((SEEN - draw["day"]).T)
        for draw in draws_of(mcmc)
    ]
    assert np.abs(figures.values[0] - exact).max() < refinement.TOLERANCE
    assert figures.attrs["integrated_out"] == "place"
    with pytest.raises(ModelError, match="`latents` names 'plaec'"):
        to_arviz(mcmc, log_likelihood="marginal", latents=["plaec"])


def walk(y):
    scale, z = pyro.sample("scale", dist.LogNormal(0.0, 0.3)), 0.0
    for t in range(len(y)):
        z = pyro.sample(f"z_{t}", dist.Normal(z, scale))
        pyro.sample(f"y_{t}", dist.Normal(z, 1.0), obs=y[t])


def test_one_series_has_pointwise_figures_and_no_units():
    mcmc = fitted(walk, SEEN[0])
    with pytest.raises(ModelError, match="do not fall into independent units.*log_likelihood=True"):
        to_arviz(mcmc, log_likelihood="marginal")
    figures = to_arviz(mcmc, log_likelihood=True).log_likelihood["y"]
    states = [[draw[f"z_{t}"] for t in range(5)] for draw in draws_of(mcmc)]
    assert figures.dims == ("chain", "draw", "time")
    np.testing.assert_allclose(figures.values[0], stats.norm.logpdf(SEEN[0], states))


def several_kinds(y):
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    pyro.factor("penalty", -mu.abs())
    with pyro.plate("sites", y.size(1)):
        pyro.sample("whole", dist.Normal(mu, 1.0).expand([len(y)]).to_event(1), obs=y.T)
        with pyro.poutine.mask(mask=y[0] > 0), pyro.poutine.scale(scale=0.5):
            pyro.sample("some", dist.Normal(mu, 2.0), obs=y[1])
        pyro.factor("custom", -((y[2] - mu) ** 2))


def test_pointwise_figures_follow_events_masks_scales_and_factors():
    mcmc = fitted(several_kinds, SEEN)
    group, mu = to_arviz(mcmc, log_likelihood=True).log_likelihood, mcmc.get_samples()["mu"].cpu().numpy()
    assert set(group.data_vars) == {"whole", "some", "custom"}
    np.testing.assert_allclose(group["whole"][0], stats.norm.logpdf(SEEN, mu[:, None, None]).sum(1))
    np.testing.assert_allclose(group["some"][0], 0.5 * stats.norm.logpdf(SEEN[1, 1:4], mu[:, None], 2))
    assert group["some_point"].values.tolist() == [1, 2, 3]
    np.testing.assert_allclose(group["custom"][0], -((SEEN[2] - mu[:, None]) ** 2))


def test_the_slow_path_has_pointwise_figures_alone():
    def model(y):
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        with pyro.plate("sites", len(y)):
            pyro.sample("y", dist.Normal(special.erf(mu.item()), 1.0), obs=y)

    with pytest.warns(SlowPathWarning):
        mcmc = fitted(model, SEEN[0])
    exact = [stats.norm.logpdf(SEEN[0], special.erf(draw["mu"])) for draw in draws_of(mcmc)]
    np.testing.assert_allclose(to_arviz(mcmc, log_likelihood=True).log_likelihood["y"][0], exact)
    with pytest.raises(ModelError, match="units of 'y' cannot be found, since the model cannot be recorded"):
        to_arviz(mcmc, log_likelihood="marginal")


def schools(y, spread):
    mu = pyro.sample("mu", dist.Normal(0.0, 2.0))
    with pyro.plate("schools", len(y)):
        pyro.sample("y", dist.Normal(pyro.sample("effect", dist.Normal(mu, spread)), 0.3), obs=y)


@pytest.mark.filterwarnings("ignore:The inplace keyword")  # of pandas, about ArviZ
def test_loo_and_compare_match_leaving_each_unit_out():
    y, results, exact = torch.randn(20), {}, {}
    for spread in (1.0, 3.0):
        mcmc = BatchedMCMC(MHAARKernel(schools), 100, 100, num_chains=8, disable_progbar=True)
        mcmc.run(y, spread)
        results[str(spread)] = to_arviz(mcmc, log_likelihood="marginal")
        variance, others = spread**2 + 0.3**2, (y.sum() - y).cpu().numpy()
        unsure = 1 / (1 / 4 + 19 / variance)
        exact[str(spread)] = stats.norm.logpdf(
            y.cpu(), unsure * others / variance, (unsure + variance) ** 0.5
        )
    for name, result in results.items():
        loo, figures = az.loo(result, pointwise=True), result.log_likelihood["y"]
        found = loo.loo_i if hasattr(loo, "loo_i") else loo.elpd_i
        errors = figures.std(("chain", "draw")) / az.ess(figures.to_dataset())["y"] ** 0.5
        assert (abs(found - exact[name]) < SIGMAS * errors + refinement.TOLERANCE).all()
    assert az.compare(results).index[0] == max(exact, key=lambda name: exact[name].sum())


def test_both_runners_give_the_same_statistics():
    y = torch.tensor(SEEN)
    batched = BatchedMCMC(MHAARKernel(occupancy), 30, 10, disable_progbar=True)
    batched.run(y)
    results = [to_arviz(mcmc) for mcmc in (run(MHAARKernel(occupancy), y, draws=30, warmup=10), batched)]
    for result in results:
        assert set(result.sample_stats) >= {"accepted", "acceptance_rate", "diverging", "log_ratio"}
        assert result.sample_stats["accepted"].shape == (1, 30) and "log_likelihood" not in result
        moved = np.diff(result.posterior["p"]) != 0
        assert moved.any() and moved[result.sample_stats["accepted"].values[:, 1:] > 0].all()


@pytest.mark.parametrize(
    "options", [{"log_likelihood": "all"}, {"log_likelihood": True, "latents": ["there"]}]
)
def test_bad_requests_are_refused(options):
    with pytest.raises(ValueError, match="`log_likelihood"):
        to_arviz(fitted(occupancy, SEEN), **options)
