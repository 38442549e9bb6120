"""Proposals from mixtures of Student-t distributions: jumps between modes, and an independence sampler.

Both join the plan at the end of warm-up. The independence sampler is for a posterior that no single Gaussian
fits. Its mixture is fitted by adaptive multiple importance sampling (Cornuet, Marin, Mira and Robert, 2012),
not to the chains' draws. A chain can miss a curved tail for so long that its effective sample size looks
healthy, whereas importance weights reveal the tail at once.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_mhaar._core.acceptance import Info, LogDensity, Proposal, choose, decide, row
from pyro_mhaar._core.candidates import Enumeration
from pyro_mhaar._core.mixture import FREEDOM, Mixture, Modes
from pyro_mhaar._core.proposals import Steps
from pyro_mhaar._core.refresh import with_path
from pyro_mhaar._core.trellis import trellis_of
from pyro_mhaar._core.variates import categorical
from pyro_mhaar._model.structure.latents import Latents
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._problem.tuning import Tuning

from .base import Addition, GroupMove, Move, Situation, Transition
from .metropolis import Metropolis
from .mhaar_rb import Origin, mhaar_rb_or_s

# Fewest draws in a round of importance sampling. A short budget gets fewer rounds, and not smaller ones.
_LEAST_DRAWS = 100
# Most draws in a round. It bounds the cost of the fit.
_MOST_DRAWS = 600
# Most rounds of importance sampling. All but the first and last add a component to the mixture.
_ROUNDS = 14
# Fewest rounds. If the budget allows fewer, no mixture is fitted.
_FEWEST_ROUNDS = 4
# EM iterations in each round. A few suffice, since each round starts from the last fit.
_REFITS = 3
# Effective sample size per draw above which the first fit needs no improving, if no weight is too heavy.
_GOOD = 0.65
# Effective sample size per draw below which the final mixture is too poor a proposal to keep.
_USEFUL = 0.1
# A good fit has no weight above this multiple of the mean. A heavier one points to a missed tail.
_HEAVIEST = 6.0
# The further rounds of draws that must confirm that.
_CONFIRMING = 8
# Least power of the density to which the mixture is fitted. Tempering reaches further into the tails, where
# too much mass in a proposal costs less than too little.
_POWER = 0.5
# Log weight of a new component, against a total weight of 1 for the old. Large, so that it gets draws.
_NEW_SHARE = -1.0
# The probability that a jump stays put. Without it, pairs of jumps between two like modes would cancel.
_STAYING = 0.25
# The most jumps in a sweep.
_MOST_JUMPS = 8
# One jump a sweep will do if the other moves have entered every mode this often in warm-up's last window.
_FREQUENT_ENTRIES = 10
#: Candidates for each latent in a move between modes. They come from the prior, so it takes many.
DISTANT_CANDIDATES = 32


def mode_jump(state: Tensor, modes: Modes) -> Proposal:
    """Propose the point with the same whitened coordinates in another mode, and its categories swapped.

    The current mode is drawn from its posterior probabilities, and the other in proportion to the square root
    of its mass. A categorical coordinate that has either mode's value takes the other's.
    """
    mixture, old = modes.mixture, modes.mixture.read(state)
    white, parts = mixture.place(old)
    source = categorical(parts, 1)[:, 0]

    def others(mode: Tensor) -> Tensor:
        own = mode[:, None] == torch.arange(len(mixture.centres), device=mode.device)
        leaving = torch.where(own, -torch.inf, mixture.log_shares / 2).log_softmax(1) + math.log(1 - _STAYING)
        return torch.where(own, math.log(_STAYING), leaving)

    target = categorical(others(source), 1)[:, 0]
    here, there = (mixture.centres.index_select(0, mode) for mode in (source, target))
    shift = torch.where(
        old.round() == here, there - here, torch.where(old.round() == there, here - there, 0.0)
    )
    theta = torch.where(modes.categorical, old + shift, mixture.coloured(target, row(white, source)))
    owners = row(mixture.place(theta)[1].log_softmax(1), target) - row(parts.log_softmax(1), source)
    picks = row(others(target), source) - row(others(source), target)
    stretch = torch.take(mixture.log_volumes, target) - torch.take(mixture.log_volumes, source)
    return Proposal(mixture.write(state, theta), owners + picks + stretch)


def with_categories_summed(state: Tensor, proposal: Proposal, categories: Enumeration) -> tuple[Tensor, Info]:
    """MHAAR-RB over all the `categories` of a group, for a proposal that may change any other site."""
    summed, points = categories.latents, torch.stack([state, proposal.state], 1)
    candidates = categories(points, state)
    trellis = trellis_of(
        summed, summed.log_factors(points, candidates.values, whole=True), points, candidates
    )
    info = decide(proposal.log_ratio + trellis.log_total[:, 1] - trellis.log_total[:, 0])
    point = info.accepted.long()
    return choose(
        info.accepted, with_path(summed, points, candidates, point, trellis.draw(point)), state
    ), info


def independent(state: Tensor, mixture: Mixture) -> Proposal:
    """Propose parameters from the mixture, independently of the current ones."""
    theta = mixture.draw(len(state))
    here, there = mixture.place(torch.cat([mixture.read(state), theta]))[1].logsumexp(1).chunk(2)
    return Proposal(mixture.write(state, theta), here - there)


def _efficiency(log_weights: Tensor) -> float:
    """The effective sample size of importance weights, divided by their number."""
    return float((log_weights.softmax(0).square().sum() * len(log_weights)).reciprocal().nan_to_num(0.0))


def _is_good(log_weights: Tensor) -> bool:
    """Whether importance weights are so even that their proposal needs no improving."""
    heaviest = float(log_weights.softmax(0).max()) * len(log_weights)
    return _efficiency(log_weights) > _GOOD and heaviest < _HEAVIEST


def fit_mixture(surface: LogDensity, first: Mixture, values: int, always: bool = False) -> Mixture | None:
    """Fit a mixture to the log-density `surface`, starting from `first`, in about `values` evaluations.

    Returns None if no useful mixture is found or, unless `always`, if `first` is already good.
    """
    total = min(values // _LEAST_DRAWS, _ROUNDS)
    if total < _FEWEST_ROUNDS:
        return None
    count = min(values // total, _MOST_DRAWS)
    points = first.draw(count)
    densities, proposals = surface(points), first.place(points)[1].logsumexp(1)
    if not densities.isfinite().any():
        return None
    if not always and _is_good(densities - proposals):
        # One round often has no draw in the tail that the fit misses.
        more = first.draw(min(total - 1, _CONFIRMING) * count)
        if _is_good(surface(more) - first.place(more)[1].logsumexp(1)):
            return None
    mixtures, power = [first], max(_POWER, 1 - 1 / len(first.index))
    for done in range(total - 1):
        mixture = _grown(mixtures[-1], points, power * densities, proposals, growing=done < total - 2)
        mixtures.append(mixture)
        drawn = mixture.draw(count)
        # Deterministic mixture weights: treat each point as drawn from all rounds' proposals together.
        rounds = torch.stack([each.place(drawn)[1].logsumexp(1) for each in mixtures])
        proposals = torch.cat(
            [proposals.logaddexp(mixture.place(points)[1].logsumexp(1)), rounds.logsumexp(0)]
        )
        points, densities = torch.cat([points, drawn]), torch.cat([densities, surface(drawn)])
    # Average the components' posterior masses with their tempered weights, which favour the tails.
    owned = (densities - proposals).softmax(0) @ mixture.place(points)[1].softmax(1)
    useful = _efficiency(densities[-count:] - rounds[-1]) > _USEFUL
    return mixture._replace(log_shares=((owned + mixture.log_shares.exp()) / 2).log()) if useful else None


def _grown(mixture: Mixture, points: Tensor, densities: Tensor, proposals: Tensor, growing: bool) -> Mixture:
    """Refit the mixture by weighted EM. If `growing`, add a component where it most underweights the target.

    `densities` and `proposals` are the log-densities of the target and of the proposal at the `points`.
    """
    # Resample the points, so that the work does not grow with the rounds.
    weights = (densities - proposals).softmax(0)
    effective = weights.square().sum().reciprocal()
    chosen, times = torch.multinomial(weights, 2 * _MOST_DRAWS, replacement=True).unique(return_counts=True)
    points, weights = points[chosen], (times / times.sum()).to(weights)
    size = points.shape[1]
    for _ in range(_REFITS):
        white, parts = mixture.place(points)
        shares = (parts.softmax(1) * weights[:, None]).mT
        robust_weights = shares * ((FREEDOM + size) / (FREEDOM + white.square().sum(-1))).mT
        # The old component counts as a few points, which keeps one with little weight from collapsing.
        old = (size + 2) / effective
        centres = (robust_weights @ points + old * mixture.centres) / (
            robust_weights.sum(1, keepdim=True) + old
        )
        offsets = points - centres[:, None]
        scatter = (
            robust_weights[..., None] * offsets
        ).mT @ offsets + old * mixture.sqrt_covs @ mixture.sqrt_covs.mT
        masses = shares.sum(1)
        covariances = scatter / (masses + old)[:, None, None]
        mixture = Mixture.of(mixture.index, centres, covariances, (masses + 0.3 / len(masses)).log())
    if not growing:
        return mixture
    parts = mixture.place(points)[1]
    worst = (densities[chosen] - parts.logsumexp(1)).argmax()
    return Mixture.of(
        mixture.index,
        torch.cat([centres, points[worst][None]]),
        torch.cat([covariances, covariances[parts[worst].argmax()][None]]),
        torch.cat([mixture.log_shares, mixture.log_shares.new_full((1,), _NEW_SHARE)]),
    )


def distant_candidates(latents: Latents) -> Origin | None:
    """How to draw the group's candidates from the prior, so that they suit any mode, if that can be done."""
    if latents.kind == "carried":
        return None
    return "non-centred" if latents.has_prior_moments else None if latents.markov_obstacle() else "prior"


