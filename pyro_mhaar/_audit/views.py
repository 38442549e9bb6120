"""Checks the views of a model against its joint density.

A view is a factorised form of the density that a sampler evaluates: a trellis of candidates, the steps of a
Markov chain, a particle filter, or local updates.
"""

import torch
from torch import Tensor

from pyro_mhaar._core.acceptance import log_weight
from pyro_mhaar._core.candidates import Candidates, Enumeration
from pyro_mhaar._core.conditional_smc import by_step
from pyro_mhaar._core.marginal_density import Attempt
from pyro_mhaar._core.smc import Filter
from pyro_mhaar._core.trellis import build_trellis, follow, trellis_of
from pyro_mhaar._model.density.fast import RecordedModel
from pyro_mhaar._model.factors.neighbourhoods import Neighbourhoods
from pyro_mhaar._model.structure.latents import Latents

# Particles in the filter whose draws are checked. Few suffice, since only the draws' support is tested.
_PARTICLES = 8
# The most reparameterised sites whose Jacobian is checked at a time. It trades coverage for time.
_JACOBIANS = 3
# The largest dimension of such a site, since the check takes a dense determinant.
_LARGEST_JACOBIAN = 400
# The largest fall in log-density that a checked sweep takes. Beyond it a running sum would lose its digits.
_STEEPEST = 50.0


def faulty_view(latents: Latents, parameters: Tensor, base: Tensor, point: Tensor) -> str | None:
    """The name of a view that differs from the joint density, among those that have been built, or None.

    `base` has a positive density. The states tried mix it with `point`, in the latents and in the coordinates
    that the mask `parameters` marks. A view may leave out terms that depend on neither, so only differences
    from `base` are compared.
    """
    points = torch.stack([base, torch.where(parameters, point, base)])[None]
    values = latents.read(torch.stack([base, point]))[None, None]
    paths = torch.randint(2, (1, 4, latents.units), device=base.device)
    paths[0, 0], paths[0, 1] = 0, 1
    paths[0, 2] = torch.arange(latents.units, device=base.device) == torch.randint_like(
        paths[0, 0, 0], latents.units
    )
    chosen = follow(values, paths).expand(-1, 2, -1, -1, -1)
    states = latents.write(points[:, :, None].expand(-1, -1, 4, -1), chosen).flatten(0, 2)
    whole = latents.model.log_density(states)

    if latents.kind != "carried":
        trellis = build_trellis(latents, points, Candidates(values))
        if not _agree(trellis.log_weights(paths).flatten(), whole):
            return "all candidates at once"
    if latents.built_whole:
        # Here every other coordinate may differ too.
        pair = torch.stack([base, point])[None]
        trellis = trellis_of(latents, latents.log_factors(pair, values, whole=True), pair, Candidates(values))
        mixed = latents.write(pair[:, :, None].expand(-1, -1, 4, -1), chosen).flatten(0, 2)
        if not _agree(trellis.log_weights(paths).flatten(), latents.model.log_density(mixed)):
            return "the sum over paths, with all other terms"
    for steps in latents.built_markov if latents.steps > 1 else ():
        path, contexts = by_step(latents, latents.read(states)), steps.contexts(states)[1]
        terms = [
            steps.log_factors(t, context, path[t - 1], path[t])[1].sum(-1)
            for t, context in enumerate(contexts)
        ]
        rest = latents.log_factors(states[None], latents.read(states)[None, :, None])[0][0]
        if not _agree(sum(terms, rest), whole):
            return "one step at a time"
    for carried in latents.built_carried:
        # A conditional filter with one particle gives the ratio of the density to the proposal's.
        kept = Filter(latents, carried, states[:, None], 1, conditional=True).log_total[:, 0]
        proposal = carried.log_proposal(states)
        # The proposal must cover every path that the prior and the data allow.
        if not _agree(torch.where(latents.log_prior(states).isfinite(), kept + proposal, whole), whole):
            return "the particle filter"
        unconditional = Filter(latents, carried, points[0, :, None], _PARTICLES, conditional=False)
        drawn = latents.write(points[0], unconditional.draw(torch.zeros_like(paths[0, :2, 0])))
        if (unconditional.log_total[:, 0].isfinite() & ~latents.model.log_density(drawn).isfinite()).any():
            return "the particle filter's draws"
    return None


