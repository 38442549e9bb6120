"""Searches the whole state for the posterior's modes, and weighs them.

Climbs begin from dispersed starts. Later rounds begin from recombinations of the modes found, and from points
whose density those modes do not account for. They go on until one finds no new mode. More dispersed starts
then follow, until each mode has been reached so often that another as hard to find would hardly be missed.

Where the optimiser holds coordinates fixed, such as discrete parameters, the sampler itself runs from each
end, and two ends are in one mode if their runs overlap.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from pyro_mhaar._model.density.saturation import Saturation
from pyro_mhaar._model.medians import median

from .climbing import Climber, Ends, Peak
from .laplace import Gaussian
from .relabelling import relabelled
from .starts import Pool, recombined, with_new_categories

#: The most modes that the chains jump between: as many as the labellings of four components.
MOST_MODES = 24
# Modes with less than this share of the largest one's mass are left out, as they would seldom be visited.
_LEAST_SHARE = 1e-3
# The most coordinates of all the starts in a round. In few dimensions, many starts cost little more than one.
_MOST_COORDINATES = 1500
# The least and the most starts that this allows.
_STARTS = (32, 160)
# The sweeps from each end that the budget should allow, in deciding how many starts there are.
_USUAL_SWEEPS = 40
# The fewest starts that this may leave.
_FEWEST_RUNS = 6
# The search has missed modes if those that only one climb reached hold this share of the mass (Good, 1953).
_UNSEEN = 0.05
# A smaller share of the mass may be lost without a warning.
_REAL_SHARE = 0.01
# Dispersed starts must reach each mode with more this often. One that is as hard to find is then missed
# with a probability of about e^-6, or 0.25%.
_ENOUGH_HITS = 6
# The share of the search's remaining budget for more dispersed starts, if they have not.
_FURTHER_SHARE = 0.4
# The most rounds of recombination, and the most of further dispersed starts.
_MOST_ROUNDS = 5
# An end this far below the heaviest mode in log-density is taken to lie on no mode that matters.
_HOPELESS = 20.0
# That margin grows by this for each coordinate, in which a lower mode could be wider.
_EACH_COORDINATE = 2.0
# Two ends are in one mode if their squared Mahalanobis distance is below this.
_SAME = 3.0
# The fits in a round that may come to nothing, before it passes over the ends that have not converged.
_PATIENCE = 2
#: Two runs are in different modes if their means differ by this many of their joint standard deviations.
APART = 3.5
# The least variance of an integer in that comparison, so that two constant runs are apart, but only just.
_INTEGER_VARIANCE = 0.02
# The states from which a mode's standard deviations are taken.
_SCATTERED = 16

#: Runs the sampler from states within the budget, and gives `[sweep, chain, coordinate]`, or None.
Run = Callable[[Tensor], Tensor | None]


class Summary(NamedTuple):
    """Runs' means and variances `[run, coordinate]`, typical states, and spreads of the log-density."""

    mean: Tensor
    variance: Tensor
    typical: Tensor
    spread: Tensor


@dataclass(eq=False)
class Mode:
    """A peak, with the mean and variance of each coordinate of the state around it."""

    peak: Peak
    mean: Tensor
    variance: Tensor
    #: The number of climbs that have reached it.
    climbs: int = 0
    #: Those among them that began at dispersed starts, which knew nothing of the modes.
    hits: int = 0

    def distances(self, mean: Tensor, variance: Tensor) -> Tensor:
        """How far each coordinate lies from the mode's, in their joint standard deviations."""
        return ((mean - self.mean).abs() / (variance + self.variance).sqrt()).nan_to_num(0.0, 0.0)


