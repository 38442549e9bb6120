"""What batching gains, and whether memory stays flat in a long run.

python -m benchmarks.chains                  32 chains against one
python -m benchmarks.chains --device cuda    the same on a GPU
python -m benchmarks.chains --memory         a million steps, thinned
"""

import argparse
import os
import tempfile
import threading
import time
from unittest import mock

import numpy as np
import psutil
import pyro
import pyro.distributions as dist
import torch
from arviz import ess, rhat

from benchmarks import models
from benchmarks.cases import CASES
from benchmarks.measure import TOLERANCE
from pyro_mhaar import BatchedMCMC, MHAARKernel
from pyro_mhaar._engine import engine

WARMUP = 500
THINNING = 1000
# Few draws a chain would overstate the ESS.
FEWEST_DRAWS = 600


def measure(case: str, chains: int, draws: int, device: torch.device, seed: int) -> dict[str, float]:
    data = {name: torch.tensor(values, device=device) for name, values in CASES[case].load().items()}
    exact, clock = CASES[case].exact, time.perf_counter
    pyro.set_rng_seed(seed)
    seconds = []
    # Each row compiles for itself.
    engine.library.cache_clear()
    with (
        tempfile.TemporaryDirectory() as path,
        tempfile.TemporaryDirectory() as cache,
        mock.patch.dict(os.environ, PYRO_MHAAR_CACHE=cache),
    ):
        # Set-up and warm-up; set-up alone; set-up and sampling. A hook would slow the steps that it timed.
        for count in (1, 1, draws):
            kernel, start = MHAARKernel(getattr(models, case)), clock()
            mcmc = BatchedMCMC(
                kernel, count, WARMUP, chains, save_params=list(exact), checkpoint=path, disable_progbar=True
            )
            mcmc.run(**data)
            seconds.append(clock() - start)
    samples = {name: values.numpy() for name, values in mcmc.get_samples(group_by_chain=True).items()}
    errors = [
        abs(samples[name].mean() - mean) / sd * float(ess(samples[name], method="mean")) ** 0.5
        for name, (mean, sd) in exact.items()
    ]
    return {
        "ess": min(float(ess(values, method="bulk")) for values in samples.values()),
        "warm-up": seconds[0],
        "sampling": seconds[2] - seconds[1],
        "rhat": max(float(rhat(values)) for values in samples.values()) if chains > 1 else np.nan,
        "error": max(errors),
    }


def compare(cases: list[str], batches: list[int], draws: int, device: torch.device, seed: int) -> bool:
    """Prints the table, and returns whether all the means were right."""
    columns = ["model", "chains", "draws a chain", "set-up and warm-up, s", "sampling, s", "ESS", "ESS/s"]
    columns += ["gain", "gain with warm-up", "R-hat", "error of the mean, in s.e."]
    print("| " + " | ".join(columns) + " |\n|" + " --- |" * len(columns))
    right = True
    for case in cases:
        single = None
        for chains in dict.fromkeys([1, *batches]):
            each = max(draws // chains, FEWEST_DRAWS)
            row = measure(case, chains, each, device, seed)
            rates = row["ess"] / np.array([row["sampling"], row["sampling"] + row["warm-up"]])
            single = rates if single is None else single
            gain, whole_gain = rates / single
            print(
                f"| `{case}` | {chains} | {each} | {row['warm-up']:.1f} | {row['sampling']:.1f} "
                f"| {row['ess']:.0f} | {rates[0]:.0f} | {gain:.1f} | {whole_gain:.1f} | {row['rhat']:.3f} "
                f"| {row['error']:.1f} |",
                flush=True,
            )
            right &= row["error"] < TOLERANCE
    return right


def tiny(y: torch.Tensor) -> None:
    theta = pyro.sample("theta", dist.Normal(0.0, 1.0))
    with pyro.plate("units", len(y)):
        pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(theta, 1.0)), 1.0), obs=y)


def watch_memory(steps: int, device: torch.device) -> None:
    readings: list[tuple[float, float]] = []
    process, over = psutil.Process(), threading.Event()

    def watch() -> None:
        while not over.wait(0.25):
            on_gpu = torch.cuda.memory_allocated(device) if device.type == "cuda" else 0
            readings.append((process.memory_info().rss / 1e6, on_gpu / 1e6))

    # The cheapest move there is, so that a million steps end soon.
    kernel = MHAARKernel(tiny, params=["theta", "z"])
    threading.Thread(target=watch, daemon=True).start()
    with tempfile.TemporaryDirectory() as path:
        options = {"save_params": ["theta"], "thinning": THINNING, "checkpoint": path}
        mcmc = BatchedMCMC(kernel, max(1, steps // THINNING), WARMUP, 4, disable_progbar=True, **options)
        mcmc.run(torch.linspace(-1, 2, 10, device=device))
    over.set()
    print(
        f"{mcmc.num_samples * THINNING:,} steps of 4 chains. The most memory in each tenth of the run, in MB:"
    )
    peaks = np.array([part.max(0) for part in np.array_split(np.array(readings), 10) if len(part)])
    for name, column in zip(["host", "GPU"] if device.type == "cuda" else ["host"], peaks.T):
        print(f"{name}: " + " ".join(f"{peak:.1f}" for peak in column))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=["discoveries", "abundance"])
    parser.add_argument("--chains", nargs="+", type=int, help="default: 32, and on a GPU also 512")
    parser.add_argument("--draws", type=int, default=96_000, help="of the single chain")
    parser.add_argument("--memory", nargs="?", type=int, const=10**6, metavar="STEPS")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    device = options.device
    if device.type == "cuda" and not torch.cuda.is_available():
        parser.error("torch finds no CUDA device")
    torch.set_default_dtype(torch.float64)
    print(
        f"torch {torch.__version__} on",
        torch.cuda.get_device_name(device) if device.type == "cuda" else device,
    )
    pyro.set_rng_seed(options.seed)
    # Libraries load parts of themselves on first use, which the first row should not pay for.
    BatchedMCMC(MHAARKernel(tiny), 1, 20, disable_progbar=True).run(torch.zeros(2, device=device))
    batches = options.chains or ([32] if device.type == "cpu" else [32, 512])
    if options.memory:
        watch_memory(options.memory, device)
    elif not compare(options.cases, batches, options.draws, device, options.seed):
        raise SystemExit(f"A posterior mean is more than {TOLERANCE} standard errors from the exact one.")


if __name__ == "__main__":
    main()
