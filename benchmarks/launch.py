"""Run a job in a fresh process, so that no sampler inherits another's memory or threads."""

import json
import os
import subprocess
import sys
import tempfile
from dataclasses import asdict
from pathlib import Path

import numpy as np

from benchmarks.cases import ALL_CASES
from benchmarks.job import Chain, Job

ROOT = Path(__file__).resolve().parent.parent
PARTICLES_REQUIREMENTS = ["particles==0.4", "numpy<2"]


class RunFailed(Exception):
    """A subprocess crashed or ran out of time. The message is one line, fit for a table."""


def _call(command: list[str], timeout: float, **variables: str) -> None:
    # The checkout goes on the path so that an environment without this project can run a worker.
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    try:
        process = subprocess.run(
            command,
            env=os.environ | {"PYTHONPATH": path} | variables,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
            timeout=timeout,
            check=False,
        )
    except subprocess.TimeoutExpired:
        raise RunFailed(f"not finished after {timeout:g} s") from None
    except OSError as error:
        raise RunFailed(str(error)) from error
    # Warnings matter too: a kernel that falls back from compiled to eager says so in one.
    sys.stderr.write(process.stderr)
    if process.returncode:
        last_line = process.stderr.strip().rpartition("\n")[2]
        raise RunFailed(last_line[:160] or f"exit status {process.returncode}")


def particles_python(folder: Path) -> str:
    """The interpreter of the environment for `particles`, which is made in `folder` if need be."""
    python = folder.absolute() / "bin" / "python"
    if not python.exists():
        if folder.exists() and any(folder.iterdir()):
            raise RunFailed(f"{folder} is neither empty nor a virtual environment")
        _call([sys.executable, "-m", "venv", str(folder)], timeout=300)
        (folder / ".gitignore").write_text("*\n")
    if not any(folder.glob("lib/*/site-packages/particles")):
        print(f"Installing particles into {folder}", file=sys.stderr)
        _call([str(python), "-m", "pip", "install", "--quiet", *PARTICLES_REQUIREMENTS], timeout=900)
    return str(python)


def launch(job: Job, timeout: float, python: str = sys.executable) -> Chain:
    """Run `job` under `python` and wait for it. Raises `RunFailed`."""
    load = ALL_CASES[job.case].load
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "job.json").write_text(json.dumps(asdict(job)))
        # Made here, once, because NumPy does not promise the same random streams across versions.
        np.savez(folder / "data.npz", **(load() if job.size is None else load(job.size)))
        _call([python, "-m", "benchmarks.worker", name], timeout, PYRO_MHAAR_CACHE=str(folder / "cache"))
        fields = json.loads((folder / "chain.json").read_text())
    draws = {site: np.array(values) for site, values in fields.pop("draws").items()}
    return Chain(draws, **fields)
