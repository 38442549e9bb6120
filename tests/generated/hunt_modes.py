"""Looks for a model with several modes on which the sampler is wrong and does not say so.

python tests/generated/hunt_modes.py FIRST LAST     the seeds from FIRST up to LAST
"""

import sys
import time
import warnings
from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np
import pyro
import torch
from multimodal import generate
from pyro.infer import MCMC
from pyro.ops.stats import effective_sample_size

from pyro_mhaar import MHAARKernel, MixingWarning

SIGMAS, NEGLIGIBLE_MASS = 4.5, 0.01
# A chain that crosses once between modes has an ESS near 2, which would excuse any answer.
LEAST_ESS = 50


@dataclass
class Verdict:
    outcome: str  # "right", "warned", "silently wrong" or "failed"
    right: bool
    detail: str = ""

    @property
    def label(self):
        return f"warned, {'right' if self.right else 'wrong'}" if self.outcome == "warned" else self.outcome


def standard_error(values):
    """By autocorrelations or by batch means, whichever is larger. A constant claims to have no error."""
    if values.min() == values.max():
        return 0.0
    batches = np.array([batch.mean() for batch in np.array_split(values, 20)])
    ess = float(effective_sample_size(torch.from_numpy(values)[None]))
    ess = min(ess, len(values)) if ess > 0 else len(values)
    error = max(values.std() / ess**0.5, batches.std(ddof=1) / len(batches) ** 0.5)
    return min(error, values.std() / LEAST_ESS**0.5)


def misses(case, draws):
    for statistic in case.statistics:
        values = np.array(statistic.of(draws), dtype=float)
        # Without a mode of mass p, a mean moves by at most sqrt(p / (1 - p)) standard deviations.
        allowance = NEGLIGIBLE_MASS if statistic.indicator else NEGLIGIBLE_MASS**0.5 * statistic.sd
        tolerance = SIGMAS * standard_error(values) + allowance
        if not abs(values.mean() - statistic.mean) <= tolerance:
            yield f"{statistic.name}: {values.mean():.3g}, not {statistic.mean:.3g} +- {tolerance:.2g}"


def classify(case, draws, warning=None):
    """Judges one chain's draws, `{site: [draw, ...]}`, given the text of its `MixingWarning`, if any."""
    draws = {name: torch.as_tensor(values).double().cpu().numpy() for name, values in draws.items()}
    wrong = list(misses(case, draws))
    if warning is not None:
        return Verdict("warned", not wrong, "; ".join([*wrong[:1], " ".join(warning.split())[:80]]))
    return Verdict("silently wrong" if wrong else "right", not wrong, "; ".join(wrong))


def examine(case, seed, warmup=1000, draws=2000):
    """Runs the default kernel on a case, and judges the run."""
    pyro.set_rng_seed(seed)
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            mcmc = MCMC(MHAARKernel(case.model), draws, warmup_steps=warmup, disable_progbar=True)
            mcmc.run()
        except Exception as error:
            return Verdict("failed", False, " ".join(f"{type(error).__name__}: {error}".split())[:200])
    mixing = (str(each.message) for each in caught if issubclass(each.category, MixingWarning))
    return classify(case, mcmc.get_samples(), next(mixing, None))


def main(first, last):
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float32)
    totals = defaultdict(Counter)
    for seed in range(first, last):
        case, start = generate(seed), time.perf_counter()
        verdict = examine(case, seed)
        totals[case.family][verdict.label] += 1
        seconds = time.perf_counter() - start
        print(f"{seed:5} {case.family:14} {verdict.label:14} {seconds:5.1f} s  {verdict.detail}", flush=True)
    overall = sum(totals.values(), Counter())
    for family, counts in [*totals.items(), ("all", overall)]:
        print(f"{family:14} " + "; ".join(f"{count} {label}" for label, count in sorted(counts.items())))
    return bool(overall["silently wrong"] or overall["failed"])


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
