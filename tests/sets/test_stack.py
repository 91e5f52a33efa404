"""A product projects its pieces of one kind and size at once, and that changes no result."""

import pytest
import torch
from torch.testing import assert_close

import torchsfp as sfp
from torchsfp import sets

BATCH = 5
KINDS = {
    "Ball": lambda k: sets.Ball(torch.randn(BATCH, 4) if k == 1 else 0.5 * k, torch.rand(BATCH) if k == 2 else 1.0),
    "Box": lambda k: sets.Box(-torch.rand(4) if k else -torch.inf, [1, 2, k, torch.inf]),
    "HalfSpace": lambda k: sets.HalfSpace(torch.randn(4), torch.rand(BATCH) if k else 0.0),
    "Hyperplane": lambda k: sets.Hyperplane(torch.randn(BATCH, 4), k),
    "L1Ball": lambda k: sets.L1Ball(1 + k, center=torch.randn(4)),
    "Point": lambda k: sets.Point(torch.randn(4) if k else 2.0),
    "PositiveSemidefinite": lambda k: sets.PositiveSemidefinite(offset=k * torch.eye(2).flatten()),
    "SecondOrderCone": lambda k: sets.SecondOrderCone(),
    "Simplex": lambda k: sets.Simplex(1 + k),
    "Slab": lambda k: sets.Slab(torch.randn(4), -k, 0.5),
}


def mixed(name):
    """Pieces of one kind, with others between them."""
    pieces = [piece for k in range(4) for piece in (KINDS[name](k), sets.Box(-1, 1 + k % 2))]
    return sets.Product(pieces, [4, 1, 4, 2, 4, 3, 4, 1]), 3 * torch.randn(BATCH, 23)


@pytest.mark.parametrize("name", KINDS)
def test_it_is_each_pieces_own_projection(name):
    product, x = mixed(name)
    pieces = zip(product.factors, x.split([shape[0] for shape in product.shapes], 1), strict=True)
    assert_close(product.project(x), torch.cat([S.project(piece) for S, piece in pieces], 1))
    bound = product.prepared_for(x).bind(x)
    assert len(bound.factors) == 5
    assert_close(direction := bound.bounded_part(x), product.bounded_part(x))
    assert_close(bound.support(direction), product.support(direction))
    assert_close(bound.select(torch.tensor([3, 1]), 2).nearest(x[[3, 1]]), product.project(x)[[3, 1]])


@pytest.mark.parametrize("name", KINDS)
def test_a_projection_and_its_gradients_are_those_of_single_pieces(name, monkeypatch):
    product, u = mixed(name)
    A, u, found = torch.randn(2, 23).double(), u.double().requires_grad_(), []
    held = [t.requires_grad_() for t in product.double().tensors() if t.isfinite().all()]
    problem = sfp.Problem(A, product, sets.Point(product.project(torch.randn_like(u)).detach() @ A.T))
    for least in (3, 99):
        monkeypatch.setattr("torchsfp.sets.product.LEAST_STACKED", least)
        solution = sfp.project(u, problem.snapshot())
        assert solution.solved.all()
        found.append([solution.x, *torch.autograd.grad(solution.x.sin().sum(), [u, *held])])
    assert_close(*found, rtol=0, atol=1e-5)


def test_a_piece_that_does_not_fit_is_named():
    product = sets.Product([sets.Ball(torch.zeros(size), 1) for size in (2, 2, 3)], [2, 2, 2])
    with pytest.raises(ValueError, match="Ball's center has shape"):
        product.project(torch.zeros(1, 6))
