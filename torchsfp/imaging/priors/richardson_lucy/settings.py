"""The settings of the deconvolution of volumes. Levels are in units of the noise."""

from dataclasses import dataclass


@dataclass
class Settings:
    """They were chosen on simulated cells, filaments and beads, with real stacks in view."""

    gradient_margin: float = 1.5
    """λ₁ is this multiple of the likeliest weight. At 1, noise that happens to be strong would pass for detail."""
    curvature_margin: float = 2.0
    """λ₂ is this multiple."""
    window: float = 1.4
    """The detail around a voxel is averaged under a Gaussian of this many voxels."""
    sparse_contrast: float = 0.22
    """Both weights halve where |∇u|² is this share of u². Light that sparse is held in place by u ≥ 0 already."""
    faint: float = 2.2
    """Light below this level does not count as sparse."""
    least_share: float = 0.1
    """The sparsest light keeps this share of the weights."""
    background_step: float = 0.3
    """The background's step size. With the light's step of 1 it must stay below 4/3, or inertia diverges."""
    pedestal: float = 2.0
    """This is added to both sides of Richardson–Lucy's ratio, since noise takes the data below the background."""
    least_start: float = 0.3
    """The light starts from this level at least, since a voxel at 0 would stay there."""
    least_factor: float = 0.05
    """A step leaves at least this share of a voxel's light."""
    least_extrapolation: float = 0.3
    """Inertia leaves at least this share."""
    repeats: int = 3
    """A volume gets this many iterations for each that a photo gets."""
    period: int = 6
    """The weights are found anew after so many iterations."""
    w2: float = 1.4
    rp: float = .5
    vp: float = 1.
    power: float = 2.


SETTINGS = Settings()
