"""This package has a problem as the user states it, as bound to one run, and as modelled in one iteration."""

from torchsfp.problem.bound import BoundProblem
from torchsfp.problem.model import Evaluation, LocalModel
from torchsfp.problem.statement import Problem

__all__ = ["BoundProblem", "Evaluation", "LocalModel", "Problem"]
