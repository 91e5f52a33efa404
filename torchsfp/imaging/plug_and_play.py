"""The unrolled method whose fixed-point map is a denoiser."""

from collections.abc import Callable
from typing import cast

import torch
from torch import Tensor, nn

from torchsfp.imaging.scene import Scene
from torchsfp.linalg import per_sample
from torchsfp.methods import Method
from torchsfp.methods.iteration import Iteration
from torchsfp.operators import Operator
from torchsfp.operators.blur import Convolution, convolve, power_of
from torchsfp.operators.inverse import conjugate_gradients
from torchsfp.problem import BoundProblem, LocalModel, Problem
from torchsfp.sets import Point

FIRST_STRENGTH = 0.12
DAMPING = 0.3
BORDER_ITERATIONS, GENERAL_ITERATIONS = 4, 15


class Measurement(Point):
    """Q = {y}, with the noise on y and a way to solve with AA*."""

    target: Tensor
    noise: Tensor
    features: Tensor

    def __init__(self, scene: Scene, noise: Tensor) -> None:
        super().__init__(scene.data)
        self.hold("noise", noise, rank=0)
        described = (noise / 0.015).log(), (scene.sharpness / 0.25).log(), scene.density.clamp(min=0.02).log()
        unblurred = (scene.sharpness > 0.99).to(noise.dtype)
        self.hold(
            "features", torch.stack(torch.broadcast_tensors(torch.ones_like(noise), *described, unblurred), 1), rank=1
        )
        self.observed, self.blurred, self.gram = scene.observed, scene.blurred, None
        if isinstance(A := scene.operator, Convolution):
            self.gram = power_of(A.spectrum)
            if A.factor > 1:  # AA* is a convolution on the coarse grid, by the kernel's subsampled autocorrelation.
                correlation = torch.fft.irfft2(self.gram, s=A.size)[..., :: A.factor, :: A.factor]
                self.gram = torch.fft.rfft2(correlation).real.relu()
        periodic = isinstance(A, Convolution) and A.factor == 1 and scene.observed is None
        self.transform = torch.fft.rfft2(scene.data) if periodic else None

    def correction(self, A: Operator, w: Tensor, damping: Tensor) -> Tensor:
        """A*(AA* + damping)⁻¹(Aw - y)."""
        if self.transform is None or self.gram is None:
            return A.adjoint(self._whitened(A, A(w) - self.target, damping))
        spectrum = cast(Convolution, A).spectrum
        residual = spectrum * torch.fft.rfft2(w) - self.transform
        result: Tensor = torch.fft.irfft2(
            spectrum.conj() * residual * (1 / (self.gram + per_sample(damping, w))), s=w.shape[-2:]
        )
        return result

    def _whitened(self, A: Operator, residual: Tensor, damping: Tensor) -> Tensor:
        """(AA* + damping)⁻¹ residual, on the observed pixels."""
        gram, observed, damping = self.gram, self.observed, per_sample(damping, residual)
        if gram is None:
            return conjugate_gradients(lambda v: A(A.adjoint(v)) + damping * v, residual, GENERAL_ITERATIONS)
        spectrum = gram + damping
        inverse = 1 / spectrum
        if observed is None:
            return convolve(residual, inverse)
        if not self.blurred:
            return observed * residual / (1 + damping)
        return conjugate_gradients(
            lambda v: observed * convolve(v, spectrum),
            observed * residual,
            BORDER_ITERATIONS,
            precondition=lambda v: observed * convolve(v, inverse),
        )


class PlugAndPlay(Method):
    """A CQ step in the metric that whitens A, then a denoiser T of falling strength σₙ.

        z = T(w - A*(AA* + ρₙ)⁻¹(Aw - y), σₙ),   ρₙ ∝ (noise/σₙ)²

    This is half-quadratic splitting (Zhang et al. 2022) with inertia. Learned, log σₙ and log ρₙ are linear in a few
    numbers that describe the measurement, which lets one model serve every kernel, mask and noise level. No
    convergence theorem covers it, since a denoiser need not be nonexpansive.
    """

    def __init__(self, iterations: int, learnable: tuple[str, ...]) -> None:
        super().__init__(iterations=iterations, learnable=tuple(name for name in learnable if name == "inertia"))
        self.schedule = nn.Parameter(torch.zeros(iterations, 5, 2)) if "step" in learnable else None

    def levels(self, target: Measurement, n: int) -> tuple[Tensor, Tensor]:
        """σₙ and ρₙ, each of shape (B,)."""
        noise, progress = target.noise, (n - 1) / max(self.iterations - 1, 1)
        strength = FIRST_STRENGTH ** (1 - progress) * (noise.square() + 0.01**2) ** (progress / 2)
        damping = DAMPING * (noise / strength).square()
        if self.schedule is None:
            return strength, damping
        factors = (target.features[..., None] * self.schedule[n - 1].to(noise.dtype)).sum(1).exp()
        return strength * factors[:, 0], damping * factors[:, 1]

    def update(self, model: LocalModel, w: Tensor, it: Iteration) -> Tensor:
        problem = model.problem
        A, target = problem.operators[0], cast(Measurement, problem.Q[0])
        strength, damping = self.levels(target, it.n)
        return problem.apply_map(w - target.correction(A, w, damping), strength)

    def check_problem(self, problem: BoundProblem) -> None:
        """`restore` builds the only problem that this method sees."""

    def needs_norm(self) -> bool:
        return False

    def restore(self, scene: Scene, noise: Tensor, prior: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        return self(Problem(scene.operator, Q=Measurement(scene, noise), fixed_point=prior), scene.start)
