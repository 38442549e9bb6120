"""Coal-mining change points: burn-in and autocorrelation time against the number N of births averaged."""

from collections.abc import Sequence

import torch
from pyro.infer.autoguide import init_to_value

from pyro_mhaar import ReversibleJumpKernel

from ..coal import YEAR, load_dates, model
from .autocorrelation import Estimate, autocorrelation_time, jackknife
from .lab import Lab, panels, plot_times

COUNTS, BRIDGES = (1, 10, 130), (10, 30, 100)
#: One change, in 1890, with rates that fit. From rates that do not, most births help and k overshoots.
START = {"k": 1, "first_rate": 3.1 / YEAR, "times": [39.5 * YEAR], "rates": [0.9 / YEAR]}


def main(arguments: Sequence[str] | None = None) -> None:
    lab = Lab("change_points", __doc__, arguments)
    data = [load_dates()]
    kernels = {f"N={n}": ReversibleJumpKernel(model, num_particles=n) for n in lab.some(COUNTS)}
    annealed = {f"N=1, annealed with T={bridges}": bridges for bridges in lab.some(BRIDGES)}
    for label, bridges in annealed.items():
        kernels[label] = ReversibleJumpKernel(model, num_particles=1, annealing_steps=bridges)
    kernels["defaults"] = ReversibleJumpKernel(model)
    runs = {
        label: lab.run(
            label, kernel, data, ["k"], chains=16, steps=1200 if label in annealed else 3000, warmup=200
        )
        for label, kernel in kernels.items()
    }
    pooled = torch.cat([run.draws["k"] for run in runs.values()], 1).double()
    times = {
        label: autocorrelation_time(run.draws["k"].double(), pooled.var()) for label, run in runs.items()
    }

    figure, (by_count, by_draw) = panels(1, 2)
    burn_in: dict[str, Estimate] = {}
    for count in lab.some(COUNTS):
        start = init_to_value(values={name: torch.tensor(value) for name, value in START.items()})
        kernel = ReversibleJumpKernel(model, num_particles=count, init_strategy=start)
        draws = lab.run(f"burn-in, N={count}", kernel, data, ["k"], chains=200, steps=150).draws["k"].double()
        # The area under the share of the way still to go: for an exponential approach, the time constant.
        burn_in[f"N={count}"] = jackknife(torch.mean, ((pooled.mean() - draws) / (pooled.mean() - 1)).sum(1))
        by_draw.plot(draws.mean(0), label=f"N={count}")

    rows = [
        [label, "{} × {}".format(*run.draws["k"].shape), run.move_rate("k"), times[label]]
        + [burn_in.get(label, ""), f"{1000 * run.seconds:.2f}"]
        for label, run in runs.items()
    ]
    header = ["sampler", "chains × draws", "share of moves", "time", "burn-in", "CPU ms a draw"]
    lab.table("Autocorrelation time and burn-in of k, the number of change points.", header, rows)
    chances = [jackknife(torch.mean, (pooled == k).double()) for k in range(1, 8)]
    lab.table("The posterior, from all runs.", ["k", *map(str, range(1, 8))], [["P(k)", *chances]])
    plot_times(by_count, "annealed: T bridges", lab.some(BRIDGES), [times[label] for label in annealed])
    plot_times(by_count, "averaged: N births", lab.some(COUNTS), [times[f"N={n}"] for n in lab.some(COUNTS)])
    by_count.set(xlabel="N or T")
    by_draw.axhline(pooled.mean(), color="black", linewidth=0.8)
    by_draw.set(xlabel="draw", ylabel="ensemble mean of k")
    by_count.legend()
    by_draw.legend()
    lab.save(figure)


if __name__ == "__main__":
    main()
