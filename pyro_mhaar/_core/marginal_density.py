"""The log-density of the continuous coordinates with one group of latents summed out, and its gradient.

With candidates v for the group, that density is the prior times Z(θ; v), the sum over all paths through them.
The gradient of log Z is the sum of the gradients of its log factors, each weighted by the probability that a
path includes that factor (Fisher's identity).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from pyro_mhaar._model.program.gradients import differentiating, leaf, vector_jacobian_product
from pyro_mhaar._model.program.staging import stage, when
from pyro_mhaar._model.structure.network import Network

from .acceptance import Info, choose, log_weight
from .candidates import Candidates, Enumeration
from .eliminated import log_sum_in_probabilities
from .junction_tree import UNROLLED
from .power_series import PowerSeries
from .probabilities import in_probabilities
from .refresh import refresh_only, with_path
from .trellis import trellis_of

if TYPE_CHECKING:
    from pyro_mhaar._model.structure.latents import Latents
    from pyro_mhaar._model.structure.marginal_target import MarginalTarget


class Shortcuts(NamedTuple):
    """Faster ways to the same density and gradient. Each gives NaN at the states where it would be wrong."""

    #: Sum in probabilities, and not in logarithms.
    probabilities: bool = False
    #: Use the log factors that are specialised to each category.
    specialised: bool = False
    #: Leave out the gradient's guards against the product of zero and infinity.
    unguarded: bool = False
    #: Leave out the density itself, between the ends of a trajectory.
    lean: bool = False
    #: Sum counts by `power_series`. There is no way back from that: where it fails, the density is taken as
    #: zero.
    log_linear: bool = False

    @property
    def fall_back(self) -> bool:
        """Whether the plain form takes over where they fail."""
        return any(self) and not self.log_linear


#: No shortcut.
PLAIN = Shortcuts()


def suits_probabilities(latents: "Latents") -> bool:
    """Whether the group can be summed in probabilities. A network is not rescaled, so must be shallow."""
    return not isinstance(latents, Network) or latents.elimination.cliques.level.max() < UNROLLED


def over_candidates(
    marginal: "MarginalTarget",
    states: Tensor,
    candidates: Candidates | None,
    shortcuts: Shortcuts = PLAIN,
) -> tuple[Tensor, Tensor]:
    """The log-density summed over `candidates`, if there are any, and its gradient. Both may be NaN.

    For an `Enumeration`, units with equal data are summed once.
    """
    with differentiating():
        states, ones = leaf(states), torch.ones_like(states[:, 0])
        if candidates is None:
            total = marginal.model.total(states)
            outputs, weights, density = [total], [ones], total.detach()
        elif shortcuts.log_linear:
            assert marginal.log_linear is not None
            outputs = rest, natural = list(marginal.log_linear(states))
            series = PowerSeries.at(marginal.log_linear, natural.detach())
            weights, density = [ones, series.means()], rest.detach() + series.log_total
        else:
            outputs, weights, density = _summed(marginal, states[:, None], candidates, shortcuts)
        (gradient,) = vector_jacobian_product(outputs, weights, [states], guarded=not shortcuts.unguarded)
    return density, gradient


def _summed(
    marginal: "MarginalTarget", points: Tensor, candidates: Candidates, shortcuts: Shortcuts
) -> tuple[list[Tensor], list[Tensor], Tensor]:
    """The log factors, the expected number of times that a path includes each, and the log of the sum."""
    duplicates = marginal.duplicates if candidates.current is not None else None
    latents = duplicates or marginal.summed
    assert latents is not None
    if shortcuts.specialised:
        factors = marginal.specialised.log_factors(points)
    else:
        factors = latents.log_factors(points, candidates.values.clone(), whole=True)
    if shortcuts.probabilities and isinstance(latents, Network) and factors[2] is not None:
        total = factors[0][:, 0] + log_sum_in_probabilities(latents, factors[2][:, 0].expand(len(points), -1))
        return [total], [torch.ones_like(total)], total.detach()
    rest, single, pair = detached = [None if part is None else part.detach() for part in factors]
    assert rest is not None and single is not None
    if shortcuts.probabilities:
        full = single.expand(len(points), 1, candidates.values.shape[2], latents.units)
        log_sums, *probabilities = in_probabilities(full, pair, latents.series)
    else:
        trellis = trellis_of(latents, detached, points, candidates)
        log_sums, probabilities = trellis.log_sums, [*trellis.marginals()]
    if duplicates:
        density = rest + (log_sums * duplicates.copies).sum(-1)
    else:
        density = rest + log_sums.sum(-1) if shortcuts.probabilities else trellis.log_total
    weights = [part * duplicates.counts if duplicates else part for part in probabilities if part is not None]
    return [part for part in factors if part is not None], [torch.ones_like(density), *weights], density[:, 0]


def enumeration(marginal: "MarginalTarget") -> Enumeration:
    """All the summed group's values as candidates. They are kept, since to make them copies from the host."""
    if marginal.enumeration is None and marginal.summed:
        with torch.inference_mode(False):
            marginal.enumeration = Enumeration.of(marginal.summed)
    return marginal.enumeration


