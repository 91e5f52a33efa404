"""This package deconvolves a volume, with a prior that allows more variation where there is more light.

Plain total variation erases filaments, and leaves noise in the dark between them. This prior is a weighted total
variation beside Good's roughness |∇x|²/x (Good and Gaskins 1971). In units of the noise, x minimises

    ½ Σ (Ax - y)² / v + Σ s · (a |∇x| / u^0.75 + ½ b |∇x|² / u^1.25),   x ≥ 0,

where v follows each measurement's variance, s is less where the stack sees little of a voxel, and u = 1 + x / e is
the light above the background, which is taken from the iterate.

The data's term is a penalty, and not a set as for a photo. A 3-D kernel passes so few frequencies that nearly all of
the noise is left in the misfit, whatever x is, so its size says little.
"""

from torchsfp.imaging.priors.roughness.solve import least_roughness

__all__ = ["least_roughness"]
