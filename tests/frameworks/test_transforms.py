"""`torch.compile`, `torch.export`, `torch.func`, autocast and the gradient modes."""

import pytest
import torch
from catalogue import (
    DENSE_OPERATORS,
    DIRECT_METHODS,
    IMAGE,
    METHODS,
    OPERATORS,
    SETS,
    feasible_data,
    l1_problem,
    make_method,
    problem_with_operator,
    problem_with_set,
)
from torch._dynamo.testing import CompileCounterWithBackend
from torch.testing import assert_close

import torchsfp as sfp
from torchsfp import operators, sets
from torchsfp.imaging import Poisson, RestorationLayer, Restorer, kernels
from torchsfp.imaging.noise import Noise
from torchsfp.imaging.noise.stopband import raised_to_stopband

PARTS = [(problem_with_set, name) for name in SETS] + [(problem_with_operator, name) for name in OPERATORS]


def check_compiled(function, draw, parameters=(), backend="aot_eager_default_partitioner"):
    """One graph serves new data, and matches eager mode forward and backward."""
    torch.compiler.reset()
    counter = CompileCounterWithBackend(backend)
    compiled = torch.compile(function, backend=counter, fullgraph=True)
    for _ in range(2):
        inputs = [t.requires_grad_() for t in draw()]
        results = [f(*inputs) for f in (compiled, function)]
        gradients = [
            torch.autograd.grad(x.square().sum(), [*inputs, *parameters], materialize_grads=True) for x in results
        ]
        assert_close(*results)
        assert_close(*gradients)
    assert counter.frame_count == 1
    assert counter.op_count > 0


@pytest.mark.parametrize(
    "name",
    [name if name == "tan-qin-wang-3" else pytest.param(name, marks=pytest.mark.slow) for name in DIRECT_METHODS],
)
@pytest.mark.usefixtures("short_loops")
def test_methods_compile_with_the_problem_built_inside(name):
    method = make_method(name, iterations=3, learnable=True)
    check_compiled(lambda *data: method(l1_problem(*data)), feasible_data, list(method.parameters()))


@pytest.mark.slow
@pytest.mark.parametrize("name", SETS)
def test_sets_compile_when_built_inside(name, monkeypatch):
    method, drawn = sfp.preset("lopez", iterations=2), torch.rand(400, dtype=torch.float64)

    def fixed(*shape):
        size = torch.Size(shape[0] if isinstance(shape[0], tuple) else shape)
        return drawn[: size.numel()].reshape(size)

    monkeypatch.setattr(torch, "rand", fixed)
    monkeypatch.setattr(torch, "randn", fixed)

    def run(x0):
        return method(sfp.Problem(operators.Identity(), Q=[SETS[name](IMAGE), sets.Point(0.3)]), x0)

    check_compiled(run, lambda: [torch.empty(IMAGE, dtype=torch.float64).normal_()])


@pytest.mark.slow
@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.usefixtures("short_loops")
def test_operators_compile(name):
    (problem, x0), method = (
        problem_with_operator(name),
        sfp.preset("byrne" if name in DENSE_OPERATORS else "lopez", iterations=2),
    )
    A, Q = problem.double().pairs()[0]
    check_compiled(lambda x: method(sfp.Problem(A, Q=Q), x), lambda: [torch.randn_like(x0).double()])


@pytest.mark.slow
def test_the_default_compiler_matches_eager_mode():
    method = sfp.preset("dang", iterations=2, learnable=True)

    def run(A, b, radius):
        return method(l1_problem(operators.Matrix(A, norm=1.2), b, radius))

    check_compiled(run, feasible_data, list(method.parameters()), "inductor")


@pytest.mark.slow
@pytest.mark.parametrize("border", ["circular", "valid"])
@pytest.mark.parametrize("learned", [False, True])
def test_restorers_compile(learned, border, request):
    if not (learned and border == "valid"):  # The largest graph is compiled at its full length.
        request.getfixturevalue("short_loops")
    model = (Restorer.untrained(iterations=2, widths=(4, 4)) if learned else Restorer(iterations=2)).double()

    def draw():
        return torch.rand(2, 1, 12, 10, dtype=torch.float64), torch.rand(3, 3, dtype=torch.float64)

    check_compiled(lambda y, kernel: model(y, operators.Blur(kernel, border)), draw, list(model.parameters()))


@pytest.mark.slow
@pytest.mark.usefixtures("short_loops")
def test_a_restorer_of_coils_compiles(monkeypatch):
    monkeypatch.setattr("torchsfp.imaging.priors.total_variation.ITERATIONS", 1)
    monkeypatch.setattr("torchsfp.imaging.priors.plug_and_play.CLOSING_STEPS", 1)
    model, mask = Restorer.untrained(iterations=1, widths=(4,), complex=True).double(), torch.rand(12, 10) < 0.7

    def restore(y, maps):
        A = operators.Compose(operators.Fourier(mask), operators.Coils(torch.view_as_complex(maps)))
        return torch.view_as_real(model(mask * torch.view_as_complex(y), A))

    check_compiled(restore, lambda: list(torch.randn(2, 1, 2, 12, 10, 2).double().clone()), [model.schedule])


