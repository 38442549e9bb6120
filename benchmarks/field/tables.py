"""The race in Markdown."""

from benchmarks.cases import RACED
from benchmarks.field.scores import WANTED, Run, duels, gaps
from benchmarks.measure import ENOUGH_ESS, TOLERANCE
from benchmarks.report import median, number, table

LEGEND = (
    "Medians over the seeds, with the range in brackets. ESS is the bulk ESS of the worst parameter. ESS/s "
    "is for a CPU second on one core, with set-up, compilation and warm-up counted unless it says "
    "sampling. The posterior is the widest gap to another sampler's mean or variance, in Monte Carlo "
    f"standard errors: over {TOLERANCE} differs. A run with an ESS under {ENOUGH_ESS} is short: its ESS/s "
    "is rough, often too high, and it is not compared."
)
# Heading, field of `Run`, and whether to show the range.
COLUMNS = [
    ("ESS/s", "rate", True),
    ("ESS/s, sampling", "sampling_rate", False),
    (f"s to an ESS of {WANTED:,}", "wait", False),
    ("ESS", "ess", False),
    ("draws", "draws", False),
    ("CPU s", "cpu_seconds", False),
]


def summary(runs: list[Run]) -> str:
    rows = []
    for duel, sampling in zip(duels(runs), duels(runs, "sampling_rate")):
        figures = [number(duel.ours), duel.rival, number(duel.theirs), number(duel.ours / duel.theirs)]
        later = f"{number(sampling.ours / sampling.theirs)} ({sampling.rival})"
        rows.append([RACED[duel.case].title, *figures, later])
    return table(
        ["model", "our ESS/s", "best rival", "its ESS/s", "ratio", "ratio to the best in sampling"], rows
    )


def _notes(group: list[Run], runs: list[Run]) -> str:
    notes = []
    if found := [(gap, other) for run in group for other, gap in gaps(run, runs).items()]:
        gap, other = max(found)
        notes.append(f"DIFFERS from {other}, {gap:.1f}" if gap > TOLERANCE else f"agrees, {gap:.1f}")
    if short := sum(run.short and not run.failure for run in group):
        notes.append(f"short on {short} of {len(group)}")
    if divergences := sum(run.divergences for run in group):
        notes.append(f"{divergences} divergent")
    if failures := [run.failure for run in group if run.failure]:
        notes.append(f"FAILED on {len(failures)} of {len(group)}: {failures[0]}")
    return "; ".join(notes) or "not compared"


def details(runs: list[Run]) -> str:
    groups: dict[tuple[str, str], list[Run]] = {}
    for run in runs:
        groups.setdefault((run.case, run.sampler), []).append(run)
    rows = []
    for (case, sampler), group in groups.items():
        done = [run for run in group if not run.failure]
        cells = [
            median([getattr(run, figure) for run in done], with_range) if done else ""
            for _, figure, with_range in COLUMNS
        ]
        rows.append([RACED[case].title, sampler, *cells, _notes(group, runs)])
    return table(["model", "sampler", *(heading for heading, _, _ in COLUMNS), "posterior"], rows)
