"""Checks and measures the package on a GPU, in a few minutes. It needs only torch, Pyro and NumPy.

python -m benchmarks.gpu

For each model and number of chains it warms up with the data on the GPU. From that one tuning it then samples
by the CUDA kernel, in batched torch, and with the data on the CPU. The kernel is replayed against torch, and
its posterior means are compared with exact ones. Last comes a whole run at the defaults.
"""

import argparse
import time
import warnings
from typing import Any
from unittest import mock

import pyro
import torch
from pyro.ops.stats import effective_sample_size
from torch import Tensor

from benchmarks import models
from benchmarks.cases import CASES
from pyro_mhaar import BatchedMCMC, MHAARKernel
from pyro_mhaar._compat import tree_map_only
from pyro_mhaar._engine.native.cuda.gpu import Gpu

WARMUP = 500
# The seconds for which each target is timed.
SECONDS = 1.0
# The fewest draws of each chain, and of all chains, from which to estimate the ESS and the means.
FEWEST_EACH, FEWEST_IN_ALL = 100, 2000
# Standard errors by which a posterior mean may differ from the exact one.
TOLERANCE = 4.5
# The exact moments come from quadrature, which is good to this share of a standard deviation.
QUADRATURE = 1e-3


def data_of(case: str, device: torch.device) -> dict[str, Tensor]:
    tensors = {name: torch.tensor(values, device=device) for name, values in CASES[case].load().items()}
    return {name: x.float() if x.is_floating_point() else x for name, x in tensors.items()}


def started(case: str, chains: int, device: torch.device) -> Any:
    return MHAARKernel(getattr(models, case))._start((), data_of(case, device), WARMUP, [{}] * chains)


def only(target: str) -> Any:
    """A context in which the draws are made on this target, however slow it is."""
    times = Gpu.times

    def forced(gpu: Gpu, trace: Any, outlook: Any, *rest: Any, **options: Any) -> dict[str, float]:
        return times(gpu, trace, outlook, *rest, **options) | (
            {target: 0.0} if outlook.trials or target == "torch" else {}
        )

    return mock.patch.object(Gpu, "times", forced)


def sampled(chains: Any, names: list[str], fewest: int = 1) -> tuple[Tensor, float]:
    """Draws `[draw, chain, parameter]` on the host, and the seconds for each, once any code is built."""
    read, blocks, count = chains.reader(names), [], 0
    chains.step()
    read().cpu()
    start = time.perf_counter()
    while count < fewest or time.perf_counter() < start + SECONDS:
        chains.step(2**30)
        blocks.append(read().cpu())
        count += len(blocks[-1])
    return torch.cat(blocks), (time.perf_counter() - start) / count


def judged(case: str, draws: Tensor) -> tuple[float, float]:
    """The least ESS of the parameters, and the largest error of their means in standard errors."""
    exact, deviations = torch.tensor(list(CASES[case].exact.values()), dtype=torch.float64).T
    ess = effective_sample_size(draws.double(), chain_dim=1, sample_dim=0)
    errors = (draws.double().mean((0, 1)) - exact).abs() / (deviations * (1 / ess + QUADRATURE**2).sqrt())
    return float(ess.min()), float(errors.max())


def measure(case: str, count: int, device: torch.device) -> bool:
    """Prints a row, and returns whether the kernel ran and its means were right."""
    names, start = CASES[case].parameters, time.perf_counter()
    chains = started(case, count, device)
    while chains.done < WARMUP:
        chains.step(WARMUP - chains.done)
    waited, default = time.perf_counter() - start, chains.sweeper.target(chains.state)
    saved = tree_map_only(Tensor, lambda x: x.cpu(), chains.state_dict())
    with only("CUDA"):
        draws, on_warps = sampled(chains, names, max(FEWEST_EACH, FEWEST_IN_ALL // count))
        with torch.inference_mode(), chains.problem.at_work(count):
            for seed in range(3):
                chains.sweeper.audit_native_code(chains.state[-1], seed, True, count)
        ran = chains.sweeper.target(chains.state) == "CUDA"
    with only("torch"):
        in_torch = sampled(chains, names)[1]
    on_cpu = started(case, count, torch.device("cpu"))
    assert on_cpu.load_state_dict(saved)
    ess, error = judged(case, draws)
    rates = [ess / len(draws) / seconds for seconds in (on_warps, in_torch, sampled(on_cpu, names)[1])]
    cells = [
        f"`{case}`",
        f"{count:,}",
        f"{waited:.0f}",
        *[f"{rate:,.0f}" for rate in rates],
        default,
        f"{error:.1f}",
    ]
    print("| " + " | ".join(cells) + " |", flush=True)
    return ran and error < TOLERANCE


def whole_run(case: str, count: int, device: torch.device) -> bool:
    """As `measure`, for all of a `BatchedMCMC` run."""
    names, start = CASES[case].parameters, time.perf_counter()
    kernel = MHAARKernel(getattr(models, case))
    mcmc = BatchedMCMC(kernel, 1000, WARMUP, count, save_params=names, disable_progbar=True)
    mcmc.run(**data_of(case, device))
    seconds, samples = time.perf_counter() - start, mcmc.get_samples(group_by_chain=True)
    ess, error = judged(case, torch.stack([samples[name].T for name in names], -1))
    print(f"\nA whole run of `{case}`, {count:,} chains of 1,000 draws: ESS {ess:,.0f} in {seconds:.0f} s,")
    print(f"with an error of {error:.1f} s.e. {kernel.explain().splitlines()[-1]}")
    return error < TOLERANCE


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--device", type=torch.device, default="cuda:0")
    parser.add_argument(
        "--cases", nargs="+", choices=list(CASES), default=["abundance", "linear_gaussian", "epidemic"]
    )
    parser.add_argument("--chains", nargs="+", type=int, default=[1, 64, 2048])
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    if not torch.cuda.is_available():
        parser.error("torch finds no CUDA device")
    warnings.filterwarnings("always", module="pyro_mhaar")
    pyro.set_rng_seed(options.seed)
    print(f"torch {torch.__version__} on {torch.cuda.get_device_name(options.device)}\n")
    columns = ["model", "chains", "set-up and warm-up, s", "CUDA kernel, ESS/s", "batched torch, ESS/s"]
    columns += [f"CPU, {torch.get_num_threads()} threads, ESS/s", "the default", "error of the mean, in s.e."]
    print("| " + " | ".join(columns) + " |\n|" + " --- |" * len(columns), flush=True)
    right = [measure(case, count, options.device) for case in options.cases for count in options.chains]
    if not all([*right, whole_run(options.cases[0], options.chains[-1], options.device)]):
        raise SystemExit(
            f"A kernel did not run, or a mean is more than {TOLERANCE} standard errors from the exact one."
        )


if __name__ == "__main__":
    main()
