"""The race in one chart: ours against the best rival on each model."""

from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from benchmarks.cases import RACED
from benchmarks.field.scores import Duel, Run, duels
from benchmarks.plan import OURS
from benchmarks.report import number

# Middle tones on no background, which read on a white page and on a black one.
INK, BLUE, ORANGE = "#7a828c", "#2f81f7", "#cc6d1f"
STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "field",  # the same runs then give the same file
    "font.size": 10,
    "font.sans-serif": ["Helvetica", "Arial", "DejaVu Sans"],
    **dict.fromkeys(["text.color", "axes.labelcolor", "xtick.color", "ytick.color"], INK),
}


def draw(found: list[Duel]) -> Figure:
    figure = Figure(figsize=(7.2, 0.8 + 0.5 * len(found)), layout="constrained")
    axes = figure.subplots()
    for row, duel in enumerate(found):
        axes.plot([duel.ours, duel.theirs], [row, row], color=INK, linewidth=1.2)
        side = 1 if duel.ours >= duel.theirs else -1
        marks = [(duel.theirs, duel.rival, ORANGE, "D", -side), (duel.ours, OURS, BLUE, "o", side)]
        for rate, name, colour, marker, outwards in marks:
            axes.plot(rate, row, marker, color=colour, markersize=7 if marker == "D" else 9)
            axes.annotate(
                f"{name}\n{number(rate)}",
                (rate, row),
                (9 * outwards, 0),
                textcoords="offset points",
                ha="left" if outwards > 0 else "right",
                va="center",
                color=colour,
                fontsize=9,
                in_layout=False,
            )
    rates = [rate for duel in found for rate in (duel.ours, duel.theirs)]
    room = max(max(rates) / min(rates), 10) ** 0.45  # for the names
    axes.set(xscale="log", xlim=(min(rates) / room, max(rates) * room), ylim=(len(found) - 0.5, -0.5))
    axes.set_xlabel("effective samples a CPU second, with set-up counted (more is better)")
    axes.set_yticks(range(len(found)), [RACED[duel.case].title for duel in found])
    axes.xaxis.set_major_formatter(lambda value, _: number(value))
    axes.minorticks_off()
    axes.tick_params(length=0)
    axes.grid(axis="x", color=INK, alpha=0.25)
    axes.spines[:].set_visible(False)
    return figure


def save(runs: list[Run], path: Path) -> None:
    """If there is nothing to compare, an older chart is removed: it would not match the table."""
    path.unlink(missing_ok=True)
    if found := duels(runs):
        with matplotlib.rc_context(STYLE):
            draw(found).savefig(path, transparent=True, metadata={"Date": None})