@pytest.mark.slow
@pytest.mark.usefixtures("short_loops")
@pytest.mark.parametrize("with_Q", [False, True])
def test_a_layer_and_a_users_sets_compile(with_Q):
    net, A = Restorer.untrained(iterations=1, widths=(4,)), operators.Blur(kernels.gaussian(0.6, 3))
    layer = RestorationLayer(net, A, 0.05, mean=0.5, std=0.5, C=sets.Box(0.1, 0.9)).double()

    def restore(y):  # Each measurement is of one pixel here, so the compiled iterations end where the eager ones do.
        return net(y, C=layer.C[0], Q=sets.Box(y - 0.2, y + 0.2)) if with_Q else layer(y)

    check_compiled(restore, lambda: [torch.rand(2, 1, 12, 10, dtype=torch.float64)], [net.schedule])


@pytest.mark.slow
def test_the_noise_in_a_blurs_stopband_compiles():
    def level(y, kernel):
        return raised_to_stopband(Noise(y.new_full((2,), 0.01)), y, kernel, None).level

    check_compiled(level, lambda: [torch.rand(2, 3, 40, 70).double(), kernels.gaussian(1.5).double()])


def test_a_projection_inside_a_compiled_model_runs_eagerly():
    layer = sfp.nn.Projection(sfp.Problem(torch.ones(1, 4), Q=sets.Point(1)))
    x = torch.compile(lambda u: 2 * layer(u.sin()), backend="eager")(torch.randn(2, 4))
    assert_close(x.sum(1), torch.full((2,), 2.0), rtol=0, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("learned", [False, True])
@pytest.mark.usefixtures("short_loops")
def test_restorers_export(learned):
    class Deblurring(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.restorer = Restorer.untrained(iterations=2, widths=(4, 4)) if learned else Restorer(iterations=2)

        def forward(self, y, kernel):
            return self.restorer(y, operators.Blur(kernel))

    model, (first, second) = Deblurring(), ((torch.rand(2, 1, 12, 10), torch.rand(3, 3)) for _ in range(2))
    assert_close(torch.export.export(model, first).module()(*second), model(*second))
    assert_close(torch.export.export(model.restorer, first[:1]).module()(second[0]), model.restorer(second[0]))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["photos", "sensing"])
@pytest.mark.usefixtures("short_loops")
def test_shipped_restorers_export_with_a_dynamic_batch(name):
    A = operators.Identity() if name == "photos" else operators.Blockwise(torch.randn(8, 16) / 4)
    restorer, y = Restorer.pretrained(name), A(torch.rand(5, 1, 16, 16))

    class Restoring(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.restorer, self.A = restorer, A

        def forward(self, y):
            return self.restorer(y, self.A, None if name == "photos" else 0.0)

    program = torch.export.export(Restoring(), (y[:2].clone(),), dynamic_shapes=({0: torch.export.Dim("batch")},))
    assert_close(program.module()(y), Restoring()(y))


@pytest.mark.parametrize("name", DIRECT_METHODS)
@pytest.mark.usefixtures("short_loops")
def test_vmap_of_grad_through_methods(name):
    (A, b, radius), method = feasible_data(), make_method(name, iterations=3)

    def loss(b, radius):
        return method(l1_problem(A, b, radius)).square().sum()

    each = torch.func.vmap(torch.func.grad(loss))(b[:, None], radius[:, None] / 2)
    assert_close(each[:, 0], torch.autograd.grad(loss(b.requires_grad_(), radius / 2), b)[0])


@pytest.mark.parametrize(("build", "name"), PARTS)
@pytest.mark.usefixtures("short_loops")
def test_every_mode_gives_one_answer(build, name):
    (problem, x0), method = build(name), sfp.preset("byrne", iterations=2)
    problem, starts = problem.double(), torch.stack([x0, -x0]).double()
    expected = method(problem, starts.requires_grad_()[1])
    gradient = torch.autograd.grad(expected.square().sum(), starts)[0][1]
    starts = starts.detach()
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            assert_close(method(problem, starts[1]), expected)
    assert_close(torch.func.vmap(torch.func.grad(lambda x: method(problem, x).square().sum()))(starts)[1], gradient)
    checkpointed = sfp.preset("byrne", iterations=2, checkpoint=True)(problem, starts.requires_grad_()[1])
    assert_close(torch.autograd.grad(checkpointed.square().sum(), starts)[0][1], gradient)


@pytest.mark.parametrize(("build", "name"), PARTS)
@pytest.mark.usefixtures("short_loops")
def test_autocast_leaves_sets_and_operators_in_float32(build, name):
    (problem, x0), method = build(name), sfp.preset("byrne", iterations=2)
    with torch.autocast("cpu", torch.bfloat16):
        mixed = method(problem, x0.bfloat16())
    assert_close(mixed, method(problem, x0.bfloat16().float()))


@pytest.mark.parametrize("name", METHODS)
def test_autocast_leaves_methods_in_float32(name):
    problem, method = l1_problem(*feasible_data(dtype=torch.float32)), make_method(name, iterations=3)
    with torch.autocast("cpu", torch.bfloat16):
        mixed = method(problem)
    assert_close(mixed, method(problem))


@pytest.mark.slow
@pytest.mark.usefixtures("short_loops")
def test_finding_and_stating_real_noise_compiles():
    model = Restorer.untrained(iterations=1, widths=(4,), real_noise=True).double()

    def draw():
        return torch.poisson(torch.linspace(1, 20, 48).expand(2, 1, 48, 48)).double() / 20, torch.rand(2).double()

    check_compiled(lambda y, gain: model(y) + model(y, noise=Poisson(gain), clip=False), draw, [model.schedule])
