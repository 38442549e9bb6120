"""Decides which of the modes found to tune in, which to jump between, and what to warn the user of."""

import math

import torch
from torch import Tensor

from pyro_mhaar._core.mixture import Mixture
from pyro_mhaar._problem.problem import Problem

from .mode_search import MOST_MODES, Mode
from .multi_start import in_widths

# Modes with less than this share of the largest one's mass are left out, as they would seldom be visited.
_LEAST_SHARE = 1e-3
# Warn of the user's start if another mode leads in log mass by this, beyond the comparison's error.
_FAR_BETTER = 4.0
# The error allowed in a difference of log masses from a particle filter, whose estimates are noisy.
_ROUGH = 5.0
# Standard deviations between two modes, beyond which a chain is taken not to cross by itself.
_APART = 8.0


class ModeDecision:
    """The choice among `modes`, which are fits over the coordinates `index`.

    `own` is the mode reached from the first chain, if any, and is then the first of `modes`. `pinned` says
    that the user gave the start, and `by_quadrature` that no mass comes from a particle filter.
    """

    def __init__(
        self,
        problem: Problem,
        index: Tensor,
        modes: list[Mode],
        own: Mode | None,
        pinned: bool,
        by_quadrature: bool,
    ) -> None:
        self.problem, self._index = problem, index
        #: A Gaussian mixture of the modes to jump between, if several have appreciable mass.
        self.modes: Mixture | None = None
        self.findings: list[str] = []
        #: The mode to tune in.
        self.main = self._choose(modes, own, pinned, by_quadrature)

    def _choose(self, modes: list[Mode], own: Mode | None, pinned: bool, by_quadrature: bool) -> Mode:
        """The mode to tune in. Also sets `modes`, and adds warnings to `findings`."""
        problem, best = self.problem, max(modes, key=lambda mode: mode.log_mass)
        # Masses are uncertain if other groups are held fixed or a filter is used. Then only a large lead
        # counts.
        held = sum(latents.group.size for latents in problem.groups[1:])
        doubt = 3 * math.sqrt(held) + _ROUGH * (not by_quadrature)
        weighty = [mode for mode in modes if mode.log_mass >= best.log_mass + math.log(_LEAST_SHARE)]
        if own and modes[0].log_mass >= best.log_mass - doubt:
            best = modes[0]
        if pinned and own:
            if modes[0].log_mass < best.log_mass - doubt - _FAR_BETTER:
                self.findings.append(
                    f"The start that was given lies in a minor mode. The one {self._where(best, own)} has "
                    f"about e^{best.log_mass - modes[0].log_mass:.0f} times its mass, and these draws may "
                    "miss it. Start there, or leave the start to warm-up."
                )
                return modes[0]
            best = modes[0]
            weighty += [] if any(mode is best for mode in weighty) else [best]
        if len(weighty) > 1 and doubt:
            rival = next(mode for mode in weighty if mode is not best)
            if self._apart(best, rival):
                self.findings.append(
                    f"The posterior seems to have another mode of real mass, {self._where(rival, best)}, "
                    "which these draws may miss. Run chains that start in each with `init_to_value`, or "
                    "rule one out in the prior."
                )
        elif len(weighty) > 1:
            centres, sqrt_covs = (
                torch.stack(column) for column in zip(*[mode.laplace[:2] for mode in weighty])
            )
            self.modes = Mixture.of(
                self._index,
                centres,
                sqrt_covs @ sqrt_covs.mT,
                centres.new_tensor([mode.log_mass for mode in weighty]),
            )
            if len(weighty) == MOST_MODES:
                self.findings.append(
                    f"The posterior has {MOST_MODES} or more modes of real mass, such as one "
                    f"{self._where(weighty[-1], weighty[0])}, and the chains jump between only "
                    f"{MOST_MODES}. If they are the same fit with labels swapped, order the components. "
                    "Otherwise these draws miss part of the posterior."
                )
        return best

    def _apart(self, first: Mode, second: Mode) -> bool:
        offset = first.laplace.centre - second.laplace.centre
        return all(in_widths(mode.laplace.sqrt_cov, offset).norm() > _APART for mode in (first, second))

    def _where(self, mode: Mode, other: Mode) -> str:
        """A phrase that locates `mode`, by the site in which it differs most from `other`."""
        distance = (mode.laplace.centre - other.laplace.centre).abs() / mode.laplace.sqrt_cov.norm(dim=1)
        layout = self.problem.layout
        name = list(layout.sites)[layout.site_of[int(self._index[distance.argmax()])]]
        values = self.problem.model.reader([name])(mode.state[None])[0].tolist()
        return (
            f"where '{name}' is near "
            + ", ".join(f"{value:.3g}" for value in values[:6])
            + ", ..." * (len(values) > 6)
        )
