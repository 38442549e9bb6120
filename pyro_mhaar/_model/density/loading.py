"""Records a model as a computation graph if it can, and otherwise falls back on running its Python code."""

import functools
import itertools
from collections.abc import Callable

import pyro
from torch import Tensor

from pyro_mhaar._errors import ModelError, name_some
from pyro_mhaar._model import progress
from pyro_mhaar._model.limits import out_of_memory
from pyro_mhaar._model.program.graph import Node, Noise, ancestors
from pyro_mhaar._model.record.cases.recording import Cases
from pyro_mhaar._model.record.memory import Escape, Read
from pyro_mhaar._model.record.model_run import GuideRun, ModelRun
from pyro_mhaar._model.sites.handlers import if_it_runs
from pyro_mhaar._model.sites.intake import Program
from pyro_mhaar._model.sites.layout import Layout
from pyro_mhaar._model.sites.survey import Survey

from .alike import unite_alike_sites
from .fast import RecordedModel
from .slow import SlowModel, drew_on_host, host_random_state, random_derived, stray_randomness

Model = RecordedModel | SlowModel
# Most operations at which to test whether the model catches an error. Each test costs a run of the model, and
# the audit guards the rest.
_RISKS_TRIED = 8


def load_model(
    program: Program, layout: Layout, state: Tensor, guide: Callable | None = None, exchange: bool = False
) -> Model:
    """The model recorded at `state`, or a `SlowModel` if it cannot be recorded.

    Unknown normalising constants are allowed only if the `exchange` algorithm will cancel them.
    """
    if layout.unnormalized and not exchange:
        raise ModelError(
            f"Site {name_some(layout.unnormalized)} is `Unnormalized`, and this kernel cannot cancel its "
            "unknown constant. Use `MHAARKernel`."
        )
    try:
        return _record(program, layout, state, guide)
    except Escape as reason:
        return slow_model(program, layout, state, str(reason))


def slow_model(program: Program, layout: Layout, state: Tensor, reason: str) -> SlowModel:
    """A `SlowModel`, checked to give a repeatable density at `state` and at some draws from the prior."""
    model = SlowModel(program, layout, reason)
    model.check_repeatable(state)
    # Only here can the set of sites vary. Prior draws detect most such models before sampling starts.
    for _ in range(max(2, min(50, 2000 // len(layout.sites)))):
        with if_it_runs():
            model.check_repeatable(Survey(layout, draws=1).run(program)[1])
    return model


def _run(program: Program, layout: Layout, state: Tensor, guided: bool) -> tuple[ModelRun, Callable]:
    """The record, and a function that tests whether the model catches an error at a given operation."""
    run = ModelRun(layout, state)
    try:
        run.record(program)
        return run, functools.partial(run.catches, program, state)
    except Read as read:
        if layout.unnormalized:  # no node would show that the constant depends on what is read
            raise
        cases = Cases(program, layout, state, read)
    return cases.record(guided), cases.catches


def _record(program: Program, layout: Layout, state: Tensor, guide: Callable | None) -> RecordedModel:
    before = host_random_state()
    progress.doing("recording the model")
    try:
        run, catches = _run(program, layout, state, guide is not None)
        model = RecordedModel(run, layout)
        _refuse_noise(run)
        model.restore_idle_priors()
        unite_alike_sites(model)
        model.log_density(state[None])
        if model.derived:
            model.reader(list(model.derived))(state[None])
    except (Escape, ModelError):
        raise
    except Exception as error:
        if out_of_memory(error):
            raise
        # The model ran in the survey. If it is at fault after all, the slow path will raise its error.
        raise Escape(f"recording failed with {type(error).__name__}: {error}") from error
    if drew_on_host(before, program, layout, state):
        raise stray_randomness("from NumPy or `random`")
    for place, line in itertools.islice(run.tracer.risks.items(), _RISKS_TRIED):
        if catches(place):
            raise Escape(f"the model catches an error that sampled values can cause, at {line}")
    if guide is not None:
        # An autoguide runs the model on its first call, which must not be recorded.
        with pyro.poutine.block(), pyro.validation_enabled(False), program.on_device():
            guide(*program.args, **program.kwargs)
        guided = GuideRun(run)
        guided.record(program._replace(function=guide))
        model.guided = guided.proposals
    return model


def _refuse_noise(run: ModelRun) -> None:
    """Raise if the density, or a site that is kept, reads random numbers drawn outside `pyro.sample`."""
    if _noise([*run.terms.values(), *run.derived.values()]):
        for (name, _), term in run.terms.items():
            if noise := _noise([term]):
                raise stray_randomness(f"site '{name}' reads those drawn at {noise.line}")
        for name, value in run.derived.items():
            if noise := _noise([value]):
                raise random_derived(name, f"it reads random numbers drawn at {noise.line}")


def _noise(nodes: list[Node]) -> Noise | None:
    return next((node.op for node in ancestors(nodes) if isinstance(node.op, Noise)), None)
