"""Estimates the memory that a run needs, and refuses before it starts if that is too much."""

from pyro_mhaar._errors import name_some
from pyro_mhaar._model.limits import require_memory

from .problem import Problem

# A rough count of the copies of the state that a move holds at once.
_COPIES = 20


def check_memory(problem: Problem, chains: int) -> None:
    """Raises an error if the particles, paths or chains cannot fit in memory."""
    options, device, size = problem.options, problem.layout.device, problem.layout.size
    count = options.num_particles or 4
    needs = [(8 * 6 * chains * options.paths * size, "`num_paths`", "the paths")] * (
        options.method == "MHAAR-S"
    )
    for latents in problem.groups:
        linear = options.method == "MHAAR-S" and options.candidates == "prior" and latents.covered
        pairs = count if latents.kind == "chain" and not linear else latents.dimension
        what = f"{count} candidates for each of the {latents.units} units of {name_some(latents.names)}"
        needs.append((8 * 12 * chains * count * pairs * latents.units, "`num_particles`", what))
    for need, option, what in needs:
        require_memory(
            need,
            f"Evaluating {what} in {chains} chain(s)",
            f"Lower {option}, or run fewer chains at once",
            device,
        )
    require_memory(
        8 * _COPIES * chains * size, f"Moving {chains:,} chains", "Run fewer chains at once", device
    )


def check_room_for_draws(draws: int, numbers: int, each_draw: int = 0) -> None:
    """Raises an error if the draws cannot fit in memory.

    Each has `numbers` values, which are briefly held twice, and `each_draw` further bytes.
    """
    require_memory(
        draws * (16 * numbers + each_draw),
        f"Keeping {draws:,} draws of {numbers:,} numbers",
        "Name the sites that you need in `save_params`, or keep fewer draws",
    )
