"""An exponential random-graph model of the marriages among 16 families of Renaissance Florence.

The data are Padgett's, from networkx. The model has a term for the number of marriages, and one for how
evenly they are spread: the geometrically weighted degree. Its constant is a sum over 2^120 graphs.

The simulator is NOT exact: it makes a fixed number of Gibbs sweeps from the observed graph, as is usual for
such models. So the posterior is an approximation, which improves with the number of sweeps. Double `--sweeps`
and see that the answer stays. `ising.py` has an exact simulator.

    python examples/florentine.py [--quick] [--sweeps 20]
"""

import argparse

import networkx
import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC

from pyro_mhaar import MHAARKernel, Unnormalized


def load_marriages():
    graph = networkx.florentine_families_graph()
    graph.add_node("Pucci")  # networkx leaves out this family, which married none of the others
    return torch.tensor(networkx.to_numpy_array(graph), dtype=torch.get_default_dtype())


def log_density(graphs, ties, evenness):
    """Of adjacency matrices. Each further tie of a family counts half as much as its last."""
    degrees = graphs.sum(-1)
    return (ties * degrees / 2 + evenness * 2 * (1 - 0.5**degrees)).sum(-1)


def rounds(size):
    """All pairs of an even number of families, in rounds `[round, side, pair]` in which each has one."""
    orders = np.array([[0, *np.roll(np.arange(1, size), turn)] for turn in range(size - 1)])
    return np.stack([orders[:, : size // 2], orders[:, : size // 2 - 1 : -1]], 1)


def simulate(ties, evenness, start, sweeps, shape=()):
    """Independent Gibbs runs. The pairs of a round share no family, so they can be redrawn together."""
    size, count = len(start), torch.Size(shape).numel()
    pairs, graphs = rounds(size), np.repeat(start.cpu().numpy()[..., None], count, -1)
    for sweep in torch.rand(sweeps, size - 1, size // 2, count).logit().cpu().numpy():
        for (left, right), thresholds in zip(pairs, sweep):
            graphs[left, right] = graphs[right, left] = 0
            gain = 0.5 ** graphs.sum(1)
            married = thresholds < ties + evenness * (gain[left] + gain[right])
            graphs[left, right] = graphs[right, left] = married
    return torch.tensor(graphs).permute(2, 0, 1).reshape(*shape, size, size)


def model(marriages, sweeps):
    ties = pyro.sample("ties", dist.Normal(0.0, 3.0))
    evenness = pyro.sample("evenness", dist.Normal(0.0, 3.0))
    law = Unnormalized(
        log_density=lambda graphs: log_density(graphs, ties, evenness),
        simulate=lambda shape: simulate(float(ties), float(evenness), marriages, sweeps, shape),
    )
    pyro.sample("marriages", law, obs=marriages)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="a few seconds, and rough")
    parser.add_argument("--sweeps", type=int, default=20, help="Gibbs sweeps for each simulated graph")
    options = parser.parse_args(arguments)
    pyro.set_rng_seed(0)
    draws, warmup = (60, 40) if options.quick else (2000, 400)
    mcmc = MCMC(MHAARKernel(model, num_particles=16), draws, warmup, disable_progbar=options.quick)
    mcmc.run(load_marriages(), options.sweeps)
    mcmc.summary()
    return mcmc.get_samples()


if __name__ == "__main__":
    main()
