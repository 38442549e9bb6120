"""Native code against eager torch on the same moves; what compiling costs; and what handing draws over costs.

    python -m benchmarks.engine
    python -m benchmarks.engine --cases abundance garch

Each case is warmed up as at the defaults, once with an empty cache and once with a full one. The moves that
warm-up chose then run on each engine in turn, on one core, and the fastest of several stretches counts.
"""

import argparse
import contextlib
import os
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import pyro
import torch
from pyro.infer import MCMC

from benchmarks import models, report
from benchmarks.cases import CASES
from pyro_mhaar import MHAARKernel
from pyro_mhaar._engine import engine
from pyro_mhaar._engine.native.functions import Function
from pyro_mhaar._engine.native.program import NativeProgram

WARMUP, STRETCHES, SECONDS = 1000, 3, 0.15
# The models with a recursion take another's data.
DATA = {name: name for name in CASES} | {"garch": "volatility", "logistic_growth": "open_population"}


class Figures(NamedTuple):
    """Microseconds for a sweep, and seconds of compiling."""

    eager: float
    native: float
    empty_cache: float
    full_cache: float
    #: How many times as fast 8 chains are on two cores as on one.
    two_cores: float


@contextlib.contextmanager
def timing(*targets: tuple[Any, str]) -> Iterator[list[float]]:
    """Adds up the seconds in these functions. A call within another counts once."""
    total, depth = [0.0], [0]

    def timed(function: Callable) -> Callable:
        def wrapper(*args: Any, **kwargs: Any) -> Any:
            start, depth[0] = time.perf_counter(), depth[0] + 1
            try:
                return function(*args, **kwargs)
            finally:
                depth[0] -= 1
                total[0] += 0 if depth[0] else time.perf_counter() - start

        return wrapper

    with contextlib.ExitStack() as stack:
        for owner, name in targets:
            stack.enter_context(mock.patch.object(owner, name, timed(getattr(owner, name))))
        yield total


def fastest(work: Callable[[int], object], least: int = 1) -> float:
    """Microseconds for each of the units that `work` is asked for."""

    def seconds(count: int) -> float:
        start = time.perf_counter()
        work(count)
        return time.perf_counter() - start

    count = least
    while (first := seconds(count)) < SECONDS:
        count *= 2
    return 1e6 * min([first] + [seconds(count) for _ in range(STRETCHES - 1)]) / count


def warmed_up(model: Callable, args: tuple) -> tuple[Any, float]:
    engine.library.cache_clear()
    pyro.set_rng_seed(0)
    with (
        timing((Function, "_compile"), (engine, "library")) as seconds,
        mock.patch.object(engine, "WORTH_COMPILING", 1),
    ):
        chains = MHAARKernel(model)._start(args, {}, WARMUP, [{}])
        read = chains.reader(list(chains.outputs))
        for _ in range(WARMUP + 1):
            chains.step()
        read()
    return chains, seconds[0]


def measure(model: Callable, args: tuple) -> Figures:
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, PYRO_MHAAR_CACHE=folder):
        (_, empty), (chains, full) = warmed_up(model, args), warmed_up(model, args)
    sweeper, state = chains.sweeper, chains.state

    def eagerly(count: int) -> None:
        for number in range(count):
            sweeper.sweep(state, number)

    with torch.inference_mode():
        native = fastest(lambda count: sweeper.block(state, 0, count, 0)) / sweeper.sweeps
        times = []
        for threads in (1, 2):
            torch.set_num_threads(threads)
            times.append(fastest(lambda count: sweeper.block(state.expand(8, -1), 0, count, 0)))
        torch.set_num_threads(1)
        chains.problem.engine = engine.Engine(False, state.device)
        sweeper.load_state_dict(sweeper.state_dict())
        return Figures(fastest(eagerly, 8), native, empty, full, times[0] / times[1])


def handing_over(model: Callable, args: tuple, draws: int = 20_000) -> tuple[float, float]:
    """Microseconds a draw for all that we do besides sweeps and audits, and for Pyro's own loop."""
    pyro.set_rng_seed(0)
    kernel = MHAARKernel(model, jit_compile=True, moves_per_draw=1)
    kernel.setup(100, *args)
    draw = kernel.initial_params
    for _ in range(200):
        draw = kernel.sample(draw)
    chains = kernel._run.chains
    with timing((NativeProgram, "steps"), (chains, "_audit_when_due")) as others:
        start = time.perf_counter()
        for _ in range(draws):
            draw = kernel.sample(draw)
            kernel.logging()
        ours = time.perf_counter() - start - others[0]

    kernel.sample = lambda _: draw
    kernel.setup = lambda *_: None
    kernel.cleanup = lambda: None
    start = time.perf_counter()
    with mock.patch.object(MHAARKernel, "save_params", kernel._run.packed or sorted(draw)):
        if kernel._run.packed:
            kernel._run.packed.sampling = False
            kernel.sample = lambda _: setattr(kernel._run.packed, "sampling", True) or draw
        MCMC(kernel, draws, 0, disable_progbar=True).run(*args)
    return 1e6 * ours / draws, 1e6 * (time.perf_counter() - start) / draws


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--cases", nargs="+", choices=DATA, default=list(DATA), metavar="CASE", help="of %(choices)s"
    )
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    pyro.enable_validation(False)
    rows, gains = [], []
    for name in parser.parse_args(argv).cases:
        model, args = getattr(models, name), tuple(map(torch.as_tensor, CASES[DATA[name]].load().values()))
        eager, native, *rest = measure(model, args)
        gains.append(eager / native)
        rows.append(
            [f"`{name}`", *map(report.number, [eager, native, gains[-1], *rest, *handing_over(model, args)])]
        )
    header = ["case", "eager, µs", "native, µs", "gain", "empty cache, s", "full cache, s", "gain on 2 cores"]
    print(
        report.hardware(False),
        report.table([*header, "handing over, µs", "Pyro's loop, µs"], rows),
        sep="\n\n",
    )
    print(f"\nThe geometric mean of the gains is {statistics.geometric_mean(gains):.0f}.")


if __name__ == "__main__":
    main()
