"""What `docs/jags.md` says of JAGS and of Pyro holds."""

import re
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import assert_moments, moments, run
from project.jags_runs import assert_same_posterior, columns, jags, needs_jags
from pyro.infer import Predictive
from scipy import linalg, special, stats

from pyro_mhaar import MHAARKernel
from pyro_mhaar.distributions import Censored, Truncated

PAGE = (Path(__file__).parents[2] / "docs/jags.md").read_text()

NUMBERS = {"mu": 0.3, "tau": 2.5, "k": 4.0, "v": 1.7, "rate": 0.6, "alpha": 3.0, "c": 0.4, "p": 0.3, "r": 3.0}
NUMBERS |= {"n": 5, "pi": [0.2, 0.5, 0.3], "m": [0.1, -0.4], "Omega": [[2.0, 0.6], [0.6, 0.5]]}
ALIKE = {
    "dbern(p)": "Bernoulli(p)",
    "dbeta(v, k)": "Beta(v, k)",
    "dchisqr(k)": "Chi2(k)",
    "ddirch(pi)": "Dirichlet(pi)",
    "dexp(rate)": "Exponential(rate)",
    "dgamma(v, rate)": "Gamma(v, rate)",
    "dpois(rate)": "Poisson(rate)",
    "dunif(c, k)": "Uniform(c, k)",
}
LAWS = dict(re.findall(r"^\| `(d\w+\(.*?\))` \| `(.*?)` \|", PAGE, re.MULTILINE)) | ALIKE


def defined(name):
    """The page's function of this name."""
    namespace = {"pyro": pyro, "dist": dist, "torch": torch, "Truncated": Truncated, "Censored": Censored}
    exec(re.search(rf"^def {name}\(.*\n(?:    .*\n)+", PAGE, re.MULTILINE)[0], namespace)
    return namespace[name]


@needs_jags
@pytest.mark.parametrize("bugs", LAWS)
def test_the_two_forms_of_a_law_have_one_density(bugs, tmp_path):
    numbers = {name: value if name == "n" else torch.tensor(value) for name, value in NUMBERS.items()}
    law = eval(LAWS[bugs], vars(dist) | numbers)
    name, arguments = bugs[1:].split("(")
    value = torch.tensor([[1.0, 0.2], [0.2, 3.0]]) if name == "wish" else law.sample()  # torch's would warn
    data = NUMBERS | {"x": value.cpu().numpy() + (name == "cat")}
    found = jags(tmp_path, f"model {{ f <- logdensity.{name}(x, {arguments} }}", data, ["f"], 1)["f"]
    assert float(found) == pytest.approx(float(law.log_prob(value)), rel=1e-5)  # JAGS prints six digits


@pytest.mark.slow
def test_truncation_is_normalised():
    y, mu = np.array([1.2, 1.1, 2.3, 1.6]), np.linspace(-12, 8, 2001)
    exact = stats.norm.logpdf(mu, 0, 2) + stats.truncnorm.logpdf(y[:, None], 1 - mu, np.inf, mu).sum(0)
    draws = run(MHAARKernel(defined("truncated")), torch.tensor(y), draws=1500).get_samples()
    assert_moments(draws["mu"], *moments(mu, exact))
    assert draws["x"].min() > 1


@pytest.mark.slow
def test_censored_times_count_as_survivals():
    time, ended = torch.tensor([0.5, 2.0, 1.5, 2.0]), torch.tensor([True, False, True, False])
    draws = run(MHAARKernel(defined("censored")), time, ended, draws=1500).get_samples()
    assert_moments(draws["rate"], 3 / 7, 3**0.5 / 7)


# The data of each recipe, the values to compare, and starting values for JAGS.
RECIPES = {
    "augmented": (
        {"y": [1.0] * 9 + [2.0] * 6 + [3.0] * 2 + [0.0] * 43, "visits": 4},
        ["p", "N"],
        {"z": np.ones(60)},
    ),
    "rows": (
        {"y": [[3.0, 0.0, 1.0], [5.0, 6.0, 1.0], [0.0, 1.0, 0.0]], "totals": [4, 12, 1]},
        ["shares"],
        {},
    ),
    "m_array": (
        {
            "m": [[11.0, 4.0, 1.0, 24.0], [0.0, 20.0, 3.0, 22.0], [0.0, 0.0, 9.0, 21.0]],
            "released": [40, 45, 30],
            "years": 3,
        },
        ["p", "phi"],
        {},
    ),
    "corner": (
        {"y": [2.0, 4.0, 9.0, 7.0, 0.0, 1.0], "level": [0, 0, 1, 1, 2, 2], "levels": 3},
        ["intercept", "effect"],
        {},
    ),
    "ordinal": (
        {"y": [0, 1, 0, 3, 1, 2, 3, 3], "x": [-1.5, -1.0, -0.5, 0.0, 0.2, 0.5, 1.0, 1.5], "grades": 4},
        ["slope", "cuts"],
        {"unsorted": np.array([-1.0, 0.0, 1.0])},
    ),
    "transitions": (
        {
            "first": [0, 0, 0, 0, 1, 1, 1, 2, 2, 2],
            "last": [0, 1, 2, 2, 1, 2, 0, 2, 0, 1],
            "allowed": [[True, True, False], [False, True, True], [True, False, True]],
        },
        ["moves"],
        {"middle": np.array([1, 1, 2, 2, 2, 2, 3, 3, 3, 1])},
    ),
}
# JAGS counts these from 1.
INDICES = {"corner": ["level"], "ordinal": ["y"], "transitions": ["first", "last"]}


