"""The default method on sparsity and on rank."""

import itertools

import pytest
import torch
from torch.testing import assert_close

import torchsfp as sfp
from torchsfp import Status, operators, sets


def spikes(batch, n, k, dtype=torch.float32):
    return torch.randn(batch, n, dtype=dtype) * (torch.rand(batch, n).argsort(1) < k)


def errors(found, x):
    return (found - x).flatten(1).norm(dim=1) / x.flatten(1).norm(dim=1)


def completion(batch=4, rank=3, seen=0.45, spread=1.0, dtype=torch.float32):
    left = torch.randn(batch, 40, rank, dtype=dtype) * torch.logspace(0, -1, rank, base=spread)
    return operators.Mask(torch.rand(batch, 40, 50) < seen), left @ torch.randn(batch, rank, 50, dtype=dtype)


def test_projections():
    x = torch.tensor([[1.0, -3, 2], [1, -3, 2], [1, -3, 2]])
    assert sets.Sparsity(torch.tensor([0, 2, 9])).project(x).tolist() == [[0, 0, 0], [0, -3, 2], [1, -3, 2]]
    assert sets.Sparsity(1).project(torch.tensor([[2, 3j]])).tolist() == [[0, 3j]]
    assert sets.Sparsity(2).project(torch.ones(1, 2, 3)).count_nonzero() == 2
    matrices = torch.randn(2, 3, 5, 4, dtype=torch.complex128)  # The theorem of Eckart and Young.
    assert_close(sets.Rank(2).distance(matrices), torch.linalg.svdvals(matrices)[..., 2:].flatten(1).norm(dim=1))
    assert_close(sets.Rank(9).project(matrices), matrices)


@pytest.mark.parametrize("k", [30, 60])
def test_noisy_recovery_is_no_worse_than_orthogonal_matching_pursuit(k):
    A, x = torch.randn(240, 1024) / 240**0.5, spikes(48, 1024, 30)
    b = x @ A.T + 0.01 * torch.randn(48, 240)
    found = sfp.solve(sfp.Problem(A, sets.Sparsity(k), sets.Ball(b, 0.01 * 240**0.5)))
    lengths = A.norm(dim=0)
    peer = (
        torch.from_numpy(
            pytest.importorskip("sklearn.linear_model")
            .orthogonal_mp((A / lengths).numpy(), b.T.numpy(), n_nonzero_coefs=30, precompute=True)
            .T
        )
        / lengths
    )
    assert found.method == "subspace pursuit"
    assert found.x.count_nonzero(1).max() <= k
    assert errors(found.x, x).mean() <= errors(peer, x).mean()
    assert set(found.status.tolist()) <= {Status.SOLVED, Status.STALLED}


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64])
@pytest.mark.parametrize("shared", [True, False])
def test_exact_recovery_in_any_units(shared, dtype, scale):
    k, columns = torch.tensor([0, 1, 5, 9]), torch.logspace(-1, 1, 90)
    A = scale * torch.randn(*(() if shared else (4,)), 45, 90, dtype=dtype) * columns
    x = spikes(4, 90, k[:, None], dtype) / columns
    found = sfp.solve(sfp.Problem(A, sets.Sparsity(k), sets.Point((A @ x[..., None])[..., 0])), history=True)
    assert found.solved.all()
    assert torch.equal(found.x != 0, x != 0)
    assert_close(found.x, x, rtol=1e-3, atol=1e-5)
    assert_close(found.history[-1], found.residual)


def test_a_sample_does_not_depend_on_its_batch():
    A, k = torch.randn(60, 200).double(), torch.tensor([3, 12, 20, 6])
    b = spikes(4, 200, k[:, None], A.dtype) @ A.T + 0.05 * torch.randn(4, 60)
    b[3, 0] = torch.nan
    whole = sfp.solve(sfp.Problem(A, sets.Sparsity(k), sets.Ball(b, 0.5)))
    assert whole.status[3] == Status.NOT_FINITE
    for i in range(3):
        alone = sfp.solve(sfp.Problem(A, sets.Sparsity(int(k[i])), sets.Ball(b[i], 0.5)))
        assert_close(alone.x, whole.x[i])
        assert alone.iterations == whole.iterations[i]


def test_with_no_solution_it_gives_the_best_of_all_supports():
    A, x = torch.randn(40, 12).double(), spikes(5, 12, 2, torch.float64).sign()
    b = x @ A.T + 0.1 * torch.randn(5, 40)
    fits = [
        A[:, list(pair)] @ torch.linalg.lstsq(A[:, list(pair)], b.T).solution
        for pair in itertools.combinations(range(12), 2)
    ]
    found = sfp.solve(sfp.Problem(A, sets.Sparsity(2), sets.Point(b)))
    assert not found.solved.any()
    assert_close(found.residual, (torch.stack(fits) - b.T).norm(dim=1).amin(0))


