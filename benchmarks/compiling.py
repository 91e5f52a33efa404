"""Time `net.compile()` on a small problem, at several depths."""

import torch
from measure import in_new_process, interleaved, print_table, timed

import torchsfp as sfp
from torchsfp import operators, sets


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
    cases = [("tan-qin-wang-3", depth, training) for training in (False, True) for depth in (4, 24, 100)]
    cases += [("dang", 24, False), ("byrne", 24, False)]
    rows = [in_new_process(compiled, *case, frugal=False) for case in cases]
    print_table(
        ["10 × 20, batch 4", "iterations", "passes", "the first call, s", "later, ms", "speed-up over eager"], rows
    )
