"""Chooses the moves: for the most effective samples a unit of work, with a rarer move kept for safety."""

import math

from torch import Tensor

from .._model.slow import SlowModel
from .._plan import Entry, Tuning
from .._problem import Problem
from .menu import cost, entry_for, menu, supports
from .trials import Result, Trials, latent_times

# Transports in a row meet the same innovations, so each adds less than the one before.
_REPEATED = {0: 0.0, 1: 1.0, 2: 1.7, 3: 2.3, 4: 2.8}
_POOR = 25.0
_BLOCKS_A_DRAW = 4
_DATA_SETS = 16
# Single parameters move too if there are this many, and a block's step towards the fit is this short.
# Once added they stay until it is long, since a funnel's neck does not show in every window.
_MANY_PARAMETERS, _SHORT_PULL, _LONG_PULL = 6, 0.6, 0.9


def make_plan(problem: Problem, tuning: Tuning, chains: int, states: Tensor | None = None) -> list[Entry]:
    """With `states` to try moves on, the best plan found; without, one that is safe to begin with."""
    if problem.recipe:
        return problem.recipe.plan(problem)
    options, blocks = problem.options, range(len(problem.blocks))
    automatic = options.candidates == "auto"
    # With carried state the whole density is itself a loop over time, so a transport is no longer cheap.
    cheap = automatic and all(latents.kind != "carried" for latents in problem.groups)
    choices = [menu(problem, tuning, group, chains) for group in range(len(problem.groups))]
    movable = tuple(i for i, entries in enumerate(choices) if entries[0].candidates not in ("", "grid"))
    transports = [Entry("transport", carried=carried) for carried in dict.fromkeys([movable, ()])]
    transport, repeats = transports[0], int(cheap)
    mains = [entries[0] for entries in choices]
    spares = [_spare(problem, main, main, chains, 4) for main in mains]
    if problem.simulator:
        return mains + [spare for spare in spares if spare] + _exchanges(problem, movable)
    if states is not None and problem.groups:
        trials = Trials(problem, tuning, states, chains)
        tried = [trials.run(entry) for entry in transports if cheap and blocks]
        best = max(tried, key=lambda result: result.parameters / result.cost, default=None)
        picks = [_choose(trials, entries, best) for entries in choices]
        mains, spares = [pick[0] for pick in picks], [pick[1] for pick in picks]
        transport, repeats = best.entry if best else transport, max(pick[2] for pick in picks)

    plan = []
    for entry in mains + [spare for spare in spares if spare and automatic]:
        if not blocks or (options.method == "plain" and entry.kind != "filter"):
            plan.append(entry)
            continue
        turns = math.ceil(len(blocks) / (_BLOCKS_A_DRAW if entry.every == 1 else 1))
        plan += [
            entry._replace(block=i, every=entry.every * turns, phase=entry.every * (i % turns))
            for i in blocks
        ]
    if options.method == "plain" and movable:
        transport, repeats = Entry("auxiliary", count=options.num_particles or 8, carried=movable), 1
    if not problem.groups or options.method == "plain" or (automatic and len(blocks) > _BLOCKS_A_DRAW):
        repeats = max(repeats, 1)
    if repeats:
        plan += [transport._replace(block=i, repeats=repeats) for i in blocks]
    if problem.neighbours:
        size, slow = len(problem.neighbours.index), isinstance(problem.model, SlowModel)
        count = options.num_particles or (1 if slow else min(4 * size, 32))
        plan.append(Entry("neighbours", count=count, repeats=min(math.ceil(size / (2 if slow else 4)), 25)))
    return plan + (_lines(problem, tuning, plan, chains) if cheap else [])


def _lines(problem: Problem, tuning: Tuning, plan: list[Entry], chains: int) -> list[Entry]:
    """Moves of single parameters, if no Gaussian fits: under a sparse prior, say."""
    pulls: dict[int, float] = {}
    for entry in tuning.plan:
        if (steps := tuning.steps.get(entry.key)) and steps.share > 0:
            pulls[entry.block] = max(pulls.get(entry.block, 0.0), float(steps.pull))
    size, pull = len(problem.index), min(pulls.values(), default=1.0)
    limit = _LONG_PULL if any(entry.kind == "line" for entry in tuning.plan) else _SHORT_PULL
    if isinstance(problem.model, SlowModel) or size < _MANY_PARAMETERS or pull > limit:
        return []
    line = Entry("line", count=16)
    others = sum(cost(problem, entry, chains) * entry.repeats / entry.every for entry in plan)
    # The less the other moves achieve, the larger the share of the work that these get.
    repeats = min(size, int(min(2 / pull, 8) * others / cost(problem, line, chains)))
    return [line._replace(repeats=repeats)] * (repeats > 0)


