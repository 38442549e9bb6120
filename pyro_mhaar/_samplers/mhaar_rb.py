"""MHAAR-RB, the Rao-Blackwellised form of MHAAR: Algorithms 3 and 5 of the paper.

It applies to latents that are independent, or a Markov chain, given the parameters. Each unit (one latent, or
one time step) gets several candidate values, the current one among them. A path picks one candidate for each
unit, and the acceptance ratio is averaged over all paths. The candidates are drawn at the bridge ζ, which is
a for mechanism c=1 and b for c=2, or else their midpoint. Z_x is the sum of the paths' weights at parameters
x, and A is the ratio of priors and proposal densities.

`SOURCES` lists the ways to draw candidates. MHAAR-S uses them too.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from pyro_mhaar._core.acceptance import Info, Proposal, choose, decide, row
from pyro_mhaar._core.candidates import Candidates, Enumeration, Following, Grid, Local, Source, Stratified
from pyro_mhaar._core.conditional_smc import ConditionalSMC
from pyro_mhaar._core.refresh import refresh_only, with_path
from pyro_mhaar._core.transforms.latents import (
    LOCATION,
    LOG_INNOVATION,
    LOG_SCALE,
    AffineFit,
    FromPrior,
    Learned,
)
from pyro_mhaar._core.transforms.newton import NewtonWindow
from pyro_mhaar._core.trellis import Trellis, build_trellis
from pyro_mhaar._core.variates import uniform, uniform_like
from pyro_mhaar._errors import name_some
from pyro_mhaar._model.structure.latents import Latents
from pyro_mhaar._problem.costs import elements
from pyro_mhaar._problem.problem import Problem
from pyro_mhaar._problem.tuning import Tuning

from .base import KINDS, GroupMove, Situation, Transition

#: Positions of a, b and their midpoint along the `point` axis of a tensor.
CURRENT, PROPOSED, MIDPOINT = range(3)
#: The name of a way to draw candidates: a key of `SOURCES`.
Origin = Literal["learned", "local", "grid", "following", "non-centred", "wide", "prior", "guide"]
# Most elements in a move, over all chains. Beyond this its temporary tensors take gigabytes.
_MOST_ELEMENTS = 2e8
# Widths to try for a grid of integers, in standard deviations. A wider one covers more, and costs more.
_REACHES = (5.0, 7.5)
# Share of the units for which a grid must be that wide, so that a few diffuse ones do not set the cost.
_SERVED = 0.95
# Most grid points for independent units, whose work is linear in that number.
_LARGEST_GRID = 512
# Most grid points for a Markov chain, whose work is quadratic in that number.
_LARGEST_CHAIN_GRID = 48
# A grid with at most this many points is cheap enough to be the first offer.
_SMALL_GRID = 24
# Full enumeration is exact, so up to this many categories it is the only offer.
_EXACT_COUNT = 16


def bridged(state: Tensor, proposal: Proposal, midpoint: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Pick the mechanism at random.

    Returns which chains use c=1, the states at which to evaluate the paths `[chain, point, coordinate]`, and
    the index among those of the bridge ζ.
    """
    first = uniform(state, len(state)) < 0.5
    if midpoint:
        points = torch.stack([state, proposal.state, (state + proposal.state) / 2], 1)
        return first, points, torch.full_like(first, MIDPOINT, dtype=torch.long)
    return first, torch.stack([state, proposal.state], 1), (~first).long()


def veto(log_ratio: Tensor, candidates: Candidates) -> Tensor:
    """Set the log ratio to -inf where a current value could not be a candidate, as no move leads back."""
    if candidates.stuck is None:
        return log_ratio
    return log_ratio.masked_fill(candidates.stuck.any(-1), -torch.inf)


