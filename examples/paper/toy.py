"""The two-state toy: how the relaxation time falls with the number N of ratios averaged."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from tqdm.auto import tqdm

from pyro_mhaar._core.acceptance import staying
from pyro_mhaar._samplers.mhaar import mhaar

from .autocorrelation import Estimate
from .lab import Lab, panels

COUNTS = (1, 2, 5, 10, 30, 100, 300, 1000)
#: The cut in relaxation time that the paper reads from its figure, for each a.
PAPER = {2: 0.35, 5: 0.65, 10: 0.80}


def exact_flip_chance(a: float, count: int) -> float:
    """The paper's closed form for P^N(θ, -θ), with a flip always proposed."""
    highs = torch.arange(count + 1, dtype=torch.float64)
    mean = (highs * a + (count - highs) / a) / count
    chances = torch.distributions.Binomial(count, highs.new_tensor(1 / (1 + a))).log_prob(highs).exp()
    # The second mechanism draws from this law tilted by the mean, and so accepts as often as the first.
    return float(chances @ mean.clamp(max=1))


def flip_chance(a: float, count: int, chains: int) -> Estimate:
    """From one move of Algorithm 1 in each chain. The ratio's estimate u is a or 1/a, with mean 1."""

    def auxiliary(start: Tensor, target: Tensor, count: int) -> tuple[Tensor, Tensor]:
        high = torch.rand(len(start), count) < 1 / (1 + a)
        return target[:, None].expand(-1, count, -1), torch.where(high, math.log(a), -math.log(a))

    flips = []
    for state in torch.ones(chains, 1).split(1000):
        new, _ = mhaar(state, staying(-state), lambda x: torch.zeros_like(x[..., 0]), auxiliary, count)
        flips.append((new != state).double())
    return Estimate(float(torch.cat(flips).mean()), float(torch.cat(flips).std()) / math.sqrt(chains))


def main(arguments: Sequence[str] | None = None) -> None:
    lab = Lab("toy", __doc__, arguments)
    chains = 200 if lab.quick else max(round(20_000 * lab.scale), 200)
    figure, (by_count, by_a) = panels(1, 2)
    rows = []
    for a, cut in tqdm(PAPER.items(), disable=lab.quick):
        # The relaxation time is 1 / (2 P), and the paper's γ(N) is its ratio to that at N = 1.
        single, chances = exact_flip_chance(a, 1), [flip_chance(a, count, chains) for count in COUNTS]
        ours = [Estimate(single / value, single * error / value**2) for value, error, _ in chances]
        exact = [single / exact_flip_chance(a, count) for count in COUNTS]
        rows += [[a, "ours", *ours], [a, "exact", *[f"{value:.4f}" for value in exact]]]
        rows.append([a, "paper", *[""] * (len(COUNTS) - 1), f"about {1 - cut:.2f}"])
        (line,) = by_count.semilogx(COUNTS, exact, label=f"a = {a}")
        by_count.errorbar(COUNTS, *zip(*[time[:2] for time in ours]), fmt="o", color=line.get_color())
    lab.table(f"Relaxation time over that at N=1, from {chains} chains.", ["a", "N", *map(str, COUNTS)], rows)
    by_count.set(xlabel="N", ylabel="relaxation time / that at N=1", title="lines: exact; points: ours")
    by_count.legend()
    grid = torch.linspace(1, 10, 46).tolist()
    by_a.plot(grid, [exact_flip_chance(a, 1) / exact_flip_chance(a, 1000) for a in grid], color="black")
    by_a.set(xlabel="a", title="exact, at N=1000")
    lab.save(figure)


if __name__ == "__main__":
    main()
