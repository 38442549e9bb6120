"""Decides which of the modes found to tune in, which to jump between, and what to warn the user of."""

import math
from typing import NamedTuple

import torch

from pyro_mhaar._core.mixture import Mixture, Modes
from pyro_mhaar._samplers.mixture_proposals import ModeJump

from .mode_search import APART, MOST_MODES, Mode, ModeSearch

# The chains leave their own mode only for one that leads in log mass by this, beyond the errors.
_BETTER = 1.0
#: A start is in a minor mode if another leads in log mass by this, beyond the errors.
FAR_BETTER = 4.0
# A mode that cannot be jumped to is reported only if it may have this share of the main one's mass.
_REPORTED_SHARE = 0.01
# The most integers that a jump changes. With more, some one of them is nearly always wrong for the new mode.
_MOST_INTEGERS = 400
# The most numbers in the modes' covariances, all of which every jump reads.
_MOST_NUMBERS = 200_000
# The standard deviation that a mode's fit gives an integer: a little over that of its uniform fraction.
_INTEGER_SCALE = 0.4


class Finding(NamedTuple):
    """A warning for the end of the run. If a chain's `coordinate` reaches `value`, it is withdrawn."""

    text: str
    coordinate: int = -1
    value: float = 0.0


class ModeDecision:
    """The outcome of a search. `pinned` says that the user gave the chains' start."""

    def __init__(self, search: ModeSearch, pinned: bool) -> None:
        self._search, self._objective = search, search.climber.objective
        #: The modes to jump between, if several have appreciable mass.
        self.modes: Modes | None = None
        self.findings: list[Finding] = []
        #: The mode to tune in, if any was found.
        self.main: Mode | None = None
        #: The groups whose independent units have modes of their own.
        self.groups: list[int] = []
        if not (weighty := search.weighty()) or not search.homes:
            return
        # Climbs on a ridge, in a funnel or on noisy values may end apart, though the sampler joins them.
        modes = weighty + [own for own in search.homes[:1] if own and own not in weighty]
        doubtful = (
            self._objective.noise
            or not self._objective.has_gradient
            or not all(mode.peak.converged for mode in modes)
        )
        if (doubtful or search.is_incomplete(weighty)) and not search.holds and len(modes) > 1:
            weighty = [mode for mode in search.merge(modes) if mode in weighty]
        self.groups = self._with_modes_in_units(weighty[0])
        best, own = weighty[0], search.homes[0]
        lead = math.inf
        if own:
            lead = (
                best.peak.log_mass
                - own.peak.log_mass
                - best.peak.error
                - own.peak.error
                - self._objective.noise
            )
        self.main = own if own and (pinned or lead < _BETTER) else best
        if own and not (own.peak.converged or pinned or search.holds) and best is not own:
            # The chains are at no peak, so they lose nothing by going to one.
            self.main, weighty = best, [mode for mode in weighty if mode is not own]
        if pinned and own and lead > FAR_BETTER:
            text = (
                f"The start that was given lies in a minor mode. The one {self._where(best, own)} has about "
                f"e^{best.peak.log_mass - own.peak.log_mass:.0f} times its mass, and these draws may miss "
                "it. Start there, or leave the start to warm-up."
            )
            self.findings.append(Finding(text))
            return
        weighty = [self.main, *[mode for mode in weighty if mode is not self.main]]
        if len(weighty) > 1:
            self._share(weighty, search.is_incomplete(weighty) or self._combine_into_more(weighty))

    def _with_modes_in_units(self, best: Mode) -> list[int]:
        """The groups in which some mode, however light, differs from the best in a few units.

        It may differ in any number if the parameters are the same, since the units are then independent.
        """
        problem, found = self._objective.problem, []
        apart = [best.distances(mode.mean, mode.variance) > APART for mode in self._search.modes]
        for group, latents in enumerate(problem.groups):
            if latents.steps == 1 and not latents.has_discrete:
                moved = [(latents.read(each).any(0).sum(), each[problem.index].any()) for each in apart]
                if any(count and (count < latents.units / 2 or not others) for count, others in moved):
                    found.append(group)
        return found

    def _combine_into_more(self, weighty: list[Mode]) -> bool:
        """Whether independent units have modes of their own, with more combinations than were found."""
        moved = [weighty[0].distances(mode.mean, mode.variance) > APART for mode in weighty]
        for latents in (self._objective.problem.groups[group] for group in self.groups):
            # Units that always change together count as one.
            patterns = torch.stack([latents.read(each).any(0) for each in moved], 1).unique(dim=0)
            if 2 ** int(patterns.any(1).sum()) > len(self._search.modes):
                return True
        return False

    def _share(self, weighty: list[Mode], crowded: bool) -> None:
        """Arrange for jumps between the modes, the main one first, or else for warnings."""
        search, main, others = self._search, weighty[0], weighty[1:]
        self.modes = self._mixture(weighty[:MOST_MODES])
        if crowded and (self.modes or not search.holds):
            text = (
                f"The posterior has more modes of real mass than the {min(len(weighty), MOST_MODES)} that "
                f"warm-up could weigh, such as one {self._where(others[0], main)}. If they are the same fit "
                "with labels swapped, order the components. Otherwise these draws miss part of the posterior."
            )
            self.findings.append(Finding(text))
        elif self.modes is None:
            least = main.peak.log_mass - main.peak.error + math.log(_REPORTED_SHARE)
            self.findings += [
                self._missed(mode, main) for mode in others if mode.peak.log_mass + mode.peak.error > least
            ]

    def _missed(self, mode: Mode, main: Mode) -> Finding:
        text = (
            f"The posterior seems to have another mode of real mass, {self._where(mode, main)}, which "
            "these draws miss. If it is the same fit with labels swapped, order the components. Otherwise "
            "run chains that start in each with `init_to_value`, or rule one out in the prior."
        )
        coordinate = self._furthest(mode, main)
        return Finding(text, coordinate, float(mode.mean[coordinate]))

    def _mixture(self, modes: list[Mode]) -> Modes | None:
        """The modes as a mixture for jumps, or None if no jump could carry all that differs between them."""
        objective, search, layout = self._objective, self._search, self._objective.problem.layout
        if (
            len(search.integers) < len(objective.held)
            or len(modes) * len(objective.index) ** 2 > _MOST_NUMBERS
        ):
            return None
        if objective.problem.options.forbids(ModeJump.name):
            return None
        states = torch.stack([mode.peak.state for mode in modes])
        values = states[:, search.integers].round()
        differing = (values != values[0]).any(0)
        if differing.sum() > _MOST_INTEGERS:
            return None
        index, integers = torch.cat([objective.index, search.integers[differing]]), values[:, differing]
        factors = [search.climber.linearised(mode.peak)[objective.index] for mode in modes]
        own = _INTEGER_SCALE**2 * torch.eye(integers.shape[1]).to(states)
        mixture = Mixture.of(
            index,
            torch.cat([states[:, objective.index], integers], 1),
            torch.stack([torch.block_diag(factor @ factor.mT, own) for factor in factors]),
            states.new_tensor([mode.peak.log_mass for mode in modes]),
        )
        return Modes(mixture, layout.tensor(layout.categorical)[index], objective.whole)

    def _furthest(self, mode: Mode, other: Mode) -> int:
        """The coordinate in which two modes differ most."""
        return int(other.distances(mode.mean, mode.variance).argmax())

    def _where(self, mode: Mode, other: Mode) -> str:
        """A phrase that locates `mode`, by the site in which it differs most from `other`."""
        problem = self._objective.problem
        name = list(problem.layout.sites)[problem.layout.site_of[self._furthest(mode, other)]]
        values = problem.model.reader([name])(mode.peak.state[None])[0].tolist()
        # Adding 0 turns -0 into 0.
        return (
            f"where '{name}' is near "
            + ", ".join(f"{value + 0:.3g}" for value in values[:6])
            + ", ..." * (len(values) > 6)
        )