@dataclass(frozen=True, kw_only=True)
class FromMixture(Addition):
    """A proposal from a mixture. Another move accepts or rejects it, since the latents must move too."""

    #: That move's `state_dict`, as pairs so that it is hashable.
    accepting: tuple

    @classmethod
    def _accepted_by(cls, move: Move) -> Sequence[Move]:
        return [cls(accepting=tuple(move.but(block=0, repeats=1, every=1, phase=0).state_dict().items()))]

    @classmethod
    def _for_parameters(cls, problem: Problem, plan: Sequence[Move]) -> Sequence[Move]:
        """Return this move, paired with an accepting move that suits distant proposals of the parameters."""
        main = next((move for move in plan if isinstance(move, GroupMove) and move.block >= 0), None)
        if main and (main.enumerates(problem) or main.from_prior):
            return cls._accepted_by(main)
        # Candidates that were fitted to one mode are no good at another.
        if problem.groups and (origin := distant_candidates(problem.groups[0])):
            return cls._accepted_by(mhaar_rb_or_s(problem, 0, origin, DISTANT_CANDIDATES))
        return cls._accepted_by(main or Metropolis())

    @property
    def form(self) -> Move:
        return Move.from_state_dict(dict(self.accepting)).form

    def fitted_groups(self, problem: Problem) -> Sequence[int]:
        return self.form.fitted_groups(problem)

    def bind(self, problem: Problem, tuning: Tuning) -> Transition:
        return self.form.bind(problem, tuning)


