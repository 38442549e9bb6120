"""NumPyro's NUTS. Options: `centred` goes to the model, the rest to `NUTS`.

The kernel is stepped in compiled blocks rather than by `MCMC.run`. One compilation then serves warm-up
and sampling, none of it lands in the sampling time, and a slow run can stop at its time budget.
"""

import functools
from time import perf_counter

import jax
import numpy as np
import numpyro
from numpyro.infer import NUTS
from numpyro.infer.hmc import HMCState

from benchmarks.cases import ALL_CASES, Data
from benchmarks.job import Chain, Job
from benchmarks.samplers import numpyro_models

BLOCK = 50  # steps; enough to hide the cost of a call


def run(job: Job, data: Data) -> Chain:
    numpyro.enable_x64(not job.float32)
    names = ALL_CASES[job.case].parameters
    options = dict(job.options)
    arguments = {name: jax.numpy.asarray(values) for name, values in data.items()}
    if "centred" in options:
        arguments["centred"] = options.pop("centred")

    start = perf_counter()
    kernel = NUTS(functools.partial(getattr(numpyro_models, job.case), **arguments), **options)
    # Under jit, or JAX would compile each small operation of the initialisation on its own.
    state = jax.jit(lambda key: kernel.init(key, job.warmup, None, (), {}))(jax.random.PRNGKey(job.seed))
    constrain = kernel.postprocess_fn((), {})

    def step(state: HMCState, _: None) -> tuple[HMCState, tuple[dict[str, jax.Array], jax.Array]]:
        state = kernel.sample(state, (), {})
        values = constrain(state.z)
        return state, ({name: values[name] for name in names}, state.diverging)

    # Compiled ahead of time, so that a change of type is an error and never a hidden second compilation.
    block = jax.jit(lambda state: jax.lax.scan(step, state, length=BLOCK)).lower(state).compile()
    for _ in range(0, job.warmup, BLOCK):
        state, _ = block(state)
    jax.block_until_ready(state)
    warmed_up = perf_counter()

    blocks, divergences = [], 0
    while len(blocks) * BLOCK < job.draws and perf_counter() - warmed_up < job.seconds:
        state, (values, diverging) = block(state)
        blocks.append(values)
        divergences += int(np.asarray(diverging).sum())  # also waits for the block, as the clock needs
    draws = {name: np.concatenate([values[name] for values in blocks]) for name in names}
    return Chain(draws, warmed_up - start, perf_counter() - warmed_up, divergences=divergences)
