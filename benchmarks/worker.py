"""Run one job in this process: `python -m benchmarks.worker FOLDER`.

FOLDER holds `job.json` and `data.npz`, and receives `chain.json`. Pickles would not pass between
NumPy 1 and NumPy 2.
"""

import importlib
import json
import resource
import sys
from dataclasses import asdict
from pathlib import Path

import numpy as np

from benchmarks.job import Job


def peak_megabytes() -> float:
    """This process's peak resident memory."""
    if sys.platform == "linux":
        # On Linux `ru_maxrss` survives exec, so it would report the launcher's peak if that were larger.
        fields = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
        return int(fields["VmHWM"].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def cpu_seconds() -> float:
    """Of this process, and of its children that have ended."""
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(usage.ru_utime + usage.ru_stime for usage in usages)


def main(folder: Path) -> None:
    job = Job(**json.loads((folder / "job.json").read_text()))
    with np.load(folder / "data.npz") as archive:
        data = dict(archive)
    sampler = importlib.import_module(f"benchmarks.samplers.{job.module}")
    start = cpu_seconds()
    chain = sampler.run(job, data)
    chain.cpu_seconds = cpu_seconds() - start
    chain.peak_megabytes = peak_megabytes()
    (folder / "chain.json").write_text(json.dumps(asdict(chain), default=np.ndarray.tolist))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
