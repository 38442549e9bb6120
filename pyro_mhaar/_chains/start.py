"""Finds states of positive density to start from, by a random search if the first guess has none."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from pyro_mhaar._core.candidates import Candidates
from pyro_mhaar._core.refresh import refresh_only
from pyro_mhaar._core.smc import Filter
from pyro_mhaar._core.variates import normal, uniform
from pyro_mhaar._errors import ModelError
from pyro_mhaar._model import progress
from pyro_mhaar._model.density.saturation import Saturation
from pyro_mhaar._model.density.slow import SlowModel
from pyro_mhaar._model.sites.handlers import if_it_runs
from pyro_mhaar._model.sites.intake import located
from pyro_mhaar._model.sites.lint import given_values
from pyro_mhaar._model.sites.survey import Survey
from pyro_mhaar._model.structure.latents import Latents
from pyro_mhaar._problem.problem import Problem

from .abc_start import abc_start

# The most rounds of the search before it reports that there is no start.
_ROUNDS = 150
# The first rounds, in which only latents move: a parameter that is moved far out can strand the chain.
_LATENTS_FIRST = 6
# The search's budget by the cost model, which gives a costly model fewer rounds.
_MICROSECONDS = 1.5e7
# The most sites times distinct starts, as each start runs the model's Python code. Further chains reuse them.
_SITES_SURVEYED = 20_000
# The most distinct starts. More would show R-hat nothing new, and a run of the model is slow on a GPU.
_MOST_DISTINCT = 64
# If this many starts saturate no link function, the covariates have an ordinary scale, and checks stop.
_CHAINS_INSPECTED = 4


def find_starts(problem: Problem, given: Sequence[Mapping[str, Tensor]]) -> Tensor:
    """One state `[chain, coordinate]` for each entry of `given`."""
    distinct = (
        len(given) if given[0] else min(max(4, _SITES_SURVEYED // len(problem.layout.sites)), _MOST_DISTINCT)
    )
    progress.doing("looking for a start")
    saturation, model, saturates = Saturation(problem.model), problem.model, False
    states = []
    for chain, values in enumerate(given[:distinct]):
        state = _fresh(problem, values) if chain else problem.first_state
        if saturates or chain < _CHAINS_INSPECTED:
            written = model.outward(state)
            fixed = (
                values.keys() | given_values(problem.options.init_strategy)
            ) & problem.layout.sites.keys()
            if (shrunk := saturation.start(written, fixed)) is not written:
                state, saturates = model.inward(shrunk), True
        states.append(repair(problem, state, values))
    state = torch.stack([states[chain % len(states)] for chain in range(len(given))])
    discrete = problem.layout.tensor(problem.layout.discrete)
    return torch.where(discrete, state.round() + torch.rand_like(state) - 0.5, state)


def _fresh(problem: Problem, given: Mapping[str, Tensor], draws: int = 9) -> Tensor:
    """A new start from a run of the model, or the problem's first state if that run fails."""
    strategy = problem.options.init_strategy if draws > 1 else None
    with if_it_runs():
        survey = Survey(problem.model.written.layout, strategy, given, draws)
        return problem.model.inward(survey.run(problem.program)[1])
    return problem.first_state


def _feasible(problem: Problem, state: Tensor) -> bool:
    return bool(problem.model.log_density(state[None]).isfinite())


def repair(problem: Problem, state: Tensor, given: Mapping[str, Tensor]) -> Tensor:
    """`state` if its density is positive, or else such a state found by a random search.

    The search counts each term of zero density as a large penalty. The `given` sites keep their values.
    Raises `ModelError` if it fails.
    """
    if _feasible(problem, state):
        return state
    if _feasible(problem, state := abc_start(problem, state, given)):
        return state
    model, layout, first = problem.model, problem.layout, state
    movable = [name for name in layout.sites if name not in given]
    groups = [latents for latents in problem.groups if not set(latents.names) & set(given)]
    fixed, each = model.cost
    width = int(np.clip(2e4 / (each + 1e-3), 4, 64))
    rounds = int(np.clip(_MICROSECONDS / (fixed + 100 * each), 10, _ROUNDS)) if movable else 0
    for attempt in range(rounds):
        options = [state[None]]
        # Latents go first. A parameter thrown far out can hide violations in rounding, and strand the chain.
        if (turn := attempt - _LATENTS_FIRST * bool(groups)) >= 0:
            options.append(_perturbed(problem, state, movable, width))
        if 0 <= turn < 2000 // len(layout.sites):
            options.append(_fresh(problem, given, draws=1)[None])
        options += [_redrawn(latents, state, attempt) for latents in groups]
        batch = torch.cat(options)
        state = batch[model.soft_log_density(batch).argmax()]
        if _feasible(problem, state):
            # The step that reached the support may have thrown real coordinates far out for nothing.
            both = torch.stack([state, torch.where(layout.tensor(layout.discrete), state, first)])
            return both[model.log_density(both).argmax()]
    raise _diagnose(problem, state, given)