def _exchanges(problem: Problem, carried: tuple[int, ...]) -> list[Entry]:
    """The simulator's cost is unknown without a clock, so the number of data sets is not tuned."""
    entry = Entry("exchange", count=problem.options.num_particles or _DATA_SETS)
    plan = [entry._replace(block=i, carried=carried) for i in range(len(problem.blocks))]
    if problem.neighbours:
        plan.append(entry._replace(repeats=min(math.ceil(len(problem.neighbours.index) / 2), 25)))
    return plan


def _spare(problem: Problem, main: Entry, runner_up: Entry, chains: int, every: int) -> Entry | None:
    """A move that does not trust the fit, for second modes and for the necks of funnels."""
    latents = problem.groups[main.group]
    if latents.kind == "carried" or (latents.all_finite and main.candidates == "grid"):
        return None
    if main.candidates in ("non-centred", "prior") or main.kind == "filter":
        spare = entry_for(problem, main.group, "learned")
    elif latents.has_prior_frame:
        spare = (
            runner_up
            if runner_up.candidates == "non-centred"
            else entry_for(problem, main.group, "non-centred")
        )
    elif latents.steps == 1 and supports(latents, "prior"):
        spare, every = entry_for(problem, main.group, "prior", 8), 8
    else:
        spare, every = entry_for(problem, main.group, "wide", 12), 12
    return spare._replace(
        every=every * max(1, round(cost(problem, spare, chains) / cost(problem, main, chains)))
    )


def _choose(
    trials: Trials,
    entries: list[Entry],
    transport: Result | None,
) -> tuple[Entry, Entry | None, int]:
    """A group's main move, its spare, and how many transports to add."""
    problem, tuning, chains = trials.problem, trials.tuning, trials.chains
    group, latents = entries[0].group, problem.groups[entries[0].group]
    overhead = 60 + 2.5 * len(problem.layout.sites)  # of handing one draw to Pyro
    results: list[Result] = []

    def ranking() -> list[tuple[float, float, Entry, int]]:
        rows = []
        for result, latent_time in zip(results, latent_times(problem, tuning, results)):
            for repeats, gain in _REPEATED.items() if transport else [(0, 0.0)]:
                jump = result.parameters + (gain * transport.parameters if transport else 0)
                # One step's jump flatters: tails are slower than the bulk. Parameters count double.
                time = max(6 / max(jump, 1e-4) - 1, 1) + latent_time / 2
                work = overhead + result.cost + (repeats * transport.cost if transport else 0)
                rows.append((work * time, time, result.entry, repeats))
        return sorted(rows, key=lambda row: row[0])

    def attempt(entry: Entry) -> None:
        # No move does better than independent draws, so a dear one may be ruled out untried.
        if not results or 2 * cost(problem, entry, chains) < ranking()[0][0]:
            results.append(trials.run(entry))

    for entry in entries:
        attempt(entry)
    if problem.options.candidates == "auto" and latents.kind != "carried":
        if latents.steps > 1:
            attempt(entry_for(problem, group, "wide", 16))
        if (latents.steps == 1 or ranking()[0][1] > _POOR) and not latents.has_prior_frame:
            if supports(latents, "prior"):
                attempt(entry_for(problem, group, "prior"))
        if latents.steps > 1 and ranking()[0][1] > _POOR and problem.options.method == "auto":
            if latents.covered and supports(latents, "filter"):
                attempt(entry_for(problem, group, "filter"))
    rows = ranking()
    score, _, main, repeats = rows[0]
    other = next((row for row in rows if row[2].candidates == "non-centred" != main.candidates), None)
    every = min(round(2 * other[0] / score), 6) if other else 4
    return main, _spare(problem, main, other[2] if other else main, chains, every), repeats
