"""A transform of counts that is linear near zero and logarithmic far from it.

A rate multiplies counts, so their posterior follows a curved ridge that is nearly straight in their
logarithms. Unlike a logarithm, this transform is defined for every real number.
"""

from typing import NamedTuple

from torch import Tensor


class Sinh(NamedTuple):
    """z = `knee` sinh ε. The log-determinant leaves out its constant."""

    knee: float

    def forward(self, standard: Tensor) -> Tensor:
        return self.knee / 2 * (standard.exp() - standard.exp().reciprocal())

    def inverse(self, values: Tensor) -> Tensor:
        return (values / self.knee).asinh()

    def log_det(self, standard: Tensor) -> Tensor:
        return (standard.exp() + standard.exp().reciprocal()).log().sum(-1)
