"""Limits on the size of a model, and checks against the memory that is available to the process."""

import contextlib
import math
import os
from pathlib import Path

import torch

from pyro_mhaar._errors import ModelError

# Most sample sites in a model. A larger one is refused early, since set-up grows with every site.
MOST_SITES = 200_000
# Most latent coordinates in a model. A larger one is refused early, for the same reason.
MOST_COORDINATES = 5_000_000
# Rough bytes that set-up and one chain take for each site, to predict a shortage of memory.
_SITE_BYTES = 15_000
# The same for each latent coordinate.
_COORDINATE_BYTES = 2500
# Where Linux exposes control groups, which hold a container's memory limit.
_CGROUPS = Path("/sys/fs/cgroup")


def _fields(path: Path | str) -> dict[str, float]:
    """The numbers of a file with lines such as `MemAvailable: 12 kB`, in bytes. Empty if there is none."""
    try:
        rows = [line.split() for line in Path(path).read_text().splitlines()]
    except OSError:
        return {}
    numbered = [row for row in rows if len(row) > 1 and row[1].isdigit()]
    return {row[0].rstrip(":"): int(row[1]) * (1024 if row[-1] == "kB" else 1) for row in numbered}


def _free() -> float:
    """The system's available memory in bytes, or failing that its total memory, or infinity."""
    if available := _fields("/proc/meminfo").get("MemAvailable"):
        return available
    with contextlib.suppress(AttributeError, OSError, ValueError):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return math.inf


def _under_rlimits() -> float:
    """The bytes left under the process's limits on address space and data size."""
    try:
        import resource
    except ImportError:
        return math.inf
    used, room = _fields("/proc/self/status"), math.inf
    for kind, field in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            room = min(room, limit - used.get(field, 0))
    return room


def _under_cgroups() -> float:
    """The fewest bytes left in the process's control group and its ancestors, under cgroup v1 or v2."""
    places = ["/"]
    with contextlib.suppress(OSError):
        places += [line.split(":", 2)[-1] for line in Path("/proc/self/cgroup").read_text().splitlines()]
    room = math.inf
    for place in {above for own in map(Path, places) for above in (own, *own.parents)}:
        for root, limit, usage, cache in (
            (_CGROUPS, "memory.max", "memory.current", "inactive_file"),
            (_CGROUPS / "memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ):
            folder = root / str(place).lstrip("/")
            with contextlib.suppress(OSError, ValueError):
                left = int((folder / limit).read_text()) - int((folder / usage).read_text())
                room = min(room, left + _fields(folder / "memory.stat").get(cache, 0))
    return room


def available_memory(device: torch.device | None = None) -> float:
    """The bytes that the process can still allocate on `device`, by default the CPU."""
    if device is not None and device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return max(min(_free(), _under_rlimits(), _under_cgroups()), 0)


def has_memory(need: float, device: torch.device | None = None) -> bool:
    """Whether `need` bytes are available. Needs of up to 16 MiB are not checked."""
    return need <= 2**24 or need <= available_memory(device)


def require_memory(need: float, what: str, way_out: str, device: torch.device | None = None) -> None:
    """Raise `ModelError` if `need` bytes are not available."""
    if not has_memory(need, device):
        raise ModelError(
            f"{what} needs about {need / 2**30:,.1f} GB of memory, and this process can have "
            f"{available_memory(device) / 2**30:,.1f} GB more. {way_out}."
        )


def out_of_memory(error: Exception) -> bool:
    return isinstance(error, MemoryError | torch.OutOfMemoryError) or "can't allocate memory" in str(error)


def check_size(name: str, sites: int, coordinates: int, device: torch.device | None = None) -> None:
    """Raise `ModelError` if the sites and coordinates counted up to site `name` are too many."""
    way_out = "Use part of the data, put a loop's sites in a `pyro.plate`, or sum latents out"
    if sites > MOST_SITES or coordinates > MOST_COORDINATES:
        raise ModelError(
            f"By site '{name}' the model has {sites:,} sites and {coordinates:,} latent coordinates. The "
            f"limits are {MOST_SITES:,} and {MOST_COORDINATES:,}. {way_out}."
        )
    need = _SITE_BYTES * sites + _COORDINATE_BYTES * coordinates
    require_memory(need, f"The model up to site '{name}'", way_out, device)
