"""The standard samplers with which the paper compares MHAAR, provided for benchmarks.

They are Metropolis-within-Gibbs, particle Gibbs, MCMC with annealed importance sampling, and pseudo-marginal
Metropolis-Hastings. All leave the exact posterior invariant.
"""

from ._kernels import AISKernel, MwGKernel, MwPGKernel, PseudoMarginalKernel

__all__ = ["AISKernel", "MwGKernel", "MwPGKernel", "PseudoMarginalKernel"]
