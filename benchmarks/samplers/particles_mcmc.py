"""PMMH and particle Gibbs from the `particles` library.

Options: `method` ("pmmh" or "gibbs") and `particles`; for PMMH also `step` and `correlation`.
Both start at the posterior mean, and PMMH's random walk has `step` times the posterior's standard
deviations. That is what a user has after pilot runs, whose cost is not charged here.
"""

from collections.abc import Iterator
from time import perf_counter

import numpy as np
from particles import mcmc

from benchmarks.cases import CASES, Data
from benchmarks.job import Chain, Job
from benchmarks.samplers.particles_models import MODELS, NOISE_VARIANCE


def _start(case: str) -> np.ndarray:
    theta = np.empty(1, dtype=MODELS[case].prior.dtype)
    for name, (mean, _) in CASES[case].exact.items():
        theta[name] = mean
    return theta


def _pmmh(job: Job, y: np.ndarray) -> Iterator[np.void]:
    model, theta = MODELS[job.case], _start(job.case)
    steps = job.options["step"] * np.array([CASES[job.case].exact[name][1] for name in theta.dtype.names])
    correlation = np.where(np.eye(len(steps)), 1.0, job.options.get("correlation", 0.0))
    sampler = mcmc.PMMH(
        niter=1 + job.warmup + job.draws,
        ssm_cls=model,
        prior=model.prior,
        data=y,
        Nx=job.options["particles"],
        theta0=theta,
        adaptive=False,
        rw_cov=correlation * np.outer(steps, steps),
    )
    sampler.step0()
    while not np.isfinite(sampler.chain.lpost[0]):  # the chain could never leave a NaN estimate
        sampler.step0()
    for index in range(1, sampler.niter):
        sampler.step(index)
        yield sampler.chain.theta[index]


def _gibbs(job: Job, y: np.ndarray) -> Iterator[np.void]:
    """For `linear_gaussian` alone, where the parameter has a conjugate update."""
    model, theta = MODELS[job.case], _start(job.case)
    sampler = mcmc.ParticleGibbs(
        ssm_cls=model, prior=model.prior, data=y, Nx=job.options["particles"], backward_step=True
    )
    path = None
    # Not `sampler.step`: in version 0.4 it draws the path given the parameter's previous value.
    while True:
        path = sampler.update_states(theta[0], path)
        law = model.prior.laws["theta"].posterior(y - np.ravel(path), sigma=np.sqrt(NOISE_VARIANCE))
        theta["theta"] = law.rvs(size=1)
        yield theta[0].copy()


def run(job: Job, data: Data) -> Chain:
    np.random.seed(job.seed)  # the library draws from the global generator
    # A filter whose weights all vanish gives NaN, which PMMH rejects as it should.
    np.seterr(invalid="ignore", divide="ignore")
    start = perf_counter()
    chain = {"pmmh": _pmmh, "gibbs": _gibbs}[job.options["method"]](job, data["y"])
    for _ in range(job.warmup):
        next(chain)
    warmed_up = perf_counter()
    kept = []
    while len(kept) < job.draws and perf_counter() - warmed_up < job.seconds:
        kept.append(next(chain))
    end = perf_counter()
    draws = {name: np.array([theta[name] for theta in kept]) for name in CASES[job.case].exact}
    return Chain(draws, warmed_up - start, end - warmed_up)
