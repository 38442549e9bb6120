"""The table behind `kernel.explain()`."""

from collections import defaultdict

from ._model.latents import Latents
from ._model.layout import name_some
from ._model.slow import SlowModel
from ._plan import Entry, Tuning
from ._problem import Problem

_CANDIDATES = {
    "learned": "learned candidates that move with the parameters",
    "local": "local candidates",
    "grid": "candidates that enumerate a window",
    "non-centred": "candidates at the prior's location and scale",
    "wide": "wide candidates",
    "prior": "candidates from the prior",
    "guide": "candidates from the guide",
}


def table(rows: list[tuple[str, ...]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows)]
    return ["  ".join(cell.ljust(width) for cell, width in zip(row, widths)).rstrip() for row in rows]


def _role(latents: Latents) -> str:
    if latents.steps == 1:
        return f"latent, {latents.series} independent unit{'s' * (latents.series > 1)}"
    kind = "Markov chain" if latents.kind == "chain" else "series with carried state"
    return f"latent, {kind}, {latents.steps} steps" + f" in each of {latents.series} series" * (
        latents.series > 1
    )


def _move(problem: Problem, entry: Entry) -> str:
    if problem.recipe:
        return problem.recipe.describe(problem, entry)
    if entry.kind == "exchange":
        sites = name_some(problem.layout.unnormalized)
        return f"averaged exchange for {sites}, {entry.count} simulated data sets"
    if entry.kind == "transport":
        return "Metropolis-Hastings, carrying the latents along" if entry.carried else "Metropolis-Hastings"
    if entry.kind == "auxiliary":
        return f"MHAAR, {entry.count} ratios averaged"
    if entry.kind == "line":
        return f"Gibbs step over {entry.count} values of one parameter"
    if entry.kind == "neighbours":
        return f"MHAAR over {entry.count} changes of one discrete parameter"
    latents = problem.groups[entry.group]
    sites = name_some(latents.names)
    if entry.kind == "filter":
        return f"particle filter over {sites}, {entry.count} particles"
    name = "MHAAR-RB" if entry.kind == "all paths" else f"MHAAR-S with {problem.options.paths} paths"
    how = ", by conditional SMC" * (latents.steps > 1 and entry.candidates in ("prior", "guide"))
    name = "refresh" if entry.block < 0 else name
    return f"{name} over {sites}: {entry.count} {_CANDIDATES[entry.candidates]}{how}"


def explain(problem: Problem, tuning: Tuning | None) -> str:
    model, obstacles = problem.model, problem.structure.obstacles
    roles = {name: _role(latents) for latents in problem.groups for name in latents.names}
    families = defaultdict(list)
    for name, site in problem.layout.sites.items():
        families[site.origin, roles.get(name, "parameter")].append(name)
    rows: list[tuple[str, ...]] = [("site", "role")]
    rows += [(name_some(names).replace("'", ""), role) for (_, role), names in families.items()]
    slow = isinstance(model, SlowModel)
    lines = [
        "The model takes the slow path." if slow else "The model is recorded and batched.",
        "",
        *table(rows),
        "",
    ]
    if tuning is None:
        lines.append("Warm-up will choose the moves.")
    else:
        rates: dict[str, float] = defaultdict(float)
        for entry in tuning.plan:
            rates[_move(problem, entry)] += entry.repeats * (
                1 / entry.every if entry.every > 1 else problem.options.moves_per_draw
            )
        lines += table([("times a draw", "move"), *[(f"{rate:.2g}", move) for move, rate in rates.items()]])
    notes = [f"The parameters are proposed in {len(problem.blocks)} blocks."] * (len(problem.blocks) > 1)
    if isinstance(model, SlowModel):
        notes.append(f"Nothing is batched or averaged: {model.reason}.")
    for names in families.values():
        if names[0] in obstacles:
            notes.append(f"Not averaged over {name_some(names)}: {obstacles[names[0]]}.")
    for latents in problem.groups:
        if latents.kind == "carried":
            notes.append(
                f"Not parallel in time over {name_some(latents.names)}: a step reads all earlier ones."
            )
    return "\n".join(lines + [""] * bool(notes) + notes)
