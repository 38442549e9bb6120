"""Computes ArviZ's `log_likelihood` group: pointwise, or marginal over each independent unit's latents."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_mhaar._batched.group import isolated
from pyro_mhaar._errors import ModelError
from pyro_mhaar._kernels.reversible_jump import ReversibleJumpKernel
from pyro_mhaar._model.density.fast import RecordedModel
from pyro_mhaar._model.sites.intake import Program, naming_sites

from .marginal import marginals
from .observed import LogLikelihood, is_penalty, variables
from .pointwise import pointwise
from .recorded import record
from .replay import LikelihoodReplay, draw_at


def check_request(log_likelihood: Any, latents: Any) -> None:
    if not (isinstance(log_likelihood, bool | str) and log_likelihood in (False, True, "marginal")):
        raise ValueError(f'`log_likelihood` must be False, True or "marginal", but is {log_likelihood!r}.')
    if latents is None:
        return
    if log_likelihood != "marginal":
        raise ValueError(
            '`latents` names the sites to integrate out, so it needs `log_likelihood="marginal"`.'
        )
    if not isinstance(latents, Sequence) or not all(isinstance(name, str) for name in latents):
        raise ValueError(f"`latents` must be a list of site names, but is {latents!r}.")


def _recorded(kernel: Any, program: Program, draw: Mapping[str, Tensor]) -> RecordedModel | str:
    """The recorded model, or the reason why it cannot be recorded."""
    if isinstance(kernel, ReversibleJumpKernel):
        return f"site '{kernel._own.index}' changes the model's size"
    if not (reason := getattr(kernel, "_slow_reason", None)):
        if isinstance(model := record(program, draw), RecordedModel):
            return model
        reason = model.reason
    return f"the model cannot be recorded: {reason}"


def log_likelihoods(
    kernel: Any, program: Program, draws: Mapping[str, Tensor], marginal: bool, latents: Sequence[str] | None
) -> dict[str, LogLikelihood]:
    """The log-likelihoods by variable, at `draws` `[draw, ...]`.

    With `marginal`, variables that depend on none of the integrated latents are still pointwise.
    """
    with isolated(), naming_sites(), torch.no_grad():
        first = LikelihoodReplay(program, draw_at(draws, 0))
        data = variables(first.terms, whole_events=True)
        data = [variable for variable in data if not is_penalty(variable, data)]
        model = _recorded(kernel, program, draw_at(draws, 0))
        by_variable: dict[str, LogLikelihood] = {}
        if marginal:
            if isinstance(model, str):
                raise ModelError(
                    f"The independent units of '{data[0].name}' cannot be found, since {model}. Use "
                    "`log_likelihood=True`, or write a model of fixed size with tensor operations only."
                )
            by_variable, done = marginals(
                model, draws, first, [latents] if isinstance(latents, str) else latents
            )
            data = [variable for variable in data if variable.name not in done]
        if data:
            by_variable |= pointwise(None if isinstance(model, str) else model, program, draws, first, data)
        return by_variable
