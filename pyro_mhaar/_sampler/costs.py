"""What work costs. It is counted and not timed, since a clock would make a seed's draws vary."""

from typing import NamedTuple

from pyro_mhaar._model.structure.latents import Latents

from .problem import Problem

# Microseconds to dispatch one operation and to compute one element, on a CPU core.
_OPERATION, _ELEMENT = 3.0, 0.001
# The same in native code, which makes each chain's operations apart.
_NATIVE_OPERATION, _NATIVE_ELEMENT = 0.006, 0.0002
# A guess at how much cheaper a GPU makes elements.
_GPU_GAIN = 30
#: Microseconds for Pyro to take one draw, and each of its sites.
HANDING_OVER, EACH_SITE = 25, 1.5
# The operations of a proposal and its acceptance.
_PROPOSING = 70


class Work(NamedTuple):
    """Tensor operations, and the elements that they compute for each chain."""

    operations: float
    elements: float

    @classmethod
    def of_tape(cls, cost: tuple[float, float]) -> "Work":
        """From a tape's microseconds for a call and for each batch element."""
        return cls(cost[0] / _OPERATION, cost[1] / _ELEMENT)

    @classmethod
    def of_densities(cls, problem: Problem, count: int, names: tuple[str, ...] = ()) -> "Work":
        """Of a move that compares the current state with `count` others, which differ in the named sites."""
        density = cls.of_tape(problem.density_of(names)[1] if names else problem.model.cost)
        return cls(_PROPOSING + density.operations, (1 + count) * density.elements)

    def microseconds(self, problem: Problem, chains: int, eager: bool = False) -> float:
        if problem.engine.native and not eager:
            return chains * (_NATIVE_OPERATION * self.operations + _NATIVE_ELEMENT * self.elements)
        gain = 1 if problem.layout.device.type == "cpu" else _GPU_GAIN
        return _OPERATION * self.operations + _ELEMENT * self.elements * chains / gain


def elements(latents: Latents, count: int) -> float:
    """Roughly how many numbers weighing `count` candidates at one point computes."""
    work = 1000 * latents.cost[1] + 12 * latents.width * latents.units
    return count * work if latents.steps == 1 else count * (work + count * (work / 2 + 8 * latents.units))
