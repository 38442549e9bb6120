"""Pyro's posterior summary, effective sample size and split R-hat, in memory proportional to the draws."""

from collections.abc import Mapping

import numpy as np
import torch
from pyro.ops.stats import hpdi, split_gelman_rubin
from torch import Tensor

from pyro_mhaar._diagnostics.statistics import effective_sample_size


def _floats(draws: Tensor) -> Tensor:
    draws = draws.as_subclass(Tensor)
    return draws if draws.is_floating_point() else draws.to(torch.get_default_dtype())


def _mixing(draws: Tensor) -> dict[str, Tensor]:
    if not draws.numel():
        return dict.fromkeys(("n_eff", "r_hat"), draws[0, 0])
    enough = draws.shape[1] >= 4
    r_hat = split_gelman_rubin(draws) if enough else torch.full_like(draws[0, 0], torch.nan)
    return {"n_eff": effective_sample_size(draws), "r_hat": r_hat}


def diagnostics(samples: Mapping[str, Tensor]) -> dict[str, dict]:
    """Each site's effective sample size and split R-hat. `samples` are `[chain, draw, ...]`."""
    return {name: _mixing(_floats(draws)) for name, draws in samples.items()}


def print_summary(samples: Mapping[str, Tensor], prob: float) -> None:
    rows = []
    for name, draws in samples.items():
        if not draws.numel():
            continue
        flat = (draws := _floats(draws)).flatten(0, 1)
        columns = [
            flat.mean(0),
            flat.std(0),
            flat.median(0).values,
            *hpdi(flat, prob),
            *_mixing(draws).values(),
        ]
        statistics = torch.stack(columns, -1).reshape(-1, len(columns)).tolist()
        places = [
            "[" + ",".join(map(str, index)) + "]" if index else "" for index in np.ndindex(flat.shape[1:])
        ]
        rows += [(name + place, row) for place, row in zip(places, statistics)]
    width = max([10, *[len(label) for label, _ in rows]])
    titles = ["mean", "std", "median", f"{50 * (1 - prob):.1f}%", f"{50 * (1 + prob):.1f}%", "n_eff", "r_hat"]
    print("\n" + " " * width + "".join(f" {title:>9}" for title in titles))
    for label, row in rows:
        print(label.rjust(width) + "".join(f" {figure:>9.2f}" for figure in row))
    print()
