"""Race pyro_mhaar against JAGS and NUTS on the models of `examples/gallery` and `benchmarks/research`.

    python -m benchmarks.field                      one seed
    python -m benchmarks.field --seeds 0 1 2
    python -m benchmarks.field --quick              short runs, to see that it all works
    python -m benchmarks.field --redraw FILE.json   the table and the chart, from saved runs

Run it from a checkout, with the `bench` extra installed and `jags` on the path.

Ours samples the gallery's models as they are written, at its defaults. JAGS gets starting values, and the
latent states that the data settle. NumPyro gets the latents summed out by hand, and Pyro's NUTS enumerates
them. `benchmarks/plan.py` has every setting.

Each run is one chain in a fresh process with an empty cache, on one core where the system allows the choice.
It is charged all its CPU time after the imports, with that of a compiler or of JAGS. Its posterior is
compared with those of the other samplers. The exit status is 1 if a run fails or two posteriors differ.
"""

import argparse
import json
import os
import sys
from dataclasses import asdict, replace
from pathlib import Path

from benchmarks import report
from benchmarks.cases import RACED
from benchmarks.field import chart, tables
from benchmarks.field.scores import Run, gaps, score
from benchmarks.job import Job
from benchmarks.launch import RunFailed, launch
from benchmarks.measure import TOLERANCE
from benchmarks.plan import FIELD_PLAN, resized
from benchmarks.samplers import jags


def parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.field",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add, samplers = parser.add_argument, sorted({job.sampler for job in FIELD_PLAN})
    add("--cases", nargs="+", choices=RACED, default=RACED, metavar="CASE", help="of %(choices)s")
    add("--samplers", nargs="+", choices=samplers, default=samplers, metavar="NAME", help=f"of {samplers}")
    add("--seeds", "--seed", nargs="+", type=int, default=[0], help="default: 0")
    add("--quick", action="store_true", help="a quarter of the warm-up and a tenth of the sampling")
    add("--scale", type=float, default=1.0, help="multiply the draws and the sampling time by this")
    add("--timeout", type=float, default=120, help="seconds, times the scale, after which a run has failed")
    add("--redraw", nargs="+", type=Path, metavar="JSON", help="run nothing, and pool these files' runs")
    add("--output", type=Path, default=report.RESULTS / "field", help="path, less .md, .json and .svg")
    cli = parser.parse_args(arguments)
    if not cli.scale > 0:
        parser.error("--scale must be positive")
    if not select(cli):
        parser.error("none of these samplers runs on these cases")
    return cli


def select(cli: argparse.Namespace) -> list[Job]:
    warmup, sampling = (0.25, 0.1) if cli.quick else (1.0, 1.0)
    return [
        replace(resized(job, warmup, sampling * cli.scale), seed=seed)
        for seed in cli.seeds
        for job in FIELD_PLAN
        if job.case in cli.cases and job.sampler in cli.samplers
    ]


def race(job: Job, timeout: float) -> Run:
    try:
        return score(job, launch(job, timeout))
    except RunFailed as error:
        return Run(job.case, job.sampler, job.seed, failure=str(error))


def save(stem: Path, hardware: str, runs: list[Run]) -> str:
    markdown = "\n\n".join([hardware, tables.summary(runs), tables.details(runs), tables.LEGEND])
    report.save(stem, markdown, {"hardware": hardware, "runs": list(map(asdict, runs))})
    return markdown


def main(arguments: list[str] | None = None) -> int:
    cli = parse(arguments)
    if cli.redraw:
        records = [json.loads(path.read_text()) for path in cli.redraw]
        hardware = " ".join(dict.fromkeys(record["hardware"] for record in records))
        runs = [Run(**fields) for record in records for fields in record["runs"]]
    else:
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])  # the workers inherit it
        hardware, jobs, runs = f"{report.hardware(float32=False)} {jags.version()}.", select(cli), []
        for index, job in enumerate(jobs, 1):
            runs.append(run := race(job, cli.timeout * max(1, cli.scale)))
            news = run.failure or f"an ESS of {run.ess:,.0f} in {run.cpu_seconds:.1f} s"
            print(
                f"[{index}/{len(jobs)}] {job.case}, {job.sampler}, seed {job.seed}: {news}", file=sys.stderr
            )
            save(cli.output, hardware, runs)  # so that an interrupted race leaves what it had
    print(save(cli.output, hardware, runs))
    chart.save(runs, Path(f"{cli.output}.svg"))
    return int(any(run.failure or any(gap > TOLERANCE for gap in gaps(run, runs).values()) for run in runs))


if __name__ == "__main__":
    sys.exit(main())
