"""The runs behind the stored pickles. Run this file once for each release, with a folder of its own.

A pickle names the classes inside a kernel by their modules, so it outlives a change of layout only if those
names are kept.
"""

import pickle
import sys
from pathlib import Path

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC

import pyro_mhaar
from pyro_mhaar import baselines

DRAWS = 12


def counts(y):
    rate = pyro.sample("rate", dist.Gamma(4.0, 1.0))
    with pyro.plate("units", len(y)):
        animals = pyro.sample("animals", dist.Poisson(rate))
        pyro.sample("seen", dist.Binomial(animals, 0.5), obs=y)


def labelled(y):
    """It has integer draws, and so many sites that they reach Pyro in one piece."""
    shift = pyro.sample("shift", dist.Normal(0.0, 1.0))
    for t in range(24):
        label = pyro.sample(f"label_{t}", dist.Categorical(torch.ones(2)))
        pyro.sample(f"y_{t}", dist.Normal(shift + label, 1.0), obs=y[t % 3])


def varying(y):
    k = pyro.sample("k", dist.Categorical(torch.ones(3)))
    parts = pyro.sample("parts", dist.Normal(0.0, 1.0).expand([int(k) + 1]).to_event(1))
    pyro.sample("y", dist.Normal(parts.sum(), 1.0), obs=y[0])


def draw(values):
    pyro.sample("u", dist.Normal(0.0, 1.0))


def append(values, draws):
    return {"parts": torch.cat([values["parts"], draws["u"][None]])}, {}


def remove(values, draws):
    return {"parts": values["parts"][:-1]}, {"u": values["parts"][-1]}


def kernels():
    jumps = [pyro_mhaar.Jump(append, remove, draw), "prior"]
    return {
        "default": pyro_mhaar.MHAARKernel(labelled),
        "all-paths": pyro_mhaar.MHAARRBKernel(counts, candidates="prior"),
        "some-paths": pyro_mhaar.MHAARSKernel(counts, num_paths=4),
        "jumps": pyro_mhaar.ReversibleJumpKernel(varying, jumps=jumps),
        "gibbs": baselines.MwGKernel(counts, latent_step_size=1.0),
        "particle-gibbs": baselines.MwPGKernel(counts),
        "annealing": baselines.AISKernel(counts, num_bridges=2),
        "pseudo-marginal": baselines.PseudoMarginalKernel(counts),
    }


def main(folder):
    folder.mkdir()  # fails if it exists: stored pickles are never replaced
    torch.set_default_dtype(torch.float64)
    pyro.set_rng_seed(0)
    runs = {name: MCMC(kernel, DRAWS, 20, disable_progbar=True) for name, kernel in kernels().items()}
    runs["batched"] = pyro_mhaar.BatchedMCMC(kernels()["default"], DRAWS, 20, 2, disable_progbar=True)
    draws = {}
    for name, mcmc in runs.items():
        mcmc.run(torch.tensor([2.0, 1.0, 3.0]))
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(mcmc))
        draws[name] = {site: value.as_subclass(torch.Tensor) for site, value in mcmc.get_samples().items()}
    torch.save(draws, folder / "draws.pt")


if __name__ == "__main__":
    from data import make_pickles  # so that the models are pickled under the name that tests import

    make_pickles.main(Path(sys.argv[1]))
