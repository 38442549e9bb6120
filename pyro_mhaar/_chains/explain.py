"""The text of `kernel.explain()`: the role of each site, the moves and their rates, and notes."""

import math
from collections import defaultdict
from collections.abc import Sequence

from pyro_mhaar._errors import name_some
from pyro_mhaar._model.structure.latents import Latents
from pyro_mhaar._model.structure.network import Network
from pyro_mhaar._plan.binding import Binder
from pyro_mhaar._warmup.tuner import Tuner


def table(rows: list[tuple[str, ...]]) -> list[str]:
    """The rows as lines of text, in left-aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows)]
    return ["  ".join(cell.ljust(width) for cell, width in zip(row, widths)).rstrip() for row in rows]


def _role(latents: Latents) -> str:
    if isinstance(latents, Network):
        parts = latents.elimination.components
        return "latent, summed out by variable elimination" + f" in {parts} independent parts" * (parts > 1)
    if latents.steps == 1:
        return f"latent, {latents.series} independent unit{'s' * (latents.series > 1)}"
    kind = "Markov chain" if latents.kind == "chain" else "series with carried state"
    return f"latent, {kind}, {latents.steps} steps" + f" in each of {latents.series} series" * (
        latents.series > 1
    )


def _duration(microseconds: float) -> str:
    size, unit = next(each for each in ((1e6, "s"), (1e3, "ms"), (0.0, "µs")) if microseconds >= each[0])
    value = microseconds / (size or 1)
    return f"{value:.2g} {unit}" if value < 10 else f"{value:.0f} {unit}"


def _moves(tuner: Tuner, sweeps: int, chains: int) -> list[str]:
    """A row for each move: how often a draw makes it, its sampler's name, its work, and what it does."""
    problem, binder = tuner.problem, Binder(tuner.problem, tuner.tuning)
    rates: dict[tuple[str, ...], float] = defaultdict(float)
    for move in tuner.plan:
        rate = sweeps * move.repeats * (1 / move.every if move.every > 1 else problem.options.moves_per_draw)
        rates[move.name, _duration(binder.cost(move, chains)), move.describe(problem)] += rate
    rows = [(f"{rate:.2g}" if rate < 10 else f"{rate:.0f}", *move) for move, rate in rates.items()]
    return table([("times a draw", "sampler", "work", "move"), *rows])


def _warm_up(tuner: Tuner) -> list[str]:
    """Where the work of warm-up went, and how its race came out."""
    budget = tuner.problem.budget
    spent = [
        f"{name} {_duration(work)}"
        for name, work in {"sweeps": budget.sweeps, **budget.spent}.items()
        if work
    ]
    scores = [f"{name} {_duration(score)}" for name, score in tuner.scores.items() if score < math.inf]
    notes = [f"Counted work of warm-up: {', '.join(spent)}."] if spent else []
    if budget.climbs:
        alone = ", over the parameters alone" * bool(tuner.problem.groups and not budget.whole_climbs)
        notes.append(f"The search for modes climbed from {budget.climbs} starts{alone}.")
    elif tuner.plan and not tuner.adapting:
        notes.append(
            "Warm-up could not search for other modes. Compare several chains, to see if there are any."
        )
    if len(scores) > 1:
        notes.append(f"Work for an effective draw, in the race of plans: {'; '.join(scores)}.")
    return notes + [f"Warm-up gave up {name}, for lack of memory." for name in budget.abandoned]


def explain(
    tuner: Tuner, sweeps: int, chains: int, target: str | None = None, predicted: Sequence[str] = ()
) -> str:
    problem, plan = tuner.problem, tuner.plan
    slow, obstacles = problem.slow_reason, problem.structure.obstacles
    roles = {name: _role(latents) for latents in problem.groups for name in latents.names}
    families = defaultdict(list)
    for name, site in problem.layout.sites.items():
        families[site.origin, roles.get(name, "parameter")].append(name)
    rows: list[tuple[str, ...]] = [("site", "role")]
    rows += [(name_some(names).replace("'", ""), role) for (_, role), names in families.items()]
    if predicted:
        rows.append((name_some(predicted).replace("'", ""), "no data depend on it: drawn after each draw"))
    lines = [
        "The model takes the slow path." if slow else "The model is recorded and batched.",
        "",
        *table(rows),
        "",
    ]
    lines += _moves(tuner, sweeps, chains) if plan else ["Warm-up will choose the moves."]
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
    notes += _warm_up(tuner)
    notes += problem.engine.notes(target) * bool(plan and not slow)
    return "\n".join(lines + [""] * bool(notes) + notes)
