"""The quantities that warm-up adapts, from which the moves are built."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from pyro_mhaar._core.mixture import Mixture, Modes
from pyro_mhaar._core.proposals import Gaussian, Steps
from pyro_mhaar._core.transforms.latents import LOG_SCALE, AffineFit

from .problem import Problem


@dataclass
class Tuning:
    """A Gaussian `fit` to the parameters, an affine fit for each block, and step sizes by `Move.key`."""

    fit: Gaussian
    affine_fits: list[AffineFit | None]
    steps: dict[str, Steps] = field(default_factory=dict)
    #: Set when warm-up ends: a mixture of the modes, if several have appreciable mass, and a closer mixture
    #: fit, if one was needed.
    modes: Modes | None = None
    mixture: Mixture | None = None
    #: What each `Learner` has fitted to whole states, by its name.
    learned: dict[str, dict[str, Tensor]] = field(default_factory=dict)
    #: The first guess at the parameters' standard deviations, which allows for the scale of the covariates.
    first_scale: Tensor | None = None
    #: The groups whose independent units the search found to have several modes.
    modes_in_units: list[int] = field(default_factory=list)
    #: Whole states at the peaks from which the search for modes is to go on, if it is.
    peaks: Tensor | None = None
    #: The log-density and the largest likely log mass of the peak at which the chains were last put, if that
    #: was a converged peak of the whole state.
    origin: list[float] = field(default_factory=list)

    def scales(self, problem: Problem) -> Tensor:
        """A rough standard deviation for each coordinate of the state. Categorical ones have 1."""
        categorical = problem.layout.tensor(problem.layout.categorical)
        scales = categorical.double().index_copy(0, self.fit.index, self.fit.scale)
        for latents, affine_fit in zip(problem.groups, self.affine_fits):
            if affine_fit is not None:
                scales = latents.write(scales, affine_fit.base[LOG_SCALE].exp())
        return scales.masked_fill(categorical, 1.0)

    def state_dict(self) -> dict[str, Any]:
        return {
            "fit": self.fit._asdict(),
            "affine fits": [affine_fit and affine_fit._asdict() for affine_fit in self.affine_fits],
            "steps": {key: Steps(*map(Tensor.clone, steps))._asdict() for key, steps in self.steps.items()},
            "modes": self.modes and self.modes.state_dict(),
            "mixture": self.mixture and self.mixture._asdict(),
            "learned": dict(self.learned),
            "first scale": self.first_scale,
            "modes in units": list(self.modes_in_units),
            "peaks": self.peaks,
            "origin": list(self.origin),
        }

    @classmethod
    def from_state_dict(cls, saved: Mapping[str, Any]) -> "Tuning":
        return cls(
            Gaussian(**saved["fit"]),
            [affine_fit and AffineFit(**affine_fit) for affine_fit in saved["affine fits"]],
            {key: Steps(**steps) for key, steps in saved["steps"].items()},
            Modes.from_state_dict(saved["modes"]),
            saved["mixture"] and Mixture(**saved["mixture"]),
            dict(saved["learned"]),
            saved["first scale"],
            list(saved["modes in units"]),
            saved["peaks"],
            list(saved.get("origin", ())),
        )
