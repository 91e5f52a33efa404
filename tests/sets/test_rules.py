"""What holds for every set."""

import copy
import pickle

import pytest
import torch
from catalogue import COMPLEX_SETS, CONVEX_SETS, EXACT_SETS, IMAGE, SETS, B
from torch.testing import assert_close

from torchsfp import sets
from torchsfp.linalg import inner

every_set = pytest.mark.parametrize("name", SETS)


@pytest.mark.parametrize("scale", [1e-30, 1e-6, 1, 1e6, 1e25])
@pytest.mark.parametrize("name", EXACT_SETS)
def test_a_projection_is_in_the_set_and_stays_put(name, scale):
    for _ in range(5):
        S = SETS[name](IMAGE)
        p = S.project(scale * torch.randn(IMAGE))
        assert S.contains(p).all()
        assert_close(S.project(p), p, rtol=0, atol=1e-5 * float(p.abs().max()))


@pytest.mark.parametrize(
    ("name", "dtype"),
    [(name, torch.float64) for name in CONVEX_SETS] + [(name, torch.complex128) for name in COMPLEX_SETS],
)
def test_no_point_of_the_set_is_nearer(name, dtype):
    S, x = SETS[name](IMAGE).double(), 2 * torch.randn(IMAGE, dtype=dtype)
    p = S.project(x)
    assert p.dtype == dtype
    assert_close(S.distance(x), (x - p).flatten(1).norm(dim=1))
    for spread in (1e-3, 0.1, 10):
        assert (inner(x - p, S.project(p + spread * torch.randn_like(x)) - p) <= 1e-10).all()


@pytest.mark.parametrize("name", [name for name in CONVEX_SETS if name != "Custom"])
def test_the_support_is_reached_at_the_projection(name):
    S, x = SETS[name](IMAGE).double(), 2 * torch.randn(IMAGE, dtype=torch.float64)
    normal = x - S.project(x)
    assert_close(S.bounded_part(normal), normal)
    assert_close(S.support(S.bounded_part(normal)), inner(normal, S.project(x)).flatten())


@every_set
def test_samples_do_not_affect_each_other(name):
    S, x = SETS[name](IMAGE), torch.randn(IMAGE)
    spoiled = torch.stack([1e6 * x[0], x[1], x[2] * torch.nan])
    assert_close(S.project(spoiled)[1], S.project(x)[1])
    assert_close(S.distance(spoiled)[1], S.distance(x)[1])


@every_set
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_input_decides_the_dtype_and_is_not_written_to(name, dtype):
    S, x = SETS[name](IMAGE).double(), torch.randn(IMAGE, dtype=dtype)
    before = x.clone()
    assert S.project(x).dtype == S.distance(x).dtype == dtype
    assert S.distance(x).shape == S.contains(x).shape == (B,)
    assert torch.equal(x, before)


@every_set
def test_gradients_match_finite_differences(name):
    S, x = SETS[name](IMAGE).double(), torch.randn(IMAGE, dtype=torch.float64, requires_grad=True)
    held = {key: tensor.clone().requires_grad_() for key, tensor in S.named_buffers()}

    def project(x, *tensors):
        return torch.func.functional_call(S, dict(zip(held, tensors, strict=True)), x)

    assert torch.autograd.gradcheck(project, (x, *held.values()), fast_mode=True)


@every_set
def test_gradients_are_finite_at_zero_and_on_the_boundary(name):
    S = SETS[name](IMAGE)
    for point in (torch.zeros(IMAGE), torch.ones(IMAGE), S.project(torch.randn(IMAGE))):
        x = point.clone().requires_grad_()
        assert torch.autograd.grad(S.project(x).sum() + S.distance(x).sum(), x)[0].isfinite().all()


@every_set
def test_copies_project_alike(name):
    S, other, x = SETS[name](IMAGE), SETS[name](IMAGE), torch.randn(IMAGE)
    other.load_state_dict(S.state_dict())
    for duplicate in (other, copy.deepcopy(S), pickle.loads(pickle.dumps(S))):
        assert torch.equal(duplicate.project(x), S.project(x))


@every_set
def test_no_tensor_is_left_behind(name):
    assert SETS[name](IMAGE).to("meta").project(torch.empty(IMAGE, device="meta")).is_meta


@pytest.mark.parametrize("name", ["Box", "Point", "Ball", "L1Ball", "Simplex", "Slab", "AffineSubspace"])
def test_a_misfit_names_both_shapes(name):
    with pytest.raises(ValueError, match=r"has shape \(3,.*\(5, 2, 6, 4\)"):
        SETS[name](IMAGE).project(torch.zeros(5, *IMAGE[1:]))


@pytest.mark.host
def test_the_released_name_of_portable_tensors_still_works():
    S = sets.Box([0.0, 0.0], 1)
    S.hold("extra", torch.ones(2), loose=True)
    state = dict(S.__getstate__())
    state["loose"] = state.pop("portable")
    (older := object.__new__(type(S))).__setstate__(state)
    assert older.portable == ("lower", "extra")
    assert older.project(torch.ones(1, 2, device="meta")).is_meta
