"""Files of k-space, from NumPy, MATLAB, BART and fastMRI, and the images that are written for them."""

from torchsfp.io.scans.read import SUFFIXES, holds_k_space, open_scan
from torchsfp.io.scans.write import files_for, write_scan

__all__ = ["SUFFIXES", "files_for", "holds_k_space", "open_scan", "write_scan"]
