"""What `docs/jags.md` says of JAGS and of Pyro holds."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from checks import assert_moments, moments, run
from scipy import stats

from benchmarks.samplers.jags import dump, read_draws
from pyro_mhaar import MHAARKernel

PAGE = (Path(__file__).parents[2] / "docs/jags.md").read_text()
needs_jags = pytest.mark.skipif(not shutil.which("jags"), reason="JAGS is not installed")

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


def jags(folder, model, data, names, draws):
    (folder / "model.bug").write_text(model)
    (folder / "data.R").write_text(dump(data))
    (folder / "start.R").write_text('".RNG.name" <- "base::Mersenne-Twister"\n".RNG.seed" <- 1\n')
    script = ['model in "model.bug"', 'data in "data.R"', "compile", 'parameters in "start.R"', "initialize"]
    script += ["update 1000", *(f"monitor {name}" for name in names), f"update {draws}", "coda *", "exit\n"]
    (folder / "script").write_text("\n".join(script))
    subprocess.run(["jags", "script"], cwd=folder, capture_output=True, check=True)
    return {name: torch.tensor(values) for name, values in read_draws(folder, names).items()}


def defined(name):
    """The page's function of this name."""
    namespace = {"pyro": pyro, "dist": dist, "torch": torch}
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