@pytest.mark.parametrize("method", [None, "byrne", "tan-qin-wang-3"])
def test_a_solution_that_is_missed_is_not_called_infeasible(method):
    A, (mask, matrices) = torch.randn(20, 80).double(), completion(2, 6, 0.27, dtype=torch.float64)
    for problem in (
        sfp.Problem(A, sets.Sparsity(12), sets.Point(spikes(8, 80, 12, A.dtype).sign() @ A.T)),
        sfp.Problem(mask, sets.Rank(6), sets.Point(mask(matrices))),
    ):
        status = sfp.solve(problem, method, max_iterations=300 if problem.C[0].count == 12 else 45).status
        assert (status != Status.SOLVED).any()
        assert (status != Status.INFEASIBLE).all()


def test_infeasible_comes_with_a_proof_that_ignores_the_sparsity():
    problem = sfp.Problem(torch.ones(2, 3).double(), sets.Sparsity(1), sets.Point(torch.tensor([1.0, 2]).double()))
    solution = sfp.solve(problem)
    gap, leak = problem.separation(solution.certificate)
    assert solution.status == Status.INFEASIBLE
    assert gap > 0.5
    assert leak < 1e-8


def test_columns_that_are_alike_do_not_end_the_search_early():
    """Pursuit often puts a spike beside its place here, and every entry of such a fit looks significant."""
    places = torch.arange(100).double()
    A, x = (-((places[:, None] - places) ** 2) / 4).exp(), spikes(8, 100, 8, torch.float64).sign()
    found = sfp.solve(sfp.Problem(A, sets.Sparsity(8), sets.Point(x @ A.T)))
    assert (errors(found.x, x) < 1e-5).sum() >= 7


def test_other_sets_and_operators():
    A, x = torch.randn(50, 150), spikes(4, 150, 7).abs()
    fourier, image = operators.Fourier(torch.rand(10, 15) < 0.3, real_input=True), x.view(4, 1, 10, 15)
    steps = spikes(4, 150, 3).cumsum(1)
    for problem, truth in (
        (sfp.Problem(A, [sets.Box(0), sets.Sparsity(7)], sets.Point(x @ A.T)), x),
        (sfp.Problem(A, [sets.Custom(torch.relu), sets.Sparsity(7)], sets.Point(x @ A.T)), x),
        (sfp.Problem(A.to_sparse(), sets.Sparsity(7), sets.Box(x @ A.T - 1e-3, x @ A.T + 1e-3)), x),
        (sfp.Problem(fourier, sets.Sparsity(7), sets.Point(fourier(image))), image),
        (sfp.Problem([A, torch.eye(150).diff(dim=0)], Q=[sets.Point(steps @ A.T), sets.Sparsity(3)]), steps),
    ):
        found = sfp.solve(problem)
        assert found.solved.all()
        assert errors(found.x, truth).max() < 2e-3


@pytest.mark.parametrize(
    "options", [{}, {"dtype": torch.float64}, {"dtype": torch.complex64}, {"spread": 100.0}, {"rank": 8, "seen": 0.6}]
)
def test_a_matrix_of_low_rank_is_completed(options):
    mask, matrices = completion(**options)
    found = sfp.solve(sfp.Problem(mask, sets.Rank(options.get("rank", 3)), sets.Point(mask(matrices))))
    assert found.solved.all()
    assert found.iterations.max() < 30
    assert errors(found.x, matrices).max() < 1e-4


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_ranks_by_sample_in_any_units(scale):
    mask, matrices = completion()
    ranks = torch.tensor([1, 2, 3, 3])
    matrices = sets.Rank(ranks).project(matrices)
    A = operators.Mask(scale * mask.mask)
    assert errors(sfp.solve(sfp.Problem(A, sets.Rank(ranks), sets.Point(A(matrices)))).x, matrices).max() < 1e-4


def test_noisy_entries_give_the_best_fit_of_that_rank():
    noisy = completion(2)[1] + 0.1 * torch.randn(2, 40, 50)
    found = sfp.solve(sfp.Problem(operators.Identity(), sets.Rank(3), sets.Point(noisy)))
    assert (found.status == Status.STALLED).all()
    assert found.iterations.max() <= 100
    assert_close(found.residual, torch.linalg.svdvals(noisy)[:, 3:].norm(dim=1), rtol=1e-4, atol=0)


@pytest.mark.parametrize("S", [sets.Sparsity(1), sets.Rank(1), sets.Product([sets.Rank(1)], [(1, 2)])])
def test_project_and_minimize_refuse(S):
    problem, u = sfp.Problem(operators.Identity(), S, sets.Box()), torch.ones(1, 2, 2)
    with pytest.raises(ValueError, match="not convex"):
        sfp.project(u, problem)
    with pytest.raises(ValueError, match="not convex"):
        sfp.minimize(sfp.objectives.L1(), problem, x0=u)


@pytest.mark.parametrize("count", [-1, 1.5, torch.nan, torch.tensor([2, -1])])
@pytest.mark.host
def test_a_count_must_be_whole(count):
    for kind in (sets.Sparsity, sets.Rank):
        with pytest.raises(ValueError, match="whole number"):
            kind(count)