def redrawn(marginal: "MarginalTarget", state: Tensor, shortcuts: Shortcuts) -> tuple[Tensor, Info]:
    """The state with the summed group drawn from its conditional distribution, within its windows if any.

    A state that is outside those stays as it is, since no such draw could lead back to it.
    """
    summed, source = marginal.summed, enumeration(marginal)
    assert summed is not None
    if shortcuts.log_linear:
        assert marginal.log_linear is not None
        series, points = PowerSeries.at(marginal.log_linear, marginal.log_linear(state)[1]), state[:, None]
        info = Info(series.log_total.isfinite(), torch.zeros_like(state[:, 0]))
        moved = with_path(summed, points, source(points, state), info.log_ratio.long(), series.draw())
    else:
        moved, info = refresh_only(state, summed, source)
    usable = info.accepted & summed.contains(state) if summed.whole else info.accepted
    return choose(usable, moved, state), info


@dataclass(frozen=True)
class Attempt:
    """`over_candidates` for a model with no group to sum, or with all of a group's categories as candidates.

    It maps the coordinates `marginal.rest` to the gradient in the continuous ones followed by the
    log-density, `[chain, :]`. Those are not finite where a shortcut fails.
    """

    marginal: "MarginalTarget"
    shortcuts: Shortcuts
    #: Without it, a zero takes the log-density's place.
    with_density: bool = True

    def __call__(self, rest: Tensor) -> Tensor:
        marginal, rows = self.marginal, len(rest)
        states = rest.new_zeros(rows, marginal.model.layout.size).scatter(
            1, marginal.rest.expand(rows, -1), rest
        )
        candidates = enumeration(marginal)(states[:, None], states) if marginal.summed else None
        density, gradient = over_candidates(marginal, states, candidates, self.shortcuts)
        gradient = marginal.read_position(gradient)
        density = density if self.with_density else torch.zeros_like(density)
        if not self.shortcuts.fall_back:
            gradient, density = gradient.nan_to_num(0.0, 0.0, 0.0), log_weight(density)
        return torch.cat([gradient, density[:, None]], 1)


@dataclass(frozen=True)
class _WithFallback:
    """An `Attempt` that is repeated without its shortcuts where they fail."""

    attempt: Attempt

    def __call__(self, rest: Tensor) -> Tensor:
        found, plain = stage().shared(self.attempt, rest), Attempt(self.attempt.marginal, PLAIN)
        failed = ~found.sum(1).isfinite()

        def again(carry: Sequence[Tensor]) -> list[Tensor]:
            return [choose(failed, stage().shared(plain, rest, seldom=True), carry[0])]

        return when(failed.any(0, keepdim=True), again, [found])[0]


def exact_marginal(
    marginal: "MarginalTarget", shortcuts: Shortcuts, rest: Tensor, with_density: bool = True
) -> tuple[Tensor, Tensor]:
    """The log-density and gradient of an `Attempt`, at any state. An engine can reuse its results."""
    attempt = Attempt(marginal, shortcuts._replace(lean=False), with_density)
    function = _WithFallback(attempt) if attempt.shortcuts.fall_back else attempt
    found = stage().recalled(function, rest) if with_density else stage().shared(function, rest)
    return found[:, -1], found[:, :-1]
