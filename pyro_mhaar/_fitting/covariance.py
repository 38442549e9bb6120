"""Updates the Gaussian fit to the parameters from warm-up draws, with shrinkage towards the previous fit.

The mean, log variances and correlations each get James-Stein-type shrinkage, which is stronger the smaller
the effective sample size.
"""

import torch
from torch import Tensor

from pyro_mhaar._core.proposals import Gaussian

# Below this effective sample size the draws understate the spread, so they may not narrow the fit overall.
_FEW = 8.0
# A relative change below this may be rounding: a move can rewrite a value that it does not change.
_ROUNDING = 1e-11


def has_moved(values: Tensor) -> Tensor:
    """Which columns of `values` `[draw, coordinate]` vary by more than rounding."""
    return values.std(0) > _ROUNDING * values.mean(0).abs()


def _shrunk(deviation: Tensor, noise: Tensor, count: int) -> Tensor:
    """Shrinks `count` deviations from the old fit, each of sampling variance `noise`, towards zero."""
    return deviation * (1 - noise * count / deviation.square().sum().clamp(min=1e-300)).clamp(min=0)


def update_fit(fit: Gaussian, draws: Tensor) -> Gaussian:
    """The fit, updated from `draws` `[step, chain, parameter]`."""
    white = fit.whiten(draws)
    flat, size = white.flatten(0, 1), white.shape[-1]
    mean, variance = flat.mean(0), flat.var(0)
    if not (moved := (variance > _ROUNDING**2) & has_moved(flat)).any():
        return fit._replace(centre=draws.mean((0, 1)))
    variance = torch.where(moved, variance, 1.0)
    jumps = white.diff(dim=0).square().mean((0, 1)) / variance
    effective = (len(flat) * jumps.mean() / 4).clamp(1, len(flat))
    log_variance = variance.log()
    if effective < _FEW:  # the chain has not crossed the posterior, so its range says little of the width
        log_variance = log_variance - log_variance.mean().clamp(max=0)
    scale = (_shrunk(log_variance, 2 / effective, size) / 2).exp()
    centre = fit.centre + fit.colour(scale * _shrunk(mean / scale, 1 / effective, size))
    if fit.scale_tril.dim() == 1:
        return Gaussian.of(fit.index, centre, fit.scale_tril * scale)
    standard = (flat - mean) / variance.sqrt()
    identity = torch.eye(size).to(flat)
    between = (standard.mT @ standard / len(flat)) * (1 - identity)
    between = _shrunk(between, 1 / effective, size * (size - 1)) * (1 - 1e-3)
    return Gaussian.of(
        fit.index, centre, (fit.scale_tril * scale) @ torch.linalg.cholesky(identity + between)
    )
