"""Refuses at once what cannot fit in memory."""

import os

import torch

from pyro_mhaar._errors import name_some

from .problem import Problem


def check_memory(problem: Problem, chains: int) -> None:
    """Refuse at once a number of particles that cannot fit."""
    options, device, size = problem.options, problem.layout.device, problem.layout.size
    count = options.num_particles or 4
    needs = [(8 * 6 * chains * options.paths * size, "`num_paths`", "the paths")] * (
        options.method == "some paths"
    )
    for latents in problem.groups:
        linear = options.method == "some paths" and options.candidates == "prior" and latents.covered
        pairs = count if latents.kind == "chain" and not linear else latents.width
        what = f"{count} candidates for each of the {latents.units} units of {name_some(latents.names)}"
        needs.append((8 * 12 * chains * count * pairs * latents.units, "`num_particles`", what))
    if device.type == "cuda":
        available = torch.cuda.get_device_properties(device).total_memory
    elif hasattr(os, "sysconf"):
        available = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    else:
        return
    for need, option, what in needs:
        if need > available:
            raise ValueError(
                f"Weighing {what} in {chains} chain(s) needs about {need / 2**30:,.1f} GB of memory, and the "
                f"device has {available / 2**30:,.1f} GB. Lower {option}, or run fewer chains at once."
            )
