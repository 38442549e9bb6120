"""This project's kernels, run through `pyro.infer.MCMC` as a user runs them.

Options: `kernel`, a class of `pyro_mhaar`; the rest go to that class.
"""

from time import perf_counter

from pyro.infer import MCMC

import pyro_mhaar
from benchmarks import models
from benchmarks.cases import ALL_CASES, CASES, RACED, Data
from benchmarks.job import Chain, Job
from benchmarks.samplers.torch_setup import prepare

# The gallery is imported here, before the clock starts.
MODELS = {name: getattr(models, name) for name in CASES} | {
    name: case.module().model for name, case in RACED.items()
}


def run(job: Job, data: Data) -> Chain:
    arguments = prepare(job, data)
    names = sorted(ALL_CASES[job.case].parameters)
    model = MODELS[job.case]
    options = dict(job.options)
    kernel_class = getattr(pyro_mhaar, options.pop("kernel", "MHAARKernel"))
    warmup_ticks: list[float] = []

    def note_time(kernel: object, params: object, stage: str, step: int) -> None:
        if stage.startswith("Warmup"):
            warmup_ticks.append(perf_counter())

    start = perf_counter()
    mcmc = MCMC(
        kernel_class(model, **options),
        num_samples=job.draws,
        warmup_steps=job.warmup,
        hook_fn=note_time,
        save_params=names,
        disable_progbar=True,
    )
    mcmc.run(**arguments)
    samples = mcmc.get_samples()
    end = perf_counter()
    return Chain(
        {name: samples[name].reshape(job.draws, -1).squeeze(1).numpy() for name in names},
        warmup_seconds=warmup_ticks[-1] - start,
        sampling_seconds=end - warmup_ticks[-1],
        setup_seconds=warmup_ticks[0] - start,
    )
