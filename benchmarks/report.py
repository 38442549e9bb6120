"""Markdown and JSON output."""

import json
import math
import os
import platform
import statistics
from collections.abc import Iterable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import psutil

from benchmarks.measure import ENOUGH_ESS, TOLERANCE, Figures, Result

RESULTS = Path(__file__).parent / "results"
LEGEND = (
    "Medians over the seeds, with the range in brackets. ESS is the bulk ESS of the worst parameter. "
    "Warm-up includes set-up and compilation. The answer is the worst miss of an exact mean or variance on "
    f"any seed, in Monte Carlo standard errors: over {TOLERANCE} is off. A run with an ESS under "
    f"{ENOUGH_ESS} is short: its ESS/s is rough, often too high, and its answer is not judged."
)


def hardware(float32: bool) -> str:
    """The processor, the memory and the versions that a figure depends on."""
    processor = platform.processor() or platform.machine()
    if (cpuinfo := Path("/proc/cpuinfo")).exists():
        lines = [line for line in cpuinfo.read_text().splitlines() if line.startswith("model name")]
        processor = lines[0].partition(":")[2].strip() if lines else processor
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    versions = [f"Python {platform.python_version()}"]
    for package in ("torch", "pyro-ppl", "jax", "numpyro"):
        versions += [f"{package} {found.version}" for found in metadata.distributions(name=package)][:1]
    memory = psutil.virtual_memory().total / 2**30
    precision = "float32" if float32 else "float64"
    processor += f", {cores} core{'s' * (cores != 1)}"
    return f"{processor}, {memory:.0f} GiB; {', '.join(versions)}; {precision}."


def number(value: float) -> str:
    """Three significant digits, and no exponent for large values."""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A Markdown table. Rows that are too short are filled with empty cells."""
    lines = []
    for row in [header, ["---"] * len(header), *rows]:
        cells = [cell.replace("|", "\\|") for cell in row] + [""] * (len(header) - len(row))
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


def median(values: Sequence[float], with_range: bool = False) -> str:
    text = number(statistics.median(values))
    return f"{text} ({number(min(values))}–{number(max(values))})" if with_range and values[1:] else text


def _answer(seeds: list[Figures]) -> str:
    judged = [seed for seed in seeds if not seed.short]
    notes = []
    if judged:
        word = "OFF" if any(seed.wrong for seed in judged) else "ok"
        notes.append(f"{word}, {max(seed.error for seed in judged):.1f}")
    if len(judged) < len(seeds):
        notes.append(f"short on {len(seeds) - len(judged)} of {len(seeds)}")
    if divergences := sum(seed.divergences for seed in seeds):
        notes.append(f"{divergences} divergent")
    return "; ".join(notes)


# Heading, field of `Figures`, and whether to show the range.
COLUMNS = [
    ("ESS/s, sampling", "ess_rate", True),
    ("ESS/s with warm-up", "ess_rate_with_warmup", False),
    ("ESS", "ess", False),
    ("draws", "draws", False),
    ("steps/s", "step_rate", False),
    ("warm-up, s", "warmup_seconds", True),
    ("sampling, s", "sampling_seconds", False),
    ("peak MB", "peak_megabytes", False),
]


def results_table(results: list[Result]) -> str:
    groups: dict[tuple[str, str], list[Result]] = {}
    for result in results:
        groups.setdefault((result.job.case, result.job.sampler), []).append(result)
    rows = []
    for (case, sampler), group in groups.items():
        seeds = [result.figures for result in group if result.figures]
        failures = [result.failure for result in group if result.failure]
        cells = [
            median([getattr(seed, figure) for seed in seeds], with_range) if seeds else ""
            for _, figure, with_range in COLUMNS
        ]
        notes = [_answer(seeds)] if seeds else []
        if failures:
            notes.append(f"FAILED on {len(failures)} of {len(group)}: {failures[0]}")
        rows.append([case, sampler, *cells, "; ".join(notes)])
    return table(["case", "sampler", *(heading for heading, _, _ in COLUMNS), "answer"], rows)


def _finite(value: Any) -> Any:
    """JSON has no infinity or NaN: write null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def save(stem: Path, markdown: str, record: dict[str, Any]) -> None:
    """Write `stem`.md and `stem`.json."""
    stem.parent.mkdir(parents=True, exist_ok=True)
    Path(f"{stem}.md").write_text(markdown + "\n", encoding="utf-8")
    Path(f"{stem}.json").write_text(json.dumps(_finite(record), indent=1) + "\n")