def mhaar_rb(
    state: Tensor, proposal: Proposal, latents: "Latents", source: Source, midpoint: bool, refresh: bool
) -> tuple[Tensor, Info]:
    """One MHAAR-RB step. With `refresh`, the latents are redrawn after a rejection too."""
    first, points, bridge = bridged(state, proposal, midpoint)
    candidates = source(points, row(points, bridge))
    trellis = build_trellis(latents, points, candidates)
    if midpoint:
        info, path, refreshed = _through_midpoint(trellis, candidates, proposal, first)
    else:
        # With the bridge at a for c=1, and so at b for c=2, both have the ratio A Z_b / Z_a. Both draw the
        # path at b on acceptance, and refresh at a on rejection.
        totals = trellis.log_total
        info = decide(veto(proposal.log_ratio + totals[:, PROPOSED] - totals[:, CURRENT], candidates))
        path, refreshed = trellis.draw(info.accepted.long()), totals[:, CURRENT].isfinite()
    moved = with_path(latents, points, candidates, info.accepted.long(), path)
    return choose(info.accepted | refreshed if refresh else info.accepted, moved, state), info


def _through_midpoint(
    trellis: Trellis, candidates: Candidates, proposal: Proposal, first: Tensor
) -> tuple[Info, Tensor, Tensor]:
    """Accept or reject, with the bridge at the midpoint of a and b.

    Returns the `Info`, the path to take, and whether a chain that rejects may refresh its latents to that
    path.
    """
    assert candidates.current is None
    chosen = trellis.draw(torch.where(first, PROPOSED, MIDPOINT))
    refresh_path = trellis.draw(torch.full_like(first, CURRENT, dtype=torch.long))
    at_a, at_b, at_bridge = trellis.log_weights(
        torch.cat([torch.zeros_like(refresh_path), chosen, refresh_path], 1)
    ).unbind(1)
    total_a, total_b, total_bridge = trellis.log_total.unbind(1)
    log_q = veto(proposal.log_ratio, candidates)
    # The c=1 ratio as seen from the current path, and from the one that a refresh would take.
    forward = (at_bridge - at_a)[:, ::2] + (log_q + total_b - total_bridge).unsqueeze(1)
    forward = forward.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
    backward = log_q + (at_b - at_bridge)[:, 1] + total_bridge - total_a
    info = decide(torch.where(first, forward[:, 0], backward))
    here, there = (-forward.clamp(max=0).expm1()).unbind(1)
    refreshed = (~first | (uniform_like(here) * here < there)) & total_a.isfinite()
    return info, choose(info.accepted, chosen, refresh_path), refreshed


class SourceKind(NamedTuple):
    """One way to draw candidates. `wording` describes it in `explain()`."""

    wording: str
    #: The numbers of candidates to offer. The first is the default.
    counts: tuple[int, ...]
    #: Makes the source from the group, its affine fit, the count and a grid's widths. None for candidates
    #: that are drawn by conditional SMC.
    build: Callable[[Latents, AffineFit, int, tuple[int, ...]], Source] | None = None


def _local(latents: Latents, affine_fit: AffineFit, count: int, widths: tuple[int, ...]) -> Source:
    radius = torch.full_like(affine_fit.base[0], 1 / math.sqrt(latents.dimension))
    if latents.steps > 1:
        radius = radius * (affine_fit.base[LOG_INNOVATION] - affine_fit.base[LOG_SCALE]).exp()
    return Local(Learned(latents, affine_fit), count, radius)


#: The ways to draw candidates, by name.
SOURCES: dict[Origin, SourceKind] = {
    "learned": SourceKind(
        "learned candidates that move with the parameters",
        (8, 32, 4),
        lambda latents, affine_fit, count, _: Stratified(Learned(latents, affine_fit), count),
    ),
    "local": SourceKind("local candidates", (8, 16, 4), _local),
    "grid": SourceKind(
        "candidates that enumerate a window",
        (),
        lambda latents, affine_fit, _, widths: Grid.around(latents, affine_fit, list(widths)),
    ),
    "following": SourceKind(
        "candidates in a window that follows the parameters",
        (10,),
        lambda latents, affine_fit, count, _: Following(NewtonWindow(latents, affine_fit, count)),
    ),
    "non-centred": SourceKind(
        "candidates at the prior's location and scale",
        (8, 32),
        lambda latents, affine_fit, count, _: Stratified(FromPrior(latents, affine_fit), count),
    ),
    "wide": SourceKind(
        "wide candidates",
        (16,),
        lambda latents, affine_fit, count, _: Stratified(
            Learned(latents, affine_fit.widened(latents)), count
        ),
    ),
    "prior": SourceKind("candidates from the prior", (16, 32, 8)),
    "guide": SourceKind("candidates from the guide", (16, 32, 8)),
}