@dataclass(frozen=True, kw_only=True)
class _Summed(Move):
    """The accepting move for a jump of the whole state, with the marginal target's categories summed out."""

    name = "summed jump"

    def bind(self, problem: Problem, tuning: Tuning) -> Transition:
        assert problem.marginal is not None and problem.marginal.summed is not None
        return functools.partial(with_categories_summed, categories=Enumeration.of(problem.marginal.summed))

    def describe(self, problem: Problem) -> str:
        return "a jump with the categories summed out"


@dataclass(frozen=True, kw_only=True)
class ModeJump(FromMixture):
    """A jump between the modes that warm-up found."""

    name = "mode jump"

    @classmethod
    def offers(cls, situation: Situation, plan: Sequence[Move]) -> Sequence[Move]:
        problem, modes = situation.problem, situation.tuning.modes
        if not modes:
            return ()
        summed = problem.marginal and problem.marginal.summed if modes.whole else None
        (move,) = (
            cls._accepted_by(_Summed() if summed else Metropolis())
            if modes.whole
            else cls._for_parameters(problem, plan)
        )
        # Few jumps are accepted where the modes differ in shape, so they get as much work as the other moves.
        situation.fit_latents(move.fitted_groups(problem))
        each = situation.bindings.cost(move, situation.chains)
        return [
            move.but(
                repeats=min(
                    max(int(situation.bindings.sweep_cost(plan, situation.chains) / each), 1), _MOST_JUMPS
                )
            )
        ]

    def after(self, states: Sequence[Tensor], modes: Modes) -> Move:
        """The move for a plan that has made these successive `states` `[chain, coordinate]` without it."""
        chains = min(map(len, states))
        within = modes.mixture.within(torch.stack([state[:chains] for state in states]))
        entries = (within[1:] & ~within[:-1]).sum((0, 1))
        return self.but(repeats=1) if entries.min() >= _FREQUENT_ENTRIES * chains else self

    def propose(
        self, problem: Problem, tuning: Tuning, state: Tensor, steps: Steps | None
    ) -> tuple[Proposal, tuple]:
        assert tuning.modes is not None
        return mode_jump(state, tuning.modes), ()

    def describe(self, problem: Problem) -> str:
        return "a jump between the posterior's modes"


@dataclass(frozen=True, kw_only=True)
class IndependenceSampler(FromMixture):
    """Independence Metropolis-Hastings, with the fitted mixture as its proposal."""

    name = "independence"

    @classmethod
    def offers(cls, situation: Situation, plan: Sequence[Move]) -> Sequence[Move]:
        return cls._for_parameters(situation.problem, plan) if situation.tuning.mixture else ()

    def propose(
        self, problem: Problem, tuning: Tuning, state: Tensor, steps: Steps | None
    ) -> tuple[Proposal, tuple]:
        assert tuning.mixture is not None
        return independent(state, tuning.mixture), ()

    def describe(self, problem: Problem) -> str:
        return "a fresh draw from a mixture that is fitted to the posterior"
