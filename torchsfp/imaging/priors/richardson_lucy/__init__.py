"""Deconvolution of a volume: Richardson–Lucy above its background, with a penalty whose weights the data sets.

The volume is x = b + u, for a constant background b and light u ≥ 0. For measurements of variance v, it minimises

    ½ Σ (Ax - y)² / v + ½ Σ (λ₁ |∇u|² + λ₂ (Δu)²).

The weights λ differ from place to place, and follow the iterate. λ₁ makes its term a total variation beside Good's
roughness |∇u|²/u (Good and Gaskins 1971), which suit edges and filaments. λ₂ is found by empirical Bayes (MacKay 1992),
as the weight under which the curvature around it is most likely. So a region whose detail could be noise ends smooth,
however bright it is, and there is no count to choose.

The data's term is a penalty, and not a set as for a photo. A 3-D kernel passes so few frequencies that nearly all of
the noise is left in the misfit, whatever x is, so its size says little.
"""

from torchsfp.imaging.priors.richardson_lucy.solve import richardson_lucy

__all__ = ["richardson_lucy"]