def stepwise(latents: Latents, count: int, guided: bool = False) -> ConditionalSMC:
    """A source that draws candidates by conditional SMC, from the prior or, if `guided`, the guide."""
    linear = not guided and latents.covered and latents.steps > 1
    return ConditionalSMC(latents, latents.markov(guided), count, linear)


def mhaar_rb_or_s(problem: Problem, group: int, candidates: Origin, count: int | None = None) -> "MHAARRB":
    """An MHAAR-RB move, or MHAAR-S if the kernel asks for it. `num_particles` overrides `count`."""
    kind: Any = KINDS["MHAAR-S"] if problem.options.method == "MHAAR-S" else MHAARRB
    count = problem.options.num_particles or count or SOURCES[candidates].counts[0]
    return kind(group=group, candidates=candidates, count=max(count, 2))


@dataclass(frozen=True, kw_only=True)
class MHAARRB(GroupMove):
    """MHAAR-RB for one group of latents. With no block of parameters it only refreshes the latents."""

    name = "MHAAR-RB"

    candidates: Origin
    #: The window's width in each coordinate, for candidates on a grid.
    widths: tuple[int, ...] = ()

    @classmethod
    def offers(cls, situation: Situation, group: int) -> Sequence[GroupMove]:
        problem, latents = situation.problem, situation.problem.groups[group]
        if latents.kind == "carried":
            return ()
        asked: Any = "guide" if problem.options.guide else problem.options.candidates
        if asked == "auto":
            wanted = _automatic(latents)
        else:
            wanted = [(asked, count) for count in SOURCES[asked].counts]
        moves = [mhaar_rb_or_s(problem, group, *each) for each in wanted]  # type: ignore[arg-type]
        if latents.all_discrete and asked in ("auto", "learned"):
            moves = _with_grids(situation, moves)
        if asked == "auto" and problem.options.method != "MHAAR":
            moves = _following(situation, group) + moves
        moves = list(dict.fromkeys(moves))
        fitting = [
            move for move in moves if situation.chains * elements(latents, move.count) < _MOST_ELEMENTS
        ]
        return fitting or [min(moves, key=lambda move: move.count)]

    @property
    def key(self) -> str:
        return f"{super().key} {self.candidates}"

    @property
    def from_prior(self) -> bool:
        return self.candidates in ("non-centred", "prior")

    @property
    def gains_from_non_centring(self) -> bool:
        return not self.widths and self.candidates != "following"

    @property
    def _stepwise(self) -> bool:
        return SOURCES[self.candidates].build is None

    def enumerates(self, problem: Problem) -> bool:
        return bool(self.widths and self.latents(problem).all_categorical)

    def takes_proposals(self, problem: Problem) -> bool:
        return problem.options.method != "MHAAR"

    def bind(self, problem: Problem, tuning: Tuning) -> Transition:
        latents, affine_fit, options = self.latents(problem), tuning.affine_fits[self.group], problem.options
        source: Source
        midpoint, move = options.bridge == "midpoint", self._algorithm(problem)
        # MHAAR-S and the midpoint bridge need the current path first, and an enumeration has a fixed order.
        if self.enumerates(problem) and (self.block < 0 or (move is mhaar_rb and not midpoint)):
            source = Enumeration.of(latents)
        elif build := SOURCES[self.candidates].build:
            assert affine_fit is not None
            source = build(latents, affine_fit, self.count, self.widths)
        else:
            source = stepwise(latents, self.count, guided=self.candidates == "guide")
        if self.block < 0:
            return lambda state, _: refresh_only(state, latents, source)
        return functools.partial(
            move, latents=latents, source=source, midpoint=midpoint, refresh=options.refresh
        )

    def _algorithm(self, problem: Problem) -> Callable:
        return mhaar_rb

    def _title(self, problem: Problem) -> str:
        return "MHAAR-RB"

    def describe(self, problem: Problem) -> str:
        latents, title = self.latents(problem), "refresh" if self.block < 0 else self._title(problem)
        how = ", by conditional SMC" * (latents.steps > 1 and self._stepwise)
        return (
            f"{title} over {name_some(latents.names)}: {self.count} {SOURCES[self.candidates].wording}{how}"
        )


