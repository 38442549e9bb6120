"""Runs JAGS, as an independent answer for the manual's models."""

import shutil
import subprocess

import pytest
import torch
from checks import SIGMAS, ess

from benchmarks.samplers.jags import dump, read_draws

needs_jags = pytest.mark.skipif(not shutil.which("jags"), reason="JAGS is not installed")


def jags(folder, model, data, names, draws, start=None):
    (folder / "model.bug").write_text(model)
    (folder / "data.R").write_text(dump(data))
    seed = '".RNG.name" <- "base::Mersenne-Twister"\n".RNG.seed" <- 1\n'
    (folder / "start.R").write_text(seed + dump(start or {}))
    script = ['model in "model.bug"', 'data in "data.R"', "compile", 'parameters in "start.R"', "initialize"]
    script += ["update 1000", *(f"monitor {name}" for name in names), f"update {draws}", "coda *", "exit\n"]
    (folder / "script").write_text("\n".join(script))
    subprocess.run(["jags", "script"], cwd=folder, capture_output=True, check=True)
    return {name: torch.tensor(values) for name, values in read_draws(folder, names).items()}


def columns(draws):
    """The draws of each element. A matrix is listed column by column, as JAGS does."""
    return torch.atleast_2d(draws.permute(*range(draws.dim())[::-1])).flatten(0, -2).cpu()


def assert_same_posterior(ours, theirs, least_ess=300):
    """The means and variances of all elements of JAGS's draws agree with ours, to Monte Carlo error."""
    for name, draws in theirs.items():
        thinned = draws[:: max(1, len(draws) // 2000)]  # Pyro's ESS takes quadratic time
        for a, b in zip(columns(ours[name]).double(), columns(thinned), strict=True):
            if b.std() == 0:
                assert (a == b[0]).all(), name
                continue
            assert min(ess(a), ess(b)) > least_ess, name
            for x, y in [(a, b), ((a - b.mean()) ** 2, (b - b.mean()) ** 2)]:
                error = (x.var() / ess(x) + y.var() / ess(y)) ** 0.5
                assert abs(x.mean() - y.mean()) < SIGMAS * error, name
