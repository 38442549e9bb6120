"""Builds the list of moves for a plan that the rules have named, and fits what those moves need."""

import math
from collections.abc import Sequence

from pyro_mhaar._errors import ModelError, name_some
from pyro_mhaar._model.structure.residuals import residuals_of
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._samplers.abc_tolerance import ABCMove
from pyro_mhaar._samplers.base import KINDS, Addition, Evidence, GroupMove, Learner, Move, Situation
from pyro_mhaar._samplers.exchange import Exchange
from pyro_mhaar._samplers.griddy_gibbs import GriddyGibbs
from pyro_mhaar._samplers.hmc import HMC
from pyro_mhaar._samplers.local_gibbs import LocalGibbs
from pyro_mhaar._samplers.metropolis import Metropolis
from pyro_mhaar._samplers.mhaar import MHAAR
from pyro_mhaar._samplers.mhaar_rb import MHAARRB, mhaar_rb_or_s
from pyro_mhaar._samplers.mixture_proposals import DISTANT_CANDIDATES, FromMixture, distant_candidates
from pyro_mhaar._samplers.panel_filter import PanelFilter
from pyro_mhaar._samplers.particle_filter import ParticleFilter
from pyro_mhaar._samplers.single_site import SingleSite
from pyro_mhaar._samplers.spike_and_slab import SpikeAndSlabFlip

from .rules import Plan

# Most parameter blocks that a group's move updates in one sweep. It is costly, so further blocks take turns.
_BLOCKS_A_DRAW = 4
# Sweeps between defensive moves that cost as much as the main one. It trades robustness for work.
_EVERY = 4
# The interval for candidates from the prior, which are less likely to find anything.
_EVERY_PRIOR = 8
# The interval for candidates from a widened fit, which are the least likely to.
_EVERY_WIDE = 12
# The share of the work for the averaged moves, as a safeguard beside HMC on counts.
_OCCASIONAL_SHARE = 0.1
# Number of candidates in a defensive move from the prior. More find more, and cost more.
_PRIOR_COUNT = 8
# Number of candidates in a defensive move from a widened fit, with the same trade-off.
_WIDE_COUNT = 12


def build(plan: Plan, situation: Situation, evidence: Evidence | None) -> list[Move]:
    """The plan's moves, or none if its first leader turns out not to apply, or its rank is not offered."""
    options = situation.problem.options
    if plan.leaders:
        assert evidence is not None
        moves = _led(plan, situation, evidence)
    else:
        moves = _averaged(situation, plan.rank)
    learns = situation.problem.learns_from_states and not options.forbids(SpikeAndSlabFlip.name)
    if moves and evidence and learns and not plan.leaders:
        moves += SpikeAndSlabFlip.learn(situation, evidence)
    for group in situation.tuning.modes_in_units if moves else ():
        # Candidates that are spread like the prior, or else a widened fit, reach each unit's other modes.
        latents = situation.problem.groups[group]
        if origin := distant_candidates(latents) or (None if latents.kind == "carried" else "wide"):
            situation.fit_latents([group])
            moves.append(mhaar_rb_or_s(situation.problem, group, origin, DISTANT_CANDIDATES))
    return [move for move in moves if not options.forbids(move.name)]


def offers(situation: Situation, group: int, rank: int = 0) -> list[GroupMove]:
    """The moves that are offered for a group, the most promising first, at least as far as `rank`."""
    problem, latents = situation.problem, situation.problem.groups[group]
    situation.fit_latents([group])
    # A class that inherits `offers` would repeat its parent's.
    kinds = [kind for kind in KINDS.values() if issubclass(kind, GroupMove) and "offers" in vars(kind)]
    if not (rank or latents.kind == "carried" or problem.options.samplers):
        # A filter would not come first, and to offer one takes a long time to build its steps.
        kinds = [kind for kind in kinds if kind not in (ParticleFilter, PanelFilter)]
    lists = {kind: kind.offers(situation, group) for kind in kinds if not problem.options.forbids(kind.name)}
    narrow = bool(lists.get(ABCMove) and (found := residuals_of(latents)) and found.narrow)

    def precedence(kind: type[GroupMove]) -> tuple:
        # Under a narrow ABC kernel, fitted candidates hold only in the bulk, and the chain sticks outside.
        first = ABCMove if narrow else PanelFilter if latents.kind == "carried" else MHAARRB
        return not problem.options.forces(kind.name), kind is not first

    ranked = [list(lists[kind]) for kind in sorted(lists, key=precedence) if lists[kind]]
    if not ranked:
        raise ModelError(
            f"`samplers` forbids every sampler that can move {name_some(latents.names)}. Allow one of them."
        )
    if narrow or problem.options.forces(ranked[0][0].name) or ranked[0][0].enumerates(problem):
        return ranked[0]
    # The first of each kind comes before the second of any.
    return [moves[i] for i in range(max(map(len, ranked))) for moves in ranked if i < len(moves)]


