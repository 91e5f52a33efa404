"""This module has the CQ update."""

from torch import Tensor

from torchsfp.methods.base import Method, projected
from torchsfp.methods.iteration import Iteration
from torchsfp.problem import LocalModel


class CQ(Method):
    """The CQ method is projected gradient descent on f (Byrne 2002; on level sets, Yang 2004).

        z = P_C(w - λ∇f(w))

    Converges for 0 < λ < 2/‖A‖², and with Polyak's steps. The default step is 1/‖A‖². Arguments are `Method`'s.
    """

    def update(self, model: LocalModel, w: Tensor, it: Iteration) -> Tensor:
        _, at_z = self.descend(it, model.evaluate(w), projected(model))
        return at_z.point