def _scales(like: Tensor, *shape: int, most: float) -> Tensor:
    """Random step sizes, log-uniform from 0.3 to `most`."""
    return (uniform(like, *shape) * math.log(most / 0.3)).exp() * 0.3


def _perturbed(problem: Problem, state: Tensor, names: list[str], count: int) -> Tensor:
    """`count` copies of `state`, with a few coordinates or whole sites moved by steps of very mixed sizes."""
    layout = problem.layout
    movable = layout.tensor(np.isin(np.arange(layout.size), layout.coordinates(names)))
    site_of, sites = layout.tensor(layout.site_of), len(layout.sites) + 1
    few = uniform(state, count, layout.size) < 1.5 / movable.sum()
    whole = (uniform(state, count, sites) < 1.5 / len(names))[:, site_of]
    noise = torch.where(
        few, normal(state, count, layout.size), whole * normal(state, count, sites)[:, site_of]
    )
    wide = _scales(state, count, 1, most=1e5)
    scale = torch.where(layout.tensor(layout.discrete), wide, wide.sqrt())
    low, high = layout.tensor(layout.low), layout.tensor(layout.high)
    return (state + movable * scale * noise).clamp(low, high)


def _redrawn(latents: Latents, state: Tensor, attempt: int) -> Tensor:
    """`state` `[1, coordinate]` with the latents redrawn from many candidates, by their penalised density.

    Each unit has candidates of its own, so the search does not need more rounds as the data grow.
    """
    if latents.kind == "carried":
        points = state[None, None]
        run = Filter(latents, latents.carried(soft=True), points, 1024, conditional=False)
        return latents.write(points[0], run.draw(torch.zeros_like(points[0, :, 0], dtype=torch.long)))

    def source(points: Tensor, bridge: Tensor) -> Candidates:
        current = latents.read(points).unsqueeze(2)
        shape = (1, 1, 15, *current.shape[3:])
        # In a chain, neighbours often have to move together.
        noise = normal(state, *shape[:-1], 1 if attempt % 2 and latents.steps > 1 else latents.units)
        others = current + noise * _scales(state, *noise.shape, most=10.0 ** (1 + attempt % 5))
        return Candidates(torch.cat([current, others.clamp(latents.low, latents.high)], 2))

    return refresh_only(state[None], latents, source, soft=True)[0]


def _diagnose(problem: Problem, state: Tensor, given: Mapping[str, Tensor]) -> ModelError:
    """The error for a failed search, which names the first site whose density at `state` is zero or NaN."""
    terms = problem.model.terms(state)
    failed = [(name, term) for (name, _), term in terms.items() if not term.isfinite().all()]
    if not failed:
        error = problem.model.error(state) if isinstance(problem.model, SlowModel) else None
        return ModelError(
            f"No start of positive density was found: the model raised an error at every point tried. "
            f"{(error and located(error)) or repr(error)} Pass `initial_params` or an `init_strategy` at "
            "which it runs."
        )
    name, term = failed[0]
    where = f", index {(~term.isfinite()).nonzero()[0].tolist()}" if term.dim() else ""
    order = list(dict.fromkeys(site for site, _ in terms))
    for latents in problem.groups:
        earlier = [
            latents.group.times[site]
            for site in order[: order.index(name) + 1]
            if site in latents.group.times
        ]
        if latents.steps > 1 and earlier and not term.numel() > latents.series * latents.dimension:
            where += f", time step {earlier[-1]}"
    cause = "is NaN: a covariate or a parameter of its distribution is NaN or invalid"
    if not term.isnan().any():
        cause = "is zero: the value lies outside the support for all the latent values tried"
    way_out = (
        "Correct `initial_params`" if given else "Check the data, or pass `initial_params` or `init_strategy`"
    )
    return ModelError(
        f"No start of positive density was found. At site '{name}'{where}, the density {cause}. {way_out}."
    )
