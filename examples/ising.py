"""The coupling of an Ising field, whose normalising constant is a sum over 2^256 configurations.

Coupling from the past (Propp and Wilson, 1996) draws fields exactly, so the posterior is exact too. The
observed field is itself simulated, with a coupling of 0.3.

    python examples/ising.py [--quick]
"""

import argparse

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC
from torch.nn.functional import pad

from pyro_mhaar import MHAARKernel, Unnormalized

TRUE_COUPLING = 0.3


def agreement(spins):
    """Like neighbours less unlike ones, in fields `[..., row, column]` of -1 and 1."""
    vertical, horizontal = spins[..., 1:, :] * spins[..., :-1, :], spins[..., 1:] * spins[..., :-1]
    return vertical.sum((-1, -2)) + horizontal.sum((-1, -2))


def simulate(coupling, side, shape=()):
    """Exact draws, for a coupling of 0 or more.

    Gibbs sweeps with shared noise keep fields in order. So once the runs from all -1 and from all 1 have met,
    every start gives the same field at time 0.
    """
    black = (torch.arange(side)[:, None] + torch.arange(side)) % 2 == 0
    past = []
    while True:
        # Go twice as far back. Fresh noise for the times already tried would bias the draws.
        more = torch.rand(max(len(past), 8), *shape, side, side).logit() / (2 * coupling)
        past = [*more.float(), *past]
        ends = torch.ones(2, *shape, side, side, dtype=torch.float32)
        ends[0] = -1
        for thresholds in past:
            for colour in (black, ~black):
                x = pad(ends, (1, 1, 1, 1))
                pull = x[..., :-2, 1:-1] + x[..., 2:, 1:-1] + x[..., 1:-1, :-2] + x[..., 1:-1, 2:]
                ends = torch.where(colour, ends.abs().copysign(pull - thresholds), ends)
        if torch.equal(*ends):
            return ends[0].to(torch.get_default_dtype())


def model(spins):
    # Above the critical coupling, 0.44, exact draws of a large field take very long.
    coupling = pyro.sample("coupling", dist.Uniform(0.0, 0.44))
    field = Unnormalized(
        log_density=lambda x: coupling * agreement(x),
        simulate=lambda shape: simulate(coupling, len(spins), shape),
    )
    pyro.sample("spins", field, obs=spins)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="a few seconds, and rough")
    quick = parser.parse_args(arguments).quick
    pyro.set_rng_seed(0)
    side, draws, warmup = (8, 80, 40) if quick else (16, 1000, 200)
    mcmc = MCMC(MHAARKernel(model, num_particles=8), draws, warmup, disable_progbar=quick)
    mcmc.run(simulate(TRUE_COUPLING, side))
    mcmc.summary()
    return mcmc.get_samples()


if __name__ == "__main__":
    main()
