"""The text of `kernel.explain()`: the role of each site, the moves and their rates, and notes."""

from collections import defaultdict
from collections.abc import Sequence

from pyro_mhaar._errors import name_some
from pyro_mhaar._model.structure.latents import Latents
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._samplers.base import Move


def table(rows: list[tuple[str, ...]]) -> list[str]:
    """The rows as lines of text, in left-aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows)]
    return ["  ".join(cell.ljust(width) for cell, width in zip(row, widths)).rstrip() for row in rows]


def _role(latents: Latents) -> str:
    if latents.steps == 1:
        return f"latent, {latents.series} independent unit{'s' * (latents.series > 1)}"
    kind = "Markov chain" if latents.kind == "chain" else "series with carried state"
    return f"latent, {kind}, {latents.steps} steps" + f" in each of {latents.series} series" * (
        latents.series > 1
    )


def explain(problem: Problem, plan: Sequence[Move], sweeps: int) -> str:
    slow, obstacles = problem.slow_reason, problem.structure.obstacles
    roles = {name: _role(latents) for latents in problem.groups for name in latents.names}
    families = defaultdict(list)
    for name, site in problem.layout.sites.items():
        families[site.origin, roles.get(name, "parameter")].append(name)
    rows: list[tuple[str, ...]] = [("site", "role")]
    rows += [(name_some(names).replace("'", ""), role) for (_, role), names in families.items()]
    lines = [
        "The model takes the slow path." if slow else "The model is recorded and batched.",
        "",
        *table(rows),
        "",
    ]
    if not plan:
        lines.append("Warm-up will choose the moves.")
    else:
        rates: dict[str, float] = defaultdict(float)
        for move in plan:
            rates[move.describe(problem)] += (
                sweeps * move.repeats * (1 / move.every if move.every > 1 else problem.options.moves_per_draw)
            )
        lines += table(
            [
                ("times a draw", "move"),
                *[(f"{rate:.2g}" if rate < 10 else f"{rate:.0f}", move) for move, rate in rates.items()],
            ]
        )
    notes = [f"The parameters are proposed in {len(problem.blocks)} blocks."] * (len(problem.blocks) > 1)
    if slow:
        notes.append(f"Nothing is batched or averaged: {slow}.")
    for names in families.values():
        if names[0] in obstacles:
            notes.append(f"Not averaged over {name_some(names)}: {obstacles[names[0]]}.")
    if reparameterised := problem.model.reparameterised:
        notes.append(
            f"In place of {name_some(reparameterised)}, the moves work on the state that each updates."
        )
    for latents in problem.groups:
        if latents.kind == "carried":
            notes.append(
                f"Not parallel in time over {name_some(latents.names)}: a step reads all earlier ones."
            )
    notes += problem.engine.notes() * bool(plan and not slow)
    return "\n".join(lines + [""] * bool(notes) + notes)
