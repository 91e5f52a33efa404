"""The settings of the deconvolution of volumes. Levels are in units of the noise."""

from dataclasses import dataclass


@dataclass
class Settings:
    """They were chosen on simulated cells, filaments and beads, with real stacks in view."""

    curvature_margin: float = 1.5
    """λ₂ is this multiple of the likeliest weight. At 1, noise that happens to be strong would pass for detail."""
    window: float = 1.35
    """The detail around a voxel is averaged under a Gaussian of this many voxels."""
    sparse_contrast: float = 0.34
    """Both weights halve where |∇u|² is this share of u². Light that sparse is held in place by u ≥ 0 already."""
    faint: float = 2.4
    """Light below this level does not count as sparse."""
    least_share: float = 0.05
    """The sparsest light keeps this share of the weights."""
    reach_power: float = 0.65
    """Past the faces, the weights fall as this power of the share of a voxel's light that reaches the stack."""
    background_step: float = 0.3
    """The background's step size. With the light's step of 1 it must stay below 4/3, or inertia diverges."""
    pedestal: float = 2.0
    """This is added to both sides of Richardson–Lucy's ratio, since noise takes the data below the background."""
    least_start: float = 0.25
    """The light starts from this level at least, since a voxel at 0 would stay there."""
    least_factor: float = 0.05
    """A step leaves at least this share of a voxel's light."""
    least_extrapolation: float = 0.3
    """Inertia leaves at least this share."""
    repeats: int = 3
    """A volume gets this many iterations for each that a photo gets."""
    period: int = 6
    """The weights are found anew after so many iterations."""


SETTINGS = Settings()
