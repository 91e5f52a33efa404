"""What holds for every operator."""

import copy
import pickle

import pytest
import torch
from catalogue import OPERATORS, make_operator
from torch.testing import assert_close

from torchsfp.linalg import inner

pytestmark = pytest.mark.parametrize("name", OPERATORS)


def true_norms(A, x):
    basis = torch.eye(x[0].numel(), dtype=x.dtype).reshape(-1, 1, *x.shape[1:]).expand(-1, *x.shape)
    columns = torch.stack([A(e.contiguous()).flatten(1) for e in basis], 2)
    return torch.linalg.matrix_norm(torch.cat([columns.real, columns.imag], 1) if columns.is_complex() else columns, 2)


def test_the_adjoint_is_exact(name):
    A, x = make_operator(name)
    y = torch.randn_like(A(x))
    for form in (A, A.bind(x)):
        assert form.adjoint(y).shape == x.shape
        assert_close(inner(form(x), y).flatten(), inner(x, form.adjoint(y)).flatten(), rtol=0, atol=1e-12)


def test_the_norm_is_safe_and_close(name):
    A, x = make_operator(name)
    ratio = A.norm(x.shape).to(x.device) / true_norms(A, x)
    assert (ratio >= 1 - 1e-6).all()
    assert (ratio <= 1.4).all()


def test_samples_do_not_affect_each_other(name):
    A, x = make_operator(name)
    spoiled = torch.stack([1e6 * x[0], x[1], x[2] * torch.nan])
    assert_close(A.adjoint(A(spoiled))[1], A.adjoint(A(x))[1])


def test_the_input_decides_the_dtype_and_is_not_written_to(name):
    A, x = make_operator(name)
    single = x.float()
    assert A(single).real.dtype == A.adjoint(A(single)).dtype == torch.float32
    assert torch.equal(single, x.float())


def test_both_directions_can_be_differentiated_twice(name):
    A, x = make_operator(name)
    y = A(x).requires_grad_()
    for function, point in ((A, x.requires_grad_()), (A.adjoint, y)):
        assert torch.autograd.gradcheck(function, point, fast_mode=True)
        assert torch.autograd.gradgradcheck(lambda v, f=function: f(v).square(), point, fast_mode=True)


def test_copies_act_alike(name):
    (A, x), (other, _) = make_operator(name), make_operator(name)
    A(x)
    duplicates = [copy.deepcopy(A), pickle.loads(pickle.dumps(A))]
    if name != "Sparse":  # Another pattern has tensors of other shapes.
        other.load_state_dict(A.state_dict())
        duplicates.append(other)
    for duplicate in duplicates:
        assert torch.equal(duplicate.adjoint(duplicate(x)), A.adjoint(A(x)))


def test_no_tensor_is_left_behind(name):
    A, x = make_operator(name)
    A(x)
    assert A.to("meta").adjoint(A(x.to("meta"))).is_meta


def test_nothing_derived_goes_stale(name):
    A, x = make_operator(name)
    A.adjoint(A(x)), A.norm(x.shape)
    fresh = copy.deepcopy(A)
    for tensor in (*A.buffers(), *fresh.buffers()):
        if tensor.is_floating_point():
            tensor.data.mul_(2)  # As a fused optimiser does, this leaves the version counter alone.
    assert_close(A.adjoint(A(x)), fresh.adjoint(fresh(x)))
    assert (A.norm(x.shape).to(x.device) >= (1 - 1e-6) * true_norms(A, x)).all()
