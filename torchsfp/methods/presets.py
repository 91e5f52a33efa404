"""The published methods, each a row of values over an update rule."""

import difflib
import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

from torchsfp.methods.anchors import Halpern, Viscosity
from torchsfp.methods.base import Method, Options
from torchsfp.methods.contraction import ProjectionContraction
from torchsfp.methods.cq import CQ
from torchsfp.methods.double_gradient import DoubleGradient
from torchsfp.methods.extragradient import Extragradient, RegularizedExtragradient, TwoStepExtragradient
from torchsfp.methods.inertia import Alternated, Capped, TwoStep
from torchsfp.methods.proximity import ConjugateProximity, ProximityDescent
from torchsfp.methods.schedules import Decay
from torchsfp.methods.steps import Adaptive, AdaptivePolyak, Armijo, ConstantStep, Diminishing, Polyak

row: Callable[..., partial[Any]] = partial
"""A class with its values. Those that are rows themselves are built when the preset is."""

CONSTANT = row(ConstantStep)
ARMIJO = row(Armijo, gamma=1.0, shrink=0.5, mu=0.5)
WU_ARMIJO = row(ARMIJO, mu=0.3)
DONG_STEP = row(Adaptive, initial=0.3, mu=0.1, growth=1.0, increment=0.0)
TAN_STEP = row(DONG_STEP, growth=Decay(0.1, power=2, shift=1, offset=1), increment=Decay(0.1, power=2, shift=1))
DAMPED_POLYAK = row(Polyak, rho=2.0, damping=Decay(power=2, shift=1))
MA_STEP = row(AdaptivePolyak, initial=0.3, delta=0.3, growth=Decay(power=1.1, shift=1, offset=1))
FORWARD, BACKWARD = row(Alternated, theta=0.2), row(Alternated, theta=-0.2)
CAP = row(Capped, theta=0.3, epsilon=Decay(power=2), power=1)
HALPERN = row(Halpern, weight=Decay(1e-4))

PRESETS: dict[str, partial[Method]] = {
    "byrne": row(CQ, step=CONSTANT),
    "yang": row(CQ, step=row(Diminishing, rho=Decay())),
    "lopez": row(CQ, step=row(Polyak, rho=2.0)),
    "censor": row(ProximityDescent, step=CONSTANT, sets="simultaneous"),
    "dang": row(CQ, step=CONSTANT, inertia=row(CAP, power=2)),
    "sahu": row(CQ, step=CONSTANT, inertia=row(CAP, power=(1, 2)), relax_at="x"),
    "qu-xiu": row(Extragradient, step=ARMIJO),
    "shehu-gibali": row(Extragradient, step=row(ARMIJO, mu=0.1), inertia=FORWARD),
    "chen": row(Extragradient, step=ARMIJO, sets="cyclic"),
    "zhang-li": row(Extragradient, step=ARMIJO, inertia=row(Alternated, theta=0.25), sets="cyclic", relax_at="x"),
    "shehu-dong-liu": row(ProximityDescent, step=row(Polyak, rho=2.0), inertia=FORWARD),
    "tan-qin-wang-1": row(Extragradient, step=TAN_STEP, inertia=FORWARD, beta=1.3),
    "tan-qin-wang-2": row(Extragradient, step=TAN_STEP, inertia=FORWARD, beta=0.9, beta_first=True),
    "tan-qin-wang-3": row(ProjectionContraction, step=TAN_STEP, inertia=FORWARD, beta=2.0, tau=1.2),
    "tan-qin-wang-4": row(ProjectionContraction, step=TAN_STEP, inertia=BACKWARD, beta=0.9, tau=1.2, reproject=True),
    "dong-liu-yao-1": row(ProjectionContraction, step=DONG_STEP, inertia=FORWARD, tau=0.2),
    "dong-liu-yao-2": row(ProjectionContraction, step=DONG_STEP, inertia=BACKWARD, tau=0.2, reproject=True),
    "che": row(
        ConjugateProximity,
        step=row(Polyak, rho=4 * 0.7),
        inertia=row(CAP, theta=0.5, epsilon=Decay(power=3)),
        anchor=row(Viscosity, weight=Decay(1e-4), h=0.9, gamma=0.8, D=0.8),
        relax_at="x",
    ),
    "kesornprom-1": row(DoubleGradient, step=DAMPED_POLYAK),
    "kesornprom-2": row(DoubleGradient, step=DAMPED_POLYAK, anchor=HALPERN),
    "ma-liu": row(CQ, step=row(MA_STEP, delta=0.4, multiple=2), inertia=CAP, anchor=HALPERN, relax_at="x"),
    "zhang-ma-1": row(DoubleGradient, step=MA_STEP, inertia=row(CAP, power=2), relax_at="x"),
    "zhang-ma-2": row(DoubleGradient, step=MA_STEP, inertia=CAP, anchor=HALPERN, relax_at="x"),
    "ceng": row(RegularizedExtragradient, step=row(ConstantStep, scale=0.5), mixing=1.0, relaxation=0.5),
    "wu-li-xu-1": row(
        TwoStepExtragradient, step=WU_ARMIJO, inertia=row(TwoStep, outer=0.4, inner=0.0), mixing=0.1, relaxation=0.5
    ),
    "wu-li-xu-2": row(
        TwoStepExtragradient,
        step=WU_ARMIJO,
        inertia=row(TwoStep, outer=CAP(theta=0.4), inner=CAP(theta=0.2)),
        anchor=row(Viscosity, weight=Decay(shift=1), h=0.5),
        mixing=0.1,
    ),
}


def presets() -> list[str]:
    """The names that `preset` takes."""
    return list(PRESETS)


def preset(name: str, **overrides: Any) -> Method:
    """A published method with its paper's values.

    An override is any argument of the method (`iterations=16`, `beta=1.5`, `step=Armijo()`), or of its step, inertia
    or anchor (`mu=0.3`, `theta=0.1`).
    """
    if name not in PRESETS:
        close = difflib.get_close_matches(str(name).lower(), PRESETS, n=3, cutoff=0.5)
        hint = f"did you mean {' or '.join(map(repr, close))}?" if close else f"the presets are {', '.join(PRESETS)}"
        raise ValueError(f"there is no preset {name!r}: {hint}")
    rule, arguments = PRESETS[name].func, dict(PRESETS[name].keywords)
    known = {*Options.__annotations__, *inspect.signature(rule).parameters} - {"options"}
    arguments.update({key: overrides.pop(key) for key in known & set(overrides)})
    for key, part in arguments.items():
        if isinstance(part, partial):
            accepted = set(inspect.signature(part.func).parameters)
            known |= accepted
            arguments[key] = part(**{own: overrides.pop(own) for own in accepted & set(overrides)})
    if overrides:
        raise TypeError(f"{name} has no parameter {next(iter(overrides))!r}: it takes {', '.join(sorted(known))}")
    method = rule(**arguments)
    method.name = name
    return method
