"""Runs chains on a model without its predictions, and draws those afterwards, once for each draw."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_mhaar._audit.auditor import Auditor, Mismatch
from pyro_mhaar._core.acceptance import Info
from pyro_mhaar._engine.native.cuda.gpu import Outlook
from pyro_mhaar._engine.native.functions import Function as Native
from pyro_mhaar._engine.native.functions import new_seed
from pyro_mhaar._errors import ModelError, name_some
from pyro_mhaar._model.density.fast import RecordedModel
from pyro_mhaar._model.density.loading import Model
from pyro_mhaar._model.density.slow import SlowModel
from pyro_mhaar._model.isolation import forked_generator
from pyro_mhaar._model.sites.intake import Program
from pyro_mhaar._model.sites.layout import Output
from pyro_mhaar._model.sites.lint import given_values
from pyro_mhaar._model.structure.predictions import Predictions, unread_sites
from pyro_mhaar._problem.options import Options
from pyro_mhaar._problem.problem import Problem, checked_model

from .sampler import BLOCK_NUMBERS, LEAST_HARD, SEED_STEP, Sampler

# Predictions that are drawn at the start. If any is invalid, they stay in the chain.
_TRIALS = 16
# The most draws that are predicted in one call. Each has a fixed place in it, and so its own random numbers.
_MOST_AT_ONCE = 64
# The most elements that such a call should compute, since a short block of draws wastes the rest.
_ELEMENTS_AT_ONCE = 100_000
# The most invalid predictions in a row. More would mean that the chain is far from where they are valid.
_MOST_INVALID = 1000


def start_sampler(
    program: Program, options: Options, warmup_steps: int, given: Sequence[Mapping[str, Tensor]]
) -> Sampler:
    """The sampler for a model. It leaves predictions out of the chains, unless the user chose the moves."""
    model, start = checked_model(program, options, given[0])
    if predictions := _predictions(program, options, model, start, given[0]):
        return PredictingSampler(predictions, start, program, options, warmup_steps, given)
    return Sampler(Problem.of_model(program, options, model, start, reparameterise=True), warmup_steps, given)


def _predictions(
    program: Program, options: Options, model: Model, start: Tensor, given: Iterable[str]
) -> Predictions | None:
    """The model's predictions, or None unless they can be drawn afterwards. It runs at `start`."""
    chosen = not (options.method == options.candidates == options.proposal == "auto") or options.samplers
    if chosen or model.layout.unnormalized or not isinstance(model, RecordedModel):
        return None
    if not (
        names := unread_sites(model, {*given, *given_values(options.init_strategy), *(options.params or ())})
    ):
        return None
    predictions = Predictions(model, names)
    with forked_generator():
        states, valid = predictions(predictions.without(start).expand(_TRIALS, -1))
    if not (valid.all() and predictions.is_normalised(states)):
        return None
    try:
        Auditor(program, model).hard(start, model.layout.prior[1], LEAST_HARD / 3)
    except Mismatch:
        return None
    return predictions


