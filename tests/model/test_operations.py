"""An operation with no rule of its own gives each row of a batch the answer that it has alone."""

import pytest
import torch

from pyro_mhaar._model.program.operations import Bound, Mapped, Slot


@pytest.mark.parametrize("rows", range(1, 6))
@pytest.mark.parametrize("plate", [1, 4])
def test_rows_are_not_mistaken_for_a_dimension_of_another_operand(rows, plate):
    matrices, columns = (
        torch.randn(rows, plate, 2, 2).double() + 3 * torch.eye(2),
        torch.randn(rows, 2, 1).double(),
    )
    solve = Bound(torch.ops.aten._linalg_solve_ex.default, (Slot(0), Slot(1)), output=0)
    together = Mapped(solve, (3, 2), (plate, 2, 1), torch.float64)(matrices, columns)
    torch.testing.assert_close(together, matrices.inverse() @ columns[:, None])