def arguments(recipe):
    return {name: x if isinstance(x, int) else torch.tensor(x) for name, x in RECIPES[recipe][0].items()}


def posterior(model, data, draws=2000):
    """The draws of the latent and the deterministic sites."""
    samples = run(MHAARKernel(model), *data.values(), draws=draws, warmup=500).get_samples()
    return samples | Predictive(model, samples)(**data)


@pytest.mark.slow
@needs_jags
@pytest.mark.parametrize("recipe", RECIPES)
def test_the_two_forms_of_a_recipe_have_one_posterior(recipe, tmp_path):
    data, names, start = RECIPES[recipe]
    data = {name: np.array(x) + (name in INDICES.get(recipe, [])) * 1 for name, x in data.items()}
    bugs = re.search(rf"^model {{ # {recipe}\n.*?^}}", PAGE, re.MULTILINE | re.DOTALL)[0]
    theirs, ours = (
        jags(tmp_path, bugs, data, names, 20_000, start),
        posterior(defined(recipe), arguments(recipe)),
    )
    assert_same_posterior(ours, theirs)


@pytest.mark.slow
def test_augmentation_gives_the_exact_population_size():
    size, seen, captures = np.arange(17, 61), 17, 27
    exact = special.gammaln(size + 1) - special.gammaln(size - seen + 1)
    exact += special.betaln(captures + 1, 4 * size - captures + 1)
    draws = run(MHAARKernel(defined("augmented")), *arguments("augmented").values(), draws=2000).get_samples()
    assert_moments(draws["z"].sum(-1), *moments(size, exact))


@pytest.mark.slow
def test_one_multinomial_with_the_largest_total_gives_the_same_posterior():
    def model(y, totals):
        shares = pyro.sample("shares", dist.Dirichlet(torch.ones(3)))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Multinomial(int(totals.max()), shares), obs=y)

    draws = run(MHAARKernel(model), *arguments("rows").values(), draws=1500).get_samples()
    assert_moments(draws["shares"][:, 2], stats.beta(3, 17).mean(), stats.beta(3, 17).std())


@pytest.mark.slow
def test_the_icar_is_the_singular_normal_that_adds_up_to_zero():
    y, expected = np.array([1.0, 4.0, 9.0, 3.0]), np.array([3.0, 3.0, 4.0, 2.0])
    left, right = np.array([0, 1, 1, 2]), np.array([1, 2, 3, 3])
    # Importance sampling from the prior, whose covariance is the pseudo-inverse of the graph's Laplacian.
    rng, size, differences = np.random.default_rng(0), 2_000_000, np.eye(4)[left] - np.eye(4)[right]
    tau, intercept = rng.gamma(2.0, 1.0, size), rng.normal(0.0, 2.0, size)
    field = rng.normal(size=(size, 4)) @ linalg.pinv(differences).T / tau[:, None] ** 0.5
    log_rates = np.log(expected) + intercept[:, None] + field
    log_weights = (y * log_rates - np.exp(log_rates.clip(max=50))).sum(1)
    data = {"y": y, "expected": expected, "left": left, "right": right}
    draws = posterior(defined("icar"), {name: torch.tensor(x) for name, x in data.items()})
    assert_moments(draws["tau"], *moments(tau, log_weights))
    assert_moments(draws["intercept"], *moments(intercept, log_weights))
    assert_moments(columns(draws["field"])[0], *moments(field[:, 0], log_weights))


@pytest.mark.parametrize("shift, scale", [(0.3, 1.0), (0.0, 1.3)])
def test_the_comparison_with_jags_sees_a_wrong_element(shift, scale):
    ours, theirs = torch.randn(2, 1500, 2)
    assert_same_posterior({"x": ours}, {"x": theirs})
    ours[:, 1] = shift + scale * ours[:, 1]
    with pytest.raises(AssertionError):
        assert_same_posterior({"x": ours}, {"x": theirs})
