"""The speed-ups that the project aims for, and whether a run reached them."""

import statistics
from collections.abc import Iterable
from dataclasses import dataclass

from benchmarks.measure import Result

OURS = ("mhaar",)
PAPER_MOVE = ("paper-move",)
NUMPYRO = ("numpyro-centred", "numpyro-noncentred")
FIGURE_NAMES = {
    "ess_rate": "ESS/s, sampling",
    "ess_rate_with_warmup": "ESS/s with warm-up",
    "step_rate": "steps/s",
}


@dataclass(frozen=True)
class Target:
    """The best of `ours` should reach `ratio` times the best of `peers`. With no ratio, only report."""

    case: str
    figure: str
    ours: tuple[str, ...]
    peers: tuple[str, ...]
    ratio: float | None


TARGETS = [
    # At the defaults, with everything counted.
    Target("private_release", "ess_rate_with_warmup", OURS, ("pyro-nuts",), 100),
    Target("private_release", "ess_rate_with_warmup", OURS, NUMPYRO, 1),
    Target("linear_gaussian", "ess_rate_with_warmup", OURS, ("particles-pmmh",), 5),
    Target("linear_gaussian", "ess_rate_with_warmup", OURS, NUMPYRO, 5),
    # A dense mass matrix changes NUTS out of recognition on a Gaussian posterior, so it has its own rows.
    Target("linear_gaussian", "ess_rate_with_warmup", OURS, ("numpyro-dense",), 5),
    # The sampling phase.
    Target("linear_gaussian", "ess_rate", OURS, ("particles-pmmh", *NUMPYRO, "pyro-nuts"), 20),
    Target("linear_gaussian", "ess_rate", OURS, ("numpyro-dense",), 20),
    Target("private_release", "ess_rate", OURS, ("numpyro-centred",), 5),
    Target("private_release", "ess_rate", OURS, ("numpyro-noncentred",), 1),
    Target("volatility", "ess_rate", OURS, ("numpyro-centred",), 5),
    Target("volatility", "ess_rate", OURS, ("numpyro-noncentred",), 0.25),
    Target("abundance", "ess_rate", OURS, ("pyro-nuts",), 3),
    Target("abundance", "ess_rate", OURS, ("numpyro-summed",), None),
    Target("open_population", "ess_rate", OURS, ("particles-pmmh",), 3),
    Target("epidemic", "ess_rate", OURS, ("particles-pmmh",), 3),
    Target("discoveries", "ess_rate", OURS, ("numpyro-noncentred",), None),
    Target("linear_gaussian", "step_rate", PAPER_MOVE, ("particles-gibbs",), 15),
]


@dataclass(frozen=True)
class Outcome:
    target: Target
    ours: str  # the best of each side
    peer: str
    ratio: float | None
    verdict: str


def _medians(results: list[Result], target: Target, samplers: Iterable[str]) -> dict[str, float]:
    values: dict[str, list[float]] = {}
    for result in results:
        if result.figures and result.job.case == target.case and result.job.sampler in samplers:
            values.setdefault(result.job.sampler, []).append(getattr(result.figures, target.figure))
    return {sampler: statistics.median(seeds) for sampler, seeds in values.items()}


def _caveats(results: list[Result], target: Target, ours: str, peer: str) -> list[str]:
    """Reasons not to take the ratio at its word."""
    rows = [result for result in results if result.job.case == target.case]
    measured = {row.job.sampler for row in rows if row.figures}
    caveats = [f"without {name}" for name in target.peers if name not in measured]
    for name in (ours, peer):
        figures = [row.figures for row in rows if row.job.sampler == name]
        if None in figures:
            caveats.append(f"{name} failed on a seed")
        if any(seed and seed.wrong for seed in figures):
            caveats.append(f"{name} is off the exact answer")
        if target.figure != "step_rate" and any(seed and seed.short for seed in figures):
            caveats.append(f"short run of {name}")
    return caveats


def judge(results: list[Result]) -> list[Outcome]:
    """An outcome for each target of a case that was run. Ratios are of medians over the seeds."""
    outcomes = []
    for target in TARGETS:
        if not any(result.job.case == target.case for result in results):
            continue
        ours, peers = _medians(results, target, target.ours), _medians(results, target, target.peers)
        if not ours or not any(peers.values()):
            outcomes.append(
                Outcome(target, ", ".join(target.ours), ", ".join(target.peers), None, "not measured")
            )
            continue
        best, rival = max(ours, key=ours.__getitem__), max(peers, key=peers.__getitem__)
        ratio = ours[best] / peers[rival]
        verdict = "no target" if target.ratio is None else "met" if ratio >= target.ratio else "missed"
        if caveats := _caveats(results, target, best, rival):
            verdict += f" ({'; '.join(caveats)})"
        outcomes.append(Outcome(target, best, rival, ratio, verdict))
    return outcomes
