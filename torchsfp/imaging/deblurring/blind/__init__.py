"""This package finds a photo's blur from its edges."""

from torchsfp.imaging.deblurring.blind.estimate import estimate_kernel, found_kernel

__all__ = ["estimate_kernel", "found_kernel"]
