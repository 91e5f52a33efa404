"""An iterative method is made of an update rule, an inertia rule, a step rule and an optional anchor."""

from torchsfp.methods.anchors import Halpern, Viscosity
from torchsfp.methods.base import Method
from torchsfp.methods.conditions import ConvergenceWarning
from torchsfp.methods.contraction import ProjectionContraction
from torchsfp.methods.cq import CQ
from torchsfp.methods.double_gradient import DoubleGradient
from torchsfp.methods.extragradient import Extragradient, RegularizedExtragradient, TwoStepExtragradient
from torchsfp.methods.inertia import Alternated, Capped, ConstantInertia, Restarted, TwoStep
from torchsfp.methods.proximity import ConjugateProximity, ProximityDescent
from torchsfp.methods.schedules import Decay
from torchsfp.methods.splitting import DouglasRachford
from torchsfp.methods.steps import Adaptive, AdaptivePolyak, Armijo, ConstantStep, Diminishing, Polyak
from torchsfp.methods.superiorization import Superiorized

__all__ = [
    "CQ",
    "Adaptive",
    "AdaptivePolyak",
    "Alternated",
    "Armijo",
    "Capped",
    "ConjugateProximity",
    "ConstantInertia",
    "ConstantStep",
    "ConvergenceWarning",
    "Decay",
    "Diminishing",
    "DoubleGradient",
    "DouglasRachford",
    "Extragradient",
    "Halpern",
    "Method",
    "Polyak",
    "ProjectionContraction",
    "ProximityDescent",
    "RegularizedExtragradient",
    "Restarted",
    "Superiorized",
    "TwoStep",
    "TwoStepExtragradient",
    "Viscosity",
]