def _automatic(latents: Latents) -> list[tuple[str, int]]:
    """The sources and numbers of candidates that suit a group, the most promising first."""
    # Stratified candidates are a quadrature rule, which in one dimension needs few nodes.
    first = ("learned", 4 if latents.dimension == 1 else 8)
    if latents.steps > 1:
        return [first, ("learned", 16), ("local", 8)]
    if latents.has_prior_moments:
        return [first, ("non-centred", 8), ("learned", 32)]
    return [first, ("learned", 32), ("local", 8) if latents.markov_obstacle() else ("prior", 16)]


def _following(situation: Situation, group: int) -> list[MHAARRB]:
    """The move whose window follows the parameters, if each unit is one count whose mode it finds."""
    problem, fit, affine_fit = situation.problem, situation.tuning.fit, situation.tuning.affine_fits[group]
    if affine_fit is None or affine_fit.bounds is None:
        return []
    move = mhaar_rb_or_s(problem, group, "following")
    window = NewtonWindow(move.latents(problem), affine_fit, move.count)
    return [move] if window.suits(fit.write(problem.example, fit.centre)) else []


def _with_grids(situation: Situation, moves: list[MHAARRB]) -> list[MHAARRB]:
    """Add moves with candidates on a grid. Cheap enumeration of categories replaces the other moves."""
    problem, first = situation.problem, moves[0]
    latents = first.latents(problem)
    largest = problem.options.num_particles or (_LARGEST_GRID if latents.steps == 1 else _LARGEST_CHAIN_GRID)
    grids = [
        first.but(candidates="grid", count=math.prod(widths), widths=widths)
        for widths in _windows(latents, situation.tuning, first.group)
        if math.prod(widths) <= largest
    ]
    if not grids:
        return moves
    if latents.all_categorical and grids[0].count <= max(_EXACT_COUNT, first.count):
        return grids
    # Ordered candidates are no guide to categories, so a large enumeration still comes first.
    if latents.all_categorical or grids[0].count <= _SMALL_GRID:
        return [grids[0], moves[0], *grids[1:], *moves[1:]]
    return [moves[0], grids[0], *moves[1:]]


def _windows(latents: Latents, tuning: Tuning, group: int) -> list[tuple[int, ...]]:
    """Grid widths that cover most of each integer's posterior, allowing for variation in the parameters."""
    affine_fit = tuning.affine_fits[group]
    assert affine_fit is not None
    variance = (2 * affine_fit.base[LOG_SCALE]).exp()
    if len(affine_fit.index):
        along_axes = torch.tensordot(tuning.fit.scale_tril.mT, affine_fit.coefficients[:, LOCATION], 1)
        variance = variance + along_axes.square().sum(0)
    whole = (latents.high - latents.low + 1) * latents.categorical
    found = []
    for reach in _REACHES:
        widths = torch.where(
            latents.categorical, whole, (reach * variance.sqrt() + 1.5).ceil().clamp(max=1e6)
        )
        widths = widths.minimum(latents.high - latents.low + 1) * latents.present
        typical = widths.sort(-1).values[:, int(_SERVED * latents.units)]
        found.append(tuple(map(int, typical.maximum(whole.nan_to_num(0.0).amax(-1)).clamp(min=1))))
    return list(dict.fromkeys(found))
