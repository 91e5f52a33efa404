"""The settings of the deconvolution of volumes. Levels are in units of the noise."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """They were chosen on simulated cells, filaments and beads, with real stacks in view."""

    variation: float = 0.2
    """The weight of the total variation. More clears the dark, but dims filaments."""
    roughness: float = 0.0045
    """The weight of Good's roughness. More keeps thin sheets from breaking into beads, and spreads points."""
    variation_power: float = 0.33
    roughness_power: float = 0.85
    """Both weights grow as these powers of the kernel's Euclidean norm."""
    dim: float = 0.41
    """Both halve at this light."""
    flat: float = 0.3
    """A smaller gradient is penalised as a square."""
    margin: float = 1.5
    """λ₂ is this multiple of the likeliest weight. At 1, noise that happens to be strong would pass for detail."""
    window: float = 1.35
    """The detail around a voxel is averaged under a Gaussian of this many voxels."""
    sparse_contrast: float = 0.28
    """λ₂ halves where |∇u|² is this share of u². Light that sparse is held in place by u ≥ 0 already."""
    faint: float = 3.0
    """Light below this level does not count as sparse."""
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
