"""What the experiments share: the command line, timed runs, and the tables and figures that they write."""

import argparse
import re
import time
import warnings
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pyro
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from torch import Tensor

from pyro_mhaar import BatchedMCMC, MixingWarning

from .autocorrelation import Estimate, jackknife

_QUICK_CHAINS, _QUICK_STEPS = 3, 12


class Run(NamedTuple):
    """`draws` are `[chain, draw, ...]`. `seconds` is the run's CPU time for each draw of each chain."""

    draws: dict[str, Tensor]
    seconds: float

    def move_rate(self, name: str) -> Estimate:
        """The share of draws in which a site moves. With one proposal a draw, that is the acceptance rate."""
        moved = self.draws[name].unsqueeze(-1).flatten(2).diff(dim=1).ne(0).any(-1)
        return jackknife(torch.mean, moved.double())


class Lab:
    def __init__(self, name: str, description: str | None, arguments: Sequence[str] | None) -> None:
        parser = argparse.ArgumentParser(f"python -m examples.paper.{name}", description=description)
        parser.add_argument("--quick", action="store_true", help="a few steps, to check that it runs")
        parser.add_argument("--scale", type=float, default=1.0, help="multiplies the length of every run")
        parser.add_argument("--output", type=Path, default=Path("paper-results"), help="a directory")
        parser.add_argument("--resume", action="store_true", help="reuse the finished runs in --output")
        options = parser.parse_args(arguments)
        if not 0 < options.scale < float("inf"):
            parser.error("--scale must be positive")
        self.quick, self.scale, self._resume = options.quick, options.scale, options.resume
        self._path, self._tables = options.output / name, ""
        self._path.mkdir(parents=True, exist_ok=True)
        torch.set_default_dtype(torch.float64)
        pyro.set_rng_seed(0)

    def some(self, settings: Sequence) -> Sequence:
        """All the settings, or in quick mode the first."""
        return settings[:1] if self.quick else settings

    def run(
        self,
        label: str,
        kernel: MCMCKernel,
        data: Sequence[Any],
        keep: Sequence[str],
        *,
        chains: int,
        steps: int,
        warmup: int = 0,
        starts: Mapping[str, Tensor] | None = None,
    ) -> Run:
        """`starts` has unconstrained values for at least `chains` chains."""
        steps = max(round(steps * self.scale), _QUICK_STEPS)
        if self.quick:
            chains, steps, warmup = _QUICK_CHAINS, _QUICK_STEPS, min(warmup, 1)
        path = self._path / f"{re.sub(r'[^A-Za-z0-9]+', '-', label)}-{chains}x{steps}.pt"
        if self._resume and path.exists():
            return Run(*torch.load(path))
        print(f"{label}: {chains} chains of {steps} draws", flush=True)
        mcmc = BatchedMCMC(
            kernel,
            steps,
            warmup,
            chains,
            initial_params={name: values[:chains] for name, values in (starts or {}).items()},
            save_params=keep,
            disable_progbar=self.quick,
        )
        start = time.process_time()
        # A seed of its own, so that a run does not depend on which others were resumed.
        with torch.random.fork_rng(devices=[]), warnings.catch_warnings():
            torch.manual_seed(zlib.crc32(label.encode()))
            warnings.simplefilter("ignore", MixingWarning)  # poor mixing is what we are here to measure
            mcmc.run(*data)
        seconds = (time.process_time() - start) / ((warmup + steps) * chains)
        run = Run(mcmc.get_samples(group_by_chain=True), seconds)
        torch.save(tuple(run), path)
        return run

    def table(self, title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
        lines = ["| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows)]
        text = "\n".join([title, "", *lines, "", ""])
        print("\n" + text, end="")
        self._tables += text
        self._path.with_suffix(".md").write_text(self._tables, encoding="utf-8")

    def save(self, figure: Figure) -> None:
        figure.savefig(self._path.with_suffix(".png"), dpi=80)


def panels(rows: int, columns: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(max(3.7 * columns, 6), 3.4 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns)


def plot_times(
    axes: Axes, label: str, counts: Sequence[int], ours: Sequence[Estimate], paper: Sequence[float] = ()
) -> None:
    """Our autocorrelation times with one standard error, and the paper's dotted in the same colour."""
    values, errors = torch.tensor([time[:2] for time in ours]).nan_to_num(torch.nan, torch.nan).T
    axes.set(
        xscale="log", yscale="log", xlim=(0.8 * counts[0], 1.25 * counts[-1]), ylabel="autocorrelation time"
    )
    line = axes.errorbar(counts, values, errors, label=label, marker="o", markersize=4, capsize=2)[0]
    axes.plot(counts[: len(paper)], paper[: len(counts)], ":x", color=line.get_color())
    axes.set_xticks(counts, map(str, counts))
    axes.set_xticks([], minor=True)
    axes.yaxis.set_major_formatter(LogFormatter())
    axes.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(2, 0.5)))
