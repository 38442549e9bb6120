"""A proposal for the parameters that the user supplies.

The Hastings term is computed here from the user's distributions, so it cannot be given wrongly.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from pyro_mhaar._core.acceptance import Proposal, log_weight
from pyro_mhaar._errors import ModelError, name_some

from .problem import Problem


def custom_proposal(problem: Problem, function: Callable, state: Tensor) -> Proposal:
    """Draws a proposal. `function` maps the parameters' values to a distribution for each, by name."""
    sites = [problem.layout.sites[name] for name in problem.structure.params]
    current = {site.name: site.read(state).round() if site.discrete else site.read(state) for site in sites}
    forward = _distributions(function, current)
    proposed = {name: distribution.sample().to(state) for name, distribution in forward.items()}
    backward = _distributions(function, proposed)
    log_ratio, steps = torch.zeros_like(state[:, 0]), []
    for name, value in current.items():
        if proposed[name].shape != value.shape:
            raise ModelError(
                f"`proposal` draws shape {tuple(proposed[name].shape)} for '{name}', not "
                f"{tuple(value.shape)}. Give it the shape of the value passed in, whose first dimension is "
                "the chain."
            )
        back = backward[name].log_prob(value).masked_fill(~backward[name].support.check(value), -torch.inf)
        log_ratio = log_ratio + (back - forward[name].log_prob(proposed[name])).reshape(len(state), -1).sum(1)
        steps.append((proposed[name] - value).reshape(len(state), -1))
    return Proposal(state.index_add(1, problem.index, torch.cat(steps, 1)), log_weight(log_ratio))


def _distributions(function: Callable, values: dict[str, Tensor]) -> dict[str, Any]:
    distributions = function(values)
    if not isinstance(distributions, dict) or set(distributions) != set(values):
        raise ModelError(
            f"`proposal` must return a dict with a distribution for each parameter: "
            f"{name_some(list(values))}."
        )
    return distributions