def _averaged(situation: Situation, rank: int) -> list[Move]:
    """The plan that needs no gradients: each group's move updates the parameters too."""
    problem, options = situation.problem, situation.problem.options
    offered = [offers(situation, group, rank) for group in range(len(problem.groups))]
    if rank and all(len(moves) <= rank for moves in offered):
        return []
    mains = [moves[min(rank, len(moves) - 1)] for moves in offered]
    movable = tuple(move.group for move in mains if move.gains_from_non_centring)
    # If the user chose the candidates there is no defensive move, except with a guide.
    defended = options.candidates == "auto" or options.guide or problem.simulator
    moves = mains + [each for move in mains if defended and (each := _defensive(situation, move))]

    # With an unknown normalising constant only exchange may move the parameters.
    if problem.simulator:
        return [*moves, *Exchange.offers(problem, movable)]

    plan: list[Move] = []
    for move in moves:
        plan += (
            _in_turns(move, len(problem.blocks))
            if problem.blocks and move.takes_proposals(problem)
            else [move]
        )
    # A move on the joint density helps where latents follow the parameters, and is needed where nothing else
    # updates every block in every sweep.
    needed = not mains or (options.candidates == "auto" and len(problem.blocks) > _BLOCKS_A_DRAW)
    if options.method == "MHAAR" and movable:
        plan += MHAAR(non_centred_groups=movable, count=options.num_particles or MHAAR.count).for_each_block(
            problem
        )
    elif (
        needed
        or options.method == "MHAAR"
        or (movable and problem.allows_joint_density_moves)
        or options.forces(Metropolis.name)
    ):
        plan += Metropolis(non_centred_groups=movable).for_each_block(problem)
    return _with_additions(situation, plan, _additions())


def _led(plan: Plan, situation: Situation, evidence: Evidence) -> list[Move]:
    """The plan's leaders, and the moves that are needed to update the sites that they leave."""
    problem, options, sites = situation.problem, situation.problem.options, situation.problem.layout.sites
    moves: list[Move] = []
    left = {name for name in sites if sites[name].size}
    learners: list[type[Learner]] = [*plan.leaders, SpikeAndSlabFlip]
    for kind in learners:
        # A later leader is there for the real coordinates that the first one leaves.
        idle = moves and kind is not SpikeAndSlabFlip and all(sites[name].discrete for name in left)
        if options.forbids(kind.name) or (idle and not options.forces(kind.name)):
            continue
        learned: Sequence[Learner] = kind.learn(situation, evidence)
        if not learned and not moves:
            return []
        moves += learned
        left -= {name for move in learned for name in move.moves(problem)}
    parameters = [sites[name] for name in problem.structure.params if name in left]
    proposed = options.forces(Metropolis.name) or any(not site.categorical for site in parameters)
    group_kinds = [name for name, kind in KINDS.items() if issubclass(kind, GroupMove)]
    for group, latents in enumerate(problem.groups):
        if any(map(options.forces, group_kinds)):
            move = offers(situation, group)[0]
            moves += move.for_each_block(problem) or [move]
        elif left & set(latents.names):
            move = offers(situation, group)[0]
            moves += [move, *filter(None, [_defensive(situation, move)])]
    moves += Metropolis().for_each_block(problem) if proposed else []
    fixed = any(
        isinstance(move, HMC) and move.count and (move.starts or not move.enumerates(problem))
        for move in moves
    )
    if fixed and not options.forbids(MHAARRB.name):
        # HMC's candidates stay where they were fitted, so it would miss a tail in which the counts grow.
        averaged = [move for move in _averaged(situation, 0) if not isinstance(move, Addition)]
        moves += _occasionally(situation, averaged, moves)
    # Griddy Gibbs stands in for gradients, and flips for single-site changes.
    spared = [GriddyGibbs] + ([] if any(site.discrete for site in parameters) else [LocalGibbs, SingleSite])
    kinds = [kind for kind in _additions() if kind not in spared or options.forces(kind.name)]
    return _with_additions(situation, moves, kinds)


