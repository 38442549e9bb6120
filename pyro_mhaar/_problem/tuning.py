"""What warm-up learns, and moves are bound to."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from pyro_mhaar._core.mixture import Mixture
from pyro_mhaar._core.proposals import Gaussian, Steps
from pyro_mhaar._core.transforms.latents import LOG_SCALE, Frame

from .problem import Problem


@dataclass
class Tuning:
    """A Gaussian `fit` to the parameters, a frame for each group of latents, and step sizes by `Move.key`."""

    fit: Gaussian
    frames: list[Frame | None]
    steps: dict[str, Steps] = field(default_factory=dict)
    #: Set when warm-up ends: the modes, if several hold real mass, and a closer fit, if one was needed.
    modes: Mixture | None = None
    mixture: Mixture | None = None
    #: What each `Learner` has fitted to whole states, by its name.
    learned: dict[str, dict[str, Tensor]] = field(default_factory=dict)

    def scales(self, problem: Problem) -> Tensor:
        """A rough standard deviation for each coordinate of the state. Labels have 1."""
        labels = problem.layout.tensor(problem.layout.finite)
        scales = labels.double().index_copy(0, self.fit.index, self.fit.scale)
        for latents, frame in zip(problem.groups, self.frames):
            if frame is not None:
                scales = latents.write(scales, frame.base[LOG_SCALE].exp())
        return scales.masked_fill(labels, 1.0)

    def state_dict(self) -> dict[str, Any]:
        return {
            "fit": self.fit._asdict(),
            "frames": [frame and frame._asdict() for frame in self.frames],
            "steps": {key: Steps(*map(Tensor.clone, steps))._asdict() for key, steps in self.steps.items()},
            "modes": self.modes and self.modes._asdict(),
            "mixture": self.mixture and self.mixture._asdict(),
            "learned": dict(self.learned),
        }

    @classmethod
    def from_state_dict(cls, saved: Mapping[str, Any]) -> "Tuning":
        return cls(
            Gaussian(**saved["fit"]),
            [frame and Frame(**frame) for frame in saved["frames"]],
            {key: Steps(**steps) for key, steps in saved["steps"].items()},
            saved["modes"] and Mixture(**saved["modes"]),
            saved["mixture"] and Mixture(**saved["mixture"]),
            dict(saved["learned"]),
        )
