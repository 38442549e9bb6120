"""The text of `kernel.explain()`: the role of each site, the moves and their rates, notes and advice."""

import math
from collections import defaultdict
from collections.abc import Sequence

from pyro_mhaar._errors import name_some
from pyro_mhaar._plan.binding import Binder
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._warmup.tuner import Tuner

from .advice import rewrites
from .site_roles import Family, role, site_families

# Without gradients, up to this many real coordinates still mix well in a few blocks of proposals.
_MANY_REALS = 32


def table(rows: list[tuple[str, ...]]) -> list[str]:
    """The rows as lines of text, in left-aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows)]
    return ["  ".join(cell.ljust(width) for cell, width in zip(row, widths)).rstrip() for row in rows]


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


def _obstacles(problem: Problem, families: list[Family]) -> list[str]:
    """Why sites are not averaged over, where that matters.

    Real sites that depend on each other, such as coefficients or a field, are parameters as a rule. That
    matters only if the user chose other parameters, or if they are many and no gradient can move them.
    """
    notes, obstacles = [], problem.structure.obstacles
    for sites, _ in families:
        names, many = [site.name for site in sites], sum(site.size for site in sites) > _MANY_REALS
        if names[0] in obstacles and (
            sites[0].discrete
            or problem.options.params is not None
            or (many and not (problem.learns_from_states and problem.differentiable))
        ):
            notes.append(f"Not averaged over {name_some(names)}: {obstacles[names[0]]}.")
    return notes


def explain(
    tuner: Tuner, sweeps: int, chains: int, target: str | None = None, predicted: Sequence[str] = ()
) -> str:
    problem, plan = tuner.problem, tuner.plan
    slow, families = problem.slow_reason, site_families(problem)
    roles = [([site.name for site in sites], role(sites, latents)) for sites, latents in families]
    roles.append((list(predicted), "no data depend on it: drawn after each draw"))
    roles.append((list(problem.layout.derived), "deterministic: computed from each draw"))
    lines = [
        "The model takes the slow path." if slow else "The model is recorded and batched.",
        "",
        *table(
            [("site", "role"), *[(name_some(names).replace("'", ""), text) for names, text in roles if names]]
        ),
        "",
    ]
    lines += _moves(tuner, sweeps, chains) if plan else ["Warm-up will choose the moves."]
    notes = []
    if any(move.block > 0 for move in plan):
        notes.append(f"The parameters are proposed in {len(problem.blocks)} blocks.")
    if slow:
        notes.append(f"Nothing is batched or averaged: {slow}.")
    notes += _obstacles(problem, families) + rewrites(problem, families)
    if reparameterised := problem.model.reparameterised:
        notes.append(
            f"In place of {name_some(reparameterised)}, the moves work on the state that each updates."
        )
    notes += _warm_up(tuner)
    notes += problem.engine.notes(target) * bool(plan and not slow)
    return "\n".join(lines + [""] * bool(notes) + notes)
