"""Which sampler runs on which case, with which settings and for how long.

ESS/s with warm-up depends on the length of the run, so NumPyro's best form gets the same warm-up and draws
as ours. Slow peers get a shorter warm-up and a sampling time in seconds, and the table's ESS shows how much
that gave them.
"""

import math
from dataclasses import replace
from typing import Any

from benchmarks.cases import CASES, RACED, RESEARCH
from benchmarks.job import Job

WARMUP, DRAWS = 1000, 4000
PAPER_PARTICLES = 20


def _ours(case: str) -> list[Job]:
    return [
        Job(case, "mhaar", "mhaar", WARMUP, DRAWS),
        Job(case, "mhaar-eager", "mhaar", WARMUP, DRAWS, options={"jit_compile": False}),
    ]


def _paper_move() -> list[Job]:
    """Judged by steps a second, so the runs are too short for an ESS."""
    case = "linear_gaussian"
    options = {
        "kernel": "MHAARRBKernel",
        "candidates": "prior",
        "num_particles": PAPER_PARTICLES,
        "step_size": 0.3,
        "adapt": False,
    }
    gibbs = {"method": "gibbs", "particles": PAPER_PARTICLES}
    return [
        Job(case, "paper-move-eager", "mhaar", 10, 60, options=options | {"jit_compile": False}),
        Job(case, "paper-move", "mhaar", 100, 4000, options=options | {"jit_compile": True}),
        Job(case, "particles-gibbs", "particles_mcmc", 5, DRAWS, 2, gibbs),
    ]


def _numpyro(case: str, variant: str, warmup: int = WARMUP, seconds: float = math.inf, **options: Any) -> Job:
    return Job(case, f"numpyro-{variant}", "numpyro_nuts", warmup, DRAWS, seconds, options)


def _pyro(case: str, warmup: int, seconds: float, **options: Any) -> Job:
    return Job(case, "pyro-nuts", "pyro_nuts", warmup, DRAWS, seconds, {"jit_compile": True, **options})


def _pmmh(case: str, seconds: float, **options: Any) -> Job:
    return Job(case, "particles-pmmh", "particles_mcmc", 20, DRAWS, seconds, {"method": "pmmh", **options})


# The peers' settings did best among those tried in pilot runs. A filter's cost in `particles` is mostly
# overhead for each time step, so it pays to use more particles than the usual rule (a log-likelihood
# variance of 1) asks for. Pyro's trees are capped, or its first steps alone would take minutes.
PEERS = {
    "linear_gaussian": [
        _numpyro("linear_gaussian", "centred"),
        _numpyro("linear_gaussian", "noncentred", centred=False),
        _numpyro("linear_gaussian", "dense", dense_mass=True),
        _pyro("linear_gaussian", 40, 6, max_tree_depth=7, adapt_mass_matrix=False),
        _pmmh("linear_gaussian", 12, particles=300, step=2.3),
        *_paper_move(),
    ],
    "private_release": [
        _numpyro("private_release", "centred", warmup=500, seconds=5),
        _numpyro("private_release", "noncentred", centred=False),
        _pyro("private_release", 100, 45, max_tree_depth=6),
    ],
    "volatility": [
        _numpyro("volatility", "centred", warmup=500, seconds=8),
        _numpyro("volatility", "noncentred", warmup=500, seconds=3, centred=False),
    ],
    "abundance": [
        _numpyro("abundance", "summed", dense_mass=True),
        _pyro("abundance", 150, 6, full_mass=True, max_plate_nesting=2),
    ],
    "open_population": [_pmmh("open_population", 12, particles=200, step=1.7, correlation=-0.96)],
    "epidemic": [_pmmh("epidemic", 4, particles=150, step=2.3)],
    "discoveries": [_numpyro("discoveries", "noncentred", centred=False)],
}

PLAN = [job for case in CASES for job in _ours(case) + PEERS[case]]
DEFAULT_CASES = [case for case in CASES if case != "discoveries"]
SAMPLERS = sorted({job.sampler for job in PLAN})

FIELD_DRAWS, RESEARCH_DRAWS = 10_000, 2000


def _field(case: str, sampler: str, module: str, **options: Any) -> Job:
    return Job(
        case, sampler, module, WARMUP, RESEARCH_DRAWS if case in RESEARCH else FIELD_DRAWS, options=options
    )


def _jags(case: str, glm: bool = True, length: int = 1) -> list[Job]:
    """Also with the glm module, where that may help. A run is longer where it needs that for its ESS."""
    jobs = [_field(case, "JAGS", "jags"), _field(case, "JAGS, glm", "jags", modules=["glm"])]
    return [replace(job, draws=length * job.draws) for job in jobs[: 1 + glm]]


def _summed(case: str) -> list[Job]:
    return [
        _field(case, "NumPyro, diagonal", "numpyro_nuts"),
        _field(case, "NumPyro, dense", "numpyro_nuts", dense_mass=True),
        replace(_pyro(case, 150, 15, max_tree_depth=6, max_plate_nesting=2), sampler="Pyro NUTS"),
    ]


# NUTS has no entry where the sum is out of its reach: at each gradient it would run over 32,768 sets of
# covariates, or over every pair of a day's cases and the toll so far.
FIELD_RIVALS = {
    "occupancy": _jags("occupancy") + _summed("occupancy"),
    "n_mixture": _jags("n_mixture", glm=False, length=4) + _summed("n_mixture"),
    "capture_recapture": _jags("capture_recapture", glm=False) + _summed("capture_recapture"),
    "cholera": _jags("cholera", glm=False, length=4),
    "variable_selection": _jags("variable_selection", length=3),
    "monitoring": _jags("monitoring", glm=False) + _summed("monitoring")[:2],
    "registry": _summed("registry")[:1],
}
OURS = "pyro-mhaar"
FIELD_PLAN = [job for case in RACED for job in [_field(case, OURS, "mhaar"), *FIELD_RIVALS[case]]]


def resized(job: Job, warmup: float, sampling: float) -> Job:
    """`job` with its warm-up and its sampling multiplied by these factors."""
    return replace(
        job,
        warmup=max(2, round(job.warmup * warmup)),
        draws=max(10, round(job.draws * sampling)),
        seconds=job.seconds * sampling,
    )