def faulty_sum(attempt: Attempt, base: Tensor, point: Tensor) -> bool:
    """Whether the sum that HMC follows differs from the plain sum over all units and categories.

    A shortcut may give up at a state, but must not be wrong there.
    """
    summed, states = attempt.marginal.summed, torch.stack([base, point])
    assert summed is not None
    points = states[:, None]
    candidates = Enumeration.of(summed)(points, states)
    factors = summed.log_factors(points, candidates.values, whole=True)
    plain = trellis_of(summed, factors, points, candidates).log_total[:, 0]
    found = attempt(states.index_select(1, attempt.marginal.rest))[:, -1]
    compared = (found.isfinite() | (not any(attempt.shortcuts))) & (found.maximum(plain) > -1e100)
    return bool((compared & ~((found - plain).abs() <= 1e-6 + 1e-9 * found.abs())).any())


def _agree(view: Tensor, whole: Tensor) -> bool:
    """Whether two vectors of log-densities are equal up to an additive constant."""
    view = log_weight(view).expand(whole.shape)
    # Sums in another order overflow at other places.
    compared = ~((view < -1e100) & (whole < -1e100))
    difference = (view - view[0]) - (whole - whole[0])
    return bool(
        (
            ~compared | (difference.abs() <= 1e-4 + 1e-8 * (whole.abs() + whole[0].abs())) & whole.isfinite()
        ).all()
    )


def faulty_part(model: RecordedModel, names: tuple[str, ...], base: Tensor, point: Tensor) -> bool:
    """Whether the terms that involve these sites and the joint density change unequally when they move."""
    index = model.layout.tensor(model.layout.coordinates(names))
    states = torch.stack([base, base.index_copy(0, index, point.index_select(0, index))])
    return not _agree(log_weight(model.total(states, names)), model.log_density(states))


def faulty_neighbourhoods(neighbourhoods: Neighbourhoods, base: Tensor, point: Tensor) -> bool:
    """Whether local updates and the joint density disagree on the way from `base` towards `point`.

    In one sweep each unit takes its value at `point` unless that has far less density. In a second, one
    unit that is picked at random takes it whatever its density.
    """
    index, states = neighbourhoods.index, base.expand(2, -1)
    values = torch.stack([base[index], point[index].nan_to_num(0.0, 0.0, 0.0)]).expand(2, -1, -1)
    layout = neighbourhoods.model.layout
    low, high = (layout.tensor(each)[index] for each in (layout.low, layout.high))
    values = values.clamp(low - 0.49, high + 0.49)
    falls = values.new_full((2, 1, neighbourhoods.units), -torch.inf)
    falls[0], falls[1, 0, torch.randint(neighbourhoods.units, ())] = _STEEPEST, torch.inf

    def choose(log_weights: Tensor, fall: Tensor) -> Tensor:
        return ((log_weights[:, :1] - log_weights[:, 1:] < fall) | (fall == torch.inf)).long()

    ends, changes = neighbourhoods.sweep(
        states, values, torch.zeros_like(falls).expand(-1, 2, -1), falls, choose
    )
    whole = neighbourhoods.model.log_density(torch.cat([base[None], ends]))
    return not _agree(torch.cat([changes.new_zeros(1), changes]), whole)


def faulty_jacobian(model: RecordedModel, state: Tensor) -> str | None:
    """A reparameterised site whose log-Jacobian differs from a finite-difference one, or None.

    Only a few sites are tried, at random.
    """
    sites = [model.layout.sites[name] for name in model.reparameterised]
    if not (sites := [site for site in sites if not site.discrete and site.size <= _LARGEST_JACOBIAN]):
        return None
    terms = model.terms(state)
    for site in [sites[i] for i in torch.randperm(len(sites), device="cpu")[:_JACOBIANS].tolist()]:
        # A site's value is linear in its own coordinates, so a finite difference of any length is exact.
        index = model.layout.tensor(site.coordinates)
        steps = torch.eye(site.size + 1).to(state)[:, 1:] * (length := 1 + state[index].abs().max())
        values = model.outward(state.expand(len(steps), -1).index_add(1, index, steps))[:, index]
        seen = ((values[1:] - values[0]) / length).slogdet().logabsdet
        own = sum(
            term.sum()
            for (name, part), term in terms.items()
            if name == site.name and "reparameterised" in part
        )
        if (seen - own).abs() > 1e-4 * site.size:
            return site.name
    return None
