"""JAGS, through its command line, on the models in `bugs/`. Options: `modules`, to load.

The first half of warm-up adapts the samplers, and the second is burn-in.
"""

import re
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.cases import RACED, Data
from benchmarks.job import Chain, Job

MODELS = Path(__file__).parent / "bugs"


def prepare(case: str, data: Data) -> tuple[dict, dict]:
    """The data as the BUGS model takes them, and the starting values without which JAGS would stop."""
    if case == "occupancy":
        hits, visits = data.pop("seen").sum(0), data.pop("visited").sum(0)
        known = np.where(hits > 0, 1.0, np.nan)
        return data | {"hits": hits, "visits": visits, "occupied": known}, {}
    if case == "n_mixture":
        counts, visited = data.pop("counts"), data.pop("visited")
        data["year"] = data["year"] + 1
        return data | {"counts": counts[visited], "site": visited.nonzero()[1] + 1}, {
            "mice": counts.max(0) + 1
        }
    if case == "capture_recapture":
        stations, fish = data["seen"].shape
        known = np.vstack([np.ones(fish), data["seen"]])[::-1].cumsum(0)[::-1] > 0
        return data | {"stations": stations, "fish": fish, "alive": np.where(known, 1.0, np.nan)}, {}
    if case == "monitoring":
        most, (years, visits, _) = data["counts"].max(1) + 1, data["counts"].shape
        start = {"founders": most[0], "survivors": 0 * most[1:], "new": most[1:]}
        return data | {"years": years, "visits": visits}, start
    if case == "cholera":
        return data, {"cases": 2 * data["fatal"] + 1}
    return data | {"covariates": data["x"].shape[1]}, {}


def dump(values: dict) -> str:
    """In the format of R's `dump`, which lists a matrix column by column."""
    lines = []
    for name, value in values.items():
        array = np.asarray(value, dtype=float)
        items = ", ".join("NA" if np.isnan(item) else repr(item) for item in array.ravel("F").tolist())
        text = f"structure(c({items}), .Dim = c{array.shape})" if array.ndim > 1 else f"c({items})"
        lines.append(f'"{name}" <- {text}\n')
    return "".join(lines)


def read_draws(folder: Path, names: list[str]) -> dict[str, np.ndarray]:
    values = np.loadtxt(folder / "CODAchain1.txt", usecols=1, ndmin=1)
    columns: dict[str, list[np.ndarray]] = {name: [] for name in names}
    for line in (folder / "CODAindex.txt").read_text().splitlines():
        label, first, last = line.split()
        columns[label.partition("[")[0]].append(values[int(first) - 1 : int(last)])
    return {name: np.stack(found, 1) if found[1:] else found[0] for name, found in columns.items()}


def run(job: Job, data: Data) -> Chain:
    names = RACED[job.case].parameters
    known, start = prepare(job.case, dict(data))
    generator = f'".RNG.name" <- "base::Mersenne-Twister"\n".RNG.seed" <- {job.seed + 1}\n'
    script = [
        *(f"load {module}" for module in job.options.get("modules", [])),
        f'model in "{MODELS / job.case}.bug"',
        'data in "data.R"',
        "compile, nchains(1)",
        'parameters in "start.R"',
        "initialize",
        f"adapt {job.warmup // 2}",
        f"update {job.warmup // 2}",
        'parameters to "warm.R"',  # its time stamp marks the end of warm-up
        *(f"monitor {name}" for name in names),
        f"update {job.draws}",
        "coda *",
        "exit\n",
    ]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "data.R").write_text(dump(known))
        (folder / "start.R").write_text(dump(start) + generator)
        (folder / "script").write_text("\n".join(script))
        started = time.time()
        process = subprocess.run(["jags", "script"], cwd=folder, capture_output=True, text=True, check=False)
        if process.returncode or not (folder / "CODAindex.txt").exists():
            raise RuntimeError(" ".join((process.stderr or process.stdout).split()))
        draws = read_draws(folder, names)
        warmed_up = (folder / "warm.R").stat().st_mtime
        return Chain(draws, warmed_up - started, time.time() - warmed_up)


def version() -> str:
    try:
        greeting = subprocess.run(
            ["jags"], input="exit\n", capture_output=True, text=True, check=False
        ).stdout
    except FileNotFoundError:
        return "No JAGS"
    found = re.search(r"JAGS \S+", greeting)
    return found[0] if found else "JAGS"
