"""The state-space models in the terms of the `particles` library, with their priors."""

import math
from collections.abc import Callable

import numpy as np
from particles import distributions as dists
from particles.state_space_models import StateSpaceModel

STEP_VARIANCE, NOISE_VARIANCE = 1 - 0.95**2, 0.1


class Simulated(dists.ProbDist):
    """A transition that can only be drawn from, which is all that a bootstrap filter asks."""

    def __init__(self, draw: Callable[[int], np.ndarray]) -> None:
        self.draw = draw

    def rvs(self, size: int = 1) -> np.ndarray:
        return self.draw(size)


class LinearGaussian(StateSpaceModel):
    prior = dists.StructDist({"theta": dists.Normal(0.0, 100.0)})

    def PX0(self) -> dists.ProbDist:
        return dists.Normal(0.0, 1.0)

    def PX(self, t: int, xp: np.ndarray) -> dists.ProbDist:
        return dists.Normal(0.95 * xp, math.sqrt(STEP_VARIANCE))

    def PY(self, t: int, xp: np.ndarray, x: np.ndarray) -> dists.ProbDist:
        return dists.Normal(x + self.theta, math.sqrt(NOISE_VARIANCE))


class OpenPopulation(StateSpaceModel):
    """The state is the population's size."""

    prior = dists.StructDist({"arrivals": dists.Gamma(3.0, 1.0), "survival": dists.Beta(3.0, 2.0)})

    def PX0(self) -> dists.ProbDist:
        return self.PX(0, 8)

    def PX(self, t: int, xp: np.ndarray | int) -> dists.ProbDist:
        return Simulated(
            lambda size: np.random.binomial(xp, self.survival, size) + np.random.poisson(self.arrivals, size)
        )

    def PY(self, t: int, xp: np.ndarray, x: np.ndarray) -> dists.ProbDist:
        return dists.Binomial(x, 0.7)


class Epidemic(StateSpaceModel):
    """The state's columns are the susceptible, the infectious and the day's infections."""

    prior = dists.StructDist({"contact": dists.LogNormal(-0.5, 0.5)})

    def PX0(self) -> dists.ProbDist:
        return self.PX(0, np.array([[34, 2, 0]]))

    def PX(self, t: int, xp: np.ndarray) -> dists.ProbDist:
        susceptible, infectious = xp[:, 0], xp[:, 1]

        def draw(size: int) -> np.ndarray:
            infections = np.random.binomial(susceptible, -np.expm1(-self.contact * infectious / 36), size)
            change = infections - np.random.binomial(infectious, 0.25, size)
            return np.column_stack([susceptible - infections, infectious + change, infections])

        return Simulated(draw)

    def PY(self, t: int, xp: np.ndarray, x: np.ndarray) -> dists.ProbDist:
        return dists.Binomial(x[:, 2], 0.6)


MODELS = {"linear_gaussian": LinearGaussian, "open_population": OpenPopulation, "epidemic": Epidemic}