class PredictingSampler(Sampler):
    """A `Sampler` whose chains leave out the `predictions`. `start` is a state of the whole model.

    Where a prediction is invalid the whole model has zero density. The chain then goes on until it has a
    valid one, which leaves the whole posterior invariant (Kac, 1947).
    """

    def __init__(
        self,
        predictions: Predictions,
        start: Tensor,
        program: Program,
        options: Options,
        warmup_steps: int,
        given: Sequence[Mapping[str, Tensor]],
    ) -> None:
        self._predictions, whole = predictions, predictions.whole
        #: The latest block with its predictions, once those have been drawn.
        self._predicted: Tensor | None = None
        problem = Problem.analyse(
            predictions.program_without(program, start), options, given[0], reparameterise=True
        )
        super().__init__(problem, warmup_steps, given)
        self.outputs = {name: Output(site.shape, site.dtype) for name, site in whole.layout.sites.items()}
        self._program, self.derived = program, whole.layout.derived
        self._auditor, self._seed = Auditor(program, whole), new_seed()
        self._at_once = max(
            1, min(_ELEMENTS_AT_ONCE // (len(given) * (predictions.tape.work + 1)), _MOST_AT_ONCE)
        )

    def keep(self, names: list[str]) -> None:
        """Every draw needs its latents, since it is valid only if its predictions are."""

    def _predict(self, states: Tensor, first: int, attempt: int = 0) -> tuple[Tensor, Tensor]:
        """`Predictions` for the draws `[draw, chain, coordinate]` from number `first` on.

        The seed, the draw's number and the `attempt` fix each, however the draws fall into blocks.
        """
        engine, model, predict = self.problem.engine, self.problem.model, self._predictions
        function = engine.function("predict", lambda: lambda rows: predict(model.outward(rows)))
        code, rows = None, [states[0]]
        if isinstance(function, Native) and (program := function.program(rows)):
            code = function.native(rows, Outlook(program.work.fixed, self._at_once * len(self.state)))
        size, parts = self._at_once if code else 1, []
        for call in range(first // size, (first + len(states) - 1) // size + 1):
            begin, end = max(call * size - first, 0), min((call + 1) * size - first, len(states))
            place = slice(first + begin - call * size, first + end - call * size)
            padded = states[begin].repeat(size, 1, 1)
            padded[place] = states[begin:end]
            assert self._seed is not None
            seed = (self._seed + SEED_STEP * ((call + 1) * (_MOST_INVALID + 1) + attempt)) % (2**63 - 1)
            if code:
                found = code([padded.flatten(0, 1)], seed, engine.threads)
            else:
                with forked_generator(seed):
                    eager = function.eager if isinstance(function, Native) else function
                    found = list(eager(padded[0].clone()))
            parts.append(
                [
                    each.expand(size * len(self.state), *each.shape[1:]).unflatten(0, (size, -1))[place]
                    for each in found
                ]
            )
        whole, valid = map(torch.cat, zip(*parts))
        return whole, valid

    def _advance(self, most: int) -> Info:
        room = BLOCK_NUMBERS // (len(self.state) * self._predictions.whole.layout.size)
        info, self._predicted = super()._advance(min(most, max(room, 1))), None
        if self.done <= self.warmup_steps:
            return info
        first = self.done - len(info.accepted) + 1
        whole, valid = self._predict(self._latest(), first)
        # The block ends with its first invalid draw, since the chains go on from that draw's replacement.
        count = len(valid) if valid.all() else int(valid.all(1).byte().argmin()) + 1
        self._predicted, valid = whole[:count], valid[count - 1]
        if not valid.all():
            self._block = self._latest()[:count].clone()
            self.state, self.done = self._block[-1].clone(), first + count - 1
            self._block[-1], self._predicted[-1] = self._until_valid(self._predicted[-1], valid)
        return Info(info.accepted[:count], info.log_ratio[:count])

    def _until_valid(self, whole: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
        """Moves each chain until its prediction is `valid`. Returns the chains' states, and the whole."""
        for attempt in range(1, _MOST_INVALID + 1):
            self.state = torch.where(
                valid[:, None], self.state, self._sweeper.sweep(self.state, self.done - 1)[0]
            )
            (again,), (now,) = self._predict(self.state[None], self.done, attempt)
            whole, valid = torch.where(valid[:, None], whole, again), valid | now
            if valid.all():
                return self.state, whole
        names = name_some(self._predictions.names)
        raise ModelError(
            f"No data depend on {names}, and {_MOST_INVALID:,} draws in a row had invalid parameters there, "
            "such as a negative rate. Correct those distributions, or name the sites in `params` to keep "
            "them in the chain."
        )

    def _audit_at(self, state: Tensor, other: Tensor) -> None:
        super()._audit_at(state, other)
        if self.slow_reason:
            self._auditor.derived = []  # the model's own code now computes them
        if self._predicted is not None:
            try:
                self._auditor.visited(self._predicted[-1, self.done % len(self.state)], seed=self.done)
            except Mismatch as mismatch:
                raise mismatch.after_warm_up() from None

    def _model_read(self, problem: Problem) -> Model:
        whole = self._predictions.whole
        if problem.slow_reason and self.derived:  # their record may be what failed the audit
            return SlowModel(self._program, whole.layout, problem.slow_reason)
        return whole

    def _states_read(self) -> Tensor:
        if self._predicted is None:
            with self.problem.at_work(len(self.state)):
                self._predicted = self._predict(self._latest(), self.done - len(self._latest()) + 1)[0]
        return self._predicted

    def restart(self, values: Mapping[str, Tensor], unused: int = 0) -> None:
        super().restart(values, unused)
        self._predicted = None

    def explain(self) -> str:
        return self._explained(self._predictions.names)

    def state_dict(self) -> dict[str, Any]:
        saved = super().state_dict()
        if not self.done:  # that may have begun the warm-up, which moves the chains
            self._predicted = None
        saved["position"]["state"] = self._states_read()[-1].clone()
        return saved

    def load_state_dict(self, saved: Mapping[str, Any]) -> bool:
        seed, tuned = self._seed, super().load_state_dict(saved)
        self._seed, self._predicted = self._seed or seed, None
        return tuned

    def _stored_states(self, problem: Problem, position: Mapping[str, Any]) -> Tensor:
        return super()._stored_states(problem, {"state": self._predictions.without(position["state"])})

    def warm_up_unseen(self, position: Mapping[str, Any], steps: int) -> None:
        super().warm_up_unseen(position, steps)
        self._block = self._predicted = None
