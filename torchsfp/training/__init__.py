"""This package trains a restorer on images or pairs."""

from torchsfp.training.loop import train

__all__ = ["train"]
