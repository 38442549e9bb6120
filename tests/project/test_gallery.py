"""The gallery, and the race on its models."""

import importlib
import json
import shutil
import warnings
from dataclasses import asdict

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from checks import SIGMAS

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)  # ArviZ announces its next version on import
    importlib.import_module("arviz")

from project import jags_runs

from benchmarks.cases import FIELD
from benchmarks.field import __main__ as race
from benchmarks.field.scores import Run, duels, gaps, score
from benchmarks.job import Chain, Job
from benchmarks.plan import OURS
from benchmarks.samplers import jags
from examples.gallery import block_model, integrated_population

INTEGRATED_POPULATION = """model {
  means[1] ~ dnorm(0, 1)
  means[2] ~ dnorm(-1, 1)
  for (k in 1:2) { spreads[k] ~ dnorm(0, 1) T(0,) }
  animals[1] ~ dnegbin(0.1 / 1.1, 2)
  for (t in 1:12) {
    a[t] ~ dnorm(0, 1)
    b[t] ~ dnorm(0, 1)
    logit_survival[t] <- means[1] + spreads[1] * a[t]
    log_recruitment[t] <- means[2] + spreads[2] * b[t]
    s[t] <- ilogit(logit_survival[t])
    r[t] <- exp(log_recruitment[t])
    young[t] ~ dbin(r[t] / (s[t] + r[t]), weighed[t])
    survivors[t] ~ dbin(s[t], animals[t])
    recruits[t] ~ dpois(r[t] * animals[t])
    animals[t + 1] <- survivors[t] + recruits[t]
  }
  for (t in 1:13) { for (v in 1:3) { counts[v, t] ~ dpois(animals[t]) } }
}"""
BLOCK_MODEL = """model {
  intercept ~ dnorm(-2, 1 / 4)
  affinity ~ dnorm(0, 1 / 9) T(0,)
  spread ~ dnorm(0, 1) T(0,)
  for (m in 1:34) { sociability[m] ~ dnorm(0, spread^-2) }
  side[1] <- 0
  for (m in 2:34) { side[m] ~ dbern(0.5) }
  size <- sum(side)
  for (k in 1:length(tied)) {
    same[k] <- side[i[k]] == side[j[k]]
    tied[k] ~ dbern(ilogit(intercept + sociability[i[k]] + sociability[j[k]] + affinity * same[k]))
  }
}"""


def draws_of(script, folder, **options):
    torch.set_default_dtype(torch.float32)
    plt.switch_backend("agg")
    mcmc = script.main(figure=folder / "plot.png", **options)
    plt.close()
    assert (folder / "plot.png").stat().st_size > 5000
    return mcmc.get_samples()


def run_script(case, folder, **options):
    draws = draws_of(FIELD[case].module(), folder, **options)
    return {name: draws[name].double().cpu().numpy() for name in FIELD[case].parameters}


def scored(sampler, draws, case="occupancy"):
    return score(Job(case, sampler, "", 0, 0), Chain(draws, 1.0, 1.0, cpu_seconds=2.0))


def test_a_script_runs_and_plots(tmp_path):
    assert 0.3 < run_script("occupancy", tmp_path, draws=200)["detection"].mean() < 0.55


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("jags"), reason="JAGS is not installed")
@pytest.mark.parametrize("case", FIELD)
def test_each_script_agrees_with_jags(case, tmp_path):
    ours = scored(OURS, run_script(case, tmp_path), case)
    job = Job(case, "JAGS", "jags", 4000, 100_000 if case == "cholera" else 20_000)
    theirs = scored("JAGS", jags.run(job, FIELD[case].load()).draws, case)
    assert gaps(ours, [theirs])["JAGS"] < SIGMAS


@pytest.mark.slow
@pytest.mark.on_the_cpu
@jags_runs.needs_jags
def test_the_integrated_population_model_agrees_with_jags(tmp_path):
    ours, data = draws_of(integrated_population, tmp_path), integrated_population.load()
    data["counts"][~data.pop("visited")] = torch.nan
    start = {"survivors": np.full(12, 5), "recruits": np.full(12, 5), "animals": [15] + [np.nan] * 12}
    data, names = {name: x.numpy() for name, x in data.items()}, integrated_population.PARAMETERS
    theirs = jags_runs.jags(tmp_path, INTEGRATED_POPULATION, data, names, 60_000, start)
    jags_runs.assert_same_posterior(ours, theirs, least_ess=200)


@pytest.mark.slow
@pytest.mark.on_the_cpu
@jags_runs.needs_jags
def test_the_block_model_agrees_with_jags(tmp_path):
    ours, (i, j) = draws_of(block_model, tmp_path), block_model.PAIRS
    data = {"tied": block_model.load()["tied"].numpy(), "i": i.numpy() + 1, "j": j.numpy() + 1}
    start = {"side": np.r_[np.nan, np.arange(1, 34) > 16]}
    theirs = jags_runs.jags(tmp_path, BLOCK_MODEL, data, [*block_model.PARAMETERS, "size"], 12_000, start)
    jags_runs.assert_same_posterior(ours | {"size": ours["faction"].sum(1)}, theirs, least_ess=150)


def test_the_race_tells_a_wrong_posterior_from_a_right_one():
    noise = np.random.default_rng(0).normal(size=(4, 2000, 2))
    draws = {OURS: noise[0], "right": noise[1], "shifted": noise[2] + [0, 0.3], "wide": noise[3] * [1.3, 1]}
    runs = [scored(name, {"x": x}) for name, x in (draws | {"stuck": np.ones((2000, 2))}).items()]
    differs = {name: gap > SIGMAS for name, gap in gaps(runs[0], runs).items()}
    assert differs == {"right": False, "shifted": True, "wide": True}
    assert runs[0].rate == pytest.approx(1000, rel=0.2) and runs[-1].rate == 0


def test_the_race_is_redrawn_against_the_best_median(tmp_path):
    sizes = {OURS: [400, 500, 600], "lucky": [100, 200, 9000], "steady": [900, 1000, 1100]}
    runs = [
        Run("cholera", name, seed, ess=ess, cpu_seconds=2.0, moments={"mean of x": [0.0, 0.1]})
        for name, seeds in sizes.items()
        for seed, ess in enumerate(seeds)
    ]
    assert [(duel.ours, duel.rival, duel.theirs) for duel in duels(runs)] == [(250, "steady", 500)]
    runs.append(Run("cholera", "broken", 0, failure="crashed"))
    (tmp_path / "saved.json").write_text(json.dumps({"hardware": "", "runs": list(map(asdict, runs))}))
    assert race.main(["--redraw", str(tmp_path / "saved.json"), "--output", str(tmp_path / "race")]) == 1
    table, chart = (tmp_path / "race.md").read_text(), (tmp_path / "race.svg").read_text()
    assert "| epidemic | 250 | steady | 500 | 0.5 |" in table and "FAILED on 1 of 1: crashed" in table
    assert "steady" in chart and "lucky" not in chart
