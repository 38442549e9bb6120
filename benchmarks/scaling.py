"""How the cost of `MHAARKernel` grows with the data and with the number of particles.

    python -m benchmarks.scaling
    python -m benchmarks.scaling --studies series --eager

Each row is a short chain in a fresh process that keeps only the parameters' draws. Set-up runs to the
end of the first warm-up step, and the time a step is the mean over the kept draws. Warm-up is free to
choose other moves or more particles at another size; `--particles` fixes their number.
"""

import argparse
import sys
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from benchmarks import report
from benchmarks.job import Job
from benchmarks.launch import RunFailed, launch


def _job(case: str, size: int, **options: int) -> Job:
    return Job(case, "mhaar", "mhaar", warmup=150, draws=100, size=size, options=options)


STUDIES = {
    "records": [_job("private_release", size) for size in (1_000, 10_000, 100_000)],
    "series": [_job("linear_gaussian", size) for size in (1_000, 10_000)],
    "particles": [
        _job(case, size, num_particles=count)
        for case, size in [("private_release", 1_000), ("linear_gaussian", 100)]
        for count in (4, 8, 16, 32, 64)
    ],
}


@dataclass(frozen=True)
class Cost:
    setup_seconds: float
    warmup_seconds: float  # set-up included
    step_milliseconds: float
    peak_megabytes: float


@dataclass(frozen=True)
class Row:
    job: Job
    cost: Cost | None = None
    failure: str | None = None

    def cells(self) -> list[str]:
        particles = str(self.job.options.get("num_particles", "chosen in warm-up"))
        figures = map(report.number, asdict(self.cost).values()) if self.cost else [f"FAILED: {self.failure}"]
        return [self.job.case, f"{self.job.size:,}", particles, *figures]


def run(job: Job, timeout: float) -> Row:
    try:
        chain = launch(job, timeout)
    except RunFailed as error:
        return Row(job, failure=str(error))
    step = 1000 * chain.sampling_seconds / chain.length
    return Row(job, Cost(chain.setup_seconds, chain.warmup_seconds, step, chain.peak_megabytes))


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.scaling",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
    add("--particles", type=int, help="num_particles, in the studies that vary the data")
    add("--eager", action="store_true", help="pass jit_compile=False, and not True")
    add("--float32", action="store_true", help="the default is float64")
    add("--timeout", type=float, default=600, help="seconds after which one run counts as failed")
    add("--output", type=Path, default=report.RESULTS / "scaling", help="path, less .md and .json")
    return parser.parse_args()


def main() -> int:
    cli = parse()
    shared = {"jit_compile": not cli.eager}
    if cli.particles is not None:
        shared |= {"num_particles": cli.particles}
    rows = []
    for study in cli.studies:
        for job in STUDIES[study]:
            rows.append(run(replace(job, options=shared | job.options, float32=cli.float32), cli.timeout))
            print(", ".join(rows[-1].cells()), file=sys.stderr)

    hardware = report.hardware(cli.float32)
    header = ["case", "size", "particles", "set-up, s", "set-up and warm-up, s", "ms a step", "peak MB"]
    parts = [f"{hardware} {'Eager' if cli.eager else 'Native'}."]
    parts.append(report.table(header, [row.cells() for row in rows]))
    markdown = "\n\n".join(parts)
    record = {"hardware": hardware, "results": list(map(asdict, rows))}
    report.save(cli.output, markdown, record)
    print(markdown)
    return int(any(row.failure for row in rows))


if __name__ == "__main__":
    sys.exit(main())
