"""These settings tune the prior for volumes, in the letters of the formula in this package's docstring."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """These were fitted by gradient descent on simulated cells, shells and filaments, under widefield and confocal
    kernels.

    A triple (c, p, q) stands for c · (10 ‖kernel‖)^p · (signal / 3)^q, where the signal is the standard deviation of
    the stack without its noise, over that of the noise.
    """

    variation: tuple[float, float, float] = (0.115, 0.33, 0.11)
    """This is a, the weight of the variation. More flattens cells and clears the dark, but dims filaments."""
    roughness: tuple[float, float, float] = (0.025, 0.85, -0.37)
    """This is b, the weight of the roughness. More smooths what is bright."""
    faint: tuple[float, float, float] = (0.41, -0.3, 0.13)
    """This is e, the light at which the prior starts to relax."""
    data_weight: tuple[float, float, float] = (0.073, -0.24, -0.96)
    gradient_weight: tuple[float, float, float] = (0.0066, 1.0, -1.8)
    box_weight: tuple[float, float, float] = (0.0035, 1.0, -1.3)
    """This weight and the next two belong to the splitting. They set the speed, not the limit."""
    weighting: float = 1.15
    """v is this power of a measurement's variance over the mean."""
    background: float = 0.25
    """The background is the level that this share of the voxels lies below."""
    repeats: int = 2
    """A volume gets this many iterations for each that a photo gets."""
    period: int = 2
    """u is found anew after so many iterations."""
    relaxation: float = 1.7


SETTINGS = Settings()
