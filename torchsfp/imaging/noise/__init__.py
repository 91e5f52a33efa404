"""What a user may say of the noise, what the restorers need of it, and how it is found when nothing is said."""

from torchsfp.imaging.noise.estimate import estimate_noise
from torchsfp.imaging.noise.given import NoiseLike, Poisson, noise_of
from torchsfp.imaging.noise.model import Noise

__all__ = ["Noise", "NoiseLike", "Poisson", "estimate_noise", "noise_of"]
