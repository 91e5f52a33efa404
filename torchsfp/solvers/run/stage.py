"""A stage is one method in a plan. It makes claims, and the driver judges them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

from numpy.typing import NDArray
from torch import Tensor

from torchsfp.solvers.run.program import Estimate, Program
from torchsfp.solvers.run.tolerance import Entries, Violation

if TYPE_CHECKING:
    from torchsfp.solvers.run.attempt import Attempt
    from torchsfp.solvers.run.driver import Run

Array = NDArray[Any]


@dataclass
class Claim:
    """What a stage has found so far. The flags are on the host, one for each sample of its attempt."""

    x: Tensor
    steps: int | Array
    """The iterations that the stage has taken."""
    optimal: Array | bool = True
    """These samples are solved, if the verdict finds x feasible."""
    leaving: Array | bool = False
    """The stage gives these up, if it has not solved them."""
    resting: Array | bool = False
    """These leave at a limit that no later stage would improve on."""
    estimate: Callable[[], Estimate | None] | None = None
    """The points and multipliers, for the samples that are solved or leave."""
    direct: bool = False
    """Whether x comes from linear solves in float64, so that any error is one that the data forces."""
    on_face: bool = False
    """Whether the estimate names the face of a polyhedron on which x lies."""
    entries: Entries | None = None
    """The entries at x as it will be returned, if the stage has them at hand."""
    checked: tuple[Violation, Array] | None = None
    """The measure of x and where it is not finite, if the stage has applied the run's tolerance itself."""


@dataclass(frozen=True)
class Stage:
    """A method, with what the driver must know of it."""

    claims: Callable[["Attempt"], Iterable[Claim]]
    """Run the method. After each claim, the attempt's `running` says which samples are left."""
    suits: Callable[["Run"], bool] = lambda run: True
    """Tell whether the method can take a program. The plan passes over it if not."""
    drops: bool = True
    """Whether finished samples may be left out, which a user's code must never see."""
    skips_start: bool = False
    """Whether it can do without the test of the start, which on a tiny problem costs more than the stage."""
    finds_best_fit: bool = False
    """Whether it has use for a sample that is already proved infeasible."""
    in_float64: bool = False
    """Whether the run goes on in float64 from here, where it can."""


class Faces(Protocol):
    """The faces of a polyhedron on which a stage has found the samples' optima."""

    regular: Array
    """The samples whose face gives their derivative by q."""
    basic: Array
    """Those among them whose tight constraints are known to be independent, as the derivative by the data needs."""

    def tangent(self, gradient: Tensor) -> Tensor:
        """Return the product of the Jacobian by -q with a gradient."""

    def linearized(self, program: Program, gradient: Tensor) -> tuple[Tensor, Estimate]:
        """Return the same product, with its points and multipliers."""
