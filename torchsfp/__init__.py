"""torchsfp solves split feasibility problems in PyTorch: it finds x in C with Ax in Q, for a batch, differentiably."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchsfp import collection, imaging, methods, nn, objectives, operators, sets, training
    from torchsfp.methods.presets import preset, presets
    from torchsfp.problem import Problem
    from torchsfp.solvers.jobs.minimize import minimize
    from torchsfp.solvers.jobs.project import project
    from torchsfp.solvers.jobs.solve import solve
    from torchsfp.solvers.run.solution import Solution, Status
    from torchsfp.study.comparison import compare

__version__ = "0.3.0"
__all__ = [
    "Problem",
    "Solution",
    "Status",
    "collection",
    "compare",
    "imaging",
    "methods",
    "minimize",
    "nn",
    "objectives",
    "operators",
    "preset",
    "presets",
    "project",
    "sets",
    "solve",
    "training",
]

# Names load on first use, so that the command line can print its help without importing torch.
_HOMES = {
    "Problem": "problem",
    "Solution": "solvers.run.solution",
    "Status": "solvers.run.solution",
    "compare": "study.comparison",
    "minimize": "solvers.jobs.minimize",
    "preset": "methods.presets",
    "presets": "methods.presets",
    "project": "solvers.jobs.project",
    "solve": "solvers.jobs.solve",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'torchsfp' has no attribute {name!r}")
    module = import_module(f"torchsfp.{_HOMES.get(name, name)}")
    globals()[name] = value = getattr(module, name) if name in _HOMES else module
    return value


def __dir__() -> list[str]:
    return __all__
