"""Compare pyro_mhaar with the samplers that a user would pick instead.

    python -m benchmarks                    the usual cases, on three seeds
    python -m benchmarks --quick            one seed and short runs, to see that it all works
    python -m benchmarks --cases volatility --samplers mhaar numpyro-centred --seeds 0 --scale 5
    python -m benchmarks.field              the gallery's models, against JAGS and NUTS

Run it from a checkout, with the `bench` extra installed. `particles` needs NumPy 1, so it gets an
environment of its own on first use.

Each (case, sampler, seed) is one chain in a fresh process, one at a time, with every core to itself.
Its clock starts after the imports; warm-up is all that comes before the first kept draw, compilation
included. Each run has an empty cache of compiled code. Every
sampler keeps the draws of the parameters and not of the latents. Peak memory is the worker's resident
size, libraries included and a compiler's processes left out. `benchmarks/plan.py` has every setting.

The table goes to the screen, and to a Markdown and a JSON file. A sampler that fails is named in the
table and the run goes on; the exit status is then 1, as it is for a wrong answer.
"""

import argparse
import sys
import time
from dataclasses import asdict, replace
from pathlib import Path

from benchmarks import report
from benchmarks.cases import CASES
from benchmarks.job import Job
from benchmarks.launch import ROOT, RunFailed, launch, particles_python
from benchmarks.measure import Result, measure
from benchmarks.plan import DEFAULT_CASES, PLAN, SAMPLERS, resized


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "python -m benchmarks", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--cases", nargs="+", choices=CASES, default=DEFAULT_CASES, metavar="CASE", help="of %(choices)s")
    add("--samplers", nargs="+", choices=SAMPLERS, default=SAMPLERS, metavar="NAME", help="of %(choices)s")
    add("--seeds", nargs="+", type=int, help="default: 0 1 2")
    add("--quick", action="store_true", help="seed 0, and a quarter of the warm-up and the sampling")
    add("--scale", type=float, default=1.0, help="multiply the draws and the sampling time by this")
    add("--float32", action="store_true", help="for torch and JAX; the default is float64")
    add("--timeout", type=float, default=600, help="seconds after which one run counts as failed")
    add("--particles-env", type=Path, default=ROOT / ".venv-particles", help="made if it is missing")
    add("--output", type=Path, default=report.RESULTS / "comparison", help="path, less .md and .json")
    cli = parser.parse_args()
    if not cli.scale > 0:
        parser.error("--scale must be positive")
    if not any(job.case in cli.cases and job.sampler in cli.samplers for job in PLAN):
        parser.error("none of these samplers runs on these cases")
    return cli


def select(cli: argparse.Namespace) -> list[Job]:
    """Seed by seed, so that a slow spell of the machine does not fall on all of one sampler's runs."""
    share = 0.25 if cli.quick else 1.0
    return [
        replace(resized(job, warmup=share, sampling=share * cli.scale), seed=seed, float32=cli.float32)
        for seed in cli.seeds or ([0] if cli.quick else [0, 1, 2])
        for job in PLAN
        if job.case in cli.cases and job.sampler in cli.samplers
    ]


def run(job: Job, cli: argparse.Namespace) -> Result:
    try:
        python = particles_python(cli.particles_env) if job.module == "particles_mcmc" else sys.executable
        return Result(job, measure(job.case, launch(job, cli.timeout, python)))
    except RunFailed as error:
        return Result(job, failure=str(error))


def main() -> int:
    cli = parse()
    jobs, hardware = select(cli), report.hardware(cli.float32)
    results: list[Result] = []
    for index, job in enumerate(jobs, 1):
        start = time.perf_counter()
        result = run(job, cli)
        results.append(result)
        news = f"{report.number(result.figures.ess_rate)} ESS/s" if result.figures else result.failure
        label = f"[{index}/{len(jobs)}] {job.case}, {job.sampler}, seed {job.seed}"
        print(f"{label}: {news} ({time.perf_counter() - start:.0f} s)", file=sys.stderr)

        # Saved after every run, so that an interrupted comparison leaves what it had.
        markdown = "\n\n".join([hardware, report.results_table(results), report.LEGEND])
        report.save(cli.output, markdown, {"hardware": hardware, "results": list(map(asdict, results))})
    print(markdown)
    return int(any(result.figures is None or result.figures.wrong for result in results))


if __name__ == "__main__":
    sys.exit(main())
