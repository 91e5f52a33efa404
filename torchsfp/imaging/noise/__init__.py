"""This package describes noise: as a user states it, as it is found from an image, and as the restorers need it."""

from torchsfp.imaging.noise.estimate import estimate_noise
from torchsfp.imaging.noise.given import NoiseLike, Poisson, noise_of
from torchsfp.imaging.noise.model import Noise

__all__ = ["Noise", "NoiseLike", "Poisson", "estimate_noise", "noise_of"]
