"""Turn a chain into the figures of the table."""

import math
from dataclasses import dataclass

import numpy as np
from arviz import ess

from benchmarks.cases import CASES
from benchmarks.job import Chain, Job

ENOUGH_ESS = 100  # below this, the ESS and the standard errors are themselves too rough to trust
TOLERANCE = 4  # standard errors


@dataclass(frozen=True)
class Figures:
    draws: int
    ess: float  # bulk, of the worst parameter
    ess_rate: float  # a second of sampling
    ess_rate_with_warmup: float  # a second of set-up, warm-up and sampling
    step_rate: float  # draws a second of sampling
    warmup_seconds: float
    sampling_seconds: float
    peak_megabytes: float
    error: float  # the worst miss of an exact mean or variance, in Monte Carlo standard errors
    divergences: int

    @property
    def short(self) -> bool:
        return self.ess < ENOUGH_ESS

    @property
    def wrong(self) -> bool:
        return not self.short and self.error > TOLERANCE


@dataclass(frozen=True)
class Result:
    """A job with its figures, or with the reason that it has none."""

    job: Job
    figures: Figures | None = None
    failure: str | None = None


def effective_size(values: np.ndarray, method: str) -> float:
    # ArviZ counts a chain that never moved as independent draws.
    if len(values) < 4 or not np.ptp(values) > 0:
        return 0.0
    return float(ess(values[None], method=method))


def _error(values: np.ndarray, mean: float, sd: float) -> float:
    squares = (values - mean) ** 2
    if not effective_size(squares, "mean") > 0:
        return math.inf
    mean_error = abs(values.mean() - mean) / sd * math.sqrt(effective_size(values, "mean"))
    variance_error = abs(squares.mean() - sd**2) / squares.std() * math.sqrt(effective_size(squares, "mean"))
    return float(max(mean_error, variance_error))


def measure(case: str, chain: Chain) -> Figures:
    exact = CASES[case].exact
    worst = min(effective_size(chain.draws[name], "bulk") for name in exact)
    return Figures(
        draws=chain.length,
        ess=worst,
        ess_rate=worst / chain.sampling_seconds,
        ess_rate_with_warmup=worst / (chain.warmup_seconds + chain.sampling_seconds),
        step_rate=chain.length / chain.sampling_seconds,
        warmup_seconds=chain.warmup_seconds,
        sampling_seconds=chain.sampling_seconds,
        peak_megabytes=chain.peak_megabytes,
        error=max(_error(chain.draws[name], *moments) for name, moments in exact.items()),
        divergences=chain.divergences,
    )
