"""Sparse matrices whose indices PyTorch and SciPy have not checked."""

import pytest
import torch
from scipy import sparse
from torch.testing import assert_close

import torchsfp as sfp
from torchsfp import operators, sets

pytestmark = [pytest.mark.host, pytest.mark.filterwarnings("ignore:Sparse")]


def compressed(layout, pointers, indices):
    values, shape = torch.arange(1.0, len(indices) + 1), (2, 3) if layout in ("csr", "SciPy") else (3, 2)
    if layout == "SciPy":
        return sparse.csr_array((values.numpy(), indices, pointers), shape=shape)
    build = torch.sparse_csr_tensor if layout == "csr" else torch.sparse_csc_tensor
    return build(torch.tensor(pointers), torch.tensor(indices), values, shape, check_invariants=False)


@pytest.mark.parametrize("layout", ["csr", "csc", "SciPy"])
@pytest.mark.parametrize("indices", [[0, 0, 1, 1, 2], [1, 0, 1, 2, 1]])
def test_duplicates_are_summed(layout, indices):
    dense = torch.zeros(2, 3).index_put(
        (torch.tensor([0, 0, 0, 1, 1]), torch.tensor(indices)), torch.arange(1.0, 6), True
    )
    dense = dense.T if layout == "csc" else dense
    b = dense @ torch.rand(dense.shape[1])
    solution = sfp.solve(sfp.Problem(compressed(layout, [0, 3, 5], indices), sets.Box(0, 1), sets.Point(b)))
    assert solution.solved
    assert_close(dense @ solution.x, b)


@pytest.mark.parametrize("layout", ["csr", "csc", "SciPy"])
@pytest.mark.parametrize("index", [10**8, 3, -1])
def test_an_index_out_of_range_is_refused(layout, index):
    with pytest.raises(ValueError, match=f"has the index {index}, but its shape allows only 0 to 2"):
        operators.Sparse(compressed(layout, [0, 1, 2], [0, index]))


@pytest.mark.parametrize("pointers", [[0, 9, 2], [1, 1, 2], [0, 1, 7], [0, 2]])
def test_pointers_out_of_order_are_refused(pointers):
    with pytest.raises(ValueError, match="of a sparse A"):
        operators.Sparse(compressed("csr", pointers, [0, 1]))


def test_a_coordinate_out_of_range_is_refused():
    with pytest.raises(ValueError, match="has the index 7"):
        operators.Sparse(torch.sparse_coo_tensor([[0, 7], [0, 1]], [1.0, 1], (2, 3), check_invariants=False))
