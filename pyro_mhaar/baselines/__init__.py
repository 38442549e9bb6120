"""The samplers that the paper compares MHAAR with. They are exact, and are here to be measured against."""

from ._kernels import AISKernel, MwGKernel, MwPGKernel, PseudoMarginalKernel

__all__ = ["AISKernel", "MwGKernel", "MwPGKernel", "PseudoMarginalKernel"]