def _occasionally(situation: Situation, moves: Sequence[Move], others: Sequence[Move]) -> list[Move]:
    """The `moves`, made so seldom that they take a small share of the work beside the `others`."""
    own, rest = (situation.bindings.sweep_cost(each, situation.chains) for each in (moves, others))
    rarer = max(2, math.ceil(own / (_OCCASIONAL_SHARE * rest)))
    return [
        move.but(every=move.every * rarer, phase=move.phase * rarer + i % rarer)
        for i, move in enumerate(moves)
    ]


def _additions() -> list[type[Addition]]:
    """The kinds of move that decide for themselves whether they apply. Mixtures join when warm-up ends."""
    return [
        kind for kind in KINDS.values() if issubclass(kind, Addition) and not issubclass(kind, FromMixture)
    ]


def _with_additions(situation: Situation, plan: list[Move], kinds: Sequence[type[Addition]]) -> list[Move]:
    for kind in kinds:
        if not situation.problem.options.forbids(kind.name):
            plan = [*plan, *kind.offers(situation, plan)]
    return plan


def _in_turns(move: Move, blocks: int) -> list[Move]:
    """One copy of the move for each block, scheduled so that the blocks take turns across sweeps."""
    turns = math.ceil(blocks / (_BLOCKS_A_DRAW if move.every == 1 else 1))
    return [
        move.but(block=i, every=move.every * turns, phase=move.every * (i % turns)) for i in range(blocks)
    ]


def _defensive(situation: Situation, main: GroupMove) -> GroupMove | None:
    """An occasional move beside `main`, or None if it needs none.

    Its candidates do not rest on the same assumptions, so it can reach second modes and the necks of funnels.
    """
    problem, latents = situation.problem, main.latents(situation.problem)
    if latents.kind == "carried" or main.enumerates(problem) or problem.options.forbids(MHAARRB.name):
        return None
    defensive, every = mhaar_rb_or_s(problem, main.group, "wide", _WIDE_COUNT), _EVERY_WIDE
    if problem.options.guide:
        # A chain would never leave the guide's support, which may be narrower than the posterior's.
        return None if latents.guide_covers else mhaar_rb_or_s(problem, main.group, "prior").but(every=_EVERY)
    if main.from_prior:
        defensive, every = mhaar_rb_or_s(problem, main.group, "learned"), _EVERY
    elif latents.has_prior_moments:
        defensive, every = mhaar_rb_or_s(problem, main.group, "non-centred"), _EVERY
    elif latents.steps == 1 and not latents.markov_obstacle():
        defensive, every = mhaar_rb_or_s(problem, main.group, "prior", _PRIOR_COUNT), _EVERY_PRIOR
    situation.fit_latents(defensive.fitted_groups(problem))
    block = 0 if problem.blocks and not problem.simulator and main.takes_proposals(problem) else -1
    costs = [situation.bindings.cost(move.but(block=block), situation.chains) for move in (defensive, main)]
    return defensive.but(every=every * max(1, round(costs[0] / costs[1])))


def check_overrides(problem: Problem, plan: Sequence[Move]) -> None:
    """Raise `ModelError` if the plan lacks a forced sampler, or cannot do without a forbidden one."""
    options, names = problem.options, {move.name for move in plan}
    for name in options.samplers or ():
        if options.forces(name) and name not in names and not issubclass(KINDS[name], FromMixture):
            why = (
                "It needs a recorded model with a gradient, the default kernel and proposal, and a warm-up"
                if issubclass(KINDS[name], Learner) and not plan
                else "The model does not have the structure that it needs"
            )
            raise ModelError(f"`samplers` asks for {name!r}, which does not apply. {why}. Leave it out.")
    if not options.samplers:
        return
    sites, moved = problem.layout.sites, set[str]()
    for move in plan:
        moved |= set(move.moves(problem))
    if stuck := [name for name, site in sites.items() if site.size and name not in moved]:
        raise ModelError(
            f"`samplers` forbids every sampler that can move {name_some(stuck)}. Allow one of them."
        )
