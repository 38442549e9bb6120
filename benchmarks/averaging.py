"""What averaging N ratios buys, for exchange (an Ising field) and reversible jump (coal mining).

    python -m benchmarks.averaging [exchange] [jump] [--quick]

Times are CPU time on one thread, after warm-up, for one chain. The jump's autocorrelation time comes from a
batch of chains, which measures it far better in the same time.
"""

import argparse
import time
from typing import NamedTuple

import pyro
import torch
from pyro.ops.stats import effective_sample_size

from examples import coal, ising
from pyro_mhaar import BatchedMCMC, MHAARKernel, ReversibleJumpKernel

COUNTS = (1, 10, 100)
_PARTS = 8


class Row(NamedTuple):
    acceptance: float
    autocorrelation: float
    error: float
    seconds: float


def timed(kernel, data, site, chains, draws, warmup):
    """Draws `[chain, draw]` of a site, the acceptance rate, and the CPU seconds of a step."""
    stamps = []
    mcmc = BatchedMCMC(
        kernel,
        draws,
        warmup,
        chains,
        hook_fn=lambda *_: stamps.append(time.process_time()),
        disable_progbar=True,
    )
    mcmc.run(data)
    rates = list(mcmc.diagnostics()["acceptance rate"].values())
    seconds = (stamps[-1] - stamps[len(stamps) * warmup // (warmup + draws)]) / (draws - 1)
    return mcmc.get_samples(group_by_chain=True)[site].double(), sum(rates) / len(rates), seconds


def autocorrelation(draws):
    """The integrated autocorrelation time, and its standard error from parts of the run."""
    parts = draws.chunk(_PARTS, 0 if len(draws) >= _PARTS else 1)
    times = torch.stack([part.numel() / effective_sample_size(part) for part in parts])
    return float(draws.numel() / effective_sample_size(draws)), float(times.std() / len(parts) ** 0.5)


def exchange(count, quick):
    kernel, spins = MHAARKernel(ising.model, num_particles=count), ising.simulate(ising.TRUE_COUPLING, 8)
    draws, rate, seconds = timed(kernel, spins, "coupling", 1, *((48, 0) if quick else (3000, 300)))
    return Row(rate, *autocorrelation(draws), seconds)


def jump(count, quick):
    kernel, dates = ReversibleJumpKernel(coal.model, num_particles=count), coal.load_dates()
    draws, rate, seconds = timed(kernel, dates, "k", *((1, 80, 0) if quick else (128, 700, 300)))
    if not quick:
        seconds = timed(kernel, dates, "k", 1, 1500, 700)[2]
    return Row(rate, *autocorrelation(draws), seconds)


def main(arguments=None):
    cases = {"exchange": exchange, "jump": jump}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", default=list(cases), help="exchange, jump or both")
    parser.add_argument("--counts", nargs="+", type=int, default=COUNTS, help="the values of N")
    parser.add_argument("--quick", action="store_true", help="only checks that it runs")
    options = parser.parse_args(arguments)
    if not set(options.cases) <= set(cases):
        parser.error("the cases are exchange and jump")
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    print("| case | N | acceptance rate | autocorrelation time | ms a step | ESS/s |\n" + "| --- " * 6 + "|")
    for name in options.cases:
        for count in options.counts:
            pyro.set_rng_seed(0)
            rate, steps, error, seconds = cases[name](count, options.quick)
            figures = (
                f"{rate:.2f} | {steps:.1f} ± {error:.1f} | {1e3 * seconds:.2f} | {1 / (steps * seconds):.1f}"
            )
            print(f"| {name} | {count} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
