"""Training a restorer on a folder of images."""

from torchsfp.training.loop import train

__all__ = ["train"]
