"""Stored checkpoints of finished runs, with a fitted move of each kind that the other stored ones lack.

Run this file once for each new version of the format, with a folder of its own. The models must never change.
"""

import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import pyro
import pyro.distributions as dist
import torch

from pyro_mhaar import BatchedMCMC, MHAARKernel, Unnormalized

DRAWS = 5


def wave(size):
    """Data that do not depend on any random generator."""
    return (1.7 * torch.arange(size)).sin()


def regression():
    slopes = pyro.sample("slopes", dist.Normal(0.0, 2.0).expand([12]).to_event(1))
    logits = (torch.arange(360.0) ** 1.5).sin().view(30, 12) @ slopes
    pyro.sample("y", dist.Bernoulli(logits=logits).to_event(1), obs=(wave(30) > 0).double())


def selection():
    with pyro.plate("predictors", 6):
        effects = pyro.sample("on", dist.Bernoulli(0.5)) * pyro.sample("slope", dist.Normal(0.0, 3.0))
    x = (torch.arange(240.0) ** 1.5).sin().view(40, 6) + wave(40)[:, None]
    pyro.sample("y", dist.Normal(x @ effects, 1.0).to_event(1), obs=x[:, 0] + (torch.arange(40.0) ** 2).cos())


def local_level():
    scale, level = pyro.sample("scale", dist.LogNormal(-1.0, 0.5)), 0.0
    for t, count in enumerate((3 + 3 * wave(20)).floor()):
        level = pyro.sample(f"level_{t}", dist.Normal(0.9 * level, scale))
        pyro.sample(f"y_{t}", dist.Poisson((1 + level).exp()), obs=count)


def effects():
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    with pyro.plate("units", 8):
        pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(mean, 1.0)), 1.0), obs=wave(8))


def unknown_constant():
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    normal = Unnormalized(lambda y: mean * y - y**2 / 2, lambda shape: mean + torch.randn(shape))
    pyro.sample("y", normal, obs=torch.tensor(0.7))


def simulated_waits():
    scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
    with pyro.plate("data", 10):
        wait = -scale * pyro.sample("level", dist.Uniform(0.0, 1.0)).log()
        pyro.sample("y", dist.Uniform(wait - 0.01, wait + 0.01), obs=1.2 + wave(10))


def known_totals():
    rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
    with pyro.plate("units", 6):
        first, second = pyro.sample("first", dist.Poisson(rate)), pyro.sample("second", dist.Poisson(2.0))
        pyro.sample("total", dist.Delta(first + second), obs=(5 + 3 * wave(6)).floor())


def bursts():
    rate, seen = pyro.sample("rate", dist.Gamma(2.0, 1.0)), (3 + 3 * wave(6 * 40)).floor().view(6, 40)
    with pyro.plate("sites", 40):
        level = 0.5
        for t in range(6):
            level = 0.6 * level + pyro.sample(f"burst_{t}", dist.Poisson(rate))
            pyro.sample(f"y_{t}", dist.Poisson(level), obs=seen[t])


class Stored(NamedTuple):
    model: Callable
    #: The kinds of move that its plan is there for.
    kinds: set[str]
    options: dict = {}  # noqa: RUF012


RUNS = {
    "hamiltonian": Stored(regression, {"HMC"}),
    "inclusion": Stored(selection, {"spike and slab", "conjugate"}),
    "banded": Stored(local_level, {"Laplace series"}),
    "auxiliary": Stored(effects, {"MHAAR"}, {"rao_blackwellize": False}),
    "exchange": Stored(unknown_constant, {"exchange"}),
    "sheet": Stored(simulated_waits, {"ABC"}),
    "trade-in-units": Stored(known_totals, {"null space in units"}),
    "panel-filter": Stored(bursts, {"panel filter", "filter refresh"}),
}


def run(name, draws, path):
    kernel = MHAARKernel(RUNS[name].model, jit_compile=name != "exchange" or None, **RUNS[name].options)
    mcmc = BatchedMCMC(kernel, draws, 200, 2, checkpoint=path, disable_progbar=True)
    mcmc.run()
    return mcmc


NAMES_IN_FORMAT_2 = {
    "hamiltonian": "HMC",
    "inclusion": "spike and slab",
    "conditional": "conjugate",
    "banded": "Laplace series",
    "auxiliary": "MHAAR",
    "sheet": "ABC",
    "trade in units": "null space in units",
}


def kinds_in(path):
    (file,) = path.glob("state-*.pt")
    chains = torch.load(file, weights_only=True)[0]["chains"]
    plan = chains["tuning"]["plan"] if "position" in chains else chains["plan"]
    return {NAMES_IN_FORMAT_2.get(move["kind"], move["kind"]) for move in plan}


def insist_on(kinds):
    """Warm-up would find cheaper moves for models as small as these."""
    from pyro_mhaar._plan import selection

    selection._GOOD_ENOUGH, selection.refined = -math.inf, lambda pilots, plan: plan
    selection.Pilots.score = lambda self, plan: 1e5
    selection.Pilots.best = lambda self, plans, margin: max(
        plans, key=lambda plan: len(kinds & {move.name for move in plan})
    )


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    torch.set_default_dtype(torch.float64)
    for name in sys.argv[2:] or RUNS:
        (folder / name).mkdir(parents=True)  # fails if it exists: stored checkpoints are never replaced
        pyro.set_rng_seed(0)
        insist_on(RUNS[name].kinds)
        run(name, DRAWS, folder / name)
        (folder / name / "lock").unlink()
        print(name, found := kinds_in(folder / name), "" if RUNS[name].kinds <= found else "LACKS ITS MOVE")
