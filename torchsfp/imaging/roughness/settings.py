"""The tuning of the prior for volumes, in the letters of the formula in this package's docstring."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """Fitted by gradient descent on simulated cells, shells and filaments, under widefield and confocal kernels.

    A triple (c, p, q) stands for c · (10 ‖kernel‖)^p · (signal / 3)^q, where the signal is the standard deviation of
    the stack without its noise, over that of the noise.
    """

    variation: tuple[float, float, float] = (0.11, 0.65, 0.1)
    """a. More flattens cells and clears the dark, but dims filaments."""
    roughness: tuple[float, float, float] = (0.012, 0.38, -0.37)
    """b. More smooths what is bright."""
    faint: tuple[float, float, float] = (0.39, -0.5, 0.0)
    """e, the light at which the prior starts to relax."""
    data_weight: tuple[float, float, float] = (0.09, 0.0, -0.9)
    gradient_weight: tuple[float, float, float] = (0.0026, 1.0, -1.35)
    box_weight: tuple[float, float, float] = (0.0016, 1.0, -1.35)
    """These three are the splitting's. They set the speed, not the limit."""
    weighting: float = 1.25
    """v is this power of a measurement's variance over the mean."""
    background: float = 0.1
    """The background is the level that this share of the voxels lies below."""
    repeats: int = 2
    """The iterations for each of those that a photo gets."""
    period: int = 4
    """u is found anew after so many iterations."""
    relaxation: float = 1.7


SETTINGS = Settings()
