"""A run's figures, its agreement with the other runs, and the best rival on each model."""

import math
import statistics
from dataclasses import dataclass, field

import numpy as np

from benchmarks.job import Chain, Job
from benchmarks.measure import ENOUGH_ESS, effective_size
from benchmarks.plan import OURS

#: The ESS that an analysis usually asks for.
WANTED = 1000


@dataclass(frozen=True)
class Run:
    """All that the table and the chart need, in a form that JSON keeps."""

    case: str
    sampler: str
    seed: int
    failure: str | None = None
    draws: int = 0
    ess: float = 0.0  # bulk, of the worst parameter
    cpu_seconds: float = 0.0
    sampling_share: float = 1.0  # of the time, by the wall clock
    divergences: int = 0
    # "mean of x" or "variance of x" -> [estimate, Monte Carlo standard error]
    moments: dict[str, list[float]] = field(default_factory=dict)

    @property
    def short(self) -> bool:
        return self.ess < ENOUGH_ESS

    @property
    def rate(self) -> float:
        return self.ess / self.cpu_seconds

    @property
    def sampling_rate(self) -> float:
        return self.rate / self.sampling_share

    @property
    def wait(self) -> float:
        """The CPU seconds to an ESS of `WANTED`: all before the first draw, and then sampling at its rate."""
        sampling = WANTED / self.sampling_rate if self.ess else math.inf
        return self.cpu_seconds * (1 - self.sampling_share) + sampling


def scalars(draws: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    draws = dict(draws)
    if "included" in draws:
        # The coefficients: a slope that is switched off is only its prior, and an indicator may never move.
        draws["effects"] = draws.pop("included") * draws.pop("slopes")
    return {
        name + f"[{index}]" * (values.ndim > 1): column
        for name, values in draws.items()
        for index, column in enumerate(values.reshape(len(values), -1).T)
    }


def _estimate(values: np.ndarray) -> list[float]:
    error = values.std() / math.sqrt(max(effective_size(values, "mean"), 1))
    return [float(f"{figure:.6g}") for figure in (values.mean(), error)]


def score(job: Job, chain: Chain) -> Run:
    columns, moments = scalars(chain.draws), {}
    for name, values in columns.items():
        moments[f"mean of {name}"] = _estimate(values)
        moments[f"variance of {name}"] = _estimate((values - values.mean()) ** 2)
    return Run(
        job.case,
        job.sampler,
        job.seed,
        draws=chain.length,
        ess=min(effective_size(values, "bulk") for values in columns.values()),
        cpu_seconds=chain.cpu_seconds,
        sampling_share=chain.sampling_seconds / (chain.warmup_seconds + chain.sampling_seconds),
        divergences=chain.divergences,
        moments=moments,
    )


def gaps(run: Run, runs: list[Run]) -> dict[str, float]:
    """For each other sampler on this case and seed, the widest gap between moments, in standard errors."""
    return {
        other.sampler: max(
            abs(value - other.moments[name][0]) / math.hypot(error, other.moments[name][1])
            for name, (value, error) in run.moments.items()
        )
        for other in runs
        if (other.case, other.seed) == (run.case, run.seed) and other.sampler != run.sampler
        if not (run.short or other.short)
    }


@dataclass(frozen=True)
class Duel:
    """Ours and the best rival on one model, by their medians over the seeds."""

    case: str
    ours: float
    rival: str
    theirs: float


def duels(runs: list[Run], figure: str = "rate") -> list[Duel]:
    """One for each case on which both sides have a figure."""
    seeds: dict[str, dict[str, list[float]]] = {}
    for run in runs:
        if not run.failure:
            seeds.setdefault(run.case, {}).setdefault(run.sampler, []).append(getattr(run, figure))
    found = []
    for case, samplers in seeds.items():
        medians = {sampler: statistics.median(values) for sampler, values in samplers.items()}
        ours = medians.pop(OURS, 0)
        if ours and any(medians.values()):
            rival = max(medians, key=medians.__getitem__)
            found.append(Duel(case, ours, rival, medians[rival]))
    return found
