"""A method with a prior put in."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import torch
from torch import Tensor

from torchsfp.imaging.network import Cascade, Relay
from torchsfp.imaging.scenes import Scene
from torchsfp.linalg import per_sample
from torchsfp.methods import Method
from torchsfp.methods.iteration import State
from torchsfp.problem import BoundProblem
from torchsfp.sets import ConvexSet
from torchsfp.sets.custom import same_shape

Denoiser = Callable[[Tensor, Tensor], Tensor]
FIRST_STRENGTH, LAST_STRENGTH = 0.12, 0.01
DAMPING = 0.3
FEATURES = 5
USUAL_NOISE, USUAL_SHARPNESS = 0.015, 0.25
"""Where the features are 0. Operators with no kernel all sit there, so that a network carries over between them."""
PATCH = 64
"""Whitened, the rules measure lengths as in a patch of this side, so that what they learn holds at every size."""
LEAST_DENSITY, UNBLURRED = 0.02, 0.99


@dataclass
class Levels:
    """The prior's strength σₙ, which falls to about the noise, and the data step's damping ρₙ ∝ (noise/σₙ)².

    Learned, log σₙ and log ρₙ are linear in a few numbers that describe the measurement, which lets one model serve
    every kernel, mask and noise level. Both have shape (iterations, B).
    """

    strength: Tensor
    damping: Tensor

    @staticmethod
    def of(scene: Scene, noise: Tensor, iterations: int, schedule: Tensor | None) -> "Levels":
        progress = torch.linspace(0, 1, iterations, dtype=noise.dtype, device=noise.device)[:, None]
        strength = FIRST_STRENGTH ** (1 - progress) * (noise.square() + LAST_STRENGTH**2) ** (progress / 2)
        damping = DAMPING * (noise / strength).square()
        if schedule is None:
            return Levels(strength, damping)
        sharpness = torch.full_like(noise, USUAL_SHARPNESS) if scene.sharpness is None else scene.sharpness
        described = (
            (noise / USUAL_NOISE).log(),
            (sharpness / USUAL_SHARPNESS).log(),
            scene.density.clamp(min=LEAST_DENSITY).log(),
        )
        unblurred = (sharpness > UNBLURRED).to(noise.dtype)
        features = torch.stack(torch.broadcast_tensors(torch.ones_like(noise), *described, unblurred), 1)
        factors = (features[..., None] * schedule[:, None].to(noise.dtype)).sum(2).exp()
        return Levels(strength * factors[..., 0], damping * factors[..., 1])


@dataclass(frozen=True)
class View:
    """One of the eight flips and turns of an image.

    Only the prior is shown the turned image. That is the same as turning the image, kernel and mask, and the result
    back, and it needs nothing of the operator.
    """

    flipped: tuple[int, ...] = ()
    transposed: bool = False

    def turned(self, x: Tensor) -> Tensor:
        x = x.flip(self.flipped) if self.flipped else x
        return x.mT.contiguous() if self.transposed else x

    def turned_back(self, x: Tensor) -> Tensor:
        x = x.mT.contiguous() if self.transposed else x
        return x.flip(self.flipped) if self.flipped else x


VIEWS = tuple(View(*view) for view in product(((), (-1,), (-2,), (-2, -1)), (False, True)))


class _Map(ConvexSet):
    """A map in the place of a projection."""

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function

    def nearest(self, x: Tensor) -> Tensor:
        return self.function(x)


class WithPrior(Method):
    """Runs a method's own iteration, with a denoiser in the place of P_C, or of T if the method has one.

    With a `scene`, the problem's operator is the identity and P_Q v is v - A*(AA* + ρₙ)⁻¹(Av - y). That is the
    problem with the rows of A made orthonormal, so ‖A‖ = 1 and a step of 1 fits the data. No convergence theorem covers
    the run, since a denoiser need not be nonexpansive.
    """

    def __init__(
        self, method: Method, denoiser: Denoiser, levels: Levels, gain: Tensor, scene: Scene | None, view: View
    ) -> None:
        super().__init__(iterations=method.iterations, checkpoint=method.checkpoint)
        self.method, self.denoiser, self.levels, self.gain, self.scene = method, denoiser, levels, gain, scene
        self.view = view

    def _during(self, problem: BoundProblem, relay: Relay) -> BoundProblem:
        """The problem as the iteration `relay.n` sees it."""
        strength, damping, scene = self.levels.strength[relay.n - 1], self.levels.damping[relay.n - 1], self.scene
        denoiser = partial(self.denoiser, relay=relay) if isinstance(self.denoiser, Cascade) else self.denoiser

        def prior(x: Tensor) -> Tensor:
            gain = per_sample(self.gain, x)
            seen = self.view.turned(gain * x)
            return self.view.turned_back(same_shape(denoiser(seen, strength), seen, "the denoiser")) / gain

        if scene is not None:
            unit = per_sample(scene.start[0].numel() ** 0.5 / (PATCH * self.gain), scene.start)
            problem = replace(problem, Q=[_Map(lambda x: x - scene.correction(x, damping))], unit=unit)
        return replace(problem, C=[_Map(prior)]) if self.method.mixing is None else replace(problem, fixed_point=prior)

    def check_problem(self, problem: BoundProblem) -> None:
        self.method.check_problem(self._during(problem, Relay()))

    def start(self, problem: BoundProblem, x0: Tensor, x1: Tensor) -> State:
        if self.method.needs_norm():
            problem.lipschitz(x0)  # Once, for the problems of all iterations.
        return self.method.start(self._during(problem, Relay()), x0, x1)

    def advance(self, problem: BoundProblem, state: State) -> State:
        relay = Relay(state.n, state.recall(Relay).sent if state.remembers(Relay) else ())
        state = self.method.advance(self._during(problem, relay), state)
        state.keep(Relay(sent=relay.sent))
        return state

    def output(self, problem: BoundProblem, state: State) -> Tensor:
        return self.method.output(self._during(problem, Relay(state.n - 1, state.recall(Relay).sent)), state)
