"""Measure the GPU's code with no GPU: in Triton's interpreter, on the tests' stand-in, and under the compiler."""

import os
import sys
from functools import partial
from pathlib import Path
from unittest.mock import patch

import torch
from families import families
from measure import in_new_process, interleaved, print_table, timed
from projection import both_passes, own_layer, stated
from torch.utils._python_dispatch import TorchDispatchMode

import torchsfp as sfp
from torchsfp import operators, sets
from torchsfp.imaging import Restorer, kernels
from torchsfp.imaging.files import sample_photo


class Operations(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += 1
        return function(*args, **(kwargs or {}))


def operations_on_cpu(work):
    with Operations() as operations:
        return work(), operations.count


def interpreted(batch=64):
    def run(case):
        u, problem = stated(case)
        solution = sfp.project(u.requires_grad_(), problem)
        return solution, solution.x.detach(), torch.autograd.grad(solution.x.sin().sum(), u)[0]

    rows = []
    for name, case in families(batch).items():
        _, *expected = run(case)
        with patch.dict(os.environ, TORCHSFP_INTERPRET="1"):
            solution, *found = run(case)
        alone = "Triton" in solution.method and "then" not in solution.method
        errors = (float((a - b).abs().max()) for a, b in zip(found, expected, strict=True))
        rows.append((name, "yes" if alone else "no", int(solution.solved.sum()), *errors))
    print_table([f"batch of {batch}", "by the kernel alone", "solved", "x off the CPU's by", "the gradient"], rows)


def on_the_stand_in(batch=4096):
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    from devices.stand_in import reset_counts, stand_in, state

    with stand_in() as device:
        rows = []
        for name, case in families(batch).items():
            layer, u = own_layer(case, device), torch.tensor(case.u).to(device)
            for _ in range(3):
                reset_counts()
                both_passes(layer, u)
            rows.append((name, state.downloaded / batch, u.nbytes // batch))
        print_table([f"a held layer, batch of {batch}", "bytes to the host for each sample", "bytes of its u"], rows)
        blur, rows = operators.Blur(kernels.gaussian(2.0)), []
        x = 0.9 * sample_photo().tensor()[..., 100:228, 200:328]
        white = blur(x) + 0.01 * torch.randn_like(x)
        cases = {"noise given": (white, 0.01), "white noise found": (white, None)}
        cases |= {"photon noise found": (torch.poisson(100 * blur(x).relu()) / 100, None)}
        cases |= {"saturated": ((2 * white).clamp(0, 1), None)}
        for name, (y, noise) in cases.items():
            _, here = operations_on_cpu(partial(Restorer.pretrained(), y, blur, noise))
            work = partial(
                Restorer.pretrained().to(device), y.to(device), operators.Blur(blur.kernel.to(device)), noise
            )
            reset_counts()
            work()
            rows.append((name, state.operations, state.operations / here, state.waits))
        print_table(["`Restorer.pretrained()` under a blur", "operations", "over the CPU's", "waits"], rows)


def compiled(name, iterations, training):
    """The compiler is warmed up on other code first, and has no cache."""
    torch.compiler.config.force_disable_caches = True
    torch.compile(torch.sin)(torch.ones(3))
    torch.manual_seed(0)
    problem = sfp.Problem(
        operators.Matrix(torch.randn(10, 20) / 8, norm=1.0), sets.Box(0, 1), sets.Point(torch.randn(4, 10))
    )
    nets = [sfp.preset(name, iterations=iterations, learnable=training) for _ in range(2)]
    nets[1].compile()
    works = {
        i: lambda net=net: net(problem).sum().backward() if training else net(problem) for i, net in enumerate(nets)
    }
    first, _ = timed(works[1], 1)
    seconds = interleaved(works)
    return name, iterations, "both" if training else "forward", first, 1e3 * seconds[1], seconds[0] / seconds[1]


if __name__ == "__main__":
    interpreted()
    in_new_process(on_the_stand_in, frugal=False)
    cases = [("tan-qin-wang-3", depth, training) for training in (False, True) for depth in (4, 24, 100)]
    cases += [("dang", 24, False), ("byrne", 24, False)]
    rows = [in_new_process(compiled, *case, frugal=False) for case in cases]
    print_table(
        ["10 × 20, batch 4", "iterations", "passes", "the first call, s", "later, ms", "speed-up over eager"], rows
    )