class ModeSearch:
    """One search. After `run`, `homes` has the mode that each of the chains' own states climbed to, or None.

    `sweep` is the microseconds that `sample` takes for one sweep of one chain.
    """

    def __init__(self, climber: Climber, sample: Run, sweep: float) -> None:
        self._sweep = sweep
        self.climber, self._sample, objective = climber, sample, climber.objective
        self._problem, layout = objective.problem, objective.problem.layout
        self._discrete = layout.tensor(layout.discrete)
        #: The held integers. Held reals are left out of comparisons, since a short run seldom crosses theirs.
        self.integers = objective.held[self._discrete[objective.held]]
        self._compared = torch.zeros_like(self._discrete).index_fill(
            0, torch.cat([objective.index, self.integers]), True
        )
        self.modes: list[Mode] = []
        self.homes: list[Mode | None] = []
        #: Whether the budget ended the search while it was still finding modes.
        self.unfinished = False
        #: The number of climbs that it made.
        self.climbs = 0
        self._near: Gaussian | None = None
        #: Each round's ends, and which of them converged and were assigned to no mode.
        self._passed_over: list[tuple[Ends, Tensor]] = []

    @property
    def holds(self) -> bool:
        return bool(len(self.climber.objective.held))

    def weighty(self) -> list[Mode]:
        """The modes that may have an appreciable share of the mass, the heaviest first."""
        if not (ranked := sorted(self.modes, key=lambda mode: -mode.peak.log_mass)):
            return []
        least = ranked[0].peak.log_mass - ranked[0].peak.error + math.log(_LEAST_SHARE)
        return [mode for mode in ranked if mode.peak.log_mass + mode.peak.error >= least]

    def is_incomplete(self, weighty: list[Mode]) -> bool:
        """Whether there seem to be more modes of real mass than these."""
        shares = torch.tensor([mode.peak.log_mass for mode in weighty]).softmax(0).tolist()
        once = [share for share, mode in zip(shares, weighty) if mode.climbs == 1]
        return sum(shares[MOST_MODES:]) > _REAL_SHARE or (len(once) > 2 and sum(once) > _UNSEEN)

    def _has_unfitted_peaks(self) -> bool:
        """Whether a climb ended about as high as a weighty mode, but no fit was made there."""
        for ends, left in self._passed_over if self.modes else ():
            left = left & (ends.values > self.weighty()[0].peak.value + math.log(_REAL_SHARE))
            for mode in self.modes:
                left = left & ~self._belongs(ends, None, mode)
            if left.any():
                return True
        return False

    def run(self, own: Tensor, known: Tensor, scale: Tensor) -> None:
        """Search from the chains' `own` states, from `known` peaks, and from starts dispersed by `scale`."""
        climber, objective, budget = self.climber, self.climber.objective, self._problem.budget
        most = min(max(_MOST_COORDINATES // max(len(scale), 1), _STARTS[0]), _STARTS[1])
        if self.holds:
            most = min(most, max(int(0.15 * budget.room / (_USUAL_SWEEPS * self._sweep)), _FEWEST_RUNS))
        if climber.affordable(0.5) < 2:
            return
        if objective.has_gradient and not self.holds:
            with budget.part(0.35):
                ends = climber.climb(own[:1])
                peak = climber.peak(ends, 0)
                if not peak.converged and peak.fit.factor.dim() == 1:
                    return  # as in a large funnel, where the peaks say nothing of where the mass is
                peak = peak if peak.converged else climber.heaviest_on_the_way(ends, 0, peak)
            self.modes, self._near = [self._mode(peak)], peak.fit
        with budget.part(0.55):
            count = min(max(climber.affordable(0.2 if self.holds else 0.45) - len(own), 2), most)
            pool = Pool(objective, own[0], scale, count, relabel=True)
            starts, data_first = pool.take(count), self._for_data_first(own[:1], count // 4)
            everyone = torch.cat([own, known, starts, data_first])
            tops, homes = self._round(everyone, len(data_first) + len(starts) // 4, first=not self.modes)
        self.homes = [self.modes[0] if self._near else homes[0], *homes[1 : len(own)]]
        self._count_hits(homes[len(own) + len(known) :][: len(starts)])
        others, before = torch.cat([starts, tops]), list[Mode]()
        for done in range(_MOST_ROUNDS):
            weighty = self.weighty()
            self.unfinished = any(mode not in before for mode in weighty)
            with budget.part(0.6):
                count = min(climber.affordable(0.3 if self.holds else 0.6), most // 2)
                if count < 3 or not self.unfinished:
                    break
                if not done:
                    pool.add_prior_draws()
                far = pool.unexplained([mode.peak for mode in self.modes], count // 4)
                near, data_first = self._recombinations(others, count - len(far))
                self._round(torch.cat([far, near, data_first]), len(data_first), first=False)
            before = weighty
        self.unfinished = (self.unfinished or self._has_unfitted_peaks()) and len(self.modes) > 1
        with budget.part(_FURTHER_SHARE):
            self._look_further(pool, most)

    def _look_further(self, pool: Pool, most: int) -> None:
        """Climb from more dispersed starts, `most` at a time, until they have reached each mode often."""
        before = self.weighty()
        for _ in range(_MOST_ROUNDS):
            # Much smaller rounds would add little to the first.
            if not self._has_rare_mode() or (count := self.climber.affordable(0.7)) < most // 2:
                break
            far = pool.unexplained([mode.peak for mode in self.modes], most // 8)
            if not len(fresh := pool.take(min(count, most) - len(far))):
                break
            self._count_hits(self._round(torch.cat([fresh, far]), 0, first=False)[1][: len(fresh)])
        # A new mode may lead to others, by recombination in the next search.
        self.unfinished |= any(mode not in before for mode in self.weighty())

    def _has_rare_mode(self) -> bool:
        """Whether there are several modes, and dispersed starts have seldom reached one of real mass."""
        shares = torch.tensor([mode.peak.log_mass for mode in self.modes]).softmax(0).tolist()
        return len(self.modes) > 1 and any(
            share > _REAL_SHARE and mode.hits < _ENOUGH_HITS for share, mode in zip(shares, self.modes)
        )

    @staticmethod
    def _count_hits(homes: list[Mode | None]) -> None:
        for home in filter(None, homes):
            home.hits += 1

    def _recombinations(self, others: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """`count` starts from the weighty modes and the `others`, and some to fit data first."""
        weighty = self.weighty()
        states = torch.stack([mode.peak.state for mode in weighty])
        spreads = torch.stack([mode.variance for mode in weighty]).sqrt() * ~self._discrete
        self._near = self._near and weighty[0].peak.fit
        starts = recombined(self.climber.objective, states, spreads, others, count)
        return starts, self._for_data_first(states[:1], count // 2) if len(self.modes) > 1 else states[:0]

    def _for_data_first(self, state: Tensor, count: int) -> Tensor:
        """Starts that keep the reals of one `state`: itself, and up to `count` with other categories."""
        if not self.climber.objective.whole:
            return state[:0]
        count *= bool(self._problem.layout.categorical.any())
        return torch.cat([state, with_new_categories(self.climber.objective, state.expand(count, -1))])

    def _summary(self, states: Tensor) -> Summary | None:
        """Run the sampler from `states`, and summarise the second half of each run."""
        if (runs := self._sample(states)) is None:
            return None
        runs = relabelled(self._problem, runs[len(runs) // 2 :])
        values = torch.where(self._discrete, runs.round(), runs) * self._compared
        some = runs[:: -(-len(runs) // _SCATTERED)]
        densities = self._problem.log_densities(some.flatten(0, 1)).view(some.shape[:2])
        # The integers of the highest state may have little mass, as where they switch on a needless term.
        unusual = (some.round() - values.mean(0))[..., self.integers].abs().sum(-1)
        ranks = densities.masked_fill(unusual > unusual.amin(0), -torch.inf)
        typical = some[ranks.argmax(0), torch.arange(len(states), device=states.device)]
        variance = values.var(0) + _INTEGER_VARIANCE * self._discrete
        return Summary(values.mean(0), variance, typical, densities.std(0).nan_to_num(0.0))

    def _round(self, starts: Tensor, data_first: int, first: bool) -> tuple[Tensor, list[Mode | None]]:
        """Climb from `starts`, and add the new modes. Returns the ends, and the mode of each."""
        climber, objective, budget, summary = self.climber, self.climber.objective, self._problem.budget, None
        with budget.part(0.3 if self.holds else 0.7):
            ends, self.climbs = climber.climb(starts, data_first, self._near), self.climbs + len(starts)
        if self.holds:
            states = objective.completed(ends.states)
            possible = self._problem.log_densities(states).isfinite()
            if not possible[0] and not (first and self._problem.log_densities(starts[:1]).isfinite()):
                states, possible = states[possible], possible[possible]
            states[:1] = torch.where(possible[:1, None], states[:1], starts[: len(states[:1])])
            states = torch.where(possible[:, None], states, states[:1])
            with budget.part(0.6):
                summary = self._summary(states) if len(states) else None
            if summary is None:
                return ends.states, [None] * len(starts)
            with budget.part(0.5):
                ends = climber.climb(summary.typical)
        return ends.states, self._sorted(ends, summary, first)

    def _belongs(self, ends: Ends, summary: Summary | None, mode: Mode) -> Tensor:
        """Which ends lie in the mode."""
        distances, size = mode.peak.fit.distances(ends.positions), ends.positions.shape[1]
        if summary:
            # Runs that mix slowly may not overlap, though they lead to one peak.
            alike = (ends.states.round() == mode.peak.state.round())[:, self.integers].all(1)
            overlapping = mode.distances(summary.mean, summary.variance).amax(1) < APART
            return overlapping | (alike & (distances < _SAME))
        # A climb that has not converged, or whose values are noisy, may have ended anywhere on the way up.
        below = (mode.peak.value - ends.values).clamp(min=0) + self.climber.objective.noise
        exact = ends.converged & mode.peak.converged & (ends.paths is not None)
        return distances < _SAME + torch.where(exact, 10 * self.climber.objective.noise, size + 4 * below)

    def _is_same(self, top: Ends, peak: Peak, mode: Mode) -> bool:
        """Whether a new `peak`, which ends the climb `top`, is that of the `mode`."""
        if self._belongs(top, None, mode):
            return True
        # Climbs to one peak end apart on a ridge or at a kink, where a Gaussian fit is far too narrow.
        return top.paths is not None and not self.climber.has_valley(peak, mode.peak)

    def _sorted(self, ends: Ends, summary: Summary | None, first: bool) -> list[Mode | None]:
        """Assign each end to a mode, and fit a new mode to one that lies in none."""
        homes: list[Mode | None] = [None] * len(ends.values)

        def gather(mode: Mode) -> None:
            for row in self._belongs(ends, summary, mode).nonzero()[:, 0].tolist():
                homes[row] = homes[row] or mode

        for mode in self.weighty() + self.modes:
            gather(mode)
        order, idle = self._order(ends), 0
        for row in order + [0] * (first and 0 in order):
            needed = row == 0 and first  # the chains are moved only after a comparison with their own mode
            if homes[row] or not (needed or self._is_promising(ends, row, idle)):
                continue
            peak = self.climber.peak(ends, row)
            # A climb that has gone on may have reached a mode that is known.
            top = Ends(
                peak.state[None],
                peak.fit.centre[None],
                peak.state.new_tensor([peak.value]),
                ends.spreads,
                ends.converged.new_tensor([peak.converged]),
                ends.paths,
            )
            homes[row] = (
                None
                if summary
                else next((mode for mode in self.modes if self._is_same(top, peak, mode)), None)
            )
            # Importance sampling seldom overstates a mass, so even an unconverged climb is evidence.
            known = max((mode.peak.log_mass + mode.peak.error for mode in self.modes), default=math.inf)
            credible = peak.converged or summary or peak.log_mass - peak.error > known
            if homes[row] or not (needed or (credible and self._is_real(peak))):
                idle += 1
                continue
            self.modes.append(mode := self._mode(peak, summary and Summary(*[part[row] for part in summary])))
            homes[row], idle = mode, idle + (mode not in self.weighty())
            gather(mode)
        for home in filter(None, homes):
            home.climbs += 1
        if ends.paths and not summary and not self._problem.budget.room:
            homeless = ends.converged.new_tensor([home is None for home in homes])
            self._passed_over.append((ends, ends.converged & homeless))
        return homes

    def _order(self, ends: Ends) -> list[int]:
        """The ends of positive density: first those whose integers most runs reached, and then the highest.

        Runs gather where the mass is, which the density alone does not show.
        """
        order = ends.values.argsort(descending=True)[: int(ends.values.isfinite().sum())]
        if len(self.integers) and len(order):
            values = ends.states[order][:, self.integers].round()
            _, which, counts = values.unique(dim=0, return_inverse=True, return_counts=True)
            order = order[counts[which].argsort(descending=True, stable=True)]
        return order.tolist()

    def _is_promising(self, ends: Ends, row: int, idle: int) -> bool:
        if not (weighty := self.weighty()):
            return True
        margin = _HOPELESS + _EACH_COORDINATE * ends.positions.shape[1] + 2 * weighty[0].peak.error
        if ends.values[row] < weighty[0].peak.value - margin or (
            idle >= _PATIENCE and not ends.converged[row]
        ):
            return False
        return len(weighty) < 2 * MOST_MODES and self._problem.budget.room > 0

    def _is_real(self, peak: Peak) -> bool:
        """Whether the peak is more than a plateau that torch's clamping of a probability has made."""
        model = self._problem.model
        if self.modes and peak.log_mass + peak.error < self.weighty()[-1].peak.log_mass + 2 * math.log(
            _LEAST_SHARE
        ):
            return True  # it has too little mass to matter
        self._problem.budget.charge(4 * sum(model.cost))
        return not Saturation(model).clamped(model.outward(peak.state[None]))

    def _mode(self, peak: Peak, summary: Summary | None = None) -> Mode:
        """The mode of a peak, and of the `summary` of a run from it if there is one."""
        white = torch.randn(
            _SCATTERED, len(peak.fit.centre), dtype=peak.state.dtype, device=peak.state.device
        )
        around = self.climber.objective.placed(peak.state[None], peak.fit.centre + peak.fit.colour(white))
        variance = median((around - peak.state).square(), 0) * 2.2 * self._compared
        if summary is None:
            return Mode(peak, peak.state * self._compared, variance)
        # The mass is for one value of the held coordinates, and the others' count too.
        peak = peak._replace(
            error=peak.error + max(float(summary.spread) ** 2 - len(peak.fit.centre) / 2, 0) ** 0.5
        )
        return Mode(peak, summary.mean, summary.variance.maximum(variance))

    def merge(self, modes: list[Mode]) -> list[Mode]:
        """The `modes`, less each one from which the sampler reaches an earlier one by itself."""
        states = self.climber.objective.completed(torch.stack([mode.peak.state for mode in modes]))
        if not self._problem.log_densities(states).isfinite().all() or not (summary := self._summary(states)):
            return modes
        kept: list[tuple[Mode, Mode]] = []
        for mode, mean, variance in zip(modes, summary.mean, summary.variance):
            variance = variance.maximum(mode.variance)
            near = (first for first, run in kept if run.distances(mean, variance).max() < APART)
            if (home := next(near, None)) is None:
                kept.append((mode, Mode(mode.peak, mean, variance)))
            else:
                self.homes = [home if each is mode else each for each in self.homes]
        return [mode for mode, _ in kept]
